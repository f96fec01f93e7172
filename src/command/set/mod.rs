//! Sets. Unions, intersections and differences are in `algebra`.

pub mod algebra;

use super::collection::{members, optional_count, reply_changed, sample};
use super::keyspace::MOVED;
use super::prelude::*;
use crate::store::value::{Set, Typed};

#[rustfmt::skip]
pub const COMMANDS: &[Row] = &[
    Row::new("sadd", -3, sadd, "write denyoom fast", Keys::WRITE).doc("1.0.0", "Adds members to a set."),
    Row::new("srem", -3, members::remove::<Set>, "write fast", Keys::WRITE).doc("1.0.0", "Removes members from a set."),
    Row::new("smove", 4, smove, "write fast", MOVED).doc("1.0.0", "Moves a member from one set to another."),
    Row::new("spop", -2, spop, "write fast", Keys::READ_WRITE).doc("1.0.0", "Takes members from a set at random."),
    Row::new("scard", 2, members::count::<Set>, "readonly fast", Keys::INSPECT).doc("1.0.0", "Counts the members of a set."),
    Row::new("sismember", 3, sismember, "readonly fast", Keys::INSPECT).doc("1.0.0", "Tells whether a set has a member."),
    Row::new("smismember", -3, smismember, "readonly fast", Keys::READ).doc("6.2.0", "Tells which of several members a set has."),
    Row::new("smembers", 2, smembers, "readonly", Keys::READ).doc("1.0.0", "Reads every member of a set."),
    Row::new("srandmember", -2, sample::random::<Set>, "readonly", Keys::READ).doc("1.0.0", "Picks members at random."),
    Row::new("sscan", -3, members::scan::<Set>, "readonly", Keys::READ).doc("2.8.0", "Walks over the members, a few at a time."),
];

const POPPED: Event = Event::set("spop");
/// Members per logged `SREM`, which keeps a huge `SPOP` within what any reader of the log accepts.
const LOGGED_MEMBERS_MAX: usize = 1024;

fn reply_set(set: &Set, out: &mut Reply) {
    out.set(set.len());
    set.iter().for_each(|member| out.bulk(member));
}

fn sadd(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let limits = ctx.limits();
    let set = ctx.write_or_create::<Set>(args[1])?;
    let added = args.from(2).iter().filter(|member| set.insert(member, &limits)).count();
    reply_changed(ctx, args[1], Event::set("sadd"), added, out)
}

fn smove(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (source, destination, member, limits) = (args[1], args[2], args[3], ctx.limits());
    let can_receive =
        ctx.inspect(destination).is_none_or(|entry| entry.as_value().and_then(Set::of).is_some());
    match ctx.write::<Set>(source)? {
        None => out.flag(false),
        Some(_) if !can_receive => return Err(CommandError::WrongType),
        Some(set) if source == destination || !set.contains(member) => out.flag(set.contains(member)),
        Some(set) => {
            set.remove(member);
            ctx.changed(source, Event::set("srem"), 1);
            if ctx.write_or_create::<Set>(destination)?.insert(member, &limits) {
                ctx.changed(destination, Event::set("sadd"), 1);
            }
            out.flag(true);
        }
    }
    Ok(())
}

fn spop(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    if let Some(count) = optional_count(args)? {
        return pop_several(ctx, args[1], count, out);
    }
    let mut rng = ctx.random();
    if let Some(set) = ctx.write::<Set>(args[1])?
        && let Some(member) = set.random(&mut rng).map(|member| member.to_vec())
    {
        set.remove(&member);
        ctx.changed(args[1], POPPED, 1);
        ctx.log_as(&[b"SREM", args[1], &member]);
        out.bulk(member);
    } else {
        out.null();
    }
    Ok(())
}

fn pop_several(ctx: &mut Ctx<'_>, key: &[u8], count: usize, out: &mut Reply) -> Outcome {
    let mut rng = ctx.random();
    match ctx.write::<Set>(key)?.filter(|_| count > 0) {
        None => out.set(0),
        Some(set) if count >= set.len() => {
            reply_set(set, out);
            let popped = set.len();
            ctx.delete(key);
            ctx.changed(key, POPPED, popped);
            ctx.notify(key, Event::DEL);
            ctx.log_as(&[b"DEL", key]);
        }
        Some(set) => {
            let picks: Vec<_> =
                sample::distinct(set, count, &mut rng).iter().map(|pick| pick.to_vec()).collect();
            out.set(count);
            for member in &picks {
                set.remove(member);
                out.bulk(member);
            }
            ctx.changed(key, POPPED, count);
            for batch in picks.chunks(LOGGED_MEMBERS_MAX) {
                ctx.log_as(
                    &[b"SREM", key].into_iter().chain(batch.iter().map(Vec::as_slice)).collect::<Vec<_>>(),
                );
            }
        }
    }
    Ok(())
}

fn sismember(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let set = ctx.read::<Set>(args[1])?;
    args.from(2).iter().for_each(|member| out.flag(set.is_some_and(|set| set.contains(member))));
    Ok(())
}

fn smismember(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.array(args.len() - 2);
    sismember(ctx, args, out)
}

fn smembers(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    reply_set(ctx.read::<Set>(args[1])?.unwrap_or(&Set::default()), out);
    Ok(())
}
