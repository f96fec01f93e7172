//! Turns the process's arguments into a request.

use std::ffi::OsString;
use std::io::{self, Read};
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use super::Failure;
use crate::config::{Config, Loader};

const PLACE: &str = "command line";

pub(super) enum Request {
    Help,
    Version,
    /// A subcommand, which reads the arguments itself.
    Tool,
    Serve(Box<Config>),
}

/// The file applies first, then standard input if `-` is the first or last argument, then the flags.
pub(super) fn parse(arguments: impl Iterator<Item = OsString>) -> Result<Request, Failure> {
    let mut arguments: Vec<OsString> = arguments.collect();
    if arguments.first().is_some_and(super::tools::is_named) {
        return Ok(Request::Tool);
    }
    if arguments.iter().any(|word| word == "--help") || arguments.first().is_some_and(|word| word == "-h") {
        return Ok(Request::Help);
    }
    if arguments.first().is_some_and(|word| word == "--version" || word == "-v") {
        return Ok(Request::Version);
    }
    let mut loader = Loader::default();
    if arguments.first().is_some_and(|word| !word.as_encoded_bytes().starts_with(b"-")) {
        loader.read_main_file(Path::new(&arguments.remove(0)))?;
    }
    if let Some(dash) = [0, arguments.len().saturating_sub(1)]
        .into_iter()
        .find(|&index| arguments.get(index).is_some_and(|word| word == "-"))
    {
        arguments.remove(dash);
        let mut text = Vec::new();
        io::stdin().read_to_end(&mut text).map_err(|error| format!("cannot read standard input: {error}"))?;
        loader.read_bytes("standard input", &text)?;
    }
    for flag in group_flags(arguments.into_iter().map(OsString::into_vec))? {
        loader.apply(PLACE, &flag.name, &flag.values)?;
    }
    Ok(Request::Serve(Box::new(loader.finish()?)))
}

struct Flag {
    name: String,
    values: Vec<Vec<u8>>,
}

impl Flag {
    /// Reads `name`, `name=value`, or `name value` given as one argument.
    fn new(text: &[u8]) -> Self {
        let mut parts = text.splitn(2, |byte| b"= ".contains(byte));
        let name = String::from_utf8_lossy(parts.next().unwrap_or_default()).into_owned();
        Self { name, values: parts.map(<[u8]>::to_vec).collect() }
    }

    /// The word after a name is its value even if it starts with `--`, as a password may. `--save` can stand alone.
    fn awaits_value(&self) -> bool {
        self.values.is_empty() && !self.name.eq_ignore_ascii_case("save")
    }
}

fn group_flags(words: impl Iterator<Item = Vec<u8>>) -> Result<Vec<Flag>, String> {
    let mut flags: Vec<Flag> = Vec::new();
    for word in words {
        match (word.strip_prefix(b"--"), flags.last_mut()) {
            (Some(_), Some(flag)) if flag.awaits_value() => flag.values.push(word),
            (Some(text), _) => flags.push(Flag::new(text)),
            (None, Some(flag)) => flag.values.push(word),
            (None, None) => {
                let word = word.escape_ascii();
                return Err(format!("{PLACE}: unexpected '{word}'; settings are given as --name value"));
            }
        }
    }
    Ok(flags)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn config(words: &[&str]) -> Result<Config, String> {
        match parse(words.iter().map(OsString::from)).map_err(|error| error.to_string())? {
            Request::Serve(config) => Ok(*config),
            Request::Help | Request::Version | Request::Tool => Err("not a request to serve".to_owned()),
        }
    }

    #[test]
    fn a_flag_may_be_spelled_three_ways() {
        for words in [&["--port", "7"][..], &["--port=7"], &["--port 7"]] {
            assert_eq!(config(words).unwrap().port, 7);
        }
    }

    #[test]
    fn values_may_be_several_empty_or_dashed() {
        let given = config(&["--bind", "127.0.0.1", "-::1", "--requirepass", "--x", "--save", ""]).unwrap();
        assert_eq!((given.bind.len(), given.requirepass.as_deref(), given.save.len()), (2, Some("--x"), 0));
        assert_eq!(config(&["--save", "--port", "7"]).unwrap().save, []);
        assert_eq!(config(&["--save", "5 1", "--save", "9", "2"]).unwrap().save.len(), 2);
    }

    #[test]
    fn flags_override_the_file() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "port 1\nhz 20\n").unwrap();
        let given = config(&[file.path().to_str().unwrap(), "--port", "2"]).unwrap();
        assert_eq!((given.port, given.hz), (2, 20));
    }

    #[test]
    fn mistakes_are_named() {
        assert_eq!(config(&["--port"]).unwrap_err(), "command line: port: needs a value");
        assert!(config(&["--shard", "2"]).unwrap_err().ends_with("did you mean 'shards'?"));
        assert!(config(&["-p", "2"]).unwrap_err().contains("unexpected '-p'"));
    }
}
