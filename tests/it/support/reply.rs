//! RESP2 and RESP3 replies, read independently of the server's code, and their one-line notation:
//!
//! | Notation | Reply | Notation | Reply |
//! |---|---|---|---|
//! | `+OK` | status | `[a, b]` | array |
//! | `-ERR text` | error | `{k: v}` | map |
//! | `:1` | integer | `~[a, b]` | set |
//! | `'text'` | bulk string, `\xNN` for other bytes | `>[a, b]` | push |
//! | `nil` | `$-1` | `,1.5` | double |
//! | `*nil` | `*-1` | `#t` `(123` `='txt:text'` | boolean, big number, verbatim |
//! | `_` | RESP3 null | | |

use std::fmt;
use std::io::{self, BufRead, Read};

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reply {
    Status(String),
    Error(String),
    Integer(i64),
    Bulk(Vec<u8>),
    NullBulk,
    NullArray,
    Null,
    Array(Vec<Reply>),
    Map(Vec<(Reply, Reply)>),
    Set(Vec<Reply>),
    Push(Vec<Reply>),
    Double(String),
    Boolean(bool),
    BigNumber(String),
    Verbatim(Vec<u8>),
}

impl Reply {
    pub(super) fn read(input: &mut impl BufRead) -> io::Result<Self> {
        let mut line = Vec::new();
        input.read_until(b'\n', &mut line)?;
        let Some([kind, rest @ ..]) = line.strip_suffix(b"\r\n") else {
            return Err(io::ErrorKind::UnexpectedEof.into());
        };
        let text = String::from_utf8_lossy(rest).into_owned();
        let invalid =
            || io::Error::new(io::ErrorKind::InvalidData, format!("not RESP: {}", line.escape_ascii()));
        let length = || text.parse::<usize>().map_err(|_| invalid());
        let mut items = |count| (0..count).map(|_| Self::read(input)).collect::<io::Result<Vec<_>>>();
        Ok(match (kind, text.as_str()) {
            (b'+', _) => Self::Status(text),
            (b'-', _) => Self::Error(text),
            (b':', _) => Self::Integer(text.parse().map_err(|_| invalid())?),
            (b'$', "-1") => Self::NullBulk,
            (b'*', "-1") => Self::NullArray,
            (b'_', "") => Self::Null,
            (b'*', _) => Self::Array(items(length()?)?),
            (b'~', _) => Self::Set(items(length()?)?),
            (b'>', _) => Self::Push(items(length()?)?),
            (b'%', _) => {
                let flat = items(2 * length()?)?;
                Self::Map(flat.chunks(2).map(|pair| (pair[0].clone(), pair[1].clone())).collect())
            }
            (b'$', _) => Self::Bulk(read_payload(input, length()?)?),
            (b'=', _) => Self::Verbatim(read_payload(input, length()?)?),
            (b',', _) => Self::Double(text),
            (b'#', "t" | "f") => Self::Boolean(text == "t"),
            (b'(', _) => Self::BigNumber(text),
            _ => return Err(invalid()),
        })
    }

    pub fn is_null(&self) -> bool {
        matches!(self, Self::NullBulk | Self::NullArray | Self::Null)
    }

    pub fn is_error(&self) -> bool {
        matches!(self, Self::Error(_))
    }

    /// The content of any kind of string.
    #[track_caller]
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Bulk(bytes) => bytes,
            Self::Verbatim(bytes) => &bytes["txt:".len()..],
            Self::Status(text) | Self::Double(text) => text.as_bytes(),
            _ => panic!("expected a string, got {self}"),
        }
    }

    #[track_caller]
    pub fn text(&self) -> String {
        String::from_utf8_lossy(self.bytes()).into_owned()
    }

    /// An integer, or a string that holds one.
    #[track_caller]
    pub fn integer(&self) -> i64 {
        match self {
            Self::Integer(value) => *value,
            _ => self.text().parse().unwrap_or_else(|_| panic!("expected an integer, got {self}")),
        }
    }

    /// The members of any kind of collection; those of a map alternate between key and value.
    #[track_caller]
    pub fn into_items(self) -> Vec<Reply> {
        match self {
            Self::Array(items) | Self::Set(items) | Self::Push(items) => items,
            Self::Map(pairs) => pairs.into_iter().flat_map(|(key, value)| [key, value]).collect(),
            _ => panic!("expected a collection, got {self}"),
        }
    }
}

fn read_payload(input: &mut impl Read, length: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; length + 2];
    input.read_exact(&mut bytes)?;
    match bytes.split_off(length).as_slice() {
        b"\r\n" => Ok(bytes),
        _ => Err(io::Error::new(io::ErrorKind::InvalidData, "a bulk string is longer than announced")),
    }
}

impl fmt::Display for Reply {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Status(text) => write!(out, "+{text}"),
            Self::Error(text) => write!(out, "-{text}"),
            Self::Integer(value) => write!(out, ":{value}"),
            Self::Bulk(bytes) => write!(out, "'{}'", bytes.escape_ascii()),
            Self::NullBulk => out.write_str("nil"),
            Self::NullArray => out.write_str("*nil"),
            Self::Null => out.write_str("_"),
            Self::Array(items) => write!(out, "{items:?}"),
            Self::Map(pairs) => {
                out.debug_map().entries(pairs.iter().map(|(key, value)| (key, value))).finish()
            }
            Self::Set(items) => write!(out, "~{items:?}"),
            Self::Push(items) => write!(out, ">{items:?}"),
            Self::Double(text) => write!(out, ",{text}"),
            Self::Boolean(value) => out.write_str(if *value { "#t" } else { "#f" }),
            Self::BigNumber(text) => write!(out, "({text}"),
            Self::Verbatim(bytes) => write!(out, "='{}'", bytes.escape_ascii()),
        }
    }
}

impl fmt::Debug for Reply {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}
