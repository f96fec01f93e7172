//! Doubles: scores, coordinates and timeouts.

use std::io::Write;
use std::ops::Deref;

use rustc_apfloat::ieee::Double;
use rustc_apfloat::{Float, Round, Status};

/// Reads a whole string as C's `strtod` would, but refuses NaN, spaces, overflow and underflow to zero.
pub fn parse_f64(text: &[u8]) -> Option<f64> {
    let text = std::str::from_utf8(text).ok()?;
    let Ok(number) = text.parse::<f64>() else {
        return parse_hexadecimal::<Double>(text).map(|number| f64::from_bits(number.to_bits() as u64));
    };
    let has_value =
        || text.bytes().take_while(|byte| byte | 0x20 != b'e').any(|byte| matches!(byte, b'1'..=b'9'));
    let out_of_range = (number.is_infinite() || number == 0.0) && has_value();
    (!number.is_nan() && !out_of_range).then_some(number)
}

/// Reads `0x1.8p3` and the like; the exponent may be left out.
pub(super) fn parse_hexadecimal<F: Float>(text: &str) -> Option<F> {
    /// Keeps the exponent arithmetic of the conversion far from overflow.
    const LENGTH_MAX: usize = 128;
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
    let digits = unsigned.strip_prefix("0x").or_else(|| unsigned.strip_prefix("0X"))?;
    let (mantissa, exponent) = digits.split_once(['p', 'P']).unwrap_or((digits, "0"));
    if text.len() > LENGTH_MAX || !mantissa.bytes().any(|byte| byte.is_ascii_hexdigit()) {
        return None;
    }
    let exponent = exponent.parse::<i16>().ok()?.clamp(-20_000, 20_000);
    let sign = if text.starts_with('-') { "-" } else { "" };
    parse_in_range(&format!("{sign}0x{mantissa}p{exponent}"))
}

pub(super) fn parse_in_range<F: Float>(text: &str) -> Option<F> {
    let parsed = F::from_str_r(text, Round::NearestTiesToEven).ok()?;
    let vanished = parsed.status.contains(Status::UNDERFLOW) && parsed.value.is_zero();
    (!vanished && !parsed.status.contains(Status::OVERFLOW)).then_some(parsed.value)
}

/// The text of a double, held without an allocation.
#[derive(Clone, Copy)]
pub struct FloatText {
    bytes: [u8; 40],
    len: usize,
}

impl FloatText {
    const EMPTY: Self = Self { bytes: [0; 40], len: 0 };

    fn push(&mut self, text: &[u8]) {
        self.bytes[self.len..][..text.len()].copy_from_slice(text);
        self.len += text.len();
    }

    fn push_zeros(&mut self, count: i32) {
        (0..count).for_each(|_| self.push(b"0"));
    }
}

impl Deref for FloatText {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

/// Prints the shortest text that reads back as `number`, laid out as Redis 7.2 and later do.
pub fn format_f64(number: f64) -> FloatText {
    /// Up to here Redis prints whole numbers in full.
    const WHOLE_MAX: f64 = (1u64 << 62) as f64;
    if number == 0.0 || number.abs() > WHOLE_MAX || number != (number as i64) as f64 {
        return format_shortest(number);
    }
    let mut text = FloatText::EMPTY;
    text.push(itoa::Buffer::new().format(number as i64).as_bytes());
    text
}

/// As [`format_f64`], but a round whole number may get an exponent too, as in `DEBUG DIGEST`.
pub fn format_shortest(number: f64) -> FloatText {
    let mut text = FloatText::EMPTY;
    if number.is_sign_negative() && !number.is_nan() {
        text.push(b"-");
    }
    if number.is_nan() {
        text.push(b"nan");
    } else if number.is_infinite() {
        text.push(b"inf");
    } else {
        let (digits, exponent) = shortest_digits(number.abs());
        lay_out(&mut text, &digits, exponent);
    }
    text
}

/// The significant digits, and the power of ten of the first.
fn shortest_digits(size: f64) -> (FloatText, i32) {
    let mut scientific = [0; 32];
    write!(&mut scientific[..], "{size:e}").expect("a double takes at most 24 bytes");
    let mut parts = scientific.split(|&byte| byte == b'e' || byte == 0);
    let mut digits = FloatText::EMPTY;
    parts.next().unwrap_or_default().split(|&byte| byte == b'.').for_each(|part| digits.push(part));
    (digits, parts.next().and_then(super::parse_i64).unwrap_or(0) as i32)
}

fn lay_out(text: &mut FloatText, digits: &[u8], exponent: i32) {
    let whole_digits = exponent + 1;
    let trailing_zeros = whole_digits - digits.len() as i32;
    if (0..8).contains(&trailing_zeros) {
        text.push(digits);
        text.push_zeros(trailing_zeros);
    } else if trailing_zeros < 0 && (trailing_zeros > -7 || exponent.abs() < 4) {
        let (whole, fraction) = digits.split_at(whole_digits.max(0) as usize);
        text.push(if whole.is_empty() { b"0" } else { whole });
        text.push(b".");
        text.push_zeros(-whole_digits);
        text.push(fraction);
    } else {
        text.push(&digits[..1]);
        if digits.len() > 1 {
            text.push(b".");
            text.push(&digits[1..]);
        }
        text.push(if exponent < 0 { b"e-" } else { b"e+" });
        text.push(itoa::Buffer::new().format(exponent.abs()).as_bytes());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn doubles_print_as_in_redis() {
        for text in ["0", "-0", "3", "1.5", "-0.001", "1e-7", "1e+100", "1.7976931348623157e+308", "-inf"] {
            assert_eq!(&*format_f64(parse_f64(text.as_bytes()).unwrap()), text.as_bytes());
        }
    }

    #[test]
    fn every_double_reads_back() {
        let mut random = fastrand::Rng::with_seed(1);
        for number in (0..20_000).map(|_| f64::from_bits(random.u64(..))).filter(|number| !number.is_nan()) {
            assert_eq!(parse_f64(&format_f64(number)), Some(number));
        }
    }

    #[test]
    fn bad_doubles_are_refused() {
        for text in ["", " 1", "1 ", "nan", "1e400", "1e-400", "0x", "0x.p1", "0x1.2.3", "1e", "--1"] {
            assert_eq!(parse_f64(text.as_bytes()), None, "{text:?}");
        }
        assert_eq!(parse_f64(b"-0x1.8p1"), Some(-3.0));
    }
}
