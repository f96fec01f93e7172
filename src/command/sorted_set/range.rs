//! Reading, counting, copying and removing parts of a sorted set.
//!
//! A range of names is well defined only when all scores are equal; otherwise it depends on how the set
//! happens to be laid out. So writes that use one are logged by rank.

use std::ops::Range;

use super::bounds::{Bounds, By};
use crate::command::collection::members::Layout;
use crate::command::collection::{reply_changed, store_result};
use crate::command::prelude::*;
use crate::store::value::{End, SortedSet};

const TO_FROM: &[Keys] = &[Keys::At(1, Access::WRITE), Keys::At(2, Access::READ)];

#[rustfmt::skip]
pub const COMMANDS: &[Row] = &[
    Row::new("zrange", -4, with!(read, None), "readonly", Keys::READ).doc("1.2.0", "Reads members by rank, score or name."),
    Row::new("zrevrange", -4, with!(read, Some((By::Rank, End::Tail))), "readonly", Keys::READ).doc("1.2.0", "Reads members by rank, highest first."),
    Row::new("zrangebyscore", -4, with!(read, Some((By::Score, End::Head))), "readonly", Keys::READ).doc("1.0.5", "Reads members by score."),
    Row::new("zrevrangebyscore", -4, with!(read, Some((By::Score, End::Tail))), "readonly", Keys::READ).doc("2.2.0", "Reads members by score, highest first."),
    Row::new("zrangebylex", -4, with!(read, Some((By::Name, End::Head))), "readonly", Keys::READ).doc("2.8.9", "Reads members by name."),
    Row::new("zrevrangebylex", -4, with!(read, Some((By::Name, End::Tail))), "readonly", Keys::READ).doc("2.8.9", "Reads members by name, last first."),
    Row::new("zrangestore", -5, zrangestore, "write denyoom wakes", TO_FROM).doc("6.2.0", "Stores the result of ZRANGE."),
    Row::new("zcount", 4, with!(count, By::Score), "readonly fast", Keys::READ).doc("2.0.0", "Counts the members between two scores."),
    Row::new("zlexcount", 4, with!(count, By::Name), "readonly fast", Keys::READ).doc("2.8.9", "Counts the members between two names."),
    Row::new("zremrangebyrank", 4, with!(remove, By::Rank), "write", Keys::WRITE).doc("2.0.0", "Removes the members between two ranks."),
    Row::new("zremrangebyscore", 4, with!(remove, By::Score), "write", Keys::WRITE).doc("1.2.0", "Removes the members between two scores."),
    Row::new("zremrangebylex", 4, with!(remove, By::Name), "write", Keys::WRITE).doc("2.8.9", "Removes the members between two names."),
];

struct Query<'a> {
    bounds: Bounds<'a>,
    from: End,
    /// Members to skip and to take. A negative offset skips all; a negative count takes all.
    limit: (i64, i64),
    with_scores: bool,
}

impl<'a> Query<'a> {
    /// Reads the words after the key at `key_at`. The older commands have their kind and direction `fixed`.
    fn parse(args: Args<'a>, key_at: usize, fixed: Option<(By, End)>) -> Result<Self, CommandError> {
        let (mut by, mut from) = fixed.unzip();
        let (mut limit, mut with_scores, mut at) = ((0, -1), false, key_at + 3);
        while at < args.len() {
            if args.is(at, "WITHSCORES") && key_at == 1 {
                with_scores = true;
            } else if args.is(at, "LIMIT") && at + 2 < args.len() {
                limit = (args.integer(at + 1)?, args.integer(at + 2)?);
                at += 2;
            } else if args.is(at, "REV") && from.is_none() {
                from = Some(End::Tail);
            } else if args.is(at, "BYSCORE") && by.is_none() {
                by = Some(By::Score);
            } else if args.is(at, "BYLEX") && by.is_none() {
                by = Some(By::Name);
            } else {
                return Err(CommandError::Syntax);
            }
            at += 1;
        }
        let (by, from) = (by.unwrap_or(By::Rank), from.unwrap_or(End::Head));
        if by == By::Rank && limit.1 != -1 {
            return Err(CommandError::Message(
                "syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
            ));
        }
        if by == By::Name && with_scores {
            return Err(CommandError::Message(
                "syntax error, WITHSCORES not supported in combination with BYLEX",
            ));
        }
        let (first, second) = (args[key_at + 1], args[key_at + 2]);
        let (min, max) = if from == End::Tail && by != By::Rank { (second, first) } else { (first, second) };
        Ok(Self { bounds: Bounds::parse(by, min, max)?, from, limit, with_scores })
    }

    /// The selected ranks, counted from the lowest score.
    fn ranks(&self, set: &SortedSet) -> Range<usize> {
        let within = self.bounds.ranks(set);
        let (whole, part) = if let Bounds::Ranks(..) = self.bounds {
            (0..set.len(), within)
        } else {
            let capped = |count: i64, max: usize| usize::try_from(count).map_or(max, |count| count.min(max));
            let skipped = capped(self.limit.0, within.len());
            let taken = capped(self.limit.1, within.len() - skipped);
            (within, skipped..skipped + taken)
        };
        match self.from {
            End::Head => whole.start + part.start..whole.start + part.end,
            End::Tail => whole.end - part.end..whole.end - part.start,
        }
    }
}

/// Logs `words`, followed by the first and last of `ranks`.
fn log_by_rank(ctx: &mut Ctx<'_>, words: &[&[u8]], ranks: Range<usize>) {
    let [start, stop] =
        if ranks.is_empty() { [1, 0] } else { [ranks.start, ranks.end - 1] }.map(|n| n.to_string());
    ctx.log_as(&[words, &[start.as_bytes(), stop.as_bytes()]].concat());
}

fn read(ctx: &mut Ctx<'_>, args: Args<'_>, fixed: Option<(By, End)>, out: &mut Reply) -> Outcome {
    let (query, empty) = (Query::parse(args, 1, fixed)?, SortedSet::default());
    let set = ctx.read::<SortedSet>(args[1])?.unwrap_or(&empty);
    let (ranks, layout) = (query.ranks(set), Layout::new(query.with_scores, out));
    layout.begin(ranks.len(), out);
    query.from.walk(set.range(ranks)).for_each(|item| layout.add::<SortedSet>(item, out));
    Ok(())
}

fn zrangestore(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (query, limits, empty) = (Query::parse(args, 2, None)?, ctx.limits(), SortedSet::default());
    let source = ctx.read::<SortedSet>(args[2])?.unwrap_or(&empty);
    let (ranks, mut result) = (query.ranks(source), SortedSet::default());
    source.range(ranks.clone()).for_each(|(member, score)| _ = result.insert(member, score, &limits));
    out.count(ranks.len());
    if store_result(ctx, args[1], result, Event::zset("zrangestore"), 1)
        && matches!(query.bounds, Bounds::Names(..))
    {
        log_by_rank(ctx, &args[..3], ranks);
    }
    Ok(())
}

fn count(ctx: &mut Ctx<'_>, args: Args<'_>, by: By, out: &mut Reply) -> Outcome {
    let bounds = Bounds::parse(by, args[2], args[3])?;
    out.count(ctx.read::<SortedSet>(args[1])?.map_or(0, |set| bounds.ranks(set).len()));
    Ok(())
}

fn remove(ctx: &mut Ctx<'_>, args: Args<'_>, by: By, out: &mut Reply) -> Outcome {
    let (bounds, event) = (Bounds::parse(by, args[2], args[3])?, Event::zset(ctx.command().name));
    let mut ranks = 0..0;
    if let Some(set) = ctx.write::<SortedSet>(args[1])? {
        ranks = bounds.ranks(set);
        set.remove_range(ranks.clone());
    }
    if by == By::Name && !ranks.is_empty() {
        log_by_rank(ctx, &[b"ZREMRANGEBYRANK", args[1]], ranks.clone());
    }
    reply_changed(ctx, args[1], event, ranks.len(), out)
}
