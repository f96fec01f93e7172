//! The settings of `cjson`. Each of its functions has captured a table that holds them as numbers.

use super::DEPTH_MAX;
use crate::script::lua::Lua;

#[derive(Clone, Copy)]
pub enum Setting {
    /// Whether an array with too many holes becomes an object rather than an error.
    SparseConvert = 1,
    SparseRatio,
    SparseSafe,
    EncodeDepth,
    DecodeDepth,
    Precision,
    /// It has no effect on results.
    KeepBuffer,
    /// An index into `json::CHOICES`.
    EncodeInvalid,
    DecodeInvalid,
}

/// In the order of [`Setting`].
pub const DEFAULTS: [i32; 9] = [0, 2, 10, 1000, 1000, 14, 1, 0, 1];
const SETTINGS: i32 = Lua::captured(0);

impl Setting {
    pub fn get(self, lua: Lua<'_>) -> i32 {
        lua.push_element(SETTINGS, self as i32);
        let value = lua.number(-1).unwrap_or_default();
        lua.pop(1);
        value as i32
    }

    /// A depth setting, within what the thread's stack allows.
    pub fn depth(self, lua: Lua<'_>) -> i32 {
        self.get(lua).min(DEPTH_MAX)
    }

    pub fn set(self, lua: Lua<'_>, value: i32) {
        lua.push_number(value);
        lua.set_element(SETTINGS, self as i32);
    }
}
