//! Hashes.
//!
//! A lookup removes expired fields unless they are very many. So reads also hide them, and a write whose
//! effect depends on a field removes that field first. As in Redis, `HLEN`, `HSET` and `HDEL` count any that remain.

pub mod expiry;

use super::collection::{members, sample};
use super::prelude::*;
use crate::number::{Extended, parse_i64};
use crate::store::value::{Field, Hash};

#[rustfmt::skip]
pub const COMMANDS: &[Row] = &[
    Row::new("hset", -4, hset, "write denyoom fast", Keys::WRITE).doc("2.0.0", "Stores fields in a hash."),
    Row::new("hmset", -4, hmset, "write denyoom fast", Keys::WRITE).doc("2.0.0", "The old form of HSET."),
    Row::new("hsetnx", 4, hsetnx, "write denyoom fast", Keys::WRITE).doc("2.0.0", "Stores a field if it is new."),
    Row::new("hincrby", 4, hincrby, "write denyoom fast", Keys::READ_WRITE).doc("2.0.0", "Adds to an integer in a field."),
    Row::new("hincrbyfloat", 4, hincrbyfloat, "write denyoom fast", Keys::READ_WRITE).doc("2.6.0", "Adds to a decimal number in a field."),
    Row::new("hdel", -3, members::remove::<Hash>, "write fast", Keys::WRITE).doc("2.0.0", "Removes fields from a hash."),
    Row::new("hget", 3, hget, "readonly fast", Keys::READ).doc("2.0.0", "Reads one field."),
    Row::new("hmget", -3, hmget, "readonly fast", Keys::READ).doc("2.0.0", "Reads several fields."),
    Row::new("hexists", 3, hexists, "readonly fast", Keys::INSPECT).doc("2.0.0", "Tells whether a hash has a field."),
    Row::new("hstrlen", 3, hstrlen, "readonly fast", Keys::INSPECT).doc("3.2.0", "Gives the length of a field's value."),
    Row::new("hlen", 2, members::count::<Hash>, "readonly fast", Keys::INSPECT).doc("2.0.0", "Counts the fields of a hash."),
    Row::new("hgetall", 2, read_all::<true, true>, "readonly", Keys::READ).doc("2.0.0", "Reads every field with its value."),
    Row::new("hkeys", 2, read_all::<true, false>, "readonly", Keys::READ).doc("2.0.0", "Reads the name of every field."),
    Row::new("hvals", 2, read_all::<false, true>, "readonly", Keys::READ).doc("2.0.0", "Reads the value of every field."),
    Row::new("hrandfield", -2, hrandfield, "readonly", Keys::READ).doc("6.2.0", "Picks fields at random."),
    Row::new("hscan", -3, members::scan::<Hash>, "readonly", Keys::READ).doc("2.8.0", "Walks over the fields, a few at a time."),
];

/// Returns how many of the fields were new.
#[inline]
fn store_pairs(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result<usize, CommandError> {
    let (pairs, []) = args.from(2).as_chunks::<2>() else {
        return Err(CommandError::arity(ctx.command().name));
    };
    let limits = ctx.limits();
    let hash = ctx.write_or_create::<Hash>(args[1])?;
    let added = pairs.iter().filter(|[name, value]| hash.insert(name, value, &limits)).count();
    ctx.changed(args[1], Event::hash("hset"), pairs.len());
    Ok(added)
}

fn hset(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    store_pairs(ctx, args).map(|added| out.count(added))
}

fn hmset(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    store_pairs(ctx, args).map(|_| out.ok())
}

fn hsetnx(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    ctx.expire_fields(args[1], Some(&[args[2]]));
    if ctx.write::<Hash>(args[1])?.is_none_or(|hash| hash.get(args[2]).is_none()) {
        return hset(ctx, args, out);
    }
    out.count(0);
    Ok(())
}

fn hincrby(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (step, limits) = (args.integer(3)?, ctx.limits());
    ctx.expire_fields(args[1], Some(&[args[2]]));
    let hash = ctx.write_or_create::<Hash>(args[1])?;
    let current = hash.get(args[2]).map_or(Some(0), |field| parse_i64(field.value));
    let current = current.ok_or(CommandError::Message("hash value is not an integer"))?;
    let sum = current.checked_add(step).ok_or(CommandError::Overflow)?;
    hash.insert_keeping_deadline(args[2], itoa::Buffer::new().format(sum).as_bytes(), &limits);
    ctx.changed(args[1], Event::hash("hincrby"), 1);
    out.integer(sum);
    Ok(())
}

fn hincrbyfloat(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (key, name, limits) = (args[1], args[2], ctx.limits());
    let step = Extended::parse(args[3]).ok_or(CommandError::NotFloat)?;
    if !step.is_finite() {
        return Err(CommandError::Message("value is NaN or Infinity"));
    }
    ctx.expire_fields(key, Some(&[name]));
    let hash = ctx.write_or_create::<Hash>(key)?;
    let field = hash.get(name);
    let deadline = field.and_then(|field| field.deadline);
    let sum = field
        .map_or(Some(Extended::ZERO), |field| Extended::parse(field.value))
        .ok_or(CommandError::Message("hash value is not a float"))?
        .sum_text(step)
        .ok_or(CommandError::Message("increment would produce NaN or Infinity"))?;
    hash.insert_keeping_deadline(name, sum.as_bytes(), &limits);
    ctx.changed(key, Event::hash("hincrbyfloat"), 1);
    ctx.log_as(&[b"HSET", key, name, sum.as_bytes()]);
    // Replaying HSET clears the deadline that this command keeps.
    if let Some(deadline) = deadline {
        expiry::log_deadline(ctx, key, deadline, &[name]);
    }
    out.bulk(sum);
    Ok(())
}

#[inline]
fn read_field<'a>(ctx: &'a mut Ctx<'_>, args: Args<'_>) -> Result<Option<&'a [u8]>, CommandError> {
    let now = ctx.now();
    Ok(ctx.read::<Hash>(args[1])?.and_then(|hash| hash.get_live(args[2], now)).map(|field| field.value))
}

fn hget(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    read_field(ctx, args).map(|value| out.bulk_or_null(value))
}

fn hexists(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    read_field(ctx, args).map(|value| out.flag(value.is_some()))
}

fn hstrlen(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    read_field(ctx, args).map(|value| out.count(value.map_or(0, <[u8]>::len)))
}

fn hmget(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (now, hash) = (ctx.now(), ctx.read::<Hash>(args[1])?);
    out.array(args.len() - 2);
    for name in args.from(2) {
        out.bulk_or_null(hash.and_then(|hash| hash.get_live(name, now)).map(|field| field.value));
    }
    Ok(())
}

fn hrandfield(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    ctx.expire_fields(args[1], None);
    sample::random::<Hash>(ctx, args, out)
}

fn read_all<const NAMES: bool, const VALUES: bool>(
    ctx: &mut Ctx<'_>,
    args: Args<'_>,
    out: &mut Reply,
) -> Outcome {
    ctx.expire_fields(args[1], None);
    let empty = Hash::default();
    // A replica keeps expired fields until its primary removes them.
    let (now, hash) = (ctx.now(), ctx.read::<Hash>(args[1])?.unwrap_or(&empty));
    let live = hash.len() - hash.count_expired(now);
    if NAMES && VALUES {
        out.map(live);
    } else {
        out.array(live);
    }
    hash.iter().filter(|field| !field.is_expired(now)).for_each(|Field { name, value, .. }| {
        if NAMES {
            out.bulk(name);
        }
        if VALUES {
            out.bulk(value);
        }
    });
    Ok(())
}
