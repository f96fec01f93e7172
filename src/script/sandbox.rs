//! The world that a script sees: no files, processes, bytecode or finalizers, and nothing shared to change.
//!
//! Lua 5.1 has no read-only tables. So each shared table is an empty stand-in, whose hidden metatable reads from
//! the contents and refuses writes. The few functions that go around metatables are guarded: those that read
//! are pointed at the contents, and those that write refuse. No script ever holds the contents themselves.

use std::ffi::{CStr, CString};

use super::lua::{GLOBALS, Lua, Native, Raised, Returns, State, Value};
use super::native::{Kept, truncate};
use super::{api, extensions, session};
use crate::request::CommandError;
use crate::resp::before_nul;

const READ_ONLY: &str = "Attempt to modify a readonly table";
/// Lua's matcher recurses for each repetition and capture, with no limit of its own.
const PATTERN_DEPTH_MAX: usize = 2000;
/// Lua lets no native return more.
const RESULTS_MAX: i64 = 8000;
/// Below this, garbage is left to Lua's own pace.
const COLLECTED_BYTES_MIN: usize = 1 << 20;

/// Scripts written for Valkey use the second.
const API_NAMES: [&str; 2] = ["redis", "server"];
/// `newproxy` goes because finalizers would run script code in the middle of anything.
const REMOVED: [&str; 4] = ["dofile", "loadfile", "print", "newproxy"];

const GUARDS: &[(&str, &[(&str, Native)])] = &[
    (
        "_G",
        &[
            ("next", see_contents),
            ("rawget", see_contents),
            ("rawset", refuse_read_only),
            ("setmetatable", refuse_read_only),
            ("unpack", limit_results),
            ("xpcall", skip_handler_once_stopped),
        ],
    ),
    ("coroutine", &[("create", check_progress), ("wrap", check_progress)]),
    ("table", &[("foreach", see_contents), ("insert", refuse_read_only)]),
    (
        "string",
        &[
            ("find", limit_search),
            ("match", limit_pattern),
            ("gmatch", limit_pattern),
            ("gfind", limit_pattern),
            ("gsub", limit_pattern),
        ],
    ),
];

/// `EVAL` scripts and function libraries each have an interpreter of their own.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Eval,
    Functions,
}

pub struct Sandbox {
    pub state: State,
    /// For the replies to a script's commands, kept between runs.
    pub reply_buffer: Vec<u8>,
    /// As of the last `tidy`.
    pub heap_bytes: usize,
    /// What survived the last full collection.
    live_bytes: usize,
}

impl Sandbox {
    pub fn new(purpose: Purpose) -> Self {
        let state = State::new();
        let lua = state.lua();
        lua.prepare_registry();
        lua.push_closure(session::locate_error, 0);
        lua.set_kept(Kept::ErrorHandler);

        lua.push_copy(GLOBALS);
        restrict_standard_libraries(lua);
        extensions::add_all(lua);
        for name in API_NAMES {
            api::push_table(lua, purpose == Purpose::Eval);
            freeze(lua);
            lua.set_field(name);
        }
        for name in ["string", "table", "math", "os", "coroutine", "cjson", "cmsgpack", "struct", "bit"] {
            lua.push_field(name);
            freeze(lua);
            lua.set_field(name);
        }
        hide_string_metatable(lua);
        refuse_unknown_names(lua);
        lua.push_copy(-1);
        lua.set_kept(Kept::ScriptGlobals);
        lua.push_copy(-1);
        freeze(lua);
        lua.push_copy(-1);
        lua.set_kept(Kept::Globals);
        lua.set_field("_G");

        if purpose == Purpose::Functions {
            lua.push_kept(Kept::LoadingGlobals);
            for name in API_NAMES {
                api::push_basic_table(lua);
                lua.push_string(name);
                lua.push_closure(api::register_function, 1);
                lua.set_field("register_function");
                refuse_unknown_names(lua);
                freeze(lua);
                lua.set_field(name);
            }
            refuse_unknown_names(lua);
        }
        let mut sandbox = Self { state, reply_buffer: Vec::new(), heap_bytes: 0, live_bytes: 0 };
        sandbox.tidy();
        sandbox
    }

    /// Chooses what `_G` holds.
    pub fn show_globals(&self, contents: Kept) {
        let lua = self.state.lua();
        lua.push_kept(Kept::Globals);
        lua.push_metatable(-1);
        lua.push_kept(contents);
        lua.set_field("__index");
        lua.pop(2);
    }

    /// Call after any use. Undoes `setfenv(0, …)`, and frees the garbage of a large script at once, since
    /// Lua collects only while it allocates and the garbage counts against `maxmemory`.
    pub fn tidy(&mut self) {
        let lua = self.state.lua();
        lua.set_top(0);
        lua.push_kept(Kept::Globals);
        lua.replace(GLOBALS);
        lua.check_progress_every(session::CHECK_INTERVAL);
        self.heap_bytes = lua.bytes_in_use();
        if self.heap_bytes > COLLECTED_BYTES_MIN.max(2 * self.live_bytes) {
            self.collect_garbage();
        }
    }

    #[cold]
    fn collect_garbage(&mut self) {
        let lua = self.state.lua();
        lua.push_kept(Kept::ScriptGlobals);
        for name in [Kept::Keys, Kept::Argv] {
            lua.push_kept(name);
            lua.push_nil();
            lua.store(-3);
        }
        lua.pop(1);
        // Each collection only halves Lua's own buffers.
        loop {
            lua.collect_garbage();
            let before = std::mem::replace(&mut self.heap_bytes, lua.bytes_in_use());
            if self.heap_bytes >= before - before / 4 {
                break;
            }
        }
        self.live_bytes = self.heap_bytes;
    }

    /// Returns where the registry keeps the compiled code. An error starts with `complaint`.
    pub fn compile(&mut self, source: &[u8], name: &CStr, complaint: &str) -> Result<i32, CommandError> {
        let lua = self.state.lua();
        let code = lua.compile(source, name).map(|()| lua.keep());
        let code = code.map_err(|Raised| {
            CommandError::quoting(&[complaint.as_bytes(), lua.text(-1).as_deref().unwrap_or_default()])
        });
        self.tidy();
        code
    }
}

/// Works on the globals, on top of the stack.
fn restrict_standard_libraries(lua: Lua<'_>) {
    for name in REMOVED {
        lua.push_nil();
        lua.set_field(name);
    }
    lua.push_field("os");
    lua.push_field("clock");
    lua.push_table(0, 1);
    lua.replace(-3);
    lua.set_field("clock");
    lua.set_field("os");

    lua.push_field("next");
    for (table, guards) in GUARDS {
        lua.push_copy(GLOBALS);
        lua.push_field(table);
        for &(name, check) in *guards {
            lua.push_field(name);
            lua.guard(check);
            lua.set_field(name);
        }
        lua.pop(2);
    }
    lua.push_string("next");
    lua.look_up(GLOBALS);
    lua.push_closure(pairs, 2);
    lua.set_field("pairs");
    lua.set_natives(&[("pcall", pcall), ("loadstring", loadstring), ("load", load)]);
}

/// `getmetatable("")` would lead to the contents of `string`.
fn hide_string_metatable(lua: Lua<'_>) {
    lua.push_string("");
    lua.push_metatable(-1);
    lua.push_table(0, 1);
    lua.push_string("string");
    lua.look_up(GLOBALS);
    lua.set_field("__index");
    freeze(lua);
    lua.set_field("__metatable");
    lua.pop(2);
}

/// Replaces the table on top by its read-only stand-in.
fn freeze(lua: Lua<'_>) {
    // What `getmetatable` shows is an empty table, itself read-only and its own metatable.
    lua.push_table(0, 0);
    stand_in(lua);
    show_as_metatable(lua, -1);

    lua.insert(-2);
    stand_in(lua);
    show_as_metatable(lua, -2);
    lua.replace(-2);
}

/// Has `getmetatable` of the table on top give the value at `shown`, a negative index.
fn show_as_metatable(lua: Lua<'_>, shown: i32) {
    lua.push_metatable(-1);
    lua.push_copy(shown - 1);
    lua.set_field("__metatable");
    lua.pop(1);
}

fn stand_in(lua: Lua<'_>) {
    lua.push_table(0, 0);
    lua.push_table(0, 3);
    lua.push_copy(-3);
    lua.set_field("__index");
    lua.set_natives(&[("__newindex", |lua| Err(lua.fail(READ_ONLY)))]);
    lua.set_metatable(-2);

    lua.push_kept(Kept::Contents);
    lua.push_copy(-2);
    lua.push_copy(-4);
    lua.store(-3);
    lua.pop(1);
    lua.replace(-2);
}

/// Makes it an error to read a missing name from the table on top.
fn refuse_unknown_names(lua: Lua<'_>) {
    lua.push_table(0, 1);
    lua.set_natives(&[("__index", |lua| {
        Err(match lua.text(2) {
            Some(name) => lua.fail(
                [b"Script attempted to access nonexistent global variable '", &name[..], b"'"].concat(),
            ),
            None => lua.fail("Second argument to luaProtectedTableError must be a string or number"),
        })
    })]);
    lua.set_metatable(-2);
}

/// If the first argument is a stand-in, pushes its contents.
fn push_contents(lua: Lua<'_>) -> bool {
    if lua.top() == 0 || !lua.push_metatable(1) {
        return false;
    }
    lua.push_kept(Kept::Contents);
    lua.push_copy(1);
    lua.look_up(-2);
    let is_stand_in = lua.get(-1) == Value::Table;
    lua.replace(-3);
    lua.pop(if is_stand_in { 1 } else { 2 });
    is_stand_in
}

fn see_contents(lua: Lua<'_>) -> Returns {
    if push_contents(lua) {
        lua.replace(1);
    }
    Ok(0)
}

fn refuse_read_only(lua: Lua<'_>) -> Returns {
    if push_contents(lua) { Err(lua.raise(READ_ONLY)) } else { Ok(0) }
}

/// It has captured Lua's `next` and the guarded one.
fn pairs(lua: Lua<'_>) -> Returns {
    if lua.get(1) != Value::Table {
        return Err(lua.wrong_type(1, "table"));
    }
    lua.push_copy(Lua::captured(push_contents(lua).into()));
    lua.push_copy(1);
    lua.push_nil();
    Ok(3)
}

/// Lua's `unpack` overflows when it measures a range as wide as `int`.
fn limit_results(lua: Lua<'_>) -> Returns {
    if lua.top() < 2 || lua.get(1) != Value::Table {
        return Ok(0);
    }
    let bound =
        |position, default| lua.number(position).map_or(default, |bound| (truncate(bound) as i32).into());
    let count = bound(3, lua.length(1) as i64) - bound(2, 1) + 1;
    if count > RESULTS_MAX { Err(lua.fail("too many results to unpack")) } else { Ok(0) }
}

fn limit_pattern(lua: Lua<'_>) -> Returns {
    let depth = |pattern: &[u8]| pattern.iter().filter(|byte| b"?*+-()".contains(byte)).count();
    match lua.get(2) {
        Value::String(pattern)
            if pattern.len() > PATTERN_DEPTH_MAX && depth(&pattern) > PATTERN_DEPTH_MAX =>
        {
            Err(lua.fail("pattern too complex"))
        }
        _ => Ok(0),
    }
}

fn limit_search(lua: Lua<'_>) -> Returns {
    let is_plain = !matches!(lua.get(4), Value::Absent | Value::Nil | Value::Boolean(false));
    if is_plain { Ok(0) } else { limit_pattern(lua) }
}

/// Each coroutine counts its instructions from zero, so work that is spread over new ones would go unwatched.
fn check_progress(lua: Lua<'_>) -> Returns {
    session::check_progress(lua).map(|()| 0)
}

/// The error that stops a script comes from a hook, so a handler for it would run unwatched, for ever if it liked.
fn skip_handler_once_stopped(lua: Lua<'_>) -> Returns {
    if lua.get(2) == Value::Function {
        lua.set_top(2);
        lua.push_closure(call_handler, 1);
    }
    Ok(0)
}

fn call_handler(lua: Lua<'_>) -> Returns {
    if !lua.with_session(|session| session.is_stopped()) {
        lua.push_copy(Lua::captured(0));
        lua.push_copy(1);
        lua.call(1, Some(1), None)?;
    }
    Ok(1)
}

/// As Lua's, except that an error table from `redis.call` becomes its text, which is what older scripts expect.
fn pcall(lua: Lua<'_>) -> Returns {
    lua.require(lua.top() > 0, 1, "value expected")?;
    lua.push_boolean(true);
    lua.insert(1);
    if lua.call(lua.top() - 2, None, None).is_ok() {
        return Ok(lua.top() as usize);
    }
    if lua.get(2) == Value::Table && matches!(lua.push_field("err"), Value::String(_) | Value::Number(_)) {
        lua.replace(2);
    }
    lua.set_top(2);
    lua.push_boolean(false);
    lua.replace(1);
    Ok(2)
}

fn loadstring(lua: Lua<'_>) -> Returns {
    let source = lua.string_argument(1)?;
    let name = chunk_name(lua, &source)?;
    finish_loading(lua, Ok(&source), &name)
}

/// Reads all the source before it compiles any, so that no script code runs inside the parser.
fn load(lua: Lua<'_>) -> Returns {
    let name = chunk_name(lua, b"=(load)")?;
    if lua.get(1) != Value::Function {
        return Err(lua.wrong_type(1, "function"));
    }
    let mut source = Vec::new();
    let read = loop {
        lua.push_copy(1);
        match lua.call(0, Some(1), None).map(|()| lua.text(-1)) {
            Ok(Some(piece)) if !piece.is_empty() => source.extend_from_slice(&piece),
            Ok(None) if !lua.get(-1).is_missing() => {
                break Err(lua.fail("reader function must return a string"));
            }
            outcome => break outcome.map(|_| &source[..]),
        }
        lua.pop(1);
    };
    finish_loading(lua, read, &name)
}

fn chunk_name(lua: Lua<'_>, default: &[u8]) -> Result<CString, Raised> {
    let name = if lua.get(2).is_missing() { default } else { &lua.string_argument(2)? };
    Ok(CString::new(before_nul(name)).unwrap_or_default())
}

/// Returns the function, or nil and the error.
fn finish_loading(lua: Lua<'_>, source: Result<&[u8], Raised>, name: &CStr) -> Returns {
    if source.and_then(|source| lua.compile(source, name)).is_ok() {
        return Ok(1);
    }
    lua.push_nil();
    lua.insert(-2);
    Ok(2)
}
