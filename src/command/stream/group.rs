//! `XGROUP` and `XACK`.

use super::{GroupName, bookkeeping_changed, id};
use crate::command::prelude::*;
use crate::store::value::Stream;
use crate::store::value::stream::{Group, StreamId};

const NO_KEY: CommandError = CommandError::Message(
    "The XGROUP subcommand requires the key to exist. \
     Note that for CREATE you may want to use the MKSTREAM option to create an empty stream automatically.",
);

/// The options of `XGROUP CREATE` and `XGROUP SETID`.
#[derive(Default)]
struct Options {
    makes_stream: bool,
    entries_read: Option<u64>,
}

impl Options {
    fn parse(args: Args<'_>, is_create: bool) -> Result<Self, CommandError> {
        let (mut options, mut at) = (Self::default(), 5);
        while at < args.len() {
            if is_create && args.is(at, "MKSTREAM") {
                options.makes_stream = true;
            } else if args.is(at, "ENTRIESREAD") && at + 1 < args.len() {
                at += 1;
                options.entries_read = match args.integer(at)? {
                    ..-1 => {
                        return Err(CommandError::Message("value for ENTRIESREAD must be positive or -1"));
                    }
                    count => count.try_into().ok(),
                };
            } else {
                return Err(CommandError::bad_subcommand(args));
            }
            at += 1;
        }
        Ok(options)
    }
}

/// The stream and the group that an `XGROUP` subcommand names; both must exist.
fn named_group<'c>(ctx: &'c mut Ctx<'_>, args: Args<'_>) -> Result<(StreamId, &'c mut Group), CommandError> {
    let stream = ctx.write::<Stream>(args[2])?.ok_or(NO_KEY)?;
    Ok((stream.last_id, GroupName { key: args[2], name: args[3] }.find_mut(stream)?))
}

pub fn create(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (key, name, options) = (args[2], args[3], Options::parse(args, true)?);
    let last_id = ctx.write::<Stream>(key)?.map(|stream| stream.last_id);
    if last_id.is_none() && !options.makes_stream {
        return Err(NO_KEY);
    }
    if args.len() > 8 {
        return Err(CommandError::bad_subcommand(args));
    }
    let start = if args[4] == b"$" { last_id.unwrap_or(StreamId::MIN) } else { id::parse(args[4])? };
    let groups = &mut ctx.write_or_create::<Stream>(key)?.groups;
    if groups.get(name).is_some() {
        return Err(CommandError::line("BUSYGROUP Consumer Group name already exists"));
    }
    groups.insert(name.into(), Group::new(start, options.entries_read));
    match last_id {
        Some(_) => bookkeeping_changed(ctx, key, "xgroup-create"),
        None => ctx.changed(key, Event::stream("xgroup-create"), 1),
    }
    out.ok();
    Ok(())
}

pub fn setid(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let options = Options::parse(args, false)?;
    let (last_id, group) = named_group(ctx, args)?;
    if args.len() > 7 {
        return Err(CommandError::bad_subcommand(args));
    }
    group.last_delivered = if args[4] == b"$" { last_id } else { id::parse_bound(args[4], 0)? };
    group.entries_read = options.entries_read;
    bookkeeping_changed(ctx, args[2], "xgroup-setid");
    out.ok();
    Ok(())
}

pub fn destroy(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let existed = ctx.write::<Stream>(args[2])?.ok_or(NO_KEY)?.remove_group(args[3]);
    if existed {
        bookkeeping_changed(ctx, args[2], "xgroup-destroy");
        ctx.wake_waiters(args[2]);
    }
    out.flag(existed);
    Ok(())
}

pub fn createconsumer(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let now = ctx.now();
    let is_new = named_group(ctx, args)?.1.add_consumer(args[4], now, None);
    if is_new {
        bookkeeping_changed(ctx, args[2], "xgroup-createconsumer");
    }
    out.flag(is_new);
    Ok(())
}

pub fn delconsumer(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let pending = named_group(ctx, args)?.1.remove_consumer(args[4]);
    if pending.is_some() {
        bookkeeping_changed(ctx, args[2], "xgroup-delconsumer");
    }
    out.count(pending.unwrap_or(0));
    Ok(())
}

pub fn xack(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    // Unlike other writes, it counts a hit or a miss.
    ctx.lookup_metadata(args[1]);
    let acknowledged = match ctx.write::<Stream>(args[1])?.and_then(|stream| stream.group_mut(args[2])) {
        Some(group) => id::parse_all(args.from(3))?.into_iter().filter(|&id| group.acknowledge(id)).count(),
        None => 0,
    };
    if acknowledged > 0 {
        ctx.changed_quietly(acknowledged);
    }
    out.count(acknowledged);
    Ok(())
}
