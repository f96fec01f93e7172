//! Commands on keys of any type.

use super::collection::reply_each;
use super::database::database_index;
use super::prelude::*;
use crate::glob;
use crate::store::Entry;
use crate::store::value::ValueRef;

const ALL_WRITTEN: &[Keys] = &[Keys::Range(1, -1, 1, Access::WRITE)];
pub const ALL_INSPECTED: &[Keys] = &[Keys::Range(1, -1, 1, Access::empty())];
pub const MOVED: &[Keys] = &[Keys::At(1, Access::READ_WRITE), Keys::At(2, Access::WRITE)];
const COPIED: &[Keys] = &[Keys::At(1, Access::READ), Keys::At(2, Access::WRITE)];
const SAME_OBJECT: CommandError = CommandError::Message("source and destination objects are the same");

#[rustfmt::skip]
pub const COMMANDS: &[Row] = &[
    Row::new("del", -2, del, "write", ALL_WRITTEN).doc("1.0.0", "Deletes keys."),
    Row::new("unlink", -2, del, "write fast", ALL_WRITTEN).doc("4.0.0", "Deletes keys, as DEL does."),
    Row::new("exists", -2, exists, "readonly fast", ALL_INSPECTED).doc("1.0.0", "Counts the keys that exist."),
    Row::new("touch", -2, touch, "readonly fast", ALL_INSPECTED).doc("3.2.1", "Marks keys as used."),
    Row::new("type", 2, type_name, "readonly fast", Keys::INSPECT).doc("1.0.0", "Gives the type of a key's value."),
    Row::new("keys", 2, keys, "readonly dangerous all_shards", Keys::NONE).doc("1.0.0", "Lists the keys that match a pattern."),
    Row::new("randomkey", 1, randomkey, "readonly all_shards", Keys::NONE).doc("1.0.0", "Picks a key at random."),
    Row::new("rename", 3, rename, "write wakes", MOVED).doc("1.0.0", "Renames a key, over any other."),
    Row::new("renamenx", 3, renamenx, "write fast wakes", MOVED).doc("1.0.0", "Renames a key if the name is free."),
    Row::new("move", 3, move_key, "write fast wakes", Keys::READ_WRITE).doc("1.0.0", "Moves a key to another database."),
    Row::new("copy", -3, copy, "write denyoom wakes", COPIED).doc("6.2.0", "Copies a value to another key."),
];

fn del(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let mut deleted = 0;
    for key in args.from(1) {
        if ctx.delete(key) {
            ctx.changed(key, Event::DEL, 1);
            deleted += 1;
        }
    }
    out.count(deleted);
    Ok(())
}

fn exists(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.count(args.from(1).iter().filter(|key| ctx.lookup_metadata(key).is_some()).count());
    Ok(())
}

fn touch(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let no_touch = std::mem::take(&mut ctx.client.no_touch);
    out.count(args.from(1).iter().filter(|key| ctx.lookup(key).is_some()).count());
    ctx.client.no_touch = no_touch;
    Ok(())
}

fn type_name(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.status(ctx.lookup_metadata(args[1]).map_or("none", Entry::type_name));
    Ok(())
}

fn keys(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let all = ctx.shards().flat_map(|shard| shard.keys.table(ctx.client.db).iter());
    let found = all.filter(|entry| glob::matches(args[1], entry.key(), false) && !ctx.has_expired(entry));
    reply_each(out, found, |out, entry| out.bulk(entry.key()));
    Ok(())
}

fn randomkey(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    let mut random = ctx.random();
    let tables: Vec<_> = ctx.shards().map(|shard| shard.keys.table(ctx.client.db)).collect();
    let mut rank = random.usize(..tables.iter().map(|table| table.len()).sum::<usize>().max(1));
    let first =
        tables.iter().take_while(|table| rank.checked_sub(table.len()).map(|rest| rank = rest).is_some());
    let (before, after) = tables.split_at(first.count());
    let entry = after
        .iter()
        .chain(before)
        .find_map(|table| table.random(&mut random, |entry| !ctx.has_expired(entry)));
    out.bulk_or_null(entry.map(Entry::key));
    Ok(())
}

/// Returns whether it renamed the key.
fn rename_key(ctx: &mut Ctx<'_>, from: &[u8], to: &[u8], replace: bool) -> Result<bool, CommandError> {
    ctx.lookup_for_write(from).ok_or(CommandError::NoSuchKey)?;
    if from == to || (ctx.lookup_for_write(to).is_some() && !replace) {
        return Ok(false);
    }
    let entry = ctx.take(from).ok_or(CommandError::NoSuchKey)?.renamed(to);
    let access = entry.access();
    ctx.delete(to);
    ctx.set_entry(entry, Some(access));
    ctx.changed(from, Event::generic("rename_from"), 1);
    ctx.changed(to, Event::generic("rename_to"), 0);
    Ok(true)
}

fn rename(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    rename_key(ctx, args[1], args[2], true).map(|_| out.ok())
}

fn renamenx(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    rename_key(ctx, args[1], args[2], false).map(|renamed| out.flag(renamed))
}

fn move_key(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (key, db) = (args[1], database_index(ctx, args, 2)?);
    if db == ctx.client.db {
        return Err(SAME_OBJECT);
    }
    let can_move = ctx.lookup_for_write(key).is_some() && !ctx.in_db(db, |ctx| ctx.exists(key));
    if can_move && let Some(entry) = ctx.take(key) {
        let access = entry.access();
        ctx.in_db(db, |ctx| ctx.set_entry(entry, Some(access)));
        ctx.changed(key, Event::generic("move_from"), 1);
        ctx.in_db(db, |ctx| ctx.changed(key, Event::generic("move_to"), 0));
    }
    out.flag(can_move);
    Ok(())
}

fn copy(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (from, to) = (args[1], args[2]);
    let (mut db, mut replace, mut at) = (ctx.client.db, false, 3);
    while at < args.len() {
        if args.is(at, "REPLACE") {
            replace = true;
        } else if args.is(at, "DB") {
            at += 1;
            db = database_index(ctx, args, at)?;
        } else {
            return Err(CommandError::Syntax);
        }
        at += 1;
    }
    if (db, to) == (ctx.client.db, from) {
        return Err(SAME_OBJECT);
    }
    let copy = ctx.lookup(from).map(|entry| match entry.content() {
        ValueRef::Str(bytes) => Entry::string(to, bytes, entry.deadline()),
        ValueRef::Value(value) => Entry::value(to, value.clone(), entry.deadline()),
    });
    ctx.in_db(db, |ctx| {
        let copy = copy.filter(|_| replace || !ctx.exists(to));
        out.flag(copy.is_some());
        if let Some(copy) = copy {
            ctx.delete(to);
            ctx.set_entry(copy, None);
            ctx.changed(to, Event::generic("copy_to"), 1);
        }
    });
    Ok(())
}
