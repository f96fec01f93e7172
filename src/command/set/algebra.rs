//! Unions, intersections and differences of sets. A missing key is an empty set.

use super::reply_set;
use crate::command::collection::{at_least, limit_or_all, store_result};
use crate::command::prelude::*;
use crate::store::value::{Limits, Member, Set};

const STORE: &[Keys] = &[Keys::At(1, Access::WRITE), Keys::Range(2, -1, 1, Access::READ)];

#[rustfmt::skip]
pub const COMMANDS: &[Row] = &[
    Row::new("sinter", -2, sinter, "readonly", Keys::READ_ALL).doc("1.0.0", "Gives the members that all the sets have."),
    Row::new("sunion", -2, with!(reply, union), "readonly", Keys::READ_ALL).doc("1.0.0", "Gives the members that any of the sets has."),
    Row::new("sdiff", -2, with!(reply, difference), "readonly", Keys::READ_ALL).doc("1.0.0", "Gives the members that only the first set has."),
    Row::new("sinterstore", -3, with!(store, intersection), "write denyoom", STORE).doc("1.0.0", "Stores the result of SINTER."),
    Row::new("sunionstore", -3, with!(store, union), "write denyoom", STORE).doc("1.0.0", "Stores the result of SUNION."),
    Row::new("sdiffstore", -3, with!(store, difference), "write denyoom", STORE).doc("1.0.0", "Stores the result of SDIFF."),
    Row::new("sintercard", -3, sintercard, "readonly", &[Keys::Counted(1, Access::READ)]).doc("7.0.0", "Counts the members that all the sets have."),
];

type Sources<'a> = Vec<Option<&'a Set>>;
type Operation = fn(Sources<'_>, &Limits) -> Set;

fn sources<'a>(ctx: &'a mut Ctx<'_>, keys: &[&[u8]]) -> Result<Sources<'a>, CommandError> {
    for key in keys {
        ctx.read::<Set>(key)?;
    }
    keys.iter().map(|key| ctx.peek::<Set>(key)).collect()
}

/// Walks the smallest set, and asks the others from the smallest up, as they are likeliest to say no.
fn common_members(mut sets: Sources<'_>) -> impl Iterator<Item = Member<'_>> {
    sets.sort_by_key(|set| set.map(Set::len));
    let candidates = sets.remove(0).into_iter().flat_map(Set::iter);
    candidates.filter(move |member| sets.iter().flatten().all(|set| set.contains(member)))
}

fn collect<'a>(members: impl Iterator<Item = Member<'a>>, limits: &Limits) -> Set {
    let mut set = Set::default();
    members.for_each(|member| _ = set.insert(&member, limits));
    set
}

fn intersection(sets: Sources<'_>, limits: &Limits) -> Set {
    collect(common_members(sets), limits)
}

fn union(sets: Sources<'_>, limits: &Limits) -> Set {
    collect(sets.into_iter().flatten().flat_map(Set::iter), limits)
}

fn difference(mut sets: Sources<'_>, limits: &Limits) -> Set {
    let Some(first) = sets.remove(0) else { return Set::default() };
    // Each other set is either asked about every member or walked once, whichever is less work.
    let (asked, walked): (Vec<_>, Vec<_>) =
        sets.into_iter().flatten().partition(|set| set.len() >= first.len());
    let mut result =
        collect(first.iter().filter(|member| !asked.iter().any(|set| set.contains(member))), limits);
    walked.into_iter().flat_map(Set::iter).for_each(|member| _ = result.remove(&member));
    result
}

fn reply(ctx: &mut Ctx<'_>, args: Args<'_>, operation: Operation, out: &mut Reply) -> Outcome {
    let limits = ctx.limits();
    reply_set(&operation(sources(ctx, args.from(1))?, &limits), out);
    Ok(())
}

fn store(ctx: &mut Ctx<'_>, args: Args<'_>, operation: Operation, out: &mut Reply) -> Outcome {
    let (limits, event) = (ctx.limits(), Event::set(ctx.command().name));
    let result = operation(sources(ctx, args.from(2))?, &limits);
    out.count(result.len());
    store_result(ctx, args[1], result, event, 1);
    Ok(())
}

fn sinter(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let place = out.defer();
    let count = common_members(sources(ctx, args.from(1))?).inspect(|member| out.bulk(member)).count();
    out.fill(place, |out| out.set(count));
    Ok(())
}

fn sintercard(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let count = at_least(args, 1, 1, "numkeys should be greater than 0")?;
    let keys = args.from(2).get(..count);
    let keys = keys.ok_or(CommandError::Message("Number of keys can't be greater than number of args"))?;
    let mut limit = usize::MAX;
    for at in (2 + count..args.len()).step_by(2) {
        if !args.is(at, "LIMIT") {
            return Err(CommandError::Syntax);
        }
        limit = limit_or_all(args, at + 1, "LIMIT can't be negative")?;
    }
    out.count(common_members(sources(ctx, keys)?).take(limit).count());
    Ok(())
}
