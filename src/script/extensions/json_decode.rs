//! `cjson.decode`. As in Redis, a zero byte ends the text, and `nan`, `inf` and `0x1f` are numbers by default.

use super::json_setting::Setting;
use crate::resp::before_nul;
use crate::script::lua::{Lua, Raised, Returns, TABLE_LEN_MAX};

pub fn decode(lua: Lua<'_>) -> Returns {
    lua.require(lua.top() == 1, 1, "expected 1 argument")?;
    let text = lua.string_argument(1)?;
    if matches!(*text, [0, _, ..] | [_, 0, ..]) {
        return Err(lua.fail("JSON parser does not support UTF-16 or UTF-32"));
    }
    let is_lenient = Setting::DecodeInvalid.get(lua) == 1;
    let lexer = Lexer { text: before_nul(&text), is_lenient, ..Lexer::default() };
    let mut decoder = Decoder { lua, lexer, depth_max: Setting::DecodeDepth.depth(lua) };
    let first = decoder.lexer.next();
    decoder.value(first, 0)?;
    match decoder.lexer.next() {
        Token::End => Ok(1),
        other => Err(decoder.unexpected(other, "the end")),
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Token {
    Punctuation(u8),
    /// Its bytes are in the lexer.
    String,
    Number(f64),
    Boolean(bool),
    Null,
    End,
    Invalid(&'static str),
}

impl Token {
    fn name(self) -> &'static str {
        match self {
            Self::Punctuation(b'{') => "T_OBJ_BEGIN",
            Self::Punctuation(b'}') => "T_OBJ_END",
            Self::Punctuation(b'[') => "T_ARR_BEGIN",
            Self::Punctuation(b']') => "T_ARR_END",
            Self::Punctuation(b':') => "T_COLON",
            Self::Punctuation(_) => "T_COMMA",
            Self::String => "T_STRING",
            Self::Number(_) => "T_NUMBER",
            Self::Boolean(_) => "T_BOOLEAN",
            Self::Null => "T_NULL",
            Self::End => "T_END",
            Self::Invalid(problem) => problem,
        }
    }
}

#[derive(Default)]
struct Lexer<'a> {
    text: &'a [u8],
    /// Whether numbers that JSON forbids are accepted.
    is_lenient: bool,
    position: usize,
    /// Where the last token starts, or where it went wrong.
    mark: usize,
    string: Vec<u8>,
}

impl Lexer<'_> {
    fn next(&mut self) -> Token {
        let is_space = |byte: &&u8| matches!(byte, b' ' | b'\t' | b'\n' | b'\r');
        self.position += self.text[self.position..].iter().take_while(is_space).count();
        self.mark = self.position;
        let rest = &self.text[self.position..];
        let (token, len) = match rest {
            [] => (Token::End, 0),
            [byte @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (Token::Punctuation(*byte), 1),
            [b'"', ..] => return self.string(),
            [b't', b'r', b'u', b'e', ..] => (Token::Boolean(true), 4),
            [b'f', b'a', b'l', b's', b'e', ..] => (Token::Boolean(false), 5),
            [b'n', b'u', b'l', b'l', ..] => (Token::Null, 4),
            [b'-' | b'0'..=b'9', ..] if self.is_lenient || !is_forbidden_number(rest) => number(rest),
            [b'-' | b'0'..=b'9', ..] => (Token::Invalid("invalid number"), 0),
            _ if self.is_lenient && is_forbidden_number(rest) => number(rest),
            _ => (Token::Invalid("invalid token"), 0),
        };
        self.position += len;
        token
    }

    fn string(&mut self) -> Token {
        self.string.clear();
        self.position += 1;
        let problem = loop {
            let rest = &self.text[self.position..];
            let (plain, rest) = rest.split_at(memchr::memchr2(b'"', b'\\', rest).unwrap_or(rest.len()));
            self.string.extend_from_slice(plain);
            self.position += plain.len();
            let (character, len) = match rest {
                [] => break "unexpected end of string",
                [b'"', ..] => {
                    self.position += 1;
                    return Token::String;
                }
                [_, b'u', ..] => match unicode_escape(rest) {
                    Some(escape) => escape,
                    None => break "invalid unicode escape code",
                },
                [_, byte @ (b'"' | b'\\' | b'/'), ..] => (char::from(*byte), 2),
                [_, b'b', ..] => ('\x08', 2),
                [_, b'f', ..] => ('\x0c', 2),
                [_, b'n', ..] => ('\n', 2),
                [_, b'r', ..] => ('\r', 2),
                [_, b't', ..] => ('\t', 2),
                _ => break "invalid escape code",
            };
            self.string.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
            self.position += len;
        };
        self.mark = self.position;
        Token::Invalid(problem)
    }
}

/// The character of one `\uXXXX`, or of a surrogate pair of them, and the bytes that it takes.
fn unicode_escape(text: &[u8]) -> Option<(char, usize)> {
    let units = text.chunks_exact(6).map_while(|escape| {
        let mut digits = escape.strip_prefix(b"\\u")?.iter();
        digits.try_fold(0, |unit, &digit| Some(unit << 4 | char::from(digit).to_digit(16)? as u16))
    });
    let character = char::decode_utf16(units).next()?.ok()?;
    Some((character, 6 * character.len_utf16()))
}

fn starts_with_word(text: &[u8], word: &str) -> bool {
    text.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word.as_bytes()))
}

fn is_forbidden_number(text: &[u8]) -> bool {
    let unsigned = text.strip_prefix(b"-").unwrap_or(text);
    text.starts_with(b"+")
        || matches!(unsigned, [b'0', b'x' | b'X' | b'0'..=b'9', ..])
        || starts_with_word(unsigned, "inf")
        || starts_with_word(unsigned, "nan")
}

/// The longest number at the start of `text`, and its length.
fn number(text: &[u8]) -> (Token, usize) {
    let sign = |at: usize| usize::from(matches!(text.get(at), Some(b'+' | b'-')));
    let past_digits = |at: usize| at + text[at..].iter().take_while(|byte| byte.is_ascii_digit()).count();
    let unsigned = &text[sign(0)..];
    if let [b'0', b'x' | b'X', hex @ ..] = unsigned
        && hex.first().is_some_and(u8::is_ascii_hexdigit)
    {
        let digits = hex.iter().map_while(|&digit| char::from(digit).to_digit(16));
        let (value, len) =
            digits.fold((0.0, 0), |(sum, len), digit| (sum * 16.0 + f64::from(digit), len + 1));
        return (Token::Number(if text[0] == b'-' { -value } else { value }), sign(0) + 2 + len);
    }
    let mut end = past_digits(sign(0));
    if end == sign(0) && text.get(end) != Some(&b'.') {
        end += ["infinity", "inf", "nan"]
            .into_iter()
            .find(|word| starts_with_word(unsigned, word))
            .map_or(0, str::len);
    } else {
        if text.get(end) == Some(&b'.') {
            end = past_digits(end + 1);
        }
        let exponent = end + 1 + sign(end + 1);
        if matches!(text.get(end), Some(b'e' | b'E')) && text.get(exponent).is_some_and(u8::is_ascii_digit) {
            end = past_digits(exponent);
        }
    }
    let parsed = str::from_utf8(&text[..end]).ok().and_then(|number| number.parse().ok());
    parsed.map_or((Token::Invalid("invalid number"), 0), |number| (Token::Number(number), end))
}

struct Decoder<'a> {
    lua: Lua<'a>,
    lexer: Lexer<'a>,
    depth_max: i32,
}

impl Decoder<'_> {
    #[cold]
    fn unexpected(&self, found: Token, expected: &str) -> Raised {
        let (found, character) = (found.name(), self.lexer.mark + 1);
        self.lua.fail(format!("Expected {expected} but found {found} at character {character}"))
    }

    /// Pushes the value that starts with `token`.
    fn value(&mut self, token: Token, depth: i32) -> Result<(), Raised> {
        match token {
            Token::String => self.lua.push_string(&self.lexer.string),
            Token::Number(number) => self.lua.push_number(number),
            Token::Boolean(yes) => self.lua.push_boolean(yes),
            Token::Null => self.lua.push_null(),
            Token::Punctuation(b'{') => self.table(b'}', depth + 1)?,
            Token::Punctuation(b'[') => self.table(b']', depth + 1)?,
            _ => return Err(self.unexpected(token, "value")),
        }
        Ok(())
    }

    fn table(&mut self, closer: u8, depth: i32) -> Result<(), Raised> {
        let (lua, is_array, at) = (self.lua, closer == b']', self.lexer.position);
        if depth > self.depth_max || !lua.reserve(4) {
            return Err(
                lua.fail(format!("Found too many nested data structures ({depth}) at character {at}"))
            );
        }
        lua.push_table(0, 0);
        for position in 1..=TABLE_LEN_MAX as i32 {
            match self.lexer.next() {
                token if position == 1 && token == Token::Punctuation(closer) => return Ok(()),
                token if is_array => self.value(token, depth).map(|()| lua.set_element(-2, position))?,
                token => self.member(token, depth)?,
            }
            match self.lexer.next() {
                Token::Punctuation(b',') => {}
                token if token == Token::Punctuation(closer) => return Ok(()),
                token if is_array => return Err(self.unexpected(token, "comma or array end")),
                token => return Err(self.unexpected(token, "comma or object end")),
            }
        }
        Err(lua.raise("table overflow"))
    }

    fn member(&mut self, key: Token, depth: i32) -> Result<(), Raised> {
        if key != Token::String {
            return Err(self.unexpected(key, "object key string"));
        }
        self.lua.push_string(&self.lexer.string);
        let colon = self.lexer.next();
        if colon != Token::Punctuation(b':') {
            return Err(self.unexpected(colon, "colon"));
        }
        let first = self.lexer.next();
        self.value(first, depth).map(|()| self.lua.store(-3))
    }
}
