//! Why a command failed, in the words that Redis clients match on.

use std::borrow::Cow;
use std::fmt::Display;

use super::denial::Denial;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum CommandError {
    Syntax,
    WrongType,
    NotInteger,
    NotFloat,
    NotPositive,
    Overflow,
    NoSuchKey,
    StringTooLong,
    BadDatabase,
    BadCursor,
    Denied(Box<Denial>),
    /// `ERR` and this text.
    Message(&'static str),
    /// A whole error line, code included.
    Line(Box<[u8]>),
}

impl CommandError {
    /// `ERR` and this text.
    pub fn formatted(text: impl Display) -> Self {
        Self::line(format!("ERR {text}"))
    }

    pub fn line(text: impl Into<Vec<u8>>) -> Self {
        Self::Line(text.into().into())
    }

    /// `ERR` and these pieces, which may quote a client's bytes.
    pub fn quoting(pieces: &[&[u8]]) -> Self {
        Self::line([b"ERR ".to_vec(), pieces.concat()].concat())
    }

    pub fn arity(command: &str) -> Self {
        Self::formatted(format_args!("wrong number of arguments for '{command}' command"))
    }

    pub fn bad_expiry(command: &str) -> Self {
        Self::formatted(format_args!("invalid expire time in '{command}' command"))
    }

    /// The reply, without its `-` and line end.
    pub fn text(&self) -> Cow<'_, [u8]> {
        let fixed = match self {
            Self::Syntax => "ERR syntax error",
            Self::WrongType => "WRONGTYPE Operation against a key holding the wrong kind of value",
            Self::NotInteger => "ERR value is not an integer or out of range",
            Self::NotFloat => "ERR value is not a valid float",
            Self::NotPositive => "ERR value is out of range, must be positive",
            Self::Overflow => "ERR increment or decrement would overflow",
            Self::NoSuchKey => "ERR no such key",
            Self::StringTooLong => "ERR string exceeds maximum allowed size (proto-max-bulk-len)",
            Self::BadDatabase => "ERR DB index is out of range",
            Self::BadCursor => "ERR invalid cursor",
            Self::Message(text) => return format!("ERR {text}").into_bytes().into(),
            Self::Denied(denial) => return [b"NOPERM ", &denial.in_brief()[..]].concat().into(),
            Self::Line(line) => return Cow::Borrowed(line),
        };
        fixed.as_bytes().into()
    }
}
