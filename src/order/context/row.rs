//! A row of the command table: the facts about a command, and its function.

use super::state::Run;
use crate::request::{Command, CommandError, Keys};

#[derive(Clone, Copy)]
pub struct Row {
    pub command: Command,
    pub run: Run,
}

impl Row {
    /// `flags` are names from [`Flags`](crate::request::Flags) in lower case, separated by spaces; a typo fails the build.
    pub const fn new(name: &'static str, arity: i32, run: Run, flags: &str, keys: &'static [Keys]) -> Self {
        Self { command: Command::new(name, arity, flags, keys), run }
    }

    /// A name, such as `config`, that only groups the rows named `config|…`.
    pub const fn container(name: &'static str) -> Self {
        Self::new(name, -2, |_, _, _| Err(CommandError::Syntax), "", Keys::NONE)
    }

    pub const fn doc(self, since: &'static str, summary: &'static str) -> Self {
        Self { command: Command { since, summary, ..self.command }, ..self }
    }
}
