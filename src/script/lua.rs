//! Lua 5.1's stack interface.
//!
//! `mlua` builds Lua and declares its functions. Its typed layer is not used: it takes a lock and a protected
//! call per value, and shows scripts errors as userdata where they expect strings and tables.
//!
//! Lua raises errors with `longjmp`, which must never skip a Rust frame that owns anything. So:
//! - A [`Native`] fails by returning [`Raised`], and only its trampoline, which owns nothing, jumps.
//! - No method here raises or runs Lua code, except under the protection of [`Lua::call`]. Table access is raw,
//!   the sandbox has no finalizers, and failing to allocate ends the process, as it does everywhere else.
//!
//! Callers keep to the rules of the stack, which Lua asserts in debug builds:
//! - Table operations go to tables, and add at most [`TABLE_LEN_MAX`] entries to one.
//! - There is room for 20 values; whatever needs more calls [`Lua::reserve`].
#![allow(unsafe_code)]

use std::ffi::{CStr, c_char, c_int, c_void};
use std::marker::PhantomData;
use std::ptr;

use mlua::ffi::{self, lua_State};

use super::heap::{Heap, Text, allocate};
use super::session::{self, Session};

pub const REGISTRY: c_int = ffi::LUA_REGISTRYINDEX;
pub const GLOBALS: c_int = ffi::LUA_GLOBALSINDEX;
/// Lua raises an error when a table grows past this.
pub const TABLE_LEN_MAX: usize = 1 << 26;
/// Lua's lexer counts in `int`.
const SOURCE_BYTES_MAX: usize = 1 << 30;

/// The value on top of the stack is an error, to be raised.
pub struct Raised;

/// How many values on top of the stack are results.
pub type Returns = Result<usize, Raised>;

/// A Lua function written in Rust.
pub type Native = fn(Lua<'_>) -> Returns;

#[derive(PartialEq)]
pub enum Value<'a> {
    /// Past the top of the stack.
    Absent,
    Nil,
    Boolean(bool),
    Number(f64),
    String(Text<'a>),
    Table,
    Function,
    /// `cjson.null`, the only userdata that a script can reach.
    Null,
    Coroutine,
}

/// A running function, and where it is.
pub struct Frame {
    pub is_native: bool,
    pub is_method: bool,
    pub name: Option<Vec<u8>>,
    pub source: Vec<u8>,
    pub line: i32,
}

/// An interpreter with Lua's base, string, table, math and os libraries.
pub struct State {
    raw: *mut lua_State,
    heap: *mut Heap,
}

// SAFETY: it owns all that it points to, and Lua keeps nothing per thread between calls.
unsafe impl Send for State {}

impl State {
    pub fn new() -> Self {
        let heap = Box::into_raw(Box::<Heap>::default());
        // SAFETY: `allocate` keeps Lua's contract and never fails, so the state is not null.
        let state = Self { raw: unsafe { ffi::lua_newstate(allocate, heap.cast()) }, heap };
        for open in
            [ffi::luaopen_base, ffi::luaopen_string, ffi::luaopen_table, ffi::luaopen_math, ffi::luaopen_os]
        {
            // SAFETY: the stack is empty, and opening a library can fail only for want of memory.
            unsafe {
                ffi::lua_pushcfunction(state.raw, open);
                ffi::lua_call(state.raw, 0, 0);
            }
        }
        state
    }

    pub fn lua(&self) -> Lua<'_> {
        Lua(self.raw, PhantomData)
    }

    /// Runs `work` with `session` within reach of [`Lua::with_session`].
    pub fn lend<R>(&self, session: &mut Session<'_, '_>, work: impl FnOnce() -> R) -> R {
        let slot = &self.lua().heap().session;
        slot.set(ptr::from_mut(session).cast());
        let outcome = work();
        slot.set(ptr::null_mut());
        outcome
    }
}

impl Drop for State {
    fn drop(&mut self) {
        // SAFETY: both came from `new`, and no `Lua` outlives the state.
        unsafe {
            ffi::lua_close(self.raw);
            drop(Box::from_raw(self.heap));
        }
    }
}

/// Runs the native in the first upvalue.
unsafe extern "C-unwind" fn run_native(raw: *mut lua_State) -> c_int {
    // SAFETY: `push_closure` stored a `Native`, and scripts cannot reach upvalues. This frame owns nothing.
    unsafe {
        let address = ffi::lua_touserdata(raw, ffi::lua_upvalueindex(1));
        match std::mem::transmute::<*mut c_void, Native>(address)(Lua(raw, PhantomData)) {
            Ok(results) => results as c_int,
            Err(Raised) => ffi::lua_error(raw),
        }
    }
}

/// Runs a native, and then in the same Lua frame the function of Lua's own that is in the second upvalue.
unsafe extern "C-unwind" fn run_guarded(raw: *mut lua_State) -> c_int {
    // SAFETY: `guard` made this closure, around a function without upvalues. This frame owns nothing.
    unsafe {
        run_native(raw);
        ffi::lua_tocfunction(raw, ffi::lua_upvalueindex(2)).map_or(0, |stock| stock(raw))
    }
}

unsafe extern "C-unwind" fn run_hook(raw: *mut lua_State, _: *mut ffi::lua_Debug) {
    if session::check_progress(Lua(raw, PhantomData)).is_err() {
        // SAFETY: a hook may raise, and this frame owns nothing.
        unsafe { ffi::lua_error(raw) }
    }
}

/// Calls a function of Lua's that cannot raise.
macro_rules! api {
    ($lua:ident.$function:ident($($argument:expr),*)) => {
        // SAFETY: the thread is alive, and callers keep the rules in the module's contract.
        unsafe { ffi::$function($lua.0, $($argument),*) }
    };
}

/// The stack of one Lua thread. Positive indexes count from the bottom, negative ones from the top.
#[derive(Clone, Copy)]
pub struct Lua<'a>(*mut lua_State, PhantomData<&'a State>);

impl<'a> Lua<'a> {
    fn heap(self) -> &'a Heap {
        let mut heap = ptr::null_mut();
        api!(self.lua_getallocf(&raw mut heap));
        // SAFETY: `State::new` made the user data, and it lives as long as the state.
        unsafe { &*heap.cast() }
    }

    /// `work` must run no Lua code, since that could need the session too.
    pub fn with_session<R>(self, work: impl FnOnce(&mut Session<'_, '_>) -> R) -> R {
        let slot = &self.heap().session;
        let session = slot.replace(ptr::null_mut());
        // SAFETY: `lend` holds the only borrow of the session, and emptying the slot makes this use exclusive.
        let outcome =
            work(unsafe { session.cast::<Session>().as_mut() }.expect("Lua code runs in a session"));
        slot.set(session);
        outcome
    }

    /// The number of values on the stack: on entry to a native, its arguments.
    pub fn top(self) -> c_int {
        api!(self.lua_gettop())
    }

    pub fn set_top(self, top: c_int) {
        api!(self.lua_settop(top));
    }

    pub fn pop(self, count: c_int) {
        self.set_top(-count - 1);
    }

    /// Makes room for more values. Returns false at Lua's limit of 8000 for a native.
    #[must_use]
    pub fn reserve(self, slots: c_int) -> bool {
        api!(self.lua_checkstack(slots)) != 0
    }

    /// Moves the top value to `index`, shifting the others up.
    pub fn insert(self, index: c_int) {
        api!(self.lua_insert(index));
    }

    /// Moves the top value over the one at `index`.
    pub fn replace(self, index: c_int) {
        api!(self.lua_replace(index));
    }

    /// The index of a value that `push_closure` captured, from 0.
    pub const fn captured(position: c_int) -> c_int {
        ffi::lua_upvalueindex(2 + position)
    }

    #[inline]
    pub fn get(self, index: c_int) -> Value<'a> {
        match api!(self.lua_type(index)) {
            ffi::LUA_TNONE => Value::Absent,
            ffi::LUA_TNIL => Value::Nil,
            ffi::LUA_TBOOLEAN => Value::Boolean(api!(self.lua_toboolean(index)) != 0),
            ffi::LUA_TNUMBER => Value::Number(api!(self.lua_tonumber(index))),
            ffi::LUA_TSTRING => self.text(index).map_or(Value::Nil, Value::String),
            ffi::LUA_TTABLE => Value::Table,
            ffi::LUA_TFUNCTION => Value::Function,
            ffi::LUA_TTHREAD => Value::Coroutine,
            _ => Value::Null,
        }
    }

    /// A string, or a number, which becomes a string in its place.
    #[inline]
    pub fn text(self, index: c_int) -> Option<Text<'a>> {
        let mut len = 0;
        let start = api!(self.lua_tolstring(index, &raw mut len));
        // SAFETY: the string is on the stack, and Lua gave its length.
        (!start.is_null()).then(|| unsafe { self.heap().text(start.cast(), len) })
    }

    /// A number, or a string that spells one.
    pub fn number(self, index: c_int) -> Option<f64> {
        let number = api!(self.lua_tonumber(index));
        (number != 0.0 || api!(self.lua_isnumber(index)) != 0).then_some(number)
    }

    pub fn push_nil(self) {
        api!(self.lua_pushnil());
    }

    pub fn push_null(self) {
        api!(self.lua_pushlightuserdata(ptr::null_mut()));
    }

    pub fn push_boolean(self, yes: bool) {
        api!(self.lua_pushboolean(yes.into()));
    }

    pub fn push_number(self, number: impl Into<f64>) {
        let number = number.into();
        api!(self.lua_pushnumber(number));
    }

    pub fn push_string(self, bytes: impl AsRef<[u8]>) {
        let bytes = bytes.as_ref();
        api!(self.lua_pushlstring_(bytes.as_ptr().cast(), bytes.len()));
    }

    pub fn push_copy(self, index: c_int) {
        api!(self.lua_pushvalue(index));
    }

    /// A table with room for this many numbered and named entries.
    pub fn push_table(self, numbered: usize, named: c_int) {
        api!(self.lua_createtable(numbered.try_into().unwrap_or(0), named));
    }

    /// A native that takes with it this many values from the top of the stack.
    pub fn push_closure(self, native: Native, captures: c_int) {
        self.push_trampoline(run_native, native, captures);
    }

    /// Replaces the function on top, one of Lua's own, by one that lets `check` refuse or edit its arguments.
    pub fn guard(self, check: Native) {
        assert!(api!(self.lua_getupvalue(-1, 1)).is_null(), "it would see the guard's upvalues for its own");
        self.push_trampoline(run_guarded, check, 1);
    }

    fn push_trampoline(self, trampoline: ffi::lua_CFunction, native: Native, captures: c_int) {
        api!(self.lua_pushlightuserdata(native as *mut c_void));
        self.insert(-captures - 1);
        api!(self.lua_pushcclosure(trampoline, captures + 1));
    }

    /// Replaces the key on top by its value in `table`.
    pub fn look_up(self, table: c_int) {
        api!(self.lua_rawget_(table));
    }

    /// Pops a key, neither nil nor NaN, and the value above it into `table`.
    pub fn store(self, table: c_int) {
        api!(self.lua_rawset(table));
    }

    pub fn push_element(self, table: c_int, position: c_int) {
        api!(self.lua_rawgeti_(table, position));
    }

    /// Pops a value into `table`.
    pub fn set_element(self, table: c_int, position: c_int) {
        api!(self.lua_rawseti_(table, position));
    }

    /// Steps from the key on top, nil at first, to the next key and value of a table that is not being changed.
    pub fn next(self, table: c_int) -> bool {
        api!(self.lua_next(table)) != 0
    }

    /// What `#` gives.
    pub fn length(self, table: c_int) -> usize {
        api!(self.lua_objlen(table))
    }

    /// Pushes nothing and returns false if there is none.
    pub fn push_metatable(self, index: c_int) -> bool {
        api!(self.lua_getmetatable(index)) != 0
    }

    pub fn set_metatable(self, index: c_int) {
        api!(self.lua_setmetatable(index));
    }

    /// Pops a value into a free element of the registry, and returns its position.
    pub fn keep(self) -> c_int {
        api!(self.luaL_ref(REGISTRY))
    }

    pub fn release(self, kept: c_int) {
        api!(self.luaL_unref(REGISTRY, kept));
    }

    /// Pushes the function that source text compiles to. Bytecode, which Lua would trust, is a syntax error.
    pub fn compile(self, source: &[u8], name: &CStr) -> Result<(), Raised> {
        if source.len() > SOURCE_BYTES_MAX {
            return Err(self.raise("the source is too long"));
        }
        let source = if source.first() == ffi::LUA_SIGNATURE.first() { b" \x1b" } else { source };
        let status = api!(self.luaL_loadbuffer(source.as_ptr().cast(), source.len(), name.as_ptr()));
        if status == ffi::LUA_OK { Ok(()) } else { Err(Raised) }
    }

    /// Calls the function that lies under this many arguments, and leaves its results (all for `None`) or its
    /// error. The function at `handler` sees an error first, before the stack unwinds.
    pub fn call(
        self,
        arguments: c_int,
        results: Option<c_int>,
        handler: Option<c_int>,
    ) -> Result<(), Raised> {
        let status =
            api!(self.lua_pcall(arguments, results.unwrap_or(ffi::LUA_MULTRET), handler.unwrap_or(0)));
        if status == ffi::LUA_OK { Ok(()) } else { Err(Raised) }
    }

    /// Has this thread, and those that it makes, call `session::check_progress` every so many instructions.
    pub fn check_progress_every(self, instructions: c_int) {
        api!(self.lua_sethook(Some(run_hook), ffi::LUA_MASKCOUNT, instructions));
    }

    /// Level 0 is the running function, and level 1 its caller.
    pub fn frame(self, level: c_int) -> Option<Frame> {
        // SAFETY: the record holds only integers and pointers.
        let mut record: ffi::lua_Debug = unsafe { std::mem::zeroed() };
        if api!(self.lua_getstack(level, &raw mut record)) == 0 {
            return None;
        }
        api!(self.lua_getinfo(c"nSl".as_ptr(), &raw mut record));
        // SAFETY: each is null or a C string that the running function keeps alive.
        let text =
            |text: *const c_char| (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) }.to_bytes());
        Some(Frame {
            is_native: text(record.what) == Some(b"C"),
            is_method: text(record.namewhat) == Some(b"method"),
            name: text(record.name).map(Vec::from),
            source: text(record.source).unwrap_or_default().into(),
            line: record.currentline,
        })
    }

    /// Pushes the place of the running native's caller, as in `user_script:3: `.
    pub fn push_position(self) {
        api!(self.luaL_where(1));
    }

    pub fn bytes_in_use(self) -> usize {
        api!(self.lua_gc(ffi::LUA_GCCOUNT, 0)) as usize * 1024
    }

    pub fn collect_garbage(self) {
        api!(self.lua_gc(ffi::LUA_GCCOLLECT, 0));
    }
}
