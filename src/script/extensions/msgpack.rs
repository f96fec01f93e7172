//! `cmsgpack`: MessagePack without its binary and extension types, as in Redis.

use super::DEPTH_MAX;
use crate::script::lua::{Lua, Native, Raised, Returns, TABLE_LEN_MAX, Value};
use crate::script::native::truncate;

pub const NATIVES: &[(&str, Native)] = &[
    ("pack", pack),
    ("unpack", |lua| unpack(lua, 0, 0)),
    ("unpack_one", |lua| unpack(lua, 1, lua.integer_argument_or(2, 0)?)),
    ("unpack_limit", |lua| unpack(lua, lua.integer_argument(2)?, lua.integer_argument_or(3, 0)?)),
];

/// A table nested deeper is packed as nil, which is what ends a cycle.
const PACKED_DEPTH_MAX: i32 = 16;

// The first of each family of markers. Each next one has a payload twice as wide.
const FIXED_MAP: u8 = 0x80;
const FIXED_ARRAY: u8 = 0x90;
const FIXED_STRING: u8 = 0xa0;
const NIL: u8 = 0xc0;
const FALSE: u8 = 0xc2;
const TRUE: u8 = 0xc3;
const FLOAT_32: u8 = 0xca;
const FLOAT_64: u8 = 0xcb;
const UNSIGNED_8: u8 = 0xcc;
const SIGNED_8: u8 = 0xd0;
const STRING_8: u8 = 0xd9;
const ARRAY_16: u8 = 0xdc;
const MAP_16: u8 = 0xde;
const FIXED_NEGATIVE: u8 = 0xe0;

fn pack(lua: Lua<'_>) -> Returns {
    lua.require(lua.top() > 0, 0, "MessagePack pack needs input.")?;
    lua.require(lua.reserve(3 * PACKED_DEPTH_MAX + 4), 0, "Too many arguments for MessagePack pack.")?;
    let mut out = Vec::with_capacity(256);
    for position in 1..=lua.top() {
        lua.push_copy(position);
        pack_value(lua, &mut out, 0);
    }
    lua.return_string(out)
}

/// Packs the value on top, and pops it.
fn pack_value(lua: Lua<'_>, out: &mut Vec<u8>, depth: i32) {
    match lua.get(-1) {
        Value::Boolean(yes) => out.push(if yes { TRUE } else { FALSE }),
        Value::Number(number) => pack_number(out, number),
        Value::String(text) => {
            match text.len() {
                len @ ..32 => out.push(FIXED_STRING | len as u8),
                len => pack_sized(out, (STRING_8, 1), len as u64, len.ilog2() + 1),
            }
            out.extend_from_slice(&text);
        }
        Value::Table if depth < PACKED_DEPTH_MAX => pack_table(lua, out, depth + 1),
        _ => out.push(NIL),
    }
    lua.pop(1);
}

/// Writes `payload` under the narrowest marker that has room for `bits`, of a family given by its first marker
/// and that one's bytes.
fn pack_sized(out: &mut Vec<u8>, (first, narrowest): (u8, u32), payload: u64, bits: u32) {
    let width = bits.div_ceil(8).next_power_of_two().max(narrowest);
    out.push(first + (width / narrowest).ilog2() as u8);
    out.extend_from_slice(&payload.to_be_bytes()[8 - width as usize..]);
}

fn pack_number(out: &mut Vec<u8>, number: f64) {
    match truncate(number) {
        whole if whole as f64 != number && f64::from(number as f32) == number => {
            pack_sized(out, (FLOAT_32, 4), (number as f32).to_bits().into(), 32);
        }
        whole if whole as f64 != number => pack_sized(out, (FLOAT_64, 8), number.to_bits(), 64),
        whole @ -32..128 => out.push(whole as u8),
        whole @ 128.. => pack_sized(out, (UNSIGNED_8, 1), whole as u64, whole.ilog2() + 1),
        whole => pack_sized(out, (SIGNED_8, 1), whole as u64, 65 - whole.leading_ones()),
    }
}

fn pack_count(out: &mut Vec<u8>, fixed: u8, sized: u8, count: i32) {
    if count < 16 {
        out.push(fixed | count as u8)
    } else {
        pack_sized(out, (sized, 2), count as u64, count.ilog2() + 1)
    }
}

fn pack_table(lua: Lua<'_>, out: &mut Vec<u8>, depth: i32) {
    if let Some((count, _)) = lua.array_extent().filter(|(count, highest)| count == highest) {
        pack_count(out, FIXED_ARRAY, ARRAY_16, count);
        for position in 1..=count {
            lua.push_element(-1, position);
            pack_value(lua, out, depth);
        }
        return;
    }
    let mut count = 0;
    lua.push_nil();
    while lua.next(-2) {
        lua.pop(1);
        count += 1;
    }
    pack_count(out, FIXED_MAP, MAP_16, count);
    lua.push_nil();
    while lua.next(-2) {
        lua.push_copy(-2);
        pack_value(lua, out, depth);
        pack_value(lua, out, depth);
    }
}

/// Returns all the values; or, given a limit or an offset, the next offset (-1 at the end) and some values.
fn unpack(lua: Lua<'_>, limit: i64, offset: i64) -> Returns {
    let packed = lua.string_argument(1)?;
    let (len, is_partial) = (packed.len(), limit != 0 || offset != 0);
    if offset < 0 || limit < 0 {
        return Err(
            lua.fail(format!("Invalid request to unpack with offset of {offset} and limit of {len}."))
        );
    }
    let Some(rest) = packed.get(offset as usize..) else {
        return Err(lua.fail(format!("Start offset {offset} greater than input length {len}.")));
    };
    lua.set_top(1);
    let mut unpacker = Unpacker { lua, rest };
    while !unpacker.rest.is_empty() && (!is_partial || i64::from(lua.top()) <= limit) {
        unpacker.value(0)?;
    }
    if is_partial {
        lua.push_number(if unpacker.rest.is_empty() { -1.0 } else { (len - unpacker.rest.len()) as f64 });
        lua.insert(2);
    }
    Ok(lua.top() as usize - 1)
}

struct Unpacker<'a> {
    lua: Lua<'a>,
    rest: &'a [u8],
}

impl<'a> Unpacker<'a> {
    fn take(&mut self, len: u64) -> Result<&'a [u8], Raised> {
        self.rest.split_off(..len as usize).ok_or_else(|| self.lua.fail("Missing bytes in input."))
    }

    fn unsigned(&mut self, width: u64) -> Result<u64, Raised> {
        Ok(self.take(width)?.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte)))
    }

    fn value(&mut self, depth: i32) -> Result<(), Raised> {
        let (lua, marker) = (self.lua, self.unsigned(1)? as u8);
        if depth > DEPTH_MAX || !lua.reserve(4) {
            lua.pop(2);
            let advice = "too many return values at once; use unpack_one or unpack_limit instead.";
            return Err(lua.fail(format!("stack overflow ({advice})")));
        }
        match marker {
            ..FIXED_MAP | FIXED_NEGATIVE.. => lua.push_number(marker.cast_signed()),
            FIXED_MAP..FIXED_ARRAY => self.table(true, (marker - FIXED_MAP).into(), depth)?,
            FIXED_ARRAY..FIXED_STRING => self.table(false, (marker - FIXED_ARRAY).into(), depth)?,
            FIXED_STRING..NIL => lua.push_string(self.take((marker - FIXED_STRING).into())?),
            NIL => lua.push_nil(),
            FALSE | TRUE => lua.push_boolean(marker == TRUE),
            FLOAT_32 => lua.push_number(f32::from_bits(self.unsigned(4)? as u32)),
            FLOAT_64 => lua.push_number(f64::from_bits(self.unsigned(8)?)),
            // Redis reads even the widest unsigned integer as signed.
            UNSIGNED_8..SIGNED_8 => lua.push_number(self.unsigned(1 << (marker - UNSIGNED_8))? as i64 as f64),
            SIGNED_8..=0xd3 => {
                let width = 1 << (marker - SIGNED_8);
                let unused = 64 - 8 * width;
                lua.push_number(((self.unsigned(width)? << unused) as i64 >> unused) as f64);
            }
            STRING_8..ARRAY_16 => {
                let len = self.unsigned(1 << (marker - STRING_8))?;
                lua.push_string(self.take(len)?);
            }
            ARRAY_16..FIXED_NEGATIVE => {
                let count = self.unsigned(2 << (marker % 2))?;
                self.table(marker >= MAP_16, count, depth)?;
            }
            _ => return Err(lua.fail("Bad data format in input.")),
        }
        Ok(())
    }

    fn table(&mut self, is_map: bool, count: u64, depth: i32) -> Result<(), Raised> {
        let lua = self.lua;
        lua.push_table(0, 0);
        for position in 1..=count {
            if position > TABLE_LEN_MAX as u64 {
                return Err(lua.raise("table overflow"));
            }
            self.value(depth + 1)?;
            if !is_map {
                lua.set_element(-2, position as i32);
                continue;
            }
            self.value(depth + 1)?;
            if let Some(fault) = lua.get(-2).fault_as_key() {
                return Err(lua.raise(fault));
            }
            lua.store(-3);
        }
        Ok(())
    }
}
