//! The libraries that Redis adds to Lua, with the same results and error texts.

mod bit;
mod json;
mod json_decode;
mod json_encode;
mod json_setting;
mod msgpack;
mod random;
mod structs;

use super::lua::Lua;

/// How deep any data may nest, whatever a script asks for: each level takes a frame of the thread's stack.
const DEPTH_MAX: i32 = 2000;

/// Adds them to the globals, on top of the stack.
pub fn add_all(lua: Lua<'_>) {
    for (name, natives) in
        [("bit", bit::NATIVES), ("cmsgpack", msgpack::NATIVES), ("struct", structs::NATIVES)]
    {
        lua.push_table(0, 0);
        lua.set_natives(natives);
        lua.set_field(name);
    }
    json::push_table(lua);
    lua.set_field("cjson");
    lua.push_field("math");
    lua.set_natives(random::NATIVES);
    lua.pop(1);
}
