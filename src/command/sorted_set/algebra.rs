//! Unions, intersections and differences of sorted sets. A plain set takes part with every score 1.

use either::Either;
use hashbrown::HashMap;

use crate::command::collection::members::Layout;
use crate::command::collection::{limit_or_all, store_result};
use crate::command::prelude::*;
use crate::number::parse_f64;
use crate::store::Entry;
use crate::store::value::{Member, Set, SortedSet, Value};

const SOURCES: &[Keys] = &[Keys::Counted(1, Access::READ)];
const STORE: &[Keys] = &[Keys::At(1, Access::WRITE), Keys::Counted(2, Access::READ)];

#[rustfmt::skip]
pub const COMMANDS: &[Row] = &[
    Row::new("zunion", -3, with!(reply, Operation::Union), "readonly", SOURCES).doc("6.2.0", "Gives the members that any of the sorted sets has."),
    Row::new("zinter", -3, with!(reply, Operation::Intersection), "readonly", SOURCES).doc("6.2.0", "Gives the members that all the sorted sets have."),
    Row::new("zdiff", -3, with!(reply, Operation::Difference), "readonly", SOURCES).doc("6.2.0", "Gives the members that only the first sorted set has."),
    Row::new("zunionstore", -4, with!(store, Operation::Union), "write denyoom wakes", STORE).doc("2.0.0", "Stores the result of ZUNION."),
    Row::new("zinterstore", -4, with!(store, Operation::Intersection), "write denyoom wakes", STORE).doc("2.0.0", "Stores the result of ZINTER."),
    Row::new("zdiffstore", -4, with!(store, Operation::Difference), "write denyoom wakes", STORE).doc("6.2.0", "Stores the result of ZDIFF."),
    Row::new("zintercard", -3, zintercard, "readonly", SOURCES).doc("7.0.0", "Counts the members that all the sorted sets have."),
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operation {
    Union,
    Intersection,
    Difference,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Output {
    Members,
    Stored,
    Count,
}

type Scored<'a> = (Member<'a>, f64);
type Aggregate = fn(f64, f64) -> f64;

/// Infinity times zero, and the sum of opposite infinities, count as zero.
fn zero_if_nan(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

const AGGREGATES: [(&str, Aggregate); 3] = [
    ("SUM", |total, score| zero_if_nan(total + score)),
    ("MIN", |least, score| if score < least { score } else { least }),
    ("MAX", |most, score| if score > most { score } else { most }),
];

struct Source<'a> {
    members: Option<Either<&'a SortedSet, &'a Set>>,
    weight: f64,
}

impl<'a> Source<'a> {
    fn new(entry: Option<&'a Entry>) -> Result<Self, CommandError> {
        let members = match entry.map(Entry::as_value) {
            None => None,
            Some(Some(Value::SortedSet(set))) => Some(Either::Left(set)),
            Some(Some(Value::Set(set))) => Some(Either::Right(set)),
            Some(_) => return Err(CommandError::WrongType),
        };
        Ok(Self { members, weight: 1.0 })
    }

    fn len(&self) -> usize {
        self.members.map_or(0, |members| members.either(SortedSet::len, Set::len))
    }

    fn weighted(&self) -> impl Iterator<Item = Scored<'a>> + use<'a> {
        let weight = self.weight;
        let scored = self.members.into_iter().flat_map(|members| {
            members.map_either(
                |set| set.iter().map(|(member, score)| (member.into(), score)),
                |set| set.iter().map(|member| (member, 1.0)),
            )
        });
        scored.map(move |(member, score)| (member, zero_if_nan(score * weight)))
    }

    fn score(&self, member: &[u8]) -> Option<f64> {
        self.members?.either(|set| set.score(member), |set| set.contains(member).then_some(1.0))
    }
}

struct Request<'a> {
    sources: Vec<Source<'a>>,
    aggregate: Aggregate,
    with_scores: bool,
    limit: usize,
}

impl<'a> Request<'a> {
    fn parse(
        ctx: &'a mut Ctx<'_>,
        args: Args<'_>,
        operation: Operation,
        output: Output,
    ) -> Result<Self, CommandError> {
        let count_at = if output == Output::Stored { 2 } else { 1 };
        let count = usize::try_from(args.integer(count_at)?).unwrap_or(0);
        if count == 0 {
            let name = ctx.command().name;
            return Err(CommandError::formatted(format_args!(
                "at least 1 input key is needed for '{name}' command"
            )));
        }
        let keys = args.from(count_at + 1).get(..count).ok_or(CommandError::Syntax)?;
        for key in keys {
            Source::new(ctx.lookup(key))?;
        }
        let sources = keys.iter().map(|key| Source::new(ctx.peek_entry(key))).collect::<Result<_, _>>()?;
        let mut request = Self { sources, aggregate: AGGREGATES[0].1, with_scores: false, limit: usize::MAX };
        let combines_scores = operation != Operation::Difference && output != Output::Count;
        let mut at = count_at + 1 + count;
        while at < args.len() {
            if combines_scores && args.is(at, "WEIGHTS") && at + count < args.len() {
                for (source, word) in request.sources.iter_mut().zip(args.from(at + 1)) {
                    source.weight =
                        parse_f64(word).ok_or(CommandError::Message("weight value is not a float"))?;
                }
                at += 1 + count;
            } else if combines_scores && args.is(at, "AGGREGATE") {
                let named = AGGREGATES.iter().find(|(name, _)| args.is(at + 1, name));
                (request.aggregate, at) = (named.ok_or(CommandError::Syntax)?.1, at + 2);
            } else if output == Output::Members && args.is(at, "WITHSCORES") {
                (request.with_scores, at) = (true, at + 1);
            } else if output == Output::Count && args.is(at, "LIMIT") {
                (request.limit, at) = (limit_or_all(args, at + 1, "LIMIT can't be negative")?, at + 2);
            } else {
                return Err(CommandError::Syntax);
            }
        }
        // The smallest goes first. This also fixes the order of additions, and so their rounding, as Redis's.
        if operation != Operation::Difference {
            request.sources.sort_by_key(Source::len);
        }
        Ok(request)
    }

    fn intersection(&self) -> impl Iterator<Item = Scored<'a>> {
        self.sources[0].weighted().filter_map(|(member, first)| {
            let combine = |total, source: &Source<'_>| {
                source.score(&member).map(|score| (self.aggregate)(total, score * source.weight))
            };
            Some((member, self.sources[1..].iter().try_fold(first, combine)?))
        })
    }

    fn union(&self) -> Vec<Scored<'a>> {
        let largest = self.sources.last().map_or(0, Source::len);
        let mut totals = HashMap::with_capacity_and_hasher(largest, ahash::RandomState::new());
        for (member, score) in self.sources.iter().flat_map(Source::weighted) {
            totals
                .entry(member)
                .and_modify(|total| *total = (self.aggregate)(*total, score))
                .or_insert(score);
        }
        totals.into_iter().collect()
    }

    fn difference(&self) -> Vec<Scored<'a>> {
        let mut kept = HashMap::with_hasher(ahash::RandomState::new());
        kept.extend(self.sources[0].weighted());
        for source in &self.sources[1..] {
            if source.len() < kept.len() {
                source.weighted().for_each(|(member, _)| _ = kept.remove(&member));
            } else {
                kept.retain(|member, _| source.score(member).is_none());
            }
        }
        kept.into_iter().collect()
    }

    /// The result, in rank order.
    fn run(&self, operation: Operation) -> Vec<Scored<'a>> {
        let mut result = match operation {
            Operation::Union => self.union(),
            Operation::Intersection => self.intersection().collect(),
            Operation::Difference => self.difference(),
        };
        result.sort_unstable_by(|a, b| if a.1 == b.1 { a.0.cmp(&b.0) } else { a.1.total_cmp(&b.1) });
        result
    }
}

fn reply(ctx: &mut Ctx<'_>, args: Args<'_>, operation: Operation, out: &mut Reply) -> Outcome {
    let request = Request::parse(ctx, args, operation, Output::Members)?;
    let (result, layout) = (request.run(operation), Layout::new(request.with_scores, out));
    layout.begin(result.len(), out);
    result.iter().for_each(|(member, score)| layout.add::<SortedSet>((member, *score), out));
    Ok(())
}

fn store(ctx: &mut Ctx<'_>, args: Args<'_>, operation: Operation, out: &mut Reply) -> Outcome {
    let (limits, event, mut set) = (ctx.limits(), Event::zset(ctx.command().name), SortedSet::default());
    for (member, score) in Request::parse(ctx, args, operation, Output::Stored)?.run(operation) {
        set.insert(&member, score, &limits);
    }
    out.count(set.len());
    store_result(ctx, args[1], set, event, 1);
    Ok(())
}

fn zintercard(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let request = Request::parse(ctx, args, Operation::Intersection, Output::Count)?;
    out.count(request.intersection().take(request.limit).count());
    Ok(())
}
