//! `DUMP` and `RESTORE`: one value in the RDB format.

use super::prelude::*;
use crate::persist::rdb::{self, PayloadError};
use crate::store::Entry;
use crate::store::value::{Text, Value};

#[rustfmt::skip]
pub const COMMANDS: &[Row] = &[
    Row::new("dump", 2, dump, "readonly", Keys::READ).doc("2.6.0", "Serializes a value for RESTORE."),
    Row::new("restore", -4, restore, "write denyoom wakes dangerous", Keys::WRITE).doc("2.6.0", "Makes a key from the output of DUMP."),
    Row::new("restore-asking", -4, restore, "write denyoom wakes dangerous", Keys::WRITE).doc("3.0.0", "RESTORE, as MIGRATE sends it in cluster mode."),
];

fn dump(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let compress = ctx.config().rdbcompression;
    out.bulk_or_null(ctx.lookup(args[1]).map(|entry| rdb::dump(entry.content(), compress)));
    Ok(())
}

#[derive(Default)]
struct Options {
    replace: bool,
    is_absolute: bool,
    idle_seconds: Option<u64>,
    frequency: Option<u8>,
}

impl Options {
    fn parse(args: Args<'_>) -> Result<Self, CommandError> {
        let (mut options, mut at) = (Self::default(), 4);
        while at < args.len() {
            if args.is(at, "REPLACE") {
                options.replace = true;
            } else if args.is(at, "ABSTTL") {
                options.is_absolute = true;
            } else if args.is(at, "IDLETIME") && options.frequency.is_none() {
                at += 1;
                let complaint = CommandError::Message("Invalid IDLETIME value, must be >= 0");
                options.idle_seconds = Some(args.integer(at)?.try_into().map_err(|_| complaint)?);
            } else if args.is(at, "FREQ") && options.idle_seconds.is_none() {
                at += 1;
                let complaint = CommandError::Message("Invalid FREQ value, must be >= 0 and <= 255");
                options.frequency = Some(args.integer(at)?.try_into().map_err(|_| complaint)?);
            } else {
                return Err(CommandError::Syntax);
            }
            at += 1;
        }
        Ok(options)
    }
}

fn restore(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (key, options) = (args[1], Options::parse(args)?);
    if !options.replace && ctx.lookup_for_write(key).is_some() {
        return Err(CommandError::line("BUSYKEY Target key name already exists."));
    }
    let deadline = match args.integer(2)? {
        ..0 => return Err(CommandError::Message("Invalid TTL value, must be >= 0")),
        0 => None,
        deadline if options.is_absolute => Some(deadline),
        ttl => Some(ttl.saturating_add(ctx.now())),
    };
    let value = rdb::restore(args[3], ctx.limits()).map_err(|error| match error {
        PayloadError::Footer => CommandError::Message("DUMP payload version or checksum are wrong"),
        PayloadError::Body(_) => CommandError::Message("Bad data format"),
    })?;
    out.ok();

    let replaced = ctx.delete(key);
    if deadline.is_some_and(|deadline| ctx.is_past(deadline)) {
        if replaced {
            ctx.changed(key, Event::DEL, 1);
            ctx.log_as(&[b"DEL", key]);
        }
        return Ok(());
    }
    let entry = match value {
        Value::Text(text) if text.len() <= Text::CHUNK_BYTES => {
            Entry::string(key, &text.slice(0..text.len()), deadline)
        }
        value => Entry::value(key, value, deadline),
    };
    ctx.set_entry(entry, Some(ctx.access_clock().restored(options.idle_seconds, options.frequency)));
    ctx.changed(key, Event::generic("restore"), 1);
    if let Some(deadline) = deadline.filter(|_| !options.is_absolute) {
        let deadline = deadline.to_string();
        ctx.log_as(&[&[args[0], key, deadline.as_bytes()], args.from(3), &[b"ABSTTL"]].concat());
    }
    Ok(())
}
