//! The first line of a script or library, and the flags that scripts and functions declare.

use crate::request::CommandError;
use crate::resp::split_words;

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct ScriptFlags: u8 {
        const NO_WRITES = 1;
        const ALLOW_OOM = 1 << 1;
        const ALLOW_STALE = 1 << 2;
        const NO_CLUSTER = 1 << 3;
        const ALLOW_CROSS_SLOT_KEYS = 1 << 4;
    }
}

impl ScriptFlags {
    /// As scripts spell them: `no-writes`.
    pub fn names(self) -> impl Iterator<Item = String> {
        self.iter_names().map(|(name, _)| name.to_lowercase().replace('_', "-"))
    }

    pub fn named(name: &[u8]) -> Option<Self> {
        Self::all().iter().find(|flag| flag.names().any(|known| known.as_bytes() == name))
    }
}

/// Splits off the first line. The rest keeps the line end, so that line numbers stay true.
fn first_line(source: &[u8]) -> Option<(&[u8], &[u8])> {
    memchr::memchr(b'\n', source).map(|end| source.split_at(end))
}

/// The flags and code of an `EVAL` script. One without a shebang declares nothing, and is checked as it goes.
pub fn parse_script(source: &[u8]) -> Result<(Option<ScriptFlags>, &[u8]), CommandError> {
    if !source.starts_with(b"#!") {
        return Ok((None, source));
    }
    let (line, code) = first_line(source).ok_or(CommandError::Message("Invalid script shebang"))?;
    let words = split_words(line).ok_or(CommandError::Message("Invalid engine in script shebang"))?;
    if words[0] != b"#!lua" {
        return Err(CommandError::quoting(&[b"Unexpected engine in script shebang: ", &words[0]]));
    }
    let mut flags = ScriptFlags::empty();
    for word in &words[1..] {
        let names = word.strip_prefix(b"flags=");
        let names = names.ok_or_else(|| CommandError::quoting(&[b"Unknown lua shebang option: ", word]))?;
        for name in names.split(|&byte| byte == b',').filter(|_| !names.is_empty()) {
            flags |= ScriptFlags::named(name)
                .ok_or_else(|| CommandError::quoting(&[b"Unexpected flag in script shebang: ", name]))?;
        }
    }
    Ok((Some(flags), code))
}

pub const BAD_NAME: &str = "Library names can only contain letters, numbers, or underscores(_) and must be at least one character long";

/// The rule for libraries and functions alike.
pub fn is_valid_name(name: &[u8]) -> bool {
    !name.is_empty() && name.iter().all(|byte| byte.is_ascii_alphanumeric() || *byte == b'_')
}

/// The name and code of a function library.
pub fn parse_library(source: &[u8]) -> Result<(Vec<u8>, &[u8]), CommandError> {
    const INVALID: CommandError = CommandError::Message("Invalid library metadata");
    if !source.starts_with(b"#!") {
        return Err(CommandError::Message("Missing library metadata"));
    }
    let (line, code) = first_line(source).ok_or(INVALID)?;
    let (words, mut name) = (split_words(line).ok_or(INVALID)?, None);
    for word in &words[1..] {
        let option =
            word.split_at_checked("name=".len()).filter(|(key, _)| key.eq_ignore_ascii_case(b"name="));
        let (_, given) =
            option.ok_or_else(|| CommandError::quoting(&[b"Invalid metadata value given: ", word]))?;
        if name.replace(given).is_some() {
            return Err(CommandError::Message(
                "Invalid metadata value, name argument was given multiple times",
            ));
        }
    }
    let name = name.ok_or(CommandError::Message("Library name was not given"))?;
    let engine = &words[0]["#!".len()..];
    if !is_valid_name(name) {
        Err(CommandError::Message(BAD_NAME))
    } else if !engine.eq_ignore_ascii_case(b"lua") {
        Err(CommandError::quoting(&[b"Engine '", engine, b"' not found"]))
    } else {
        Ok((name.into(), code))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_script_declares_flags_only_with_a_shebang() {
        assert_eq!(parse_script(b"return 1"), Ok((None, &b"return 1"[..])));
        assert_eq!(parse_script(b"#!lua flags=\nx"), Ok((Some(ScriptFlags::empty()), &b"\nx"[..])));
        let both = ScriptFlags::NO_WRITES | ScriptFlags::ALLOW_CROSS_SLOT_KEYS;
        assert_eq!(parse_script(b"#!lua flags=no-writes,allow-cross-slot-keys\r\n").unwrap().0, Some(both));
    }

    proptest::proptest! {
        #[test]
        fn any_first_line_is_parsed_or_refused(line in r#"(lua|name=|flags=|no-writes|[ ,"'a\\])*"#) {
            let source = format!("#!{line}\ncode");
            if let Ok((name, code)) = parse_library(source.as_bytes()) {
                assert!(is_valid_name(&name) && code == b"\ncode");
            }
            if let Ok((flags, code)) = parse_script(source.as_bytes()) {
                assert!(flags.is_some() && code == b"\ncode");
            }
        }
    }
}
