//! `rename-command`. A new name becomes the old one as soon as it is parsed, so the log holds only standard
//! names and loads under any configuration.

use super::admission::{Refusal, unknown_command};
use super::prelude::*;
use super::{resolve, table};
use crate::config::Config;
use crate::engine::acl::is_absent_command;

/// Whether the command has been given another name, or none.
pub fn is_hidden(config: &Config, name: &[u8]) -> bool {
    config.renames.iter().any(|line| line.words[0].eq_ignore_ascii_case(name))
}

/// The standard name of the command that has been renamed to `name`.
#[inline]
pub fn standard_name(config: &Config, name: &[u8]) -> Option<&'static [u8]> {
    let line =
        config.renames.iter().find(|line| !name.is_empty() && line.words[1].eq_ignore_ascii_case(name))?;
    table::find(&line.words[0]).map(|command| command.name.as_bytes())
}

/// As [`resolve`], for words from a client or a script.
#[inline]
pub fn resolve_as_sent(config: &Config, args: Args<'_>) -> Result<&'static Command, Refusal> {
    if config.renames.is_empty() {
        return resolve(args);
    }
    match standard_name(config, args[0]) {
        Some(name) => resolve(Args(&[&[name], args.from(1)].concat())),
        None if is_hidden(config, args[0]) => Err((None, unknown_command(args))),
        None => resolve(args),
    }
}

pub fn check(config: &Config) -> Result<(), String> {
    for (index, line) in config.renames.iter().enumerate() {
        let (old, new, earlier) = (&line.words[0], &line.words[1], &config.renames[..index]);
        let was_given =
            |word: usize, name| earlier.iter().any(|line| line.words[word].eq_ignore_ascii_case(name));
        let is_known = table::find(old).is_some() || is_absent_command(&old.to_ascii_lowercase());
        if !is_known || was_given(0, old) {
            return Err(format!("{}: No such command in rename-command", line.place));
        }
        let is_standard = table::find(new).is_some() && !was_given(0, new) && !new.eq_ignore_ascii_case(old);
        if !new.is_empty() && (is_standard || was_given(1, new)) {
            return Err(format!("{}: Target command name already exists", line.place));
        }
    }
    Ok(())
}
