//! `XINFO` and `XPENDING`.

use either::Either;

use super::{GroupName, count_or_all, id, reply_each, reply_entry};
use crate::command::prelude::*;
use crate::store::value::Stream;
use crate::store::value::stream::{Consumer, Group, Pending, StreamId};

/// How much of each list `XINFO STREAM … FULL` shows unless it is given a `COUNT`.
const FULL_COUNT_DEFAULT: usize = 10;

fn number_field(out: &mut Reply, name: &str, number: Option<i64>) {
    out.bulk(name);
    match number {
        Some(number) => out.integer(number),
        None => out.null(),
    }
}

fn progress_fields(out: &mut Reply, stream: &Stream, group: &Group) {
    out.field("last-delivered-id").bulk(&*group.last_delivered.text());
    number_field(out, "entries-read", group.entries_read.map(|count| count as i64));
    number_field(out, "lag", stream.lag(group));
}

/// The pending entries from `start` on, of the whole group or of one consumer.
fn pending_from<'a>(
    group: &'a Group,
    consumer: Option<&'a Consumer>,
    start: StreamId,
) -> impl Iterator<Item = &'a (StreamId, Pending)> {
    match consumer {
        None => Either::Left(group.pending().iter_from(&start)),
        Some(it) => {
            Either::Right(it.pending().iter_from(&start).filter_map(|(id, ())| group.pending().entry(id)))
        }
    }
}

fn pending_fields(out: &mut Reply, group: &Group, consumer: Option<&Consumer>, count: usize) {
    let len = consumer.map_or(group.pending().len(), |consumer| consumer.pending().len());
    out.field("pel-count").count(len);
    let shown = pending_from(group, consumer, StreamId::MIN).take(count);
    reply_each(out.field("pending"), shown, |out, (id, pending)| {
        out.array(if consumer.is_none() { 4 } else { 3 });
        out.bulk(&*id.text());
        if consumer.is_none() {
            out.bulk(&pending.owner);
        }
        out.integer(pending.delivery.time);
        out.integer(pending.delivery.count as i64);
    });
}

fn full_fields(out: &mut Reply, stream: &Stream, count: usize) {
    reply_each(out.field("entries"), stream.iter().take(count), reply_entry);
    reply_each(out.field("groups"), stream.groups.iter(), |out, (name, group)| {
        out.map(7);
        out.field("name").bulk(name);
        progress_fields(out, stream, group);
        pending_fields(out, group, None, count);
        reply_each(out.field("consumers"), group.consumers().iter(), |out, (name, consumer)| {
            out.map(5);
            out.field("name").bulk(name);
            out.field("seen-time").integer(consumer.seen_time);
            out.field("active-time").integer(consumer.active_time.unwrap_or(-1));
            pending_fields(out, group, Some(consumer), count);
        });
    });
}

fn existing<'c>(ctx: &'c mut Ctx<'_>, key: &[u8]) -> Result<&'c Stream, CommandError> {
    ctx.read(key)?.ok_or(CommandError::NoSuchKey)
}

pub fn stream(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let stream = existing(ctx, args[2])?;
    let full_count = match args.len() {
        3 => None,
        4 if args.is(3, "FULL") => Some(FULL_COUNT_DEFAULT),
        6 if args.is(3, "FULL") && args.is(4, "COUNT") => Some(
            args.integer(5).map(|count| if count < 0 { FULL_COUNT_DEFAULT } else { count_or_all(count) })?,
        ),
        _ => return Err(CommandError::bad_subcommand(args)),
    };
    out.map(if full_count.is_some() { 9 } else { 10 });
    out.field("length").count(stream.len() as usize);
    // There is no radix tree here: these are the packed nodes, and those with the root of their index.
    out.field("radix-tree-keys").count(stream.node_count());
    out.field("radix-tree-nodes").count(stream.node_count() + 1);
    out.field("last-generated-id").bulk(&*stream.last_id.text());
    out.field("max-deleted-entry-id").bulk(&*stream.max_deleted_id.text());
    out.field("entries-added").integer(stream.entries_added as i64);
    out.field("recorded-first-entry-id").bulk(&*stream.first_id().text());
    if let Some(count) = full_count {
        full_fields(out, stream, count);
        return Ok(());
    }
    out.field("groups").count(stream.groups.len());
    for (name, entry) in [("first-entry", stream.iter().next()), ("last-entry", stream.last_entry())] {
        out.bulk(name);
        match entry {
            Some(entry) => reply_entry(out, entry),
            None => out.null(),
        }
    }
    Ok(())
}

pub fn groups(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let stream = existing(ctx, args[2])?;
    reply_each(out, stream.groups.iter(), |out, (name, group)| {
        out.map(6);
        out.field("name").bulk(name);
        out.field("consumers").count(group.consumers().len());
        out.field("pending").count(group.pending().len());
        progress_fields(out, stream, group);
    });
    Ok(())
}

pub fn consumers(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (now, name) = (ctx.now(), GroupName { key: args[2], name: args[3] });
    let group = existing(ctx, name.key)?.groups.get(name.name).ok_or_else(|| name.not_in_stream())?;
    reply_each(out, group.consumers().iter(), |out, (name, consumer)| {
        out.map(4);
        out.field("name").bulk(name);
        out.field("pending").count(consumer.pending().len());
        out.field("idle").integer(now.saturating_sub(consumer.seen_time).max(0));
        out.field("inactive").integer(consumer.active_time.map_or(-1, |time| now.saturating_sub(time)));
    });
    Ok(())
}

fn reply_pending_summary(out: &mut Reply, group: &Group) {
    out.array(4);
    out.count(group.pending().len());
    for edge in [group.pending().first(), group.pending().last()] {
        out.bulk_or_null(edge.map(|(id, _)| id.text()).as_deref());
    }
    if group.pending().is_empty() {
        return out.null_array();
    }
    let owners = group.consumers().iter().filter(|(_, consumer)| !consumer.pending().is_empty());
    reply_each(out, owners, |out, (name, consumer)| {
        out.array(2);
        out.bulk(name);
        out.bulk_integer(consumer.pending().len());
    });
}

pub fn xpending(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (now, name) = (ctx.now(), GroupName { key: args[1], name: args[2] });
    let (min_idle, at) = match args.len() {
        3 => return name.find(ctx.read(name.key)?).map(|group| reply_pending_summary(out, group)),
        6..=9 if args.is(3, "IDLE") => (args.integer(4)?, 5),
        6..=9 => (0, 3),
        _ => return Err(CommandError::Syntax),
    };
    let count = args.integer(at + 2)?.max(0) as usize;
    let (start, end) = id::parse_range(args[at], args[at + 1])?.into_inner();
    let group = name.find(ctx.read(name.key)?)?;
    let consumer = args.get(at + 3).map(|name| group.consumers().get(*name));
    let count = if matches!(consumer, Some(None)) { 0 } else { count };

    let idle = |pending: &Pending| now.saturating_sub(pending.delivery.time).max(0);
    let within = pending_from(group, consumer.flatten(), start).take_while(|(id, _)| *id <= end);
    let shown = within.filter(|(_, pending)| idle(pending) >= min_idle).take(count);
    reply_each(out, shown, |out, (id, pending)| {
        out.array(4);
        out.bulk(&*id.text());
        out.bulk(&pending.owner);
        out.integer(idle(pending));
        out.integer(pending.delivery.count as i64);
    });
    Ok(())
}
