//! The arithmetic of `INCRBYFLOAT` and `HINCRBYFLOAT`.
//!
//! Redis adds in x87 extended precision and prints 17 decimals, which is why 0.1 + 0.2 gives `0.3`.
//! Doubles would give other digits, so the same format is computed in software.

use rustc_apfloat::Float;
use rustc_apfloat::ieee::X87DoubleExtended;

use super::float::{parse_hexadecimal, parse_in_range};

const DECIMALS: usize = 17;
/// Redis refuses longer texts; the largest finite value still fits.
const TEXT_BYTES_MAX: usize = 5 * 1024 - 1;

/// An 80-bit floating-point number that is not NaN.
#[derive(Clone, Copy)]
pub struct Extended(X87DoubleExtended);

impl Extended {
    pub const ZERO: Self = Self(X87DoubleExtended::ZERO);

    pub fn parse(text: &[u8]) -> Option<Self> {
        let text = std::str::from_utf8(text).ok().filter(|text| text.len() <= TEXT_BYTES_MAX)?;
        // The standard parser has C's grammar, so it vets the text.
        match text.parse::<f64>() {
            Err(_) => parse_hexadecimal(text).map(Self),
            Ok(rough) if rough.is_nan() => None,
            Ok(rough) if !text.bytes().any(|byte| byte.is_ascii_digit()) => Some(Self(if rough < 0.0 {
                -X87DoubleExtended::INFINITY
            } else {
                X87DoubleExtended::INFINITY
            })),
            Ok(_) => parse_in_range(text).map(Self),
        }
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// The sum as Redis stores it, or `None` if it is infinite or NaN.
    pub fn sum_text(self, other: Self) -> Option<String> {
        let sum = (self.0 + other.0).value;
        sum.is_finite().then(|| print(sum.to_bits()))
    }
}

fn print(bits: u128) -> String {
    let mantissa = bits as u64;
    let exponent = ((bits >> 64) as i32 & 0x7fff) - 16383 - 63;
    let size = match u32::try_from(exponent) {
        Ok(doublings) => print_whole(mantissa, doublings),
        Err(_) => print_fraction(mantissa, exponent.unsigned_abs()),
    };
    if bits >> 79 & 1 == 1 && size != "0" { format!("-{size}") } else { size }
}

fn print_fraction(mantissa: u64, halvings: u32) -> String {
    const SCALE: u128 = 10u128.pow(DECIMALS as u32);
    // The product is below 2^121, so a longer shift gives zero too.
    let (scaled, halvings) = (u128::from(mantissa) * SCALE, halvings.min(127));
    let (floor, rest, half) = (scaled >> halvings, scaled & ((1 << halvings) - 1), 1 << (halvings - 1));
    let rounded = floor + u128::from(rest > half || (rest == half && floor & 1 == 1));
    let text = format!("{}.{:0DECIMALS$}", rounded / SCALE, rounded % SCALE);
    text.trim_end_matches('0').trim_end_matches('.').to_owned()
}

fn print_whole(mantissa: u64, mut doublings: u32) -> String {
    const LIMB: u128 = 10u128.pow(18);
    let mut limbs = vec![u128::from(mantissa) % LIMB, u128::from(mantissa) / LIMB];
    while doublings > 0 {
        let shift = doublings.min(32);
        doublings -= shift;
        let mut carry = 0;
        for limb in &mut limbs {
            let wide = (*limb << shift) + carry;
            (*limb, carry) = (wide % LIMB, wide / LIMB);
        }
        limbs.extend((carry > 0).then_some(carry));
    }
    let text: String = limbs.iter().rev().map(|limb| format!("{limb:018}")).collect();
    text.trim_start_matches('0').to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sum(left: &str, right: &str) -> Option<String> {
        Extended::parse(left.as_bytes())?.sum_text(Extended::parse(right.as_bytes())?)
    }

    #[test]
    fn sums_have_the_digits_that_redis_gives() {
        assert_eq!(sum("0.1", "0.2").unwrap(), "0.3");
        assert_eq!(sum("10.50", "-10.5").unwrap(), "0");
        assert_eq!(sum("5.0e3", "2.0e2").unwrap(), "5200");
        assert_eq!(sum("-1e20", "0").unwrap(), "-100000000000000000000");
        assert_eq!(sum("-1e-30", "0").unwrap(), "0");
        assert_eq!(sum("1", "+inf"), None);
        assert_eq!(sum("1e99999999999999999999", "1"), None);
    }
}
