//! Strings as arrays of bits. Bit 0 is the most significant bit of the first byte.

mod field;

use std::borrow::Cow;
use std::ops::Range;

use super::collection::clamped_range;
use super::prelude::*;
use crate::number::parse_i64;
use crate::store::value::{Str, Text};

const BITOP_KEYS: &[Keys] = &[Keys::At(2, Access::WRITE), Keys::Range(3, -1, 1, Access::READ)];

#[rustfmt::skip]
pub const COMMANDS: &[Row] = &[
    Row::new("getbit", 3, getbit, "readonly fast", Keys::READ).doc("2.2.0", "Reads one bit."),
    Row::new("setbit", 4, setbit, "write denyoom", Keys::READ_WRITE).doc("2.2.0", "Sets or clears one bit."),
    Row::new("bitcount", -2, bitcount, "readonly", Keys::READ).doc("2.6.0", "Counts the bits that are set."),
    Row::new("bitpos", -3, bitpos, "readonly", Keys::READ).doc("2.8.7", "Finds the first bit that is set, or clear."),
    Row::new("bitop", -4, bitop, "write denyoom", BITOP_KEYS).doc("2.6.0", "Combines strings bit by bit and stores the result."),
    Row::new("bitfield", -2, field::bitfield, "write denyoom", Keys::READ_WRITE).doc("3.2.0", "Reads and changes integers at any bit offset."),
    Row::new("bitfield_ro", -2, field::bitfield_ro, "readonly fast", Keys::READ).doc("6.0.0", "Reads integers at any bit offset."),
];

const SETBIT: Event = Event::string("setbit");
const EMPTY: Str<'static> = Str::Flat(b"");

/// Reads an offset in units of `unit_bits`, and gives it in bits.
fn bit_offset(ctx: &Ctx<'_>, word: &[u8], unit_bits: usize) -> Result<usize, CommandError> {
    parse_i64(word)
        .and_then(|offset| usize::try_from(offset.checked_mul(unit_bits as i64)?).ok())
        .filter(|offset| offset / 8 < ctx.string_bytes_max())
        .ok_or(CommandError::Message("bit offset is not an integer or out of range"))
}

fn mask(bit: usize) -> u8 {
    0x80 >> (bit % 8)
}

fn is_set(string: Str<'_>, bit: usize) -> bool {
    string.byte(bit / 8).is_some_and(|byte| byte & mask(bit) != 0)
}

fn getbit(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let bit = bit_offset(ctx, args[2], 1)?;
    out.flag(is_set(ctx.read_string(args[1])?.unwrap_or(EMPTY), bit));
    Ok(())
}

fn setbit(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (key, bit) = (args[1], bit_offset(ctx, args[2], 1)?);
    let wanted = match args[3] {
        b"0" => 0,
        b"1" => mask(bit),
        _ => return Err(CommandError::Message("bit is not an integer or out of range")),
    };
    let stored = ctx.string_for_write(key)?.and_then(|string| string.byte(bit / 8));
    let byte = stored.unwrap_or(0) & !mask(bit) | wanted;
    if stored != Some(byte) {
        ctx.write_string(key, bit / 8, &[byte]);
        ctx.changed(key, SETBIT, 1);
    }
    out.flag(stored.unwrap_or(0) & mask(bit) != 0);
    Ok(())
}

/// A client's range: inclusive, in bytes or bits, with negative positions counted from the end.
struct Span {
    start: i64,
    end: i64,
    unit_bits: usize,
}

impl Span {
    const ALL: Self = Self { start: 0, end: -1, unit_bits: 8 };

    fn unit_bits(args: Args<'_>, at: usize) -> Result<usize, CommandError> {
        match at {
            _ if at >= args.len() || args.is(at, "BYTE") => Ok(8),
            _ if args.is(at, "BIT") => Ok(1),
            _ => Err(CommandError::Syntax),
        }
    }

    fn bits(&self, string: Str<'_>) -> Range<usize> {
        let units = clamped_range(self.start, self.end, string.len() * 8 / self.unit_bits);
        units.start * self.unit_bits..units.end * self.unit_bits
    }
}

/// Splits `bits` into those before its whole bytes, the range of those bytes, and the bits after them.
fn split(bits: Range<usize>) -> [Range<usize>; 3] {
    let head_end = bits.start.next_multiple_of(8).min(bits.end);
    let tail_start = (bits.end / 8 * 8).max(head_end);
    [bits.start..head_end, head_end / 8..tail_start / 8, tail_start..bits.end]
}

/// The bytes of a range in pieces that need no copying, each with its offset.
fn pieces(string: Str<'_>, bytes: Range<usize>) -> impl Iterator<Item = (usize, Cow<'_, [u8]>)> {
    let chunk_end = |at: usize| (at + 1).next_multiple_of(Text::CHUNK_BYTES);
    std::iter::successors(Some(bytes.start), move |&at| Some(chunk_end(at)))
        .take_while(move |&at| at < bytes.end)
        .map(move |at| (at, string.slice(at..chunk_end(at).min(bytes.end))))
}

fn count_ones(bytes: &[u8]) -> usize {
    let (words, rest) = bytes.as_chunks::<8>();
    let words = words.iter().map(|word| u64::from_ne_bytes(*word).count_ones() as usize);
    words.sum::<usize>() + rest.iter().map(|byte| byte.count_ones() as usize).sum::<usize>()
}

fn bitcount(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let span = match args.len() {
        2 => Span::ALL,
        4 | 5 => {
            Span { start: args.integer(2)?, end: args.integer(3)?, unit_bits: Span::unit_bits(args, 4)? }
        }
        _ => return Err(CommandError::Syntax),
    };
    let string = ctx.read_string(args[1])?.unwrap_or(EMPTY);
    let is_backwards = span.end < span.start && span.start < 0;
    let [head, bytes, tail] = split(if is_backwards { 0..0 } else { span.bits(string) });
    let whole: usize = pieces(string, bytes).map(|(_, piece)| count_ones(&piece)).sum();
    out.count(whole + head.chain(tail).filter(|&bit| is_set(string, bit)).count());
    Ok(())
}

/// The first bit of `bytes` that is set, or clear.
fn first_bit(bytes: &[u8], wanted: bool) -> Option<usize> {
    let other = if wanted { 0 } else { 0xff };
    let skipped = 16 * bytes.as_chunks::<16>().0.iter().take_while(|block| **block == [other; 16]).count();
    let at = skipped + bytes[skipped..].iter().position(|&byte| byte != other)?;
    Some(8 * at + (bytes[at] ^ other).leading_zeros() as usize)
}

fn bitpos(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let wanted = match args.integer(2)? {
        bit @ (0 | 1) => bit == 1,
        _ => return Err(CommandError::Message("The bit argument must be 1 or 0.")),
    };
    let span = match args.len() {
        3 => Span::ALL,
        4 => Span { start: args.integer(3)?, ..Span::ALL },
        5 | 6 => {
            Span { start: args.integer(3)?, unit_bits: Span::unit_bits(args, 5)?, end: args.integer(4)? }
        }
        _ => return Err(CommandError::Syntax),
    };
    let Some(string) = ctx.read_string(args[1])? else {
        out.integer(if wanted { -1 } else { 0 });
        return Ok(());
    };
    let bits = span.bits(string);
    let [head, bytes, tail] = split(bits.clone());
    let among = |mut bits: Range<usize>| bits.find(|&bit| is_set(string, bit) == wanted);
    // With no end given, the string counts as followed by zeros.
    let beyond = (!wanted && args.len() < 5 && !bits.is_empty()).then_some(bits.end);
    let found = among(head)
        .or_else(|| pieces(string, bytes).find_map(|(at, piece)| Some(8 * at + first_bit(&piece, wanted)?)))
        .or_else(|| among(tail))
        .or(beyond);
    out.integer(found.map_or(-1, |bit| bit as i64));
    Ok(())
}

/// Folds the sources into the first; those shorter than the longest count as padded with zeros.
fn combine(sources: &[Str<'_>], operation: impl Fn(u8, u8) -> u8) -> Vec<u8> {
    let mut result = sources[0].to_cow().into_owned();
    result.resize(sources.iter().map(|source| source.len()).max().unwrap_or(0), 0);
    for &source in &sources[1..] {
        for (at, piece) in pieces(source, 0..source.len()) {
            result[at..].iter_mut().zip(&*piece).for_each(|(byte, &other)| *byte = operation(*byte, other));
        }
        result[source.len()..].iter_mut().for_each(|byte| *byte = operation(*byte, 0));
    }
    result
}

fn bitop(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (target, keys) = (args[2], args.from(3));
    let operation: fn(&[Str<'_>]) -> Vec<u8> = match &args[1].to_ascii_uppercase()[..] {
        b"AND" => |sources| combine(sources, |left, right| left & right),
        b"OR" => |sources| combine(sources, |left, right| left | right),
        b"XOR" => |sources| combine(sources, |left, right| left ^ right),
        b"NOT" if keys.len() == 1 => |sources| sources[0].to_cow().iter().map(|byte| !byte).collect(),
        b"NOT" => return Err(CommandError::Message("BITOP NOT must be called with a single source key.")),
        _ => return Err(CommandError::Syntax),
    };
    keys.iter().try_for_each(|key| ctx.read_string(key).map(drop))?;
    let sources = keys.iter().map(|key| Ok(ctx.peek_string(key)?.unwrap_or(EMPTY)));
    let result = operation(&sources.collect::<Result<Vec<_>, CommandError>>()?);
    if !result.is_empty() {
        ctx.set_string(target, &result, Ttl::Clear);
        ctx.changed(target, Event::string("set"), 1);
    } else if ctx.delete(target) {
        ctx.changed(target, Event::DEL, 1);
    }
    out.count(result.len());
    Ok(())
}
