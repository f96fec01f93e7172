//! Builds a [`Config`] from `redis.conf` files and command-line directives, later ones winning.
//!
//! Nothing is skipped: whatever cannot be honoured is an error that names its file and line.

use std::fs;
use std::path::{Path, PathBuf};

use super::kinds::system_reason;
use super::{Backing, Config, Line, Origin, Setting, find, foreign, settings, text};
use crate::resp::split_words;

/// Deeper nesting of `include` than this is taken for a cycle.
const INCLUDE_DEPTH_MAX: usize = 16;

/// A misspelling further than this many edits from every setting gets no suggestion.
const SUGGESTION_EDITS_MAX: usize = 3;

/// An unknown directive is quoted up to this many characters: the file may be no text at all.
const QUOTED_CHARS_MAX: usize = 60;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{place}: {reason}")]
pub struct LoadError {
    /// A file and line, or the command line.
    pub place: String,
    pub reason: String,
}

impl LoadError {
    fn new(place: &str, reason: impl Into<String>) -> Self {
        Self { place: place.to_owned(), reason: reason.into() }
    }
}

#[derive(Default)]
pub struct Loader {
    config: Config,
    /// The first `save` replaces the default points; further ones add to it.
    save_was_given: bool,
    /// Requests for missing features, which stand unless a later directive turns the feature off again.
    refusals: Vec<(&'static str, LoadError)>,
    include_depth: usize,
}

impl Loader {
    pub(super) fn starting_in(dir: PathBuf) -> Self {
        Self { config: Config { dir, ..Config::default() }, ..Self::default() }
    }

    pub(super) fn config(&self) -> &Config {
        &self.config
    }

    /// Reads the file that `CONFIG REWRITE` is to edit. It must come before any other directive.
    pub fn read_main_file(&mut self, path: &Path) -> Result<(), LoadError> {
        let start_dir = self.config.dir.clone();
        self.config.origin = Some(Origin { file: start_dir.join(path), start_dir, shards: 0 });
        self.read_file(path)
    }

    pub fn read_file(&mut self, path: &Path) -> Result<(), LoadError> {
        let name = path.display().to_string();
        let bytes = fs::read(path).map_err(|error| {
            LoadError::new(&name, format!("cannot read the configuration: {}", system_reason(&error)))
        })?;
        self.read_bytes(&name, &bytes)
    }

    /// Applies the contents of a file. `name` is what errors call it.
    pub fn read_bytes(&mut self, name: &str, bytes: &[u8]) -> Result<(), LoadError> {
        let text = text::decode(bytes).map_err(|reason| LoadError::new(name, reason))?;
        for (index, line) in text::lines(&text).enumerate() {
            if line.trim_ascii_start().starts_with(b"#") {
                continue;
            }
            let place = format!("{name}, line {}", index + 1);
            let words = split_words(line).ok_or_else(|| LoadError::new(&place, "unbalanced quotes"))?;
            if let Some((directive, values)) = words.split_first() {
                self.apply(&place, &String::from_utf8_lossy(directive), values)?;
            }
        }
        Ok(())
    }

    /// Applies one directive. `place` is where errors say it was found.
    pub fn apply(&mut self, place: &str, directive: &str, values: &[Vec<u8>]) -> Result<(), LoadError> {
        let directive = directive.to_ascii_lowercase();
        let fail = |reason: &str| LoadError::new(place, format!("{directive}: {reason}"));
        if directive == "include" {
            let [pattern] = values else { return Err(fail("takes one path")) };
            let paths = self.included_paths(&String::from_utf8_lossy(pattern)).map_err(|why| fail(&why))?;
            self.include_depth += 1;
            let outcome = paths.iter().try_for_each(|path| self.read_file(path));
            self.include_depth -= 1;
            return outcome;
        }
        if let "user" | "rename-command" = directive.as_str() {
            let line = Line { place: place.to_owned(), words: values.to_vec() };
            match (directive.as_str(), values.len()) {
                ("user", _) => self.config.users.push(line),
                (_, 2) => self.config.renames.push(line),
                _ => return Err(fail("takes a command and its new name")),
            }
            return Ok(());
        }
        let Some(setting) = find(&directive) else {
            return Err(match foreign::missing_feature(&directive) {
                Some(feature) => fail(&foreign::refusal(feature)),
                None => LoadError::new(place, unknown_directive(&directive)),
            });
        };
        check_word_count(setting, values).map_err(fail)?;
        let outcome = self.assign(setting, &values.join(&b' ')).map_err(|reason| fail(&reason));
        if let Backing::Missing { .. } = setting.backing {
            self.refusals.retain(|(name, _)| *name != setting.name);
            self.refusals.extend(outcome.err().map(|error| (setting.name, error)));
            return Ok(());
        }
        outcome
    }

    pub fn finish(mut self) -> Result<Config, LoadError> {
        self.config.origin.iter_mut().for_each(|origin| origin.shards = self.config.shards);
        self.refusals.into_iter().next().map_or(Ok(self.config), |(_, error)| Err(error))
    }

    fn assign(&mut self, setting: &Setting, value: &[u8]) -> Result<(), String> {
        let is_save = setting.name == "save";
        let earlier = if is_save && self.save_was_given { self.config.save.clone() } else { Vec::new() };
        self.config.assign(setting, value)?;
        if is_save && !self.config.save.is_empty() {
            self.config.save.splice(..0, earlier);
        }
        self.save_was_given |= is_save;
        Ok(())
    }

    /// The files that `include` names, in order. As in Redis, a relative path starts from `dir`.
    fn included_paths(&self, pattern: &str) -> Result<Vec<PathBuf>, String> {
        if self.include_depth == INCLUDE_DEPTH_MAX {
            return Err("the files include each other without end".to_owned());
        }
        if !pattern.contains(['*', '?', '[']) {
            return Ok(vec![self.config.dir.join(pattern)]);
        }
        let dir = path_glob::Pattern::escape(&self.config.dir.to_string_lossy());
        let options =
            path_glob::MatchOptions { require_literal_leading_dot: true, ..path_glob::MatchOptions::new() };
        let paths = path_glob::glob_with(&Path::new(&dir).join(pattern).to_string_lossy(), options);
        paths
            .map_err(|error| error.to_string())?
            .map(|path| path.map_err(|error| error.to_string()))
            .collect()
    }
}

fn check_word_count(setting: &Setting, values: &[Vec<u8>]) -> Result<(), &'static str> {
    match values {
        [] if setting.name != "save" => Err("needs a value"),
        [_, rest @ ..] if rest.iter().any(|word| word.starts_with(b"#")) => {
            Err("a comment must be on a line of its own")
        }
        [_, _, ..] if !setting.takes_many_words() => Err("takes one value; quote it if it has spaces"),
        _ => Ok(()),
    }
}

fn unknown_directive(directive: &str) -> String {
    let directive: String = directive.chars().take(QUOTED_CHARS_MAX).collect();
    // `port=6379` and `port: 6379` are the habits of other formats.
    let stem = directive.split(['=', ':']).next().unwrap_or_default();
    let nearest = settings()
        .flat_map(Setting::names)
        .chain(["include", "user", "rename-command"])
        .map(|name| (edit_distance(stem.as_bytes(), name.as_bytes()), name))
        .min()
        .filter(|&(edits, name)| edits <= SUGGESTION_EDITS_MAX && edits <= name.len() / 2);
    let advice = match nearest {
        Some((0, name)) => format!("; put only a space between '{name}' and its value"),
        Some((_, name)) => format!("; did you mean '{name}'?"),
        None => String::new(),
    };
    format!("unknown setting '{}'{advice}", directive.escape_debug())
}

/// The Levenshtein distance.
fn edit_distance(from: &[u8], to: &[u8]) -> usize {
    let mut row: Vec<usize> = (0..=to.len()).collect();
    for (done, from_byte) in from.iter().enumerate() {
        let mut diagonal = std::mem::replace(&mut row[0], done + 1);
        for (column, to_byte) in to.iter().enumerate() {
            let replaced = diagonal + usize::from(from_byte != to_byte);
            diagonal = row[column + 1];
            row[column + 1] = replaced.min(diagonal + 1).min(row[column] + 1);
        }
    }
    row[to.len()]
}
