//! The command table: every command, numbered, and found by name.

use std::ops::Deref;

use super::args::Args;
use super::command::Command;
use super::error::CommandError;
use crate::resp::before_nul;

/// Several times the number of commands, so that a search rarely takes a second step.
const INDEX_SLOTS: usize = 2048;

/// It dereferences to every command, subcommands included, by id.
pub struct Table {
    by_id: Box<[&'static Command]>,
    index: Box<[Option<&'static Command>; INDEX_SLOTS]>,
}

#[inline]
fn slots(name: &[u8]) -> impl Iterator<Item = usize> {
    let hash =
        name.iter().take(24).fold(0usize, |hash, byte| hash.wrapping_mul(33) ^ usize::from(byte | 0x20));
    (0..INDEX_SLOTS).map(move |step| hash.wrapping_add(step) % INDEX_SLOTS)
}

#[inline]
fn is_named(row: &str, name: &[u8]) -> bool {
    row.len() == name.len() && row.bytes().zip(name).all(|(known, given)| known == given.to_ascii_lowercase())
}

pub fn find_subcommand(container: &'static Command, name: &[u8]) -> Option<&'static Command> {
    container.subcommands.iter().find(|row| is_named(&row.name[container.name.len() + 1..], name))
}

impl Table {
    /// Numbers the commands in the order given. A process makes one table, and never frees it.
    pub fn new(commands: impl Iterator<Item = Command>) -> Self {
        let all: Vec<Command> = commands.enumerate().map(|(id, command)| Command { id, ..command }).collect();
        let with_subcommands = |row: &Command| {
            let is_child =
                |other: &&Command| other.name.split_once('|').is_some_and(|(parent, _)| parent == row.name);
            Command { subcommands: all.iter().filter(is_child).copied().collect::<Vec<_>>().leak(), ..*row }
        };
        let top_level = &*all
            .iter()
            .filter(|row| !row.name.contains('|'))
            .map(with_subcommands)
            .collect::<Vec<_>>()
            .leak();
        let mut index = Box::new([None; INDEX_SLOTS]);
        for command in top_level {
            let free = slots(command.name.as_bytes()).find(|&slot| index[slot].is_none());
            index[free.expect("the index has a free slot")] = Some(command);
        }
        let mut by_id: Box<[_]> =
            top_level.iter().flat_map(|it| std::iter::once(it).chain(it.subcommands)).collect();
        by_id.sort_unstable_by_key(|command| command.id);
        Self { by_id, index }
    }

    /// Every command, subcommands included.
    pub fn rows(&self) -> impl Iterator<Item = &'static Command> {
        self.by_id.iter().copied()
    }

    /// Subcommands hang from these.
    pub fn top_level(&self) -> impl Iterator<Item = &'static Command> {
        self.rows().filter(|command| !command.name.contains('|'))
    }

    /// A top-level command by its name, in any case.
    #[inline]
    pub fn find(&self, name: &[u8]) -> Option<&'static Command> {
        slots(name).map_while(|slot| self.index[slot]).find(|command| is_named(command.name, name))
    }

    /// A command by its full name, such as `config|get`, in any case.
    pub fn named(&self, name: &[u8]) -> Option<&'static Command> {
        self.rows().find(|command| is_named(command.name, name))
    }

    /// Finds the row for some words, and checks their number.
    #[inline]
    pub fn resolve(&self, args: Args<'_>) -> Result<&'static Command, Refusal> {
        let mut command = self.find(args[0]).ok_or_else(|| (None, unknown_command(args)))?;
        if !command.subcommands.is_empty() && args.len() > 1 {
            command = find_subcommand(command, args[1]).ok_or_else(|| (None, unknown_subcommand(args)))?;
        }
        if command.accepts(args.len()) {
            Ok(command)
        } else {
            Err((Some(command), CommandError::arity(command.name)))
        }
    }
}

impl Deref for Table {
    type Target = [&'static Command];

    fn deref(&self) -> &Self::Target {
        &self.by_id
    }
}

/// How much of a client's words an error repeats.
const QUOTED_BYTES_MAX: usize = 128;

/// A request that will not run, and its row if it has one.
pub type Refusal = (Option<&'static Command>, CommandError);

fn clipped(word: &[u8], limit: usize) -> &[u8] {
    before_nul(&word[..word.len().min(limit)])
}

#[cold]
pub(super) fn unknown_command(args: Args<'_>) -> CommandError {
    let mut quoted = Vec::new();
    for word in args.from(1) {
        let Some(limit @ 1..) = QUOTED_BYTES_MAX.checked_sub(quoted.len()) else { break };
        quoted.extend([b"'", clipped(word, limit), b"' "].concat());
    }
    let name = clipped(args[0], QUOTED_BYTES_MAX);
    CommandError::quoting(&[b"unknown command '", name, b"', with args beginning with: ", &quoted])
}

#[cold]
fn unknown_subcommand(args: Args<'_>) -> CommandError {
    let name = clipped(args[1], QUOTED_BYTES_MAX);
    CommandError::quoting(&[
        b"unknown subcommand '",
        name,
        b"'. Try ",
        &args[0].to_ascii_uppercase(),
        b" HELP.",
    ])
}
