//! `cjson.encode`. A table with only positive integer keys is an array; any other, or an empty one, is an object.

use std::io::Write;

use super::json_setting::Setting;
use crate::script::lua::{Lua, Raised, Returns, Value};

pub fn encode(lua: Lua<'_>) -> Returns {
    lua.require(lua.top() == 1, 1, "expected 1 argument")?;
    let (depth_max, precision) = (Setting::EncodeDepth.depth(lua), Setting::Precision.get(lua));
    let mut encoder = Encoder { lua, out: Vec::with_capacity(256), depth_max, precision };
    encoder.value(0)?;
    lua.return_string(encoder.out)
}

struct Encoder<'a> {
    lua: Lua<'a>,
    out: Vec<u8>,
    depth_max: i32,
    precision: i32,
}

impl Encoder<'_> {
    #[cold]
    fn refuse(&self, value: Value<'_>, reason: &str) -> Raised {
        self.lua.fail(format!("Cannot serialise {}: {reason}", value.type_name()))
    }

    /// Writes the value on top, and pops it.
    fn value(&mut self, depth: i32) -> Result<(), Raised> {
        match self.lua.get(-1) {
            Value::String(text) => write_string(&mut self.out, &text),
            Value::Number(number) => self.number(number)?,
            Value::Boolean(yes) => self.out.extend_from_slice(if yes { b"true" } else { b"false" }),
            Value::Nil | Value::Null => self.out.extend_from_slice(b"null"),
            Value::Table => self.table(depth + 1)?,
            other => return Err(self.refuse(other, "type not supported")),
        }
        self.lua.pop(1);
        Ok(())
    }

    fn number(&mut self, number: f64) -> Result<(), Raised> {
        if number.is_finite() {
            write_number(&mut self.out, number, self.precision);
            return Ok(());
        }
        self.out.extend_from_slice(match Setting::EncodeInvalid.get(self.lua) {
            0 => return Err(self.refuse(Value::Number(number), "must not be NaN or Inf")),
            1 if number.is_nan() => b"nan",
            1 if number < 0.0 => b"-inf",
            1 => b"inf",
            _ => b"null",
        });
        Ok(())
    }

    fn table(&mut self, depth: i32) -> Result<(), Raised> {
        let lua = self.lua;
        if depth > self.depth_max || !lua.reserve(4) {
            return Err(lua.fail(format!("Cannot serialise, excessive nesting ({depth})")));
        }
        let len = self.array_len()?;
        if len == 0 {
            return self.object(depth);
        }
        for position in 1..=len {
            self.out.push(if position == 1 { b'[' } else { b',' });
            lua.push_element(-1, position);
            self.value(depth)?;
        }
        self.out.push(b']');
        Ok(())
    }

    /// 0 for an object.
    fn array_len(&self) -> Result<i32, Raised> {
        let lua = self.lua;
        let (count, len) = lua.array_extent().unwrap_or_default();
        let is_sparse = count < len && len > Setting::SparseSafe.get(lua) && {
            let ratio = Setting::SparseRatio.get(lua);
            ratio > 0 && len > count.saturating_mul(ratio)
        };
        match is_sparse {
            false => Ok(len),
            true if Setting::SparseConvert.get(lua) == 1 => Ok(0),
            true => Err(self.refuse(Value::Table, "excessively sparse array")),
        }
    }

    fn object(&mut self, depth: i32) -> Result<(), Raised> {
        let (lua, mut separator) = (self.lua, None);
        self.out.push(b'{');
        lua.push_nil();
        while lua.next(-2) {
            self.out.extend(separator.replace(b','));
            match lua.get(-2) {
                Value::String(key) => write_string(&mut self.out, &key),
                Value::Number(key) => {
                    self.out.push(b'"');
                    self.number(key)?;
                    self.out.push(b'"');
                }
                key => return Err(self.refuse(key, "table key must be a number or string")),
            }
            self.out.push(b':');
            self.value(depth)?;
        }
        self.out.push(b'}');
        Ok(())
    }
}

fn write_string(out: &mut Vec<u8>, mut text: &[u8]) {
    out.push(b'"');
    while let Some(at) = text.iter().position(|byte| matches!(byte, ..b' ' | b'"' | b'/' | b'\\' | 0x7f)) {
        out.extend_from_slice(&text[..at]);
        out.push(b'\\');
        match text[at] {
            byte @ (b'"' | b'/' | b'\\') => out.push(byte),
            byte @ (8..=10 | 12 | 13) => out.push(b"btn_fr"[usize::from(byte - 8)]),
            byte => drop(write!(out, "u{byte:04x}")),
        }
        text = &text[at + 1..];
    }
    out.extend_from_slice(text);
    out.push(b'"');
}

/// A finite number as C's `%.*g` prints it.
fn write_number(out: &mut Vec<u8>, number: f64, precision: i32) {
    if number.is_sign_negative() {
        out.push(b'-');
    }
    let (number, whole) = (number.abs(), number.abs() as u64);
    if whole as f64 == number && whole < 10u64.pow(precision as u32) {
        return out.extend_from_slice(itoa::Buffer::new().format(whole).as_bytes());
    }
    let scientific = format!("{number:.*e}", precision as usize - 1);
    let (mantissa, exponent) = scientific.split_once('e').unwrap_or_default();
    let exponent: i32 = exponent.parse().unwrap_or_default();
    let mut write_trimmed = |digits: &str| {
        let digits = if digits.contains('.') { digits.trim_end_matches('0') } else { digits };
        out.extend_from_slice(digits.trim_end_matches('.').as_bytes());
    };
    if (-4..precision).contains(&exponent) {
        write_trimmed(&format!("{number:.*}", (precision - 1 - exponent) as usize));
    } else {
        write_trimmed(mantissa);
        drop(write!(out, "e{exponent:+03}"));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_print_as_in_c() {
        for (number, precision, expected) in [
            (0.0, 14, "0"),
            (-0.0, 14, "-0"),
            (0.1 + 0.2, 14, "0.3"),
            (1e-5, 14, "1e-05"),
            (0.0001, 14, "0.0001"),
            (99_999_999_999_999.0, 14, "99999999999999"),
            (1e14, 14, "1e+14"),
            (-1_700_000_000_123_456.0, 14, "-1.7000000001235e+15"),
            (999.9, 3, "1e+03"),
            (100.2, 3, "100"),
            (25.0, 1, "2e+01"),
        ] {
            let mut out = Vec::new();
            write_number(&mut out, number, precision);
            assert_eq!(String::from_utf8(out).unwrap(), expected);
        }
    }
}
