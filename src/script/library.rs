//! Function libraries: running their bodies, which register functions, and keeping them by name.
//!
//! A change is all or nothing: new libraries are compiled and checked before any old one goes.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashbrown::HashMap;

use super::lua::{REGISTRY, Raised};
use super::native::Kept;
use super::sandbox::{Purpose, Sandbox};
use super::session::{Function, Job, Session, describe_error};
use super::shebang::parse_library;
use crate::command::prelude::*;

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
