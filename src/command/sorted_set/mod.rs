//! Sorted sets: single members and pops. Ranges are in `range`; unions and their like in `algebra`.

pub mod algebra;
mod bounds;
pub mod range;

use smallvec::SmallVec;

use super::collection::members::{self, Layout};
use super::collection::multi_pop::{
    self, COUNTED_KEYS, KEYS_THEN_TIMEOUT, Queue, TIMEOUT_THEN_COUNTED_KEYS, blocking_multi_pop,
    blocking_pop, multi_pop,
};
use super::collection::{optional_count, sample};
use super::prelude::*;
use crate::client::WaitFor;
use crate::store::value::{End, Limits, SortedSet};

#[rustfmt::skip]
pub const COMMANDS: &[Row] = &[
    Row::new("zadd", -4, zadd::<false>, "write denyoom fast wakes", Keys::WRITE).doc("1.2.0", "Adds members to a sorted set, or changes their scores."),
    Row::new("zincrby", 4, zadd::<true>, "write denyoom fast wakes", Keys::READ_WRITE).doc("1.2.0", "Adds to a member's score."),
    Row::new("zrem", -3, members::remove::<SortedSet>, "write fast", Keys::WRITE).doc("1.2.0", "Removes members from a sorted set."),
    Row::new("zcard", 2, members::count::<SortedSet>, "readonly fast", Keys::INSPECT).doc("1.2.0", "Counts the members of a sorted set."),
    Row::new("zscore", 3, zscore, "readonly fast", Keys::READ).doc("1.2.0", "Reads a member's score."),
    Row::new("zmscore", -3, zmscore, "readonly fast", Keys::READ).doc("6.2.0", "Reads the scores of several members."),
    Row::new("zrank", -3, rank::<true>, "readonly fast", Keys::READ).doc("2.0.0", "Gives a member's position from the lowest score."),
    Row::new("zrevrank", -3, rank::<false>, "readonly fast", Keys::READ).doc("2.0.0", "Gives a member's position from the highest score."),
    Row::new("zrandmember", -2, sample::random::<SortedSet>, "readonly", Keys::READ).doc("6.2.0", "Picks members at random."),
    Row::new("zscan", -3, members::scan::<SortedSet>, "readonly", Keys::READ).doc("2.8.0", "Walks over the members and scores, a few at a time."),
    Row::new("zpopmin", -2, pop::<true>, "write fast", Keys::READ_WRITE).doc("5.0.0", "Takes the members with the lowest scores."),
    Row::new("zpopmax", -2, pop::<false>, "write fast", Keys::READ_WRITE).doc("5.0.0", "Takes the members with the highest scores."),
    Row::new("bzpopmin", -3, blocking_pop::<SortedSet, true>, "write blocking fast", KEYS_THEN_TIMEOUT).doc("5.0.0", "Takes the lowest member of one of several sorted sets, waiting if need be."),
    Row::new("bzpopmax", -3, blocking_pop::<SortedSet, false>, "write blocking fast", KEYS_THEN_TIMEOUT).doc("5.0.0", "Takes the highest member of one of several sorted sets, waiting if need be."),
    Row::new("zmpop", -4, multi_pop::<SortedSet>, "write", COUNTED_KEYS).doc("7.0.0", "Takes members from the first of several sorted sets that has any."),
    Row::new("bzmpop", -5, blocking_multi_pop::<SortedSet>, "write blocking", TIMEOUT_THEN_COUNTED_KEYS).doc("7.0.0", "ZMPOP, waiting if need be."),
];

bitflags::bitflags! {
    /// The options of `ZADD`, under their own names.
    #[derive(Clone, Copy)]
    pub struct Add: u8 {
        const NX = 1;
        const XX = 1 << 1;
        const GT = 1 << 2;
        const LT = 1 << 3;
        const CH = 1 << 4;
        const INCR = 1 << 5;
    }
}

impl Add {
    /// Adds the options that follow the key, as long as they are `known`. Returns the index after them.
    #[inline]
    pub fn take_leading(&mut self, args: Args<'_>, known: Self) -> usize {
        let (options, mut at) = (<Self as bitflags::Flags>::FLAGS, 2);
        while let Some(option) =
            options.iter().find(|it| known.contains(*it.value()) && args.is(at, it.name()))
        {
            (*self, at) = (*self | *option.value(), at + 1);
        }
        at
    }

    /// Returns the options and the index of the first score.
    fn parse(mut self, args: Args<'_>) -> Result<(Self, usize), CommandError> {
        let at = self.take_leading(args, Self::all());
        let words = args.len() - at;
        if words == 0 || words % 2 == 1 {
            Err(CommandError::Syntax)
        } else if self.contains(Self::NX | Self::XX) {
            Err(CommandError::Message("XX and NX options at the same time are not compatible"))
        } else if (self & (Self::NX | Self::GT | Self::LT)).bits().count_ones() > 1 {
            Err(CommandError::Message("GT, LT, and/or NX options at the same time are not compatible"))
        } else if self.contains(Self::INCR) && words > 2 {
            Err(CommandError::Message("INCR option supports a single increment-element pair"))
        } else {
            Ok((self, at))
        }
    }

    /// The score that a member gets, or `None` if the options leave it alone.
    fn resolve(self, set: &SortedSet, member: &[u8], given: f64) -> Result<Option<f64>, CommandError> {
        if self.difference(Self::CH).is_empty() {
            return Ok(Some(given));
        }
        let Some(current) = set.score(member) else { return Ok((!self.contains(Self::XX)).then_some(given)) };
        if self.contains(Self::NX) {
            return Ok(None);
        }
        let score = if self.contains(Self::INCR) { current + given } else { given };
        if score.is_nan() {
            return Err(CommandError::Message("resulting score is not a number (NaN)"));
        }
        let is_refused =
            self.contains(Self::GT) && score <= current || self.contains(Self::LT) && score >= current;
        Ok((!is_refused).then_some(score))
    }
}

fn zadd<const INCR: bool>(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (options, first) = if INCR { Add::INCR } else { Add::empty() }.parse(args)?;
    let pairs = (first..args.len()).step_by(2).map(|at| Ok((args.float(at)?, args[at + 1])));
    let pairs = pairs.collect::<Result<SmallVec<[_; 4]>, CommandError>>()?;
    add(ctx, args[1], options, &pairs, out)
}

/// Stores members with their scores, and replies as `ZADD` does.
#[inline]
pub fn add(ctx: &mut Ctx<'_>, key: &[u8], options: Add, pairs: &[(f64, &[u8])], out: &mut Reply) -> Outcome {
    let limits = ctx.limits();
    let set = ctx.write_or_create::<SortedSet>(key)?;
    let (mut added, mut changed, mut last_score) = (0, 0, None);
    for &(given, member) in pairs {
        // Only INCR can fail, and it has a single pair.
        last_score = options.resolve(set, member, given)?;
        if let Some(score) = last_score {
            let previous = set.insert(member, score, &limits);
            added += usize::from(previous.is_none());
            changed += usize::from(previous != Some(score));
        }
    }
    let is_increment = options.contains(Add::INCR);
    if changed > 0 {
        ctx.changed(key, Event::zset(if is_increment { "zincr" } else { "zadd" }), changed);
    }
    if is_increment {
        reply_score(last_score, out);
    } else {
        out.count(if options.contains(Add::CH) { changed } else { added });
    }
    Ok(())
}

fn reply_score(score: Option<f64>, out: &mut Reply) {
    match score {
        Some(score) => out.double(score),
        None => out.null(),
    }
}

fn zscore(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let set = ctx.read::<SortedSet>(args[1])?;
    args.from(2).iter().for_each(|member| reply_score(set.and_then(|set| set.score(member)), out));
    Ok(())
}

fn zmscore(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.array(args.len() - 2);
    zscore(ctx, args, out)
}

fn rank<const FROM_LOWEST: bool>(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let with_score = match args.len() {
        3 => false,
        4 if args.is(3, "WITHSCORE") => true,
        4 => return Err(CommandError::Syntax),
        _ => return Err(CommandError::arity(ctx.command().name)),
    };
    let found = ctx.read::<SortedSet>(args[1])?.and_then(|set| {
        set.rank(args[2]).map(|(rank, score)| (if FROM_LOWEST { rank } else { set.len() - 1 - rank }, score))
    });
    match (found, with_score) {
        (None, false) => out.null(),
        (None, true) => out.null_array(),
        (Some((rank, _)), false) => out.count(rank),
        (Some((rank, score)), true) => {
            out.array(2);
            out.count(rank);
            out.double(score);
        }
    }
    Ok(())
}

impl Queue for SortedSet {
    const WAIT_FOR: WaitFor = WaitFor::SortedSet;
    const ENDS: [&'static str; 2] = ["MIN", "MAX"];
    const POPS: [Event; 2] = [Event::zset("zpopmin"), Event::zset("zpopmax")];
    const ELEMENT_WORDS: usize = 2;

    fn len(&self) -> usize {
        self.len()
    }

    fn pop_into(&mut self, end: End, count: usize, nested: bool, _: &Limits, out: &mut Reply) {
        let (ranks, layout) =
            (end.range(count, self.len()), if nested { Layout::Pairs } else { Layout::Flat });
        end.walk(self.range(ranks.clone())).for_each(|item| layout.add::<Self>(item, out));
        self.remove_range(ranks);
    }
}

fn pop<const LOWEST: bool>(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let count = optional_count(args)?;
    let layout = if count.is_some() { Layout::new(true, out) } else { Layout::Flat };
    let request = (args[1], End::head_if(LOWEST), count.unwrap_or(1));
    let begin = |popped, out: &mut Reply| layout.begin(popped, out);
    if multi_pop::pop::<SortedSet>(ctx, request, layout == Layout::Pairs, out, begin)?.is_none() {
        out.array(0);
    }
    Ok(())
}
