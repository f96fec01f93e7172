//! Lists: adding, reading and editing. Taking elements from the ends is in `pop`.

pub mod pop;

use either::Either;

use super::collection::{count_or_all, index_range, limit_or_all, reply_changed, signed_count};
use super::prelude::*;
use crate::store::value::{End, List};

#[rustfmt::skip]
pub const COMMANDS: &[Row] = &[
    Row::new("lpush", -3, push::<true>, "write denyoom fast wakes", Keys::WRITE).doc("1.0.0", "Adds elements at the head of a list."),
    Row::new("rpush", -3, push::<false>, "write denyoom fast wakes", Keys::WRITE).doc("1.0.0", "Adds elements at the tail of a list."),
    Row::new("lpushx", -3, pushx::<true>, "write denyoom fast", Keys::WRITE).doc("2.2.0", "Adds elements at the head of a list that exists."),
    Row::new("rpushx", -3, pushx::<false>, "write denyoom fast", Keys::WRITE).doc("2.2.0", "Adds elements at the tail of a list that exists."),
    Row::new("llen", 2, llen, "readonly fast", Keys::INSPECT).doc("1.0.0", "Counts the elements of a list."),
    Row::new("lindex", 3, lindex, "readonly", Keys::READ).doc("1.0.0", "Reads the element at one position."),
    Row::new("lrange", 4, lrange, "readonly", Keys::READ).doc("1.0.0", "Reads the elements between two positions."),
    Row::new("lpos", -3, lpos, "readonly", Keys::READ).doc("6.0.6", "Finds the positions of an element."),
    Row::new("linsert", 5, linsert, "write denyoom", Keys::WRITE).doc("2.2.0", "Adds an element next to another."),
    Row::new("lset", 4, lset, "write denyoom", Keys::WRITE).doc("1.0.0", "Replaces the element at one position."),
    Row::new("lrem", 4, lrem, "write", Keys::WRITE).doc("1.0.0", "Removes copies of an element."),
    Row::new("ltrim", 4, ltrim, "write", Keys::WRITE).doc("1.0.0", "Keeps only the elements between two positions."),
];

/// Adds to one end of the list at `key`, creating it if need be, and returns its length.
#[inline]
fn push_all(
    ctx: &mut Ctx<'_>,
    key: &[u8],
    end: End,
    elements: &[&[u8]],
    changes: usize,
) -> Result<usize, CommandError> {
    let limits = ctx.limits();
    let list = ctx.write_or_create::<List>(key)?;
    elements.iter().for_each(|element| list.push(end, element, &limits));
    let len = list.len();
    ctx.changed(key, Event::list(if end == End::Head { "lpush" } else { "rpush" }), changes);
    Ok(len)
}

fn push<const AT_HEAD: bool>(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.count(push_all(ctx, args[1], End::head_if(AT_HEAD), args.from(2), args.len() - 2)?);
    Ok(())
}

fn pushx<const AT_HEAD: bool>(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    if ctx.exists(args[1]) {
        return push::<AT_HEAD>(ctx, args, out);
    }
    out.count(0);
    Ok(())
}

fn llen(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.count(ctx.read::<List>(args[1])?.map_or(0, List::len));
    Ok(())
}

/// The position that `index` names, if it exists.
fn position(list: &List, index: i64) -> Option<usize> {
    index_range(index, index, list.len()).next()
}

fn lindex(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.bulk_or_null(match ctx.read::<List>(args[1])? {
        Some(list) => position(list, args.integer(2)?).and_then(|position| list.get(position)),
        None => None,
    });
    Ok(())
}

fn lrange(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (start, stop, empty) = (args.integer(2)?, args.integer(3)?, List::default());
    let list = ctx.read::<List>(args[1])?.unwrap_or(&empty);
    let range = index_range(start, stop, list.len());
    out.array(range.len());
    list.range(range).for_each(|element| out.bulk(element));
    Ok(())
}

fn lpos(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (mut rank, mut count, mut searched_max) = (1, None, usize::MAX);
    for at in (3..args.len()).step_by(2) {
        if args.is(at, "RANK") {
            rank = signed_count(args, at + 1)?;
        } else if args.is(at, "COUNT") {
            count = Some(limit_or_all(args, at + 1, "COUNT can't be negative")?);
        } else if args.is(at, "MAXLEN") {
            searched_max = limit_or_all(args, at + 1, "MAXLEN can't be negative")?;
        } else {
            return Err(CommandError::Syntax);
        }
        if rank == 0 {
            return Err(CommandError::Message(
                "RANK can't be zero: use 1 to start from the first match, 2 from the second ... \
                 or use negative to start from the end of the list",
            ));
        }
    }
    let empty = List::default();
    let list = ctx.read::<List>(args[1])?.unwrap_or(&empty);
    let numbered = if rank > 0 {
        Either::Left(list.iter().enumerate())
    } else {
        Either::Right((0..list.len()).rev().zip(list.iter().rev()))
    };
    let matches = numbered.take(searched_max).filter(|(_, element)| *element == args[2]);
    let positions: Vec<_> = matches.skip(rank.unsigned_abs() as usize - 1).take(count.unwrap_or(1)).collect();
    if count.is_some() {
        out.array(positions.len());
    } else if positions.is_empty() {
        out.null();
    }
    positions.into_iter().for_each(|(position, _)| out.count(position));
    Ok(())
}

fn linsert(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let offset = ["BEFORE", "AFTER"].iter().position(|side| args.is(2, side)).ok_or(CommandError::Syntax)?;
    let limits = ctx.limits();
    let Some(list) = ctx.write::<List>(args[1])? else {
        out.count(0);
        return Ok(());
    };
    let Some(pivot) = list.iter().position(|element| element == args[3]) else {
        out.integer(-1);
        return Ok(());
    };
    list.insert(pivot + offset, args[4], &limits);
    out.count(list.len());
    ctx.changed(args[1], Event::list("linsert"), 1);
    Ok(())
}

fn lset(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let limits = ctx.limits();
    let list = ctx.write::<List>(args[1])?.ok_or(CommandError::NoSuchKey)?;
    let position = position(list, args.integer(2)?).ok_or(CommandError::Message("index out of range"))?;
    list.set(position, args[3], &limits);
    ctx.changed(args[1], Event::list("lset"), 1);
    out.ok();
    Ok(())
}

fn lrem(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (count, limits) = (signed_count(args, 2)?, ctx.limits());
    let count_max = count_or_all(count.abs());
    let list = ctx.write::<List>(args[1])?;
    let removed =
        list.map_or(0, |list| list.remove_matching(args[3], End::head_if(count >= 0), count_max, &limits));
    reply_changed(ctx, args[1], Event::list("lrem"), removed, out)
}

fn ltrim(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (start, stop, limits) = (args.integer(2)?, args.integer(3)?, ctx.limits());
    if let Some(list) = ctx.write::<List>(args[1])? {
        let len = list.len();
        let kept = index_range(start, stop, len);
        list.remove_range(kept.end..len, &limits);
        list.remove_range(0..kept.start, &limits);
        ctx.changed(args[1], Event::list("ltrim"), len - kept.len());
    }
    out.ok();
    Ok(())
}
