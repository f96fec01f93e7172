//! The command table: every family's rows, numbered, and found by name.

use std::sync::LazyLock;

use super::FAMILIES;
use crate::engine::Command;

/// Several times the number of commands, so that a search rarely takes a second step.
const INDEX_SLOTS: usize = 2048;

struct Table {
    commands: &'static [Command],
    index: Box<[Option<&'static Command>; INDEX_SLOTS]>,
}

static TABLE: LazyLock<Table> = LazyLock::new(|| {
    let rows =
        FAMILIES.iter().flat_map(|&(group, rows)| rows.iter().map(move |row| Command { group, ..*row }));
    let rows: Vec<Command> = rows.enumerate().map(|(id, row)| Command { id, ..row }).collect();
    let with_subcommands = |row: &Command| {
        let is_child =
            |other: &&Command| other.name.split_once('|').is_some_and(|(parent, _)| parent == row.name);
        Command { subcommands: rows.iter().filter(is_child).copied().collect::<Vec<_>>().leak(), ..*row }
    };
    let commands =
        &*rows.iter().filter(|row| !row.name.contains('|')).map(with_subcommands).collect::<Vec<_>>().leak();
    let mut index = Box::new([None; INDEX_SLOTS]);
    for command in commands {
        let free = slots(command.name.as_bytes()).find(|&slot| index[slot].is_none());
        index[free.expect("the index has room")] = Some(command);
    }
    Table { commands, index }
});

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

/// The top-level commands. Subcommands hang from their containers.
pub fn commands() -> &'static [Command] {
    TABLE.commands
}

/// Every row, subcommands included.
pub fn rows() -> impl Iterator<Item = &'static Command> {
    commands().iter().flat_map(|command| std::iter::once(command).chain(command.subcommands))
}

/// A top-level command by its name, in any case.
#[inline]
pub fn find(name: &[u8]) -> Option<&'static Command> {
    let index = &TABLE.index;
    slots(name).map_while(|slot| index[slot]).find(|command| is_named(command.name, name))
}

pub fn find_subcommand(container: &'static Command, name: &[u8]) -> Option<&'static Command> {
    container.subcommands.iter().find(|row| is_named(&row.name[container.name.len() + 1..], name))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_row_is_documented_and_reachable() {
        assert_eq!(
            rows().count(),
            FAMILIES.iter().map(|(_, rows)| rows.len()).sum::<usize>(),
            "a subcommand has no container"
        );
        for row in rows() {
            let upper = row.name.to_uppercase();
            let mut names = upper.split('|').map(str::as_bytes);
            let parent = find(names.next().unwrap()).unwrap();
            let found = names.next().map_or(parent, |name| find_subcommand(parent, name).unwrap());
            assert_eq!(found.id, row.id, "{} is declared twice", row.name);
            assert!(!row.since.is_empty() && !row.summary.is_empty(), "{} has no doc", row.name);
        }
    }
}
