//! `BITFIELD`: integers of 1 to 64 bits at any offset in a string, most significant bit first.

use smallvec::SmallVec;

use super::{EMPTY, SETBIT, bit_offset};
use crate::command::prelude::*;
use crate::number::parse_i64;
use crate::store::value::Str;

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy)]
enum Action {
    Get,
    Set(i64, Overflow),
    Add(i64, Overflow),
}

#[derive(Clone, Copy)]
struct Field {
    is_signed: bool,
    bits: usize,
    offset: usize,
}

impl Field {
    fn parse(ctx: &Ctx<'_>, kind: &[u8], offset: &[u8]) -> Result<Self, CommandError> {
        let (is_signed, bits) = match (kind.first(), kind.get(1..).and_then(parse_i64)) {
            (Some(b'i'), Some(bits @ 1..=64)) => (true, bits as usize),
            (Some(b'u'), Some(bits @ 1..=63)) => (false, bits as usize),
            _ => {
                return Err(CommandError::Message(
                    "Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.",
                ));
            }
        };
        let (offset, unit_bits) = offset.strip_prefix(b"#").map_or((offset, 1), |index| (index, bits));
        Ok(Self { is_signed, bits, offset: bit_offset(ctx, offset, unit_bits)? })
    }

    fn end_byte(self) -> usize {
        (self.offset + self.bits).div_ceil(8)
    }

    /// The bytes that the field touches, at the top of a number.
    fn window(self, string: Str<'_>) -> u128 {
        let (stored, mut window) = (string.slice(self.offset / 8..self.end_byte()), [0; 16]);
        window[..stored.len()].copy_from_slice(&stored);
        u128::from_be_bytes(window)
    }

    /// How far above the window's lowest bit the field lies.
    fn shift(self) -> usize {
        128 - self.offset % 8 - self.bits
    }

    fn min(self) -> i128 {
        if self.is_signed { -1 << (self.bits - 1) } else { 0 }
    }

    fn wrapped(self, number: i128) -> i128 {
        self.min() + number.wrapping_sub(self.min()).rem_euclid(1 << self.bits)
    }

    fn value_in(self, window: u128) -> i128 {
        self.wrapped((window >> self.shift()) as i128)
    }

    fn fitted(self, number: i128, overflow: Overflow) -> Option<i128> {
        let clamped = number.clamp(self.min(), self.min() + (1 << self.bits) - 1);
        match overflow {
            Overflow::Wrap => Some(self.wrapped(number)),
            Overflow::Saturate => Some(clamped),
            Overflow::Fail => (clamped == number).then_some(number),
        }
    }

    fn store(self, ctx: &mut Ctx<'_>, key: &[u8], window: u128, value: i128) {
        let mask = ((1 << self.bits) - 1) << self.shift();
        let window = window & !mask | (value as u128) << self.shift() & mask;
        let start = self.offset / 8;
        ctx.write_string(key, start, &window.to_be_bytes()[..self.end_byte() - start]);
    }
}

type Operations = SmallVec<[(Field, Action); 4]>;

fn parse(ctx: &Ctx<'_>, args: Args<'_>) -> Result<Operations, CommandError> {
    let (mut operations, mut overflow, mut at) = (Operations::new(), Overflow::Wrap, 2);
    while at < args.len() {
        let is = |keyword, operands: usize| args.is(at, keyword) && at + operands < args.len();
        let field = || Field::parse(ctx, args[at + 1], args[at + 2]);
        at += if is("GET", 2) {
            operations.push((field()?, Action::Get));
            3
        } else if is("SET", 3) {
            operations.push((field()?, Action::Set(args.integer(at + 3)?, overflow)));
            4
        } else if is("INCRBY", 3) {
            operations.push((field()?, Action::Add(args.integer(at + 3)?, overflow)));
            4
        } else if is("OVERFLOW", 1) {
            let modes = [("WRAP", Overflow::Wrap), ("SAT", Overflow::Saturate), ("FAIL", Overflow::Fail)];
            let mode = modes.into_iter().find(|(name, _)| args.is(at + 1, name));
            overflow = mode.ok_or(CommandError::Message("Invalid OVERFLOW type specified"))?.1;
            2
        } else {
            return Err(CommandError::Syntax);
        };
    }
    Ok(operations)
}

/// How long the string must be for the operations that write, if there are any.
fn length_written(operations: &Operations) -> Option<usize> {
    operations
        .iter()
        .filter(|(_, action)| !matches!(action, Action::Get))
        .map(|(field, _)| field.end_byte())
        .max()
}

fn read_all(ctx: &mut Ctx<'_>, key: &[u8], operations: &Operations, out: &mut Reply) -> Outcome {
    let string = ctx.read_string(key)?.unwrap_or(EMPTY);
    out.array(operations.len());
    operations.iter().for_each(|(field, _)| out.integer(field.value_in(field.window(string)) as i64));
    Ok(())
}

pub fn bitfield_ro(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let operations = parse(ctx, args)?;
    if length_written(&operations).is_some() {
        return Err(CommandError::Message("BITFIELD_RO only supports the GET subcommand"));
    }
    read_all(ctx, args[1], &operations, out)
}

pub fn bitfield(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (key, operations) = (args[1], parse(ctx, args)?);
    let Some(length) = length_written(&operations) else { return read_all(ctx, key, &operations, out) };
    let grows = ctx.string_for_write(key)?.unwrap_or(EMPTY).len() < length;
    if grows {
        // The string grows even if every write then fails, and that alone must reach the log.
        ctx.write_string(key, length - 1, &[0]);
        ctx.changed_quietly(0);
    }
    out.array(operations.len());
    let mut changes = 0;
    for (field, action) in operations {
        let window = field.window(ctx.peek_string(key)?.unwrap_or(EMPTY));
        let old = field.value_in(window);
        let new = match action {
            Action::Get => {
                out.integer(old as i64);
                continue;
            }
            Action::Set(value, overflow) if field.is_signed => field.fitted(value.into(), overflow),
            Action::Set(value, overflow) => field.fitted((value as u64).into(), overflow),
            Action::Add(step, overflow) => field.fitted(old + i128::from(step), overflow),
        };
        let Some(new) = new else {
            out.null();
            continue;
        };
        out.integer(if matches!(action, Action::Set(..)) { old } else { new } as i64);
        if grows || new != old {
            field.store(ctx, key, window, new);
            changes += 1;
        }
    }
    if changes > 0 {
        ctx.changed(key, SETBIT, changes);
    }
    Ok(())
}
