//! Popping from the first of several keys that has something, with or without waiting for one.

use super::at_least;
use crate::client::{Wait, WaitFor};
use crate::command::prelude::*;
use crate::store::value::{End, Limits, Typed};

/// The keys of `BLPOP` and its like, which end with a timeout.
pub const KEYS_THEN_TIMEOUT: &[Keys] = &[Keys::Range(1, -2, 1, Access::READ_WRITE)];
pub const COUNTED_KEYS: &[Keys] = &[Keys::Counted(1, Access::READ_WRITE)];
pub const TIMEOUT_THEN_COUNTED_KEYS: &[Keys] = &[Keys::Counted(2, Access::READ_WRITE)];

/// A collection with two ends. A sorted set's head is its lowest score.
pub trait Queue: Typed + Sized {
    const WAIT_FOR: WaitFor;
    /// What clients call the head and the tail.
    const ENDS: [&'static str; 2];
    /// The plain commands that pop each end, which are also the names of the events.
    const POPS: [Event; 2];
    /// The words that one element adds to a flat reply.
    const ELEMENT_WORDS: usize;

    fn len(&self) -> usize;
    /// Removes `count` elements, which exist, and writes them with no header: `nested` each as one item.
    fn pop_into(&mut self, end: End, count: usize, nested: bool, limits: &Limits, out: &mut Reply);
}

pub fn parse_end<T: Queue>(args: Args<'_>, at: usize) -> Result<End, CommandError> {
    [End::Head, End::Tail]
        .into_iter()
        .find(|&end| args.is(at, T::ENDS[end as usize]))
        .ok_or(CommandError::Syntax)
}

/// Pops up to `count_max` elements, after `begin` has written what precedes them given their number.
/// Returns that number, or `None` for a missing key.
#[inline]
pub fn pop<T: Queue>(
    ctx: &mut Ctx<'_>,
    (key, end, count_max): (&[u8], End, usize),
    nested: bool,
    out: &mut Reply,
    begin: impl FnOnce(usize, &mut Reply),
) -> Result<Option<usize>, CommandError> {
    let limits = ctx.limits();
    let Some(queue) = ctx.write::<T>(key)? else { return Ok(None) };
    let count = count_max.min(queue.len());
    begin(count, out);
    if count > 0 {
        queue.pop_into(end, count, nested, &limits, out);
        ctx.changed(key, T::POPS[end as usize], count);
    }
    Ok(Some(count))
}

/// Pops from the first key that exists, if any does. Without a count the reply is flat.
fn pop_first<T: Queue>(
    ctx: &mut Ctx<'_>,
    keys: &[&[u8]],
    end: End,
    count_max: Option<usize>,
    out: &mut Reply,
) -> Result<bool, CommandError> {
    let nested = count_max.is_some();
    for &key in keys {
        let popped = pop::<T>(ctx, (key, end, count_max.unwrap_or(1)), nested, out, |count, out| {
            out.array(if nested { 2 } else { 1 + T::ELEMENT_WORDS });
            out.bulk(key);
            if nested {
                out.array(count);
            }
        })?;
        if let Some(count) = popped {
            let (name, mut digits) = (T::POPS[end as usize].name.as_bytes(), itoa::Buffer::new());
            ctx.log_as(&[name, key, digits.format(count).as_bytes()][..2 + usize::from(nested)]);
            return Ok(true);
        }
    }
    Ok(false)
}

/// `BLPOP`, `BRPOP`, `BZPOPMIN` and `BZPOPMAX`.
pub fn blocking_pop<T: Queue, const AT_HEAD: bool>(
    ctx: &mut Ctx<'_>,
    args: Args<'_>,
    out: &mut Reply,
) -> Outcome {
    let (keys, deadline) = (&args[1..args.len() - 1], ctx.deadline_in_seconds(args[args.len() - 1])?);
    if !pop_first::<T>(ctx, keys, End::head_if(AT_HEAD), None, out)? {
        ctx.block(args, Wait { keys, kind: T::WAIT_FOR, deadline }, out);
    }
    Ok(())
}

/// `numkeys key… end [COUNT count]`.
fn parse<T: Queue>(args: Args<'_>, at: usize) -> Result<(&[&[u8]], End, usize), CommandError> {
    let end_at = at + 1 + at_least(args, at, 1, "numkeys should be greater than 0")?;
    let end = parse_end::<T>(args, end_at)?;
    let (count, len) = if args.is(end_at + 1, "COUNT") {
        (at_least(args, end_at + 2, 1, "count should be greater than 0")?, end_at + 3)
    } else {
        (1, end_at + 1)
    };
    (args.len() == len).then(|| (&args.0[at + 1..end_at], end, count)).ok_or(CommandError::Syntax)
}

/// `LMPOP` and `ZMPOP`.
pub fn multi_pop<T: Queue>(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (keys, end, count) = parse::<T>(args, 1)?;
    if !pop_first::<T>(ctx, keys, end, Some(count), out)? {
        out.null_array();
    }
    Ok(())
}

/// `BLMPOP` and `BZMPOP`.
pub fn blocking_multi_pop<T: Queue>(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (keys, end, count) = parse::<T>(args, 2)?;
    let deadline = ctx.deadline_in_seconds(args[1])?;
    if !pop_first::<T>(ctx, keys, end, Some(count), out)? {
        ctx.block(args, Wait { keys, kind: T::WAIT_FOR, deadline }, out);
    }
    Ok(())
}
