//! Strings and counters.

use super::collection::clamped_range;
use super::expire::TimeUnit;
use super::prelude::*;
use crate::number::{Extended, parse_i64};
use crate::store::value::Str;

const PAIRS: &[Keys] = &[Keys::Range(1, -1, 2, Access::WRITE)];

#[rustfmt::skip]
pub const COMMANDS: &[Row] = &[
    Row::new("get", 2, get, "readonly fast", Keys::READ).doc("1.0.0", "Reads a string."),
    Row::new("getdel", 2, getdel, "write fast", Keys::READ_WRITE).doc("6.2.0", "Reads a string and deletes its key."),
    Row::new("getex", -2, getex, "write fast", Keys::READ_WRITE).doc("6.2.0", "Reads a string and changes its expiry."),
    Row::new("getset", 3, getset, "write denyoom fast", Keys::READ_WRITE).doc("1.0.0", "Stores a string and gives the old one."),
    Row::new("getrange", 4, getrange, "readonly", Keys::READ).doc("2.4.0", "Reads part of a string."),
    Row::new("substr", 4, getrange, "readonly", Keys::READ).doc("1.0.0", "The old name of GETRANGE."),
    Row::new("mget", -2, mget, "readonly fast", Keys::READ_ALL).doc("1.0.0", "Reads several strings at one instant."),
    Row::new("strlen", 2, strlen, "readonly fast", Keys::INSPECT).doc("2.2.0", "Gives the length of a string."),
    Row::new("set", -3, set, "write denyoom", Keys::WRITE).doc("1.0.0", "Stores a string, whatever the key held."),
    Row::new("setnx", 3, setnx, "write denyoom fast", Keys::WRITE).doc("1.0.0", "Stores a string if the key is new."),
    Row::new("setex", 4, with!(setex, TimeUnit::Seconds), "write denyoom", Keys::WRITE).doc("2.0.0", "Stores a string for some seconds."),
    Row::new("psetex", 4, with!(setex, TimeUnit::Millis), "write denyoom", Keys::WRITE).doc("2.6.0", "Stores a string for some milliseconds."),
    Row::new("mset", -3, mset, "write denyoom", PAIRS).doc("1.0.1", "Stores several strings at one instant."),
    Row::new("msetnx", -3, msetnx, "write denyoom", PAIRS).doc("1.0.1", "Stores several strings if all the keys are new."),
    Row::new("append", 3, append, "write denyoom fast", Keys::WRITE).doc("2.0.0", "Adds to the end of a string."),
    Row::new("setrange", 4, setrange, "write denyoom", Keys::WRITE).doc("2.2.0", "Overwrites part of a string."),
    Row::new("incr", 2, with!(add, 1), "write denyoom fast", Keys::READ_WRITE).doc("1.0.0", "Adds one to an integer."),
    Row::new("decr", 2, with!(add, -1), "write denyoom fast", Keys::READ_WRITE).doc("1.0.0", "Takes one from an integer."),
    Row::new("incrby", 3, incrby, "write denyoom fast", Keys::READ_WRITE).doc("1.0.0", "Adds to an integer."),
    Row::new("decrby", 3, decrby, "write denyoom fast", Keys::READ_WRITE).doc("1.0.0", "Takes from an integer."),
    Row::new("incrbyfloat", 3, incrbyfloat, "write denyoom fast", Keys::READ_WRITE).doc("2.6.0", "Adds to a decimal number."),
];

/// Replies with a stored string, or null.
#[inline]
fn reply_string(out: &mut Reply, string: Option<Str<'_>>) {
    match string {
        Some(Str::Flat(bytes)) => out.bulk(bytes),
        Some(Str::Text(text)) => out.bulk_chunks(text.len(), text.shared_chunks()),
        None => out.null(),
    }
}

fn get(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    reply_string(out, ctx.read_string(args[1])?);
    Ok(())
}

fn getdel(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    get(ctx, args, out)?;
    if ctx.delete(args[1]) {
        ctx.changed(args[1], Event::DEL, 1);
        ctx.log_as(&[b"DEL", args[1]]);
    }
    Ok(())
}

fn getset(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    get(ctx, args, out)?;
    store(ctx, args[1], args[2], Ttl::Clear);
    Ok(())
}

fn getrange(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (start, end) = (args.integer(2)?, args.integer(3)?);
    let string = ctx.read_string(args[1])?.unwrap_or(Str::Flat(b""));
    let is_backwards = end < start && start < 0;
    out.bulk(string.slice(if is_backwards { 0..0 } else { clamped_range(start, end, string.len()) }));
    Ok(())
}

fn mget(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.array(args.len() - 1);
    ctx.each_key(args.from(1), |ctx, key| reply_string(out, ctx.read_string(key).unwrap_or(None)));
    Ok(())
}

fn strlen(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.count(ctx.read_string(args[1])?.map_or(0, Str::len));
    Ok(())
}

/// The options of `SET` and `GETEX`.
#[derive(Default)]
struct Options {
    must_exist: Option<bool>,
    get: bool,
    /// `KEEPTTL` for `SET`, `PERSIST` for `GETEX`.
    ttl_keyword: bool,
    /// The unit, and the index of the time.
    expiry: Option<(TimeUnit, usize)>,
}

impl Options {
    fn parse(args: Args<'_>, is_set: bool) -> Result<Self, CommandError> {
        let (mut options, mut at) = (Self::default(), if is_set { 3 } else { 2 });
        while at < args.len() {
            let unit =
                TimeUnit::KEYWORDS.iter().find(|(keyword, _)| args.is(at, keyword)).map(|(_, unit)| *unit);
            if is_set && args.is(at, "NX") && options.must_exist != Some(true) {
                options.must_exist = Some(false);
            } else if is_set && args.is(at, "XX") && options.must_exist != Some(false) {
                options.must_exist = Some(true);
            } else if is_set && args.is(at, "GET") {
                options.get = true;
            } else if args.is(at, if is_set { "KEEPTTL" } else { "PERSIST" }) && options.expiry.is_none() {
                options.ttl_keyword = true;
            } else if let Some(unit) = unit
                && at + 1 < args.len()
                && !options.ttl_keyword
                && options.expiry.is_none_or(|(earlier, _)| earlier == unit)
            {
                at += 1;
                options.expiry = Some((unit, at));
            } else {
                return Err(CommandError::Syntax);
            }
            at += 1;
        }
        Ok(options)
    }
}

fn positive_deadline(ctx: &Ctx<'_>, args: Args<'_>, unit: TimeUnit, at: usize) -> Result<i64, CommandError> {
    let time = args.integer(at)?;
    unit.deadline(time, ctx.now())
        .filter(|_| time > 0)
        .ok_or_else(|| CommandError::bad_expiry(ctx.command().name))
}

#[inline]
fn store(ctx: &mut Ctx<'_>, key: &[u8], value: &[u8], ttl: Ttl) {
    ctx.set_string(key, value, ttl);
    ctx.changed(key, Event::string("set"), 1);
    match ttl {
        Ttl::Clear => ctx.log_as(&[b"SET", key, value]),
        Ttl::Keep => ctx.log_as(&[b"SET", key, value, b"KEEPTTL"]),
        Ttl::At(deadline) => {
            ctx.notify(key, Event::generic("expire"));
            ctx.log_as(&[b"SET", key, value, b"PXAT", itoa::Buffer::new().format(deadline).as_bytes()]);
        }
    }
}

fn set(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (key, options) = (args[1], Options::parse(args, true)?);
    let ttl = match options.expiry {
        Some((unit, at)) => Ttl::At(positive_deadline(ctx, args, unit, at)?),
        None if options.ttl_keyword => Ttl::Keep,
        None => Ttl::Clear,
    };
    if options.get {
        get(ctx, args, out)?;
    }
    let applies =
        options.must_exist.is_none_or(|must_exist| must_exist == ctx.lookup_for_write(key).is_some());
    if applies {
        store(ctx, key, args[2], ttl);
    }
    match (options.get, applies) {
        (true, _) => {}
        (false, true) => out.ok(),
        (false, false) => out.null(),
    }
    Ok(())
}

fn getex(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (key, options) = (args[1], Options::parse(args, false)?);
    let string = ctx.read_string(key)?;
    reply_string(out, string);
    if string.is_none() {
        return Ok(());
    }
    if let Some((unit, at)) = options.expiry {
        super::expire::apply_deadline(ctx, key, positive_deadline(ctx, args, unit, at)?);
    } else if options.ttl_keyword {
        super::expire::remove_deadline(ctx, key);
    }
    Ok(())
}

fn setnx(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let is_new = ctx.lookup_for_write(args[1]).is_none();
    if is_new {
        store(ctx, args[1], args[2], Ttl::Clear);
    }
    out.flag(is_new);
    Ok(())
}

fn setex(ctx: &mut Ctx<'_>, args: Args<'_>, unit: TimeUnit, out: &mut Reply) -> Outcome {
    store(ctx, args[1], args[3], Ttl::At(positive_deadline(ctx, args, unit, 2)?));
    out.ok();
    Ok(())
}

/// Returns whether it stored the pairs.
fn store_pairs(ctx: &mut Ctx<'_>, args: Args<'_>, only_if_new: bool) -> Result<bool, CommandError> {
    let (pairs, []) = args.from(1).as_chunks::<2>() else {
        return Err(CommandError::arity(ctx.command().name));
    };
    if only_if_new && pairs.iter().any(|[key, _]| ctx.lookup_for_write(key).is_some()) {
        return Ok(false);
    }
    for [key, value] in pairs {
        ctx.set_string(key, value, Ttl::Clear);
        ctx.changed(key, Event::string("set"), 1);
    }
    Ok(true)
}

fn mset(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    store_pairs(ctx, args, false).map(|_| out.ok())
}

fn msetnx(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    store_pairs(ctx, args, true).map(|stored| out.flag(stored))
}

fn splice(ctx: &mut Ctx<'_>, key: &[u8], offset: usize, bytes: &[u8], out: &mut Reply) -> Outcome {
    if offset.saturating_add(bytes.len()) > ctx.string_bytes_max() {
        return Err(CommandError::StringTooLong);
    }
    out.count(ctx.write_string(key, offset, bytes));
    ctx.changed(key, Event::string(ctx.command().name), 1);
    Ok(())
}

fn append(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let len = ctx.string_for_write(args[1])?.map_or(0, Str::len);
    splice(ctx, args[1], len, args[2], out)
}

fn setrange(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let offset =
        usize::try_from(args.integer(2)?).map_err(|_| CommandError::Message("offset is out of range"))?;
    let len = ctx.string_for_write(args[1])?.map_or(0, Str::len);
    if args[3].is_empty() {
        out.count(len);
        return Ok(());
    }
    splice(ctx, args[1], offset, args[3], out)
}

fn add(ctx: &mut Ctx<'_>, args: Args<'_>, step: i64, out: &mut Reply) -> Outcome {
    let key = args[1];
    let current = match ctx.string_for_write(key)? {
        None => Some(0),
        Some(Str::Flat(text)) => parse_i64(text),
        Some(Str::Text(_)) => None,
    };
    let sum = current.ok_or(CommandError::NotInteger)?.checked_add(step).ok_or(CommandError::Overflow)?;
    ctx.rewrite_string(key, itoa::Buffer::new().format(sum).as_bytes());
    ctx.changed(key, Event::string("incrby"), 1);
    out.integer(sum);
    Ok(())
}

fn incrby(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    add(ctx, args, args.integer(2)?, out)
}

fn decrby(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let step = args.integer(2)?.checked_neg().ok_or(CommandError::Message("decrement would overflow"))?;
    add(ctx, args, step, out)
}

fn incrbyfloat(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let key = args[1];
    let current = match ctx.string_for_write(key)? {
        None => Some(Extended::ZERO),
        Some(Str::Flat(text)) => Extended::parse(text),
        Some(Str::Text(_)) => None,
    };
    let (current, step) = current.zip(Extended::parse(args[2])).ok_or(CommandError::NotFloat)?;
    let sum =
        current.sum_text(step).ok_or(CommandError::Message("increment would produce NaN or Infinity"))?;
    ctx.rewrite_string(key, sum.as_bytes());
    ctx.changed(key, Event::string("incrbyfloat"), 1);
    ctx.log_as(&[b"SET", key, sum.as_bytes(), b"KEEPTTL"]);
    out.bulk(sum);
    Ok(())
}
