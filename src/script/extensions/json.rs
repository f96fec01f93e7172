//! `cjson`: its table, and the functions that change its settings.

use super::json_setting::{DEFAULTS, Setting};
use super::{json_decode, json_encode};
use crate::script::lua::{Lua, Native, Raised, Returns, Value};

const CHOICES: [&str; 3] = ["off", "on", "null"];

const NATIVES: &[(&str, Native)] = &[
    ("encode", json_encode::encode),
    ("decode", json_decode::decode),
    ("encode_sparse_array", |lua| {
        expect_at_most(lua, 3)?;
        Ok(choice(lua, Setting::SparseConvert, 2)?
            + integer(lua, 2, Setting::SparseRatio, 0, i32::MAX)?
            + integer(lua, 3, Setting::SparseSafe, 0, i32::MAX)?)
    }),
    ("encode_max_depth", |lua| lone_integer(lua, Setting::EncodeDepth, i32::MAX)),
    ("decode_max_depth", |lua| lone_integer(lua, Setting::DecodeDepth, i32::MAX)),
    ("encode_number_precision", |lua| lone_integer(lua, Setting::Precision, 14)),
    ("encode_keep_buffer", |lua| lone_choice(lua, Setting::KeepBuffer, 2)),
    ("encode_invalid_numbers", |lua| lone_choice(lua, Setting::EncodeInvalid, 3)),
    ("decode_invalid_numbers", |lua| lone_choice(lua, Setting::DecodeInvalid, 2)),
    ("new", |lua| {
        push_table(lua);
        Ok(1)
    }),
];

/// Pushes a `cjson` with settings of its own.
pub fn push_table(lua: Lua<'_>) {
    lua.push_table(DEFAULTS.len(), 0);
    for (position, default) in (1..).zip(DEFAULTS) {
        lua.push_number(default);
        lua.set_element(-2, position);
    }
    lua.push_table(0, 0);
    for &(name, native) in NATIVES {
        lua.push_copy(-2);
        lua.push_closure(native, 1);
        lua.set_field(name);
    }
    lua.push_null();
    lua.set_field("null");
    for (name, text) in [("_NAME", "cjson"), ("_VERSION", "2.1.0")] {
        lua.push_string(text);
        lua.set_field(name);
    }
    lua.replace(-2);
}

fn expect_at_most(lua: Lua<'_>, arguments: i32) -> Result<(), Raised> {
    lua.require(lua.top() <= arguments, arguments + 1, "found too many arguments")?;
    lua.set_top(arguments);
    Ok(())
}

fn lone_integer(lua: Lua<'_>, setting: Setting, max: i32) -> Returns {
    expect_at_most(lua, 1)?;
    integer(lua, 1, setting, 1, max)
}

fn lone_choice(lua: Lua<'_>, setting: Setting, choices: usize) -> Returns {
    expect_at_most(lua, 1)?;
    choice(lua, setting, choices)
}

/// Changes a setting unless the argument is nil, and pushes it.
fn integer(lua: Lua<'_>, position: i32, setting: Setting, min: i32, max: i32) -> Returns {
    let value = lua.integer_argument_or(position, setting.get(lua).into())? as i32;
    lua.require((min..=max).contains(&value), 1, &format!("expected integer between {min} and {max}"))?;
    setting.set(lua, value);
    lua.return_number(value)
}

/// The same for a setting that is one of the first few `CHOICES`.
fn choice(lua: Lua<'_>, setting: Setting, choices: usize) -> Returns {
    let chosen = match lua.get(1) {
        Value::Nil => setting.get(lua) as usize,
        Value::Boolean(on) => on.into(),
        _ => {
            let name = String::from_utf8_lossy(&lua.string_argument(1)?).into_owned();
            let known = CHOICES[..choices].iter().position(|known| *known == name);
            known.ok_or_else(|| lua.bad_argument(1, &format!("invalid option '{name}'")))?
        }
    };
    setting.set(lua, chosen as i32);
    if chosen < 2 { lua.return_boolean(chosen == 1) } else { lua.return_string(CHOICES[chosen]) }
}
