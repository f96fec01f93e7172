//! The `redis` table, which scripts also know as `server`.

use super::convert::{push_error, push_reply};
use super::lua::{Lua, Native, Raised, Returns, Value};
use super::native::{Kept, before_nul};
use super::sandbox::Purpose;
use super::session::with_words;
use crate::number::hexadecimal;
use crate::order::REDIS_VERSION;
use crate::resp::Protocol;

const LOG_LEVELS: &[(&str, i32)] =
    &[("LOG_DEBUG", 0), ("LOG_VERBOSE", 1), ("LOG_NOTICE", 2), ("LOG_WARNING", 3)];
const TO_LOG: i32 = 1;
const TO_REPLICAS: i32 = 2;
const DESTINATIONS: &[(&str, i32)] = &[
    ("REPL_NONE", 0),
    ("REPL_AOF", TO_LOG),
    ("REPL_SLAVE", TO_REPLICAS),
    ("REPL_REPLICA", TO_REPLICAS),
    ("REPL_ALL", TO_LOG | TO_REPLICAS),
];

const NATIVES: &[(&str, Native)] = &[
    ("call", call),
    ("pcall", |lua| call(lua).or(Ok(1))),
    ("setresp", set_protocol),
    ("sha1hex", sha1_hex),
    ("error_reply", |lua| reply_table(lua, |line| push_error(lua, line.strip_prefix(b"-").unwrap_or(line)))),
    ("status_reply", |lua| reply_table(lua, |line| lua.push_tagged(Kept::Ok, || lua.push_string(line)))),
    ("set_repl", set_destinations),
    ("acl_check_cmd", check_permission),
];

/// Effects are always what is logged, and no debugger is ever attached.
const EVAL_NATIVES: &[(&str, Native)] = &[
    ("replicate_commands", |lua| lua.return_boolean(true)),
    ("breakpoint", |lua| lua.return_boolean(false)),
    ("debug", |_| Ok(0)),
];

/// Pushes the part that a library may use while it loads.
pub fn push_basic_table(lua: Lua<'_>) {
    lua.push_table(0, 0);
    lua.set_natives(&[("log", log)]);
    let version = REDIS_VERSION.split('.').fold(0, |sum, part| sum << 8 | part.parse().unwrap_or(0));
    set_constants(lua, LOG_LEVELS);
    set_constants(lua, &[("REDIS_VERSION_NUM", version)]);
    lua.push_string(REDIS_VERSION);
    lua.set_field("REDIS_VERSION");
}

pub fn push_table(lua: Lua<'_>, purpose: Purpose) {
    push_basic_table(lua);
    set_constants(lua, DESTINATIONS);
    lua.set_natives(NATIVES);
    if purpose == Purpose::Eval {
        lua.set_natives(EVAL_NATIVES);
    }
}

fn set_constants(lua: Lua<'_>, constants: &[(&str, i32)]) {
    for &(name, value) in constants {
        lua.push_number(value);
        lua.set_field(name);
    }
}

/// An error table with the code `ERR`, which is how this table's functions fail.
pub fn refuse(lua: Lua<'_>, text: &str) -> Raised {
    push_error(lua, format!("ERR {text}").as_bytes());
    Raised
}

fn call(lua: Lua<'_>) -> Returns {
    with_words(lua, |args| {
        lua.with_session(|session| {
            session.command(args);
            lua.set_top(0);
            match push_reply(lua, &mut &session.reply.bytes[..]) {
                Some(()) if session.reply.bytes[0] == b'-' => Err(Raised),
                Some(()) => Ok(1),
                None => {
                    lua.set_top(0);
                    Err(refuse(lua, "The reply does not fit in a Lua table"))
                }
            }
        })
    })?
}

/// The only argument, as an integer. What is no number counts as zero.
fn lone_integer(lua: Lua<'_>, function: &str) -> Result<i32, Raised> {
    if lua.top() != 1 {
        return Err(refuse(lua, &format!("redis.{function}() requires one argument.")));
    }
    Ok(lua.number(1).unwrap_or_default() as i32)
}

fn set_protocol(lua: Lua<'_>) -> Returns {
    let protocol = match lone_integer(lua, "setresp")? {
        2 => Protocol::Resp2,
        3 => Protocol::Resp3,
        _ => return Err(refuse(lua, "RESP version must be 2 or 3.")),
    };
    lua.with_session(|session| session.reply.protocol = protocol);
    Ok(0)
}

/// Every write is logged whatever the script asks: later commands may depend on it, and a log that does not
/// replay stops start-up.
fn set_destinations(lua: Lua<'_>) -> Returns {
    let destinations = lone_integer(lua, "set_repl")?;
    if destinations & !(TO_LOG | TO_REPLICAS) != 0 {
        return Err(refuse(
            lua,
            "Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.",
        ));
    }
    Ok(0)
}

/// The SHA-1 of some bytes, in lower-case hexadecimal.
pub fn digest_of(bytes: &[u8]) -> [u8; 40] {
    hexadecimal(&sha1_smol::Sha1::from(bytes).digest().bytes())
}

fn sha1_hex(lua: Lua<'_>) -> Returns {
    if lua.top() != 1 {
        return Err(refuse(lua, "wrong number of arguments"));
    }
    lua.return_string(digest_of(lua.text(1).as_deref().unwrap_or_default()))
}

/// A misuse is returned rather than raised.
fn reply_table(lua: Lua<'_>, push: impl FnOnce(&[u8])) -> Returns {
    match (lua.top(), lua.get(1)) {
        (1, Value::String(line)) => push(&line),
        _ => push_error(lua, b"ERR wrong number or type of arguments"),
    }
    Ok(1)
}

fn check_permission(lua: Lua<'_>) -> Returns {
    let verdict = with_words(lua, |args| {
        lua.with_session(|session| {
            match session.ctx.engine.commands.resolve_as_sent(session.ctx.config(), args) {
                Ok(command) => Ok(session.ctx.client.check_permission(command, args).is_ok()),
                Err((None, _)) => Err("Invalid command passed to redis.acl_check_cmd()"),
                Err(_) => Err("Wrong number of args for redis.acl_check_cmd()"),
            }
        })
    })?;
    lua.return_boolean(verdict.map_err(|reason| refuse(lua, reason))?)
}

fn log(lua: Lua<'_>) -> Returns {
    if lua.top() < 2 {
        return Err(refuse(lua, "redis.log() requires two arguments or more."));
    }
    let level = lua.number(1).ok_or_else(|| refuse(lua, "First argument must be a number (log level)."))?;
    let message = || {
        let words: Vec<_> =
            (2..=lua.top()).filter_map(|position| Some(lua.text(position)?.to_vec())).collect();
        String::from_utf8_lossy(before_nul(&words.join(&b' '))).into_owned()
    };
    match level as i32 {
        0 => tracing::trace!("{}", message()),
        1 => tracing::debug!("{}", message()),
        2 => tracing::info!("{}", message()),
        3 => tracing::warn!("{}", message()),
        _ => return Err(refuse(lua, "Invalid log level.")),
    }
    Ok(0)
}
