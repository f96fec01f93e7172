//! The `redis` table, which scripts also know as `server`.

use smallvec::SmallVec;

use super::convert::{push_error, push_reply};
use super::lua::{Lua, Native, Raised, Returns, Value};
use super::native::Kept;
use super::session::Function;
use super::shebang::{BAD_NAME, ScriptFlags, is_valid_name};
use crate::number::{format_f64, hexadecimal};
use crate::order::REDIS_VERSION;
use crate::request::Args;
use crate::resp::{Protocol, before_nul};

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

pub fn push_table(lua: Lua<'_>, is_for_eval: bool) {
    push_basic_table(lua);
    set_constants(lua, DESTINATIONS);
    lua.set_natives(NATIVES);
    if is_for_eval {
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
fn refuse(lua: Lua<'_>, text: &str) -> Raised {
    push_error(lua, format!("ERR {text}").as_bytes());
    Raised
}

/// Calls `run` with the arguments of a native as the words of a command.
fn with_words<R>(lua: Lua<'_>, run: impl FnOnce(Args<'_>) -> R) -> Result<R, Raised> {
    let mut words = SmallVec::<[_; 16]>::new();
    for position in 1..=lua.top() {
        words.extend(match lua.get(position) {
            Value::String(word) => Some(word),
            Value::Number(number) => {
                // Lua's own conversion keeps only 14 digits. Adding zero drops the sign of -0.
                lua.push_string(&*format_f64(number + 0.0));
                lua.replace(position);
                lua.text(position)
            }
            _ => return Err(refuse(lua, "Lua redis lib command arguments must be strings or integers")),
        });
    }
    if words.is_empty() {
        return Err(refuse(lua, "Please specify at least one argument for this redis lib call"));
    }
    Ok(run(Args(&words.iter().map(|word| &word[..]).collect::<SmallVec<[_; 16]>>())))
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

/// `redis.register_function(name, callback)`, or the same and more as the fields of one table.
/// It has captured the name of its table, which errors repeat.
pub fn register_function(lua: Lua<'_>) -> Returns {
    let complain = |problem: &str| {
        let table = lua.text(Lua::captured(0));
        refuse(lua, &problem.replace("redis", &String::from_utf8_lossy(table.as_deref().unwrap_or_default())))
    };
    if lua.with_session(|session| session.registered().is_none()) {
        return Err(complain("redis.register_function can only be called on FUNCTION LOAD command"));
    }
    let described = match lua.top() {
        1 => read_named(lua),
        2 => read_positional(lua),
        _ => Err("wrong number of arguments to redis.register_function"),
    };
    let registered = described.and_then(|function| {
        lua.with_session(|session| {
            let Some(functions) = session.registered() else { return Ok(0) };
            if !is_valid_name(&function.name) {
                return Err(BAD_NAME);
            }
            if functions.iter().any(|other| other.name == function.name) {
                return Err("Function already exists in the library");
            }
            functions.push(Function { code: lua.keep(), ..function });
            Ok(0)
        })
    });
    registered.map_err(complain)
}

/// The readers leave the callback on top of the stack, and `code` to be filled in.
fn read_positional(lua: Lua<'_>) -> Result<Function, &'static str> {
    let name = lua.text(1).ok_or("first argument to redis.register_function must be a string")?;
    if lua.get(2) != Value::Function {
        return Err("second argument to redis.register_function must be a function");
    }
    Ok(Function { name: name.to_vec(), description: None, flags: ScriptFlags::empty(), code: 0 })
}

fn read_named(lua: Lua<'_>) -> Result<Function, &'static str> {
    const CALLBACK: i32 = 2;
    if lua.get(1) != Value::Table {
        return Err(
            "calling redis.register_function with a single argument is only applicable to Lua table \
                    (representing named arguments).",
        );
    }
    let (mut name, mut description, mut flags) = (None, None, ScriptFlags::empty());
    lua.set_top(CALLBACK);
    lua.push_nil();
    while lua.next(1) {
        let key = match lua.get(-2) {
            Value::String(key) => key.to_ascii_lowercase(),
            Value::Number(_) => Vec::new(),
            _ => return Err("named argument key given to redis.register_function is not a string"),
        };
        let text = |problem| lua.text(-1).map(|text| text.to_vec()).ok_or(problem).map(Some);
        match &key[..] {
            b"function_name" => {
                name = text("function_name argument given to redis.register_function must be a string")?
            }
            b"description" => {
                description = text("description argument given to redis.register_function must be a string")?
            }
            b"flags" => flags = read_flags(lua)?,
            b"callback" if lua.get(-1) == Value::Function => {
                lua.push_copy(-1);
                lua.replace(CALLBACK);
            }
            b"callback" => {
                return Err("callback argument given to redis.register_function must be a function");
            }
            _ => return Err("unknown argument given to redis.register_function"),
        }
        lua.pop(1);
    }
    let name = name.ok_or("redis.register_function must get a function name argument")?;
    if lua.get(CALLBACK) != Value::Function {
        return Err("redis.register_function must get a callback argument");
    }
    Ok(Function { name, description, flags, code: 0 })
}

fn read_flags(lua: Lua<'_>) -> Result<ScriptFlags, &'static str> {
    if lua.get(-1) != Value::Table {
        return Err("flags argument to redis.register_function must be a table representing function flags");
    }
    let mut flags = ScriptFlags::empty();
    for position in 1.. {
        lua.push_element(-1, position);
        if lua.get(-1).is_missing() {
            break;
        }
        flags |= lua
            .text(-1)
            .and_then(|name| ScriptFlags::named(&name.to_ascii_lowercase()))
            .ok_or("unknown flag given")?;
        lua.pop(1);
    }
    lua.pop(1);
    Ok(flags)
}
