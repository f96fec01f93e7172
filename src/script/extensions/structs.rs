//! `struct`: packs values by a format such as `>I2c0`, with the sizes of a 64-bit C.

use crate::resp::before_nul;
use crate::script::lua::{Lua, Native, Raised, Returns};
use crate::script::native::truncate;

pub const NATIVES: &[(&str, Native)] = &[("pack", pack), ("unpack", unpack), ("size", size)];

/// The widest integer that a format may name, in bytes. Only the low eight carry anything.
const INTEGER_BYTES_MAX: usize = 32;
const NATIVE_ALIGNMENT: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// Of size 0: a whole string when packing; as long as the previous value says when unpacking.
    Characters,
    Terminated,
}

struct Field {
    kind: Kind,
    size: usize,
    /// Where it starts, once aligned.
    offset: usize,
}

struct Format<'a> {
    lua: Lua<'a>,
    rest: &'a [u8],
    is_big_endian: bool,
    alignment: usize,
}

impl<'a> Format<'a> {
    fn new(lua: Lua<'a>, text: &'a [u8]) -> Self {
        Self { lua, rest: before_nul(text), is_big_endian: cfg!(target_endian = "big"), alignment: 1 }
    }

    fn number_or(&mut self, default: usize) -> Result<usize, Raised> {
        let (digits, rest) =
            self.rest.split_at(self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count());
        self.rest = rest;
        let number = digits
            .iter()
            .try_fold(0i32, |sum, digit| sum.checked_mul(10)?.checked_add((digit - b'0').into()));
        let number = number.ok_or_else(|| self.lua.fail("integral size overflow"))?;
        Ok(if digits.is_empty() { default } else { number as usize })
    }

    /// The next field, when `offset` bytes lie before it.
    fn next(&mut self, offset: usize) -> Result<Option<Field>, Raised> {
        while let Some(&option) = self.rest.split_off_first() {
            let integer = if option.is_ascii_lowercase() { Kind::Signed } else { Kind::Unsigned };
            let (kind, size) = match option {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => (integer, self.integer_size()?),
                b'f' => (Kind::Float, 4),
                b'd' => (Kind::Float, 8),
                b'x' => (Kind::Padding, 1),
                b'c' => (Kind::Characters, self.number_or(1)?),
                b's' => (Kind::Terminated, 0),
                _ => {
                    self.apply(option)?;
                    continue;
                }
            };
            let mask = if kind == Kind::Characters { 0 } else { size.clamp(1, self.alignment) - 1 };
            let padding = (mask + 1 - (offset & mask)) & mask;
            return Ok(Some(Field { kind, size, offset: offset.saturating_add(padding) }));
        }
        Ok(None)
    }

    fn integer_size(&mut self) -> Result<usize, Raised> {
        match self.number_or(4)? {
            size @ ..=INTEGER_BYTES_MAX => Ok(size),
            size => Err(self
                .lua
                .fail(format!("integral size {size} is larger than limit of {INTEGER_BYTES_MAX}"))),
        }
    }

    fn apply(&mut self, option: u8) -> Result<(), Raised> {
        match option {
            b' ' => {}
            b'<' | b'>' => self.is_big_endian = option == b'>',
            b'!' => match self.number_or(NATIVE_ALIGNMENT)? {
                alignment if alignment.is_power_of_two() => self.alignment = alignment,
                other => return Err(self.lua.fail(format!("alignment {other} is not a power of 2"))),
            },
            _ => {
                return Err(self
                    .lua
                    .bad_argument(1, &format!("invalid format option '{}'", char::from(option))));
            }
        }
        Ok(())
    }

    fn write(&self, out: &mut Vec<u8>, bits: u64, size: usize) {
        let start = out.len();
        out.extend(bits.to_le_bytes().into_iter().chain(std::iter::repeat(0)).take(size));
        if self.is_big_endian {
            out[start..].reverse();
        }
    }

    fn read(&self, bytes: &[u8]) -> u64 {
        let append = |bits: u64, byte: &u8| bits << 8 | u64::from(*byte);
        if self.is_big_endian { bytes.iter().fold(0, append) } else { bytes.iter().rev().fold(0, append) }
    }
}

fn pack(lua: Lua<'_>) -> Returns {
    let text = lua.string_argument(1)?;
    let (mut format, mut out, mut position) = (Format::new(lua, &text), Vec::new(), 1);
    // So that the first missing value is reported as nil.
    lua.push_nil();
    while let Some(Field { kind, size, offset }) = format.next(out.len())? {
        out.resize(offset, 0);
        position += i32::from(kind != Kind::Padding);
        match kind {
            Kind::Padding => out.push(0),
            Kind::Characters | Kind::Terminated => {
                let text = lua.string_argument(position)?;
                lua.require(text.len() >= size, position + 1, "string too short")?;
                out.extend_from_slice(if size == 0 { &text } else { &text[..size] });
                out.extend((kind == Kind::Terminated).then_some(0));
            }
            _ => {
                let bits = match lua.number_argument(position)? {
                    number if kind == Kind::Float && size == 4 => (number as f32).to_bits().into(),
                    number if kind == Kind::Float => number.to_bits(),
                    number if number < 0.0 => truncate(number) as u64,
                    number => number as u128 as u64,
                };
                format.write(&mut out, bits, size);
            }
        }
    }
    lua.return_string(out)
}

/// Returns the values, and then the position after them.
fn unpack(lua: Lua<'_>) -> Returns {
    let text = lua.string_argument(1)?;
    let (mut format, data) = (Format::new(lua, &text), lua.string_argument(2)?);
    let start = (lua.integer_argument_or(3, 1)? as usize).checked_sub(1);
    let mut end = start.ok_or_else(|| lua.bad_argument(3, "offset must be 1 or greater"))?;
    lua.set_top(2);
    while let Some(Field { kind, mut size, offset }) = format.next(end)? {
        let too_short = || lua.bad_argument(2, "data string too short");
        let rest = data.get(offset..).ok_or_else(too_short)?;
        if !lua.reserve(3) {
            lua.set_top(2);
            return Err(lua.fail("stack overflow (too many results)"));
        }
        if (kind, size) == (Kind::Characters, 0) {
            let previous = lua.number(-1).filter(|_| lua.top() > 2);
            size = truncate(previous.ok_or_else(|| lua.fail("format 'c0' needs a previous size"))?) as usize;
            lua.pop(1);
        } else if kind == Kind::Terminated {
            size = memchr::memchr(0, rest).ok_or_else(|| lua.fail("unfinished string in data"))? + 1;
        }
        let bytes = rest.get(..size).ok_or_else(too_short)?;
        match kind {
            Kind::Padding => {}
            Kind::Characters => lua.push_string(bytes),
            Kind::Terminated => lua.push_string(&bytes[..size - 1]),
            Kind::Float if size == 4 => lua.push_number(f32::from_bits(format.read(bytes) as u32)),
            Kind::Float => lua.push_number(f64::from_bits(format.read(bytes))),
            Kind::Unsigned => lua.push_number(format.read(bytes) as f64),
            Kind::Signed => {
                let unused = 64 - 8 * size.clamp(1, 8);
                lua.push_number(((format.read(bytes) << unused) as i64 >> unused) as f64);
            }
        }
        end = offset + size;
    }
    lua.push_number(end as f64 + 1.0);
    Ok(lua.top() as usize - 2)
}

fn size(lua: Lua<'_>) -> Returns {
    let text = lua.string_argument(1)?;
    let (mut format, mut end) = (Format::new(lua, &text), 0);
    while let Some(Field { kind, size, offset }) = format.next(end)? {
        lua.require(kind != Kind::Terminated, 1, "option 's' has no fixed size")?;
        lua.require((kind, size) != (Kind::Characters, 0), 1, "option 'c0' has no fixed size")?;
        end = offset.saturating_add(size);
    }
    lua.return_number(end as f64)
}
