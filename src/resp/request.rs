//! Finds requests in a stream of bytes that may be split anywhere. Arguments are not copied.

use super::split_words;
use crate::number::parse_i64;

/// An inline command or a length line may not be longer, so that a peer without newlines is cut off.
const LINE_BYTES_MAX: usize = 64 << 10;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("too big inline request")]
    InlineTooLong,
    #[error("unbalanced quotes in request")]
    UnbalancedQuotes,
    #[error("too big mbulk count string")]
    CountTooLong,
    #[error("too big bulk count string")]
    LengthTooLong,
    #[error("invalid multibulk length")]
    BadCount,
    #[error("invalid bulk length")]
    BadLength,
    #[error("unauthenticated multibulk length")]
    UnauthenticatedCount,
    #[error("unauthenticated bulk length")]
    UnauthenticatedLength,
    #[error("expected '$', got '{}'", char::from(*.0))]
    NotBulk(u8),
}

#[derive(Clone, Copy)]
pub struct RequestLimits {
    pub bulk_bytes: usize,
    /// Strangers may send only what `AUTH` and `HELLO` need.
    pub authenticated: bool,
}

impl RequestLimits {
    pub const NONE: Self = Self { bulk_bytes: usize::MAX >> 2, authenticated: true };
}

#[derive(Debug, PartialEq, Eq)]
pub enum Request {
    Incomplete,
    /// A request of this many bytes. Its arguments, possibly none, were appended.
    Array(usize),
    Inline {
        len: usize,
        words: Vec<Vec<u8>>,
    },
}

/// Remembers how far an unfinished request was checked, so that a long one costs linear time.
#[derive(Default)]
pub struct Parser {
    checked: usize,
    arguments_left: usize,
    expected_len: usize,
}

impl Parser {
    /// After `Incomplete`: the least that the request will take, going by the lengths that it claims.
    pub fn expected_len(&self) -> usize {
        self.expected_len
    }

    /// Reads the request at the start of `input`. After `Incomplete`, pass the same bytes and more.
    #[inline]
    pub fn parse<'a>(
        &mut self,
        input: &'a [u8],
        limits: RequestLimits,
        arguments: &mut Vec<&'a [u8]>,
    ) -> Result<Request, ProtocolError> {
        match input.first() {
            None => return Ok(Request::Incomplete),
            Some(b'*') => {}
            Some(_) => return parse_inline(input),
        }
        if self.arguments_left > 0 && !self.advance(input, limits, |_| {})? {
            return Ok(Request::Incomplete);
        }
        let Some((count, start)) = number_line(input, 0, ProtocolError::CountTooLong)? else {
            return Ok(Request::Incomplete);
        };
        let count = count.filter(|&count| count <= i64::from(i32::MAX)).ok_or(ProtocolError::BadCount)?;
        if count > 10 && !limits.authenticated {
            return Err(ProtocolError::UnauthenticatedCount);
        }
        *self = Self { checked: start, arguments_left: count.max(0) as usize, expected_len: 0 };
        let before = arguments.len();
        if self.advance(input, limits, |argument| arguments.push(argument))? {
            return Ok(Request::Array(self.checked));
        }
        arguments.truncate(before);
        Ok(Request::Incomplete)
    }

    /// Passes over whole arguments; true when the request has ended.
    #[inline]
    fn advance<'a>(
        &mut self,
        input: &'a [u8],
        limits: RequestLimits,
        mut found: impl FnMut(&'a [u8]),
    ) -> Result<bool, ProtocolError> {
        while self.arguments_left > 0 {
            let Some((len, start)) = number_line(input, self.checked, ProtocolError::LengthTooLong)? else {
                return Ok(false);
            };
            if input[self.checked] != b'$' {
                return Err(ProtocolError::NotBulk(input[self.checked]));
            }
            let len = len.and_then(|len| usize::try_from(len).ok()).filter(|&len| len <= limits.bulk_bytes);
            let len = len.ok_or(ProtocolError::BadLength)?;
            if len > 16 << 10 && !limits.authenticated {
                return Err(ProtocolError::UnauthenticatedLength);
            }
            if input.len() - start < len + 2 {
                self.expected_len = start + len + 2;
                return Ok(false);
            }
            found(&input[start..start + len]);
            self.checked = start + len + 2;
            self.arguments_left -= 1;
        }
        Ok(true)
    }
}

/// The number after the marker at `at`, if it is one, and where the next line starts.
type NumberLine = Option<(Option<i64>, usize)>;

#[inline(always)]
fn number_line(input: &[u8], at: usize, too_long: ProtocolError) -> Result<NumberLine, ProtocolError> {
    let digit = |byte: &u8| i64::from(byte - b'0');
    let line = input.get(at..).unwrap_or_default();
    match line {
        [b'$' | b'*', ones @ b'0'..=b'9', b'\r', _, ..] => Ok(Some((Some(digit(ones)), at + 4))),
        [b'$' | b'*', tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r', _, ..] => {
            Ok(Some((Some(digit(tens) * 10 + digit(ones)), at + 5)))
        }
        _ => match memchr::memchr(b'\r', line) {
            Some(end) if end + 2 <= line.len() => {
                Ok(Some((line.get(1..end).and_then(parse_i64), at + end + 2)))
            }
            None if line.len() > LINE_BYTES_MAX => Err(too_long),
            _ => Ok(None),
        },
    }
}

#[cold]
fn parse_inline(input: &[u8]) -> Result<Request, ProtocolError> {
    match memchr::memchr(b'\n', input) {
        Some(end) => {
            let words = split_words(&input[..end]).ok_or(ProtocolError::UnbalancedQuotes)?;
            Ok(Request::Inline { len: end + 1, words })
        }
        None if input.len() > LINE_BYTES_MAX => Err(ProtocolError::InlineTooLong),
        None => Ok(Request::Incomplete),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::resp::write_command;

    #[test]
    fn a_request_is_found_however_it_is_split() {
        let sent: [&[u8]; 4] = [b"SET", b"", b"a\r\nb", &[0; 300]];
        let mut input = Vec::new();
        write_command(&mut input, &sent);
        for step in 1..input.len() {
            let (mut parser, mut arguments) = (Parser::default(), Vec::new());
            for end in (0..input.len()).step_by(step) {
                assert_eq!(
                    parser.parse(&input[..end], RequestLimits::NONE, &mut arguments),
                    Ok(Request::Incomplete)
                );
            }
            assert_eq!(
                parser.parse(&input, RequestLimits::NONE, &mut arguments),
                Ok(Request::Array(input.len()))
            );
            assert_eq!(arguments, sent);
        }
    }

    #[test]
    fn malformed_requests_name_their_fault() {
        for (input, error) in [
            (&b"*x\r\n"[..], ProtocolError::BadCount),
            (b"*3000000000\r\n", ProtocolError::BadCount),
            (b"*1\r\nfoo\r\n", ProtocolError::NotBulk(b'f')),
            (b"*1\r\n\r\n", ProtocolError::NotBulk(b'\r')),
            (b"*1\r\n$-1\r\n", ProtocolError::BadLength),
            (b"*1\r\n$9223372036854775807\r\n", ProtocolError::BadLength),
            (b"get \"a\r\n", ProtocolError::UnbalancedQuotes),
        ] {
            assert_eq!(Parser::default().parse(input, RequestLimits::NONE, &mut Vec::new()), Err(error));
        }
    }
}
