//! `rename-command`. A new name becomes the old one as soon as it is parsed, so the log holds only standard
//! names and loads under any configuration.

use super::args::Args;
use super::command::Command;
use super::table::{Refusal, Table, unknown_command};
use crate::config::Config;

/// Whether the command has been given another name, or none.
pub fn is_hidden(config: &Config, name: &[u8]) -> bool {
    config.renames.iter().any(|line| line.words[0].eq_ignore_ascii_case(name))
}

impl Table {
    /// The standard name of the command that has been renamed to `name`.
    #[inline]
    pub fn standard_name(&self, config: &Config, name: &[u8]) -> Option<&'static [u8]> {
        let line = config
            .renames
            .iter()
            .find(|line| !name.is_empty() && line.words[1].eq_ignore_ascii_case(name))?;
        self.find(&line.words[0]).map(|command| command.name.as_bytes())
    }

    /// As `resolve`, for words from a client or a script.
    #[inline]
    pub fn resolve_as_sent(&self, config: &Config, args: Args<'_>) -> Result<&'static Command, Refusal> {
        if config.renames.is_empty() {
            return self.resolve(args);
        }
        match self.standard_name(config, args[0]) {
            Some(name) => self.resolve(Args(&[&[name], args.from(1)].concat())),
            None if is_hidden(config, args[0]) => Err((None, unknown_command(args))),
            None => self.resolve(args),
        }
    }

    pub fn check_renames(&self, config: &Config) -> Result<(), String> {
        for (index, line) in config.renames.iter().enumerate() {
            let (old, new, earlier) = (&line.words[0], &line.words[1], &config.renames[..index]);
            let was_given =
                |word: usize, name| earlier.iter().any(|line| line.words[word].eq_ignore_ascii_case(name));
            let is_known = self.find(old).is_some() || is_absent_command(&old.to_ascii_lowercase());
            if !is_known || was_given(0, old) {
                return Err(format!("{}: No such command in rename-command", line.place));
            }
            let is_standard =
                self.find(new).is_some() && !was_given(0, new) && !new.eq_ignore_ascii_case(old);
            if !new.is_empty() && (is_standard || was_given(1, new)) {
                return Err(format!("{}: Target command name already exists", line.place));
            }
        }
        Ok(())
    }
}

/// Whether it is in a family of which some commands, or all, have no row here. Rules can name those, so that an
/// existing ACL file loads.
pub fn is_absent_command(name: &[u8]) -> bool {
    matches!(name.split(|&byte| byte == b'|').next(), Some(b"cluster" | b"module" | b"sentinel"))
}
