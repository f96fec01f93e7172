//! Function libraries: running their bodies, which register functions, and keeping them by name.
//!
//! A change is all or nothing: new libraries are compiled and checked before any old one goes.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashbrown::HashMap;

use super::api::refuse;
use super::lua::{Lua, REGISTRY, Raised, Returns, Value};
use super::native::Kept;
use super::sandbox::{Purpose, Sandbox};
use super::session::{Job, Session, describe_error};
use super::shebang::{BAD_NAME, ScriptFlags, is_valid_name, parse_library};
use crate::command::prelude::*;

#[derive(Clone)]
pub struct Function {
    pub name: Vec<u8>,
    pub description: Option<Vec<u8>>,
    pub flags: ScriptFlags,
    /// Where the registry keeps its callback.
    pub code: i32,
}

pub struct Library {
    pub source: Arc<[u8]>,
    pub functions: Vec<Function>,
}

type ByName = BTreeMap<Vec<u8>, Library>;

/// What becomes of the libraries that are there when others arrive.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Policy {
    Append,
    Replace,
    Flush,
}

pub struct Libraries {
    pub sandbox: Sandbox,
    pub by_name: ByName,
    /// Each function with the name of its library, by its own name in lower case.
    pub functions: HashMap<Vec<u8>, (Function, Vec<u8>), ahash::RandomState>,
}

pub fn already_exists(kind: &str, name: &[u8]) -> CommandError {
    CommandError::quoting(&[kind.as_bytes(), b" ", name, b" already exists"])
}

pub fn library_exists(name: &[u8]) -> CommandError {
    already_exists("Library", &[b"'", name, b"'"].concat())
}

impl Libraries {
    pub fn new() -> Self {
        Self {
            sandbox: Sandbox::new(Purpose::Functions),
            by_name: ByName::new(),
            functions: HashMap::default(),
        }
    }

    pub fn install(&mut self, ctx: &mut Ctx<'_>, sources: &[impl AsRef<[u8]>], policy: Policy) -> Outcome {
        let mut arrivals = ByName::new();
        let compiled =
            sources.iter().try_for_each(|source| self.compile(ctx, source.as_ref(), &mut arrivals));
        if let Err(error) = compiled.and_then(|()| self.check_names(&arrivals, policy)) {
            arrivals.values().for_each(|library| self.release(&library.functions));
            return Err(error);
        }
        let leaving = if policy == Policy::Flush { &self.by_name } else { &arrivals };
        for name in leaving.keys().cloned().collect::<Vec<_>>() {
            self.remove(&name);
        }
        for (name, library) in arrivals {
            for function in &library.functions {
                self.functions.insert(function.name.to_ascii_lowercase(), (function.clone(), name.clone()));
            }
            self.by_name.insert(name, library);
        }
        Ok(())
    }

    /// Returns whether there was such a library.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        let Some(library) = self.by_name.remove(name) else { return false };
        for function in &library.functions {
            self.functions.remove(&function.name.to_ascii_lowercase());
        }
        self.release(&library.functions);
        true
    }

    fn release(&self, functions: &[Function]) {
        functions.iter().for_each(|function| self.sandbox.state.lua().release(function.code));
    }

    /// Runs a library's body, and adds what it registered to `arrivals`.
    fn compile(&mut self, ctx: &mut Ctx<'_>, source: &[u8], arrivals: &mut ByName) -> Outcome {
        let (name, text) = parse_library(source)?;
        if arrivals.contains_key(&name) {
            return Err(library_exists(&name));
        }
        let body = self.sandbox.compile(text, c"@user_function", "Error compiling function: ")?;
        let (lua, mut session) = (self.sandbox.state.lua(), Session::new(ctx, Job::Load(Vec::new())));
        lua.push_element(REGISTRY, body);
        lua.release(body);
        self.sandbox.show_globals(Kept::LoadingGlobals);
        let outcome = self.sandbox.state.lend(&mut session, || lua.call(0, Some(0), None));
        let outcome = outcome.map_err(|Raised| describe_error(lua).0);
        self.sandbox.show_globals(Kept::ScriptGlobals);
        self.sandbox.tidy();

        let functions = session.registered().map(std::mem::take).unwrap_or_default();
        let is_empty = functions.is_empty();
        arrivals.insert(name, Library { source: source.into(), functions });
        outcome.map_err(|line| CommandError::quoting(&[b"Error registering functions: ", &line]))?;
        if is_empty { Err(CommandError::Message("No functions registered")) } else { Ok(()) }
    }

    fn check_names(&self, arrivals: &ByName, policy: Policy) -> Outcome {
        if let Some(name) =
            arrivals.keys().find(|name| policy == Policy::Append && self.by_name.contains_key(*name))
        {
            return Err(already_exists("Library", name));
        }
        let mut seen = hashbrown::HashSet::<_, ahash::RandomState>::default();
        for function in arrivals.values().flat_map(|library| &library.functions) {
            let key = function.name.to_ascii_lowercase();
            let owner = self.functions.get(&key).filter(|_| policy != Policy::Flush);
            if owner.is_some_and(|(_, library)| !arrivals.contains_key(library)) || !seen.insert(key) {
                return Err(already_exists("Function", &function.name));
            }
        }
        Ok(())
    }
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
