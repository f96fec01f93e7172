//! Reads files of plain commands: Redis's AOFs, and a base written under `aof-use-rdb-preamble no`.

use std::io::{self, BufRead};

use smallvec::SmallVec;

use crate::persist::FileReader;
use crate::resp::{Parser, Request, RequestLimits};

/// Opens the last line of our own bases, which holds the checksum of all before it.
pub const CHECKSUM_LINE: &str = "#holdfast-checksum:";

pub fn checksum_line(checksum: u64) -> String {
    format!("{CHECKSUM_LINE}{checksum:016x}\r\n")
}

/// What stands at some place in a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    /// One command, or all from a `MULTI` to its `EXEC`, in this many bytes.
    Commands(usize),
    /// A line that starts with `#`, of this many bytes.
    Annotation(usize),
    End,
    /// The file ends inside a command or a transaction, or has only zeros from there on.
    Torn,
    Malformed,
}

/// The command or annotation at the start of `bytes`. A command's words are appended.
fn first_line<'a>(bytes: &'a [u8], words: &mut Vec<&'a [u8]>) -> Unit {
    let before = words.len();
    match bytes.first() {
        None => Unit::Torn,
        Some(b'#') => memchr::memchr(b'\n', bytes).map_or(Unit::Torn, |end| Unit::Annotation(end + 1)),
        Some(b'*') => match Parser::default().parse(bytes, RequestLimits::NONE, words) {
            Ok(Request::Array(len)) if words.len() > before && bytes[..len].ends_with(b"\r\n") => {
                Unit::Commands(len)
            }
            Ok(Request::Incomplete) => Unit::Torn,
            _ => Unit::Malformed,
        },
        Some(_) => Unit::Malformed,
    }
}

fn first_unit(bytes: &[u8]) -> Unit {
    let (mut words, mut end) = (Vec::new(), 0);
    loop {
        words.clear();
        let line = first_line(&bytes[end..], &mut words);
        let is = |name: &str| words[0].eq_ignore_ascii_case(name.as_bytes());
        match line {
            Unit::Commands(len) if end > 0 && is("exec") => return Unit::Commands(end + len),
            Unit::Commands(len) if end == 0 && is("multi") => end = len,
            Unit::Commands(len) | Unit::Annotation(len) if end > 0 => end += len,
            other => return other,
        }
    }
}

/// Finds what comes next. Commands and annotations are left at hand in the reader, for the caller to consume.
pub fn next_unit(reader: &mut FileReader<'_>) -> io::Result<Unit> {
    let mut wanted = 1;
    loop {
        let bytes = reader.peek(wanted)?;
        match first_unit(bytes) {
            _ if bytes.is_empty() => return Ok(Unit::End),
            Unit::Torn if bytes.len() >= wanted => wanted = 2 * bytes.len(),
            Unit::Malformed => {
                let written = bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
                let is_torn = first_unit(&bytes[..written]) == Unit::Torn;
                reader.consume(written);
                return Ok(if is_torn && reader.has_only(0)? { Unit::Torn } else { Unit::Malformed });
            }
            unit => return Ok(unit),
        }
    }
}

/// Passes the words of each command in `bytes` to `visit`.
pub fn each_command(
    bytes: &[u8],
    mut visit: impl FnMut(&[&[u8]]) -> Result<(), String>,
) -> Result<(), String> {
    each_group(bytes, |group| group.iter().try_for_each(|words| visit(words)))
}

/// As `each_command`, several at a time.
pub fn each_group(
    mut bytes: &[u8],
    mut visit: impl FnMut(&[&[&[u8]]]) -> Result<(), String>,
) -> Result<(), String> {
    const GROUP_MAX: usize = 32;
    let (mut words, mut ends) = (Vec::with_capacity(4 * GROUP_MAX), SmallVec::<[usize; GROUP_MAX]>::new());
    while !bytes.is_empty() {
        while !bytes.is_empty() && ends.len() < GROUP_MAX {
            match first_line(bytes, &mut words) {
                Unit::Commands(len) => {
                    ends.push(words.len());
                    bytes.consume(len);
                }
                Unit::Annotation(len) => bytes.consume(len),
                _ => return Err("a frame holds something other than commands".into()),
            }
        }
        let mut start = 0;
        let group = ends.drain(..).map(|end| &words[std::mem::replace(&mut start, end)..end]);
        visit(&group.collect::<SmallVec<[_; GROUP_MAX]>>())?;
        words.clear();
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_transaction_is_one_unit_and_any_cut_of_it_is_torn() {
        let transaction =
            b"*1\r\n$5\r\nmulti\r\n#TS:1\r\n*2\r\n$4\r\nINCR\r\n$1\r\nn\r\n*1\r\n$4\r\nEXEC\r\n";
        assert_eq!(first_unit(&[&transaction[..], b"*1"].concat()), Unit::Commands(transaction.len()));
        (0..transaction.len()).for_each(|len| assert_eq!(first_unit(&transaction[..len]), Unit::Torn));
    }

    #[test]
    fn only_arrays_of_strings_are_commands() {
        for bytes in [&b"PING\r\n"[..], b"*0\r\n", b"*1\r\n+a\r\n", b"*1\r\n$1\r\nabc", b"\0"] {
            assert_eq!(first_unit(bytes), Unit::Malformed);
        }
    }
}
