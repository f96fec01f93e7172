//! `bit`: operations on 32-bit integers, as in LuaBitOp.

use crate::script::lua::{Lua, Native, Raised, Returns};

pub const NATIVES: &[(&str, Native)] = &[
    ("tobit", |lua| lua.return_number(bits(lua, 1)?)),
    ("bnot", |lua| lua.return_number(!bits(lua, 1)?)),
    ("bswap", |lua| lua.return_number(bits(lua, 1)?.swap_bytes())),
    ("band", |lua| fold(lua, |left, right| left & right)),
    ("bor", |lua| fold(lua, |left, right| left | right)),
    ("bxor", |lua| fold(lua, |left, right| left ^ right)),
    ("lshift", |lua| shift(lua, |bits, count| bits << count)),
    ("rshift", |lua| shift(lua, |bits, count| (bits.cast_unsigned() >> count).cast_signed())),
    ("arshift", |lua| shift(lua, |bits, count| bits >> count)),
    ("rol", |lua| shift(lua, i32::rotate_left)),
    ("ror", |lua| shift(lua, i32::rotate_right)),
    ("tohex", to_hex),
];

fn bits(lua: Lua<'_>, position: i32) -> Result<i32, Raised> {
    /// Adding this rounds a number and leaves it in the low bits of the mantissa.
    const ALIGNER: f64 = (3u64 << 51) as f64;
    Ok((lua.number_argument(position)? + ALIGNER).to_bits() as i32)
}

fn fold(lua: Lua<'_>, combine: impl Fn(i32, i32) -> i32) -> Returns {
    let mut positions = (2..=lua.top()).rev();
    lua.return_number(
        positions.try_fold(bits(lua, 1)?, |sum, position| Ok(combine(sum, bits(lua, position)?)))?,
    )
}

fn shift(lua: Lua<'_>, apply: impl Fn(i32, u32) -> i32) -> Returns {
    lua.return_number(apply(bits(lua, 1)?, bits(lua, 2)?.cast_unsigned() % 32))
}

/// A negative width asks for upper case.
fn to_hex(lua: Lua<'_>) -> Returns {
    let (value, width) = (bits(lua, 1)?, if lua.top() < 2 { 8 } else { bits(lua, 2)? });
    let digits = if width < 0 { format!("{value:08X}") } else { format!("{value:08x}") };
    lua.return_string(&digits[8 - width.unsigned_abs().min(8) as usize..])
}
