//! Deadlines on the fields of a hash.

use crate::command::collection::at_least;
use crate::command::expire::TimeUnit;
use crate::command::prelude::*;
use crate::store::value::Hash;

#[rustfmt::skip]
pub const COMMANDS: &[Row] = &[
    Row::new("hexpire", -6, with!(expire, TimeUnit::Seconds), "write denyoom fast", Keys::WRITE).doc("7.4.0", "Has fields expire after some seconds."),
    Row::new("hpexpire", -6, with!(expire, TimeUnit::Millis), "write denyoom fast", Keys::WRITE).doc("7.4.0", "Has fields expire after some milliseconds."),
    Row::new("hexpireat", -6, with!(expire, TimeUnit::UnixSeconds), "write denyoom fast", Keys::WRITE).doc("7.4.0", "Has fields expire at a Unix time in seconds."),
    Row::new("hpexpireat", -6, with!(expire, TimeUnit::UnixMillis), "write denyoom fast", Keys::WRITE).doc("7.4.0", "Has fields expire at a Unix time in milliseconds."),
    Row::new("httl", -5, with!(report, TimeUnit::Seconds), "readonly fast", Keys::READ).doc("7.4.0", "Gives the seconds that fields have left."),
    Row::new("hpttl", -5, with!(report, TimeUnit::Millis), "readonly fast", Keys::READ).doc("7.4.0", "Gives the milliseconds that fields have left."),
    Row::new("hexpiretime", -5, with!(report, TimeUnit::UnixSeconds), "readonly fast", Keys::READ).doc("7.4.0", "Gives the deadlines of fields in Unix seconds."),
    Row::new("hpexpiretime", -5, with!(report, TimeUnit::UnixMillis), "readonly fast", Keys::READ).doc("7.4.0", "Gives the deadlines of fields in Unix milliseconds."),
    Row::new("hpersist", -5, hpersist, "write fast", Keys::WRITE).doc("7.4.0", "Removes the deadlines of fields."),
];

/// The latest deadline that Redis 7.4 lets a client set, in Unix milliseconds.
const DEADLINE_MAX: i64 = Hash::DEADLINE_MAX >> 2;

// The answer for each field.
const NO_FIELD: i64 = -2;
const NO_DEADLINE: i64 = -1;
const CONDITION_UNMET: i64 = 0;
const CHANGED: i64 = 1;
const DELETED: i64 = 2;

/// Whether a field's current deadline allows a new one. No deadline counts as the latest.
type Condition = fn(Option<i64>, i64) -> bool;

const CONDITIONS: [(&str, Condition); 4] = [
    ("NX", |current, _| current.is_none()),
    ("XX", |current, _| current.is_some()),
    ("GT", |current, new| current.is_some_and(|current| new > current)),
    ("LT", |current, new| current.is_none_or(|current| new < current)),
];

const BAD_COUNT: &str = "Number of fields must be a positive integer";

/// `FIELDS numfields field…`, from `at` to the end.
fn parse_fields<'a>(
    args: Args<'a>,
    at: usize,
    bad_count: &'static str,
) -> Result<&'a [&'a [u8]], CommandError> {
    if !args.is(at, "FIELDS") {
        return Err(CommandError::Message(
            "Mandatory argument FIELDS is missing or not at the right position",
        ));
    }
    if at_least(args, at + 1, 1, bad_count)? != args.from(at + 2).len() {
        return Err(CommandError::Message("The `numfields` parameter must match the number of arguments"));
    }
    Ok(args.from(at + 2))
}

pub(super) fn log_deadline(ctx: &mut Ctx<'_>, key: &[u8], deadline: i64, names: &[&[u8]]) {
    let (deadline, count) = (deadline.to_string(), names.len().to_string());
    ctx.log_as(&[&[b"HPEXPIREAT", key, deadline.as_bytes(), b"FIELDS", count.as_bytes()], names].concat());
}

fn expire(ctx: &mut Ctx<'_>, args: Args<'_>, unit: TimeUnit, out: &mut Reply) -> Outcome {
    let (key, (scale, origin)) = (args[1], unit.scale_and_origin(ctx.now()));
    ctx.write::<Hash>(key)?;
    let time = args.integer(2)?;
    if time < 0 {
        return Err(CommandError::Message("invalid expire time, must be >= 0"));
    }
    let deadline = time.saturating_mul(scale).saturating_add(origin);
    // A file can hold a later one, and so can the commands that rebuild its hash.
    if deadline > DEADLINE_MAX && !ctx.is_replaying() {
        return Err(CommandError::bad_expiry(ctx.command().name));
    }
    let condition = CONDITIONS.iter().find(|(keyword, _)| args.is(3, keyword)).map(|(_, allows)| allows);
    let fields_at = 3 + usize::from(condition.is_some());
    let names = parse_fields(args, fields_at, "Parameter `numFields` should be greater than 0")?;

    ctx.expire_fields(key, Some(names));
    let (is_past, mut empty, mut changed) = (ctx.is_past(deadline), Hash::default(), Vec::new());
    let hash = ctx.write::<Hash>(key)?.unwrap_or(&mut empty);
    out.array(names.len());
    for &name in names {
        out.integer(match hash.get(name) {
            None => NO_FIELD,
            Some(field) if condition.is_some_and(|allows| !allows(field.deadline, deadline)) => {
                CONDITION_UNMET
            }
            Some(_) if is_past => {
                hash.remove(name);
                changed.push(name);
                DELETED
            }
            Some(_) => {
                hash.set_deadline(name, Some(deadline));
                changed.push(name);
                CHANGED
            }
        });
    }
    if changed.is_empty() {
        return Ok(());
    }
    ctx.changed(key, Event::hash(if is_past { "hdel" } else { "hexpire" }), changed.len());
    if is_past {
        ctx.stats.expired_fields.add(changed.len() as u64);
        ctx.log_as(&[&[b"HDEL", key], &changed[..]].concat());
    } else {
        log_deadline(ctx, key, deadline, &changed);
    }
    Ok(())
}

fn report(ctx: &mut Ctx<'_>, args: Args<'_>, unit: TimeUnit, out: &mut Reply) -> Outcome {
    let (scale, origin) = unit.scale_and_origin(ctx.now());
    let (now, hash) = (ctx.now(), ctx.read::<Hash>(args[1])?);
    let names = parse_fields(args, 2, BAD_COUNT)?;
    out.array(names.len());
    for name in names {
        out.integer(hash.and_then(|hash| hash.get_live(name, now)).map_or(NO_FIELD, |field| {
            field.deadline.map_or(NO_DEADLINE, |deadline| (deadline - origin + scale - 1) / scale)
        }));
    }
    Ok(())
}

fn hpersist(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    ctx.expire_fields(args[1], Some(args.from(4)));
    let (mut empty, mut is_changed) = (Hash::default(), false);
    let hash = ctx.write::<Hash>(args[1])?.unwrap_or(&mut empty);
    let names = parse_fields(args, 2, BAD_COUNT)?;
    out.array(names.len());
    for name in names {
        out.integer(match hash.get(name).map(|field| field.deadline) {
            None => NO_FIELD,
            Some(None) => NO_DEADLINE,
            Some(Some(_)) => {
                is_changed |= hash.set_deadline(name, None);
                CHANGED
            }
        });
    }
    if is_changed {
        ctx.changed(args[1], Event::hash("hpersist"), 1);
    }
    Ok(())
}
