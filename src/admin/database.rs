//! Commands on whole databases.

use std::ops::Range;

use crate::command::database::{existing, small_integer};
use crate::command::prelude::*;
use crate::durability::schedule;

#[rustfmt::skip]
pub const COMMANDS: &[Row] = &[
    Row::new("dbsize", 1, dbsize, "readonly fast all_shards", Keys::NONE).doc("1.0.0", "Counts the keys in the database."),
    Row::new("flushdb", -1, flushdb, "write dangerous all_shards", Keys::NONE).doc("1.0.0", "Deletes every key in the database."),
    Row::new("flushall", -1, flushall, "write dangerous all_shards", Keys::NONE).doc("1.0.0", "Deletes every key in every database."),
    Row::new("swapdb", 3, swapdb, "write fast dangerous all_shards", Keys::NONE).doc("4.0.0", "Exchanges the contents of two databases."),
];

fn dbsize(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    out.count(ctx.shards().map(|shard| shard.keys.table(ctx.client.db).len()).sum());
    Ok(())
}

fn flush(ctx: &mut Ctx<'_>, args: Args<'_>, databases: Range<usize>) -> Outcome {
    let in_background = match args.len() {
        1 => ctx.config().lazyfree_lazy_user_flush,
        2 if args.is(1, "SYNC") => false,
        2 if args.is(1, "ASYNC") => true,
        _ => return Err(CommandError::Syntax),
    };
    let keys = databases.map(|db| ctx.flush(db)).sum();
    ctx.changed_quietly(keys);
    for shard in ctx.shards_mut().filter(|_| !in_background) {
        let freed_later = shard.keys.freed_later;
        while shard.keys.garbage() > 0 {
            shard.keys.free_some();
        }
        shard.keys.freed_later = freed_later;
    }
    Ok(())
}

fn flushdb(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    flush(ctx, args, ctx.client.db..ctx.client.db + 1).map(|()| out.ok())
}

fn flushall(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    flush(ctx, args, 0..ctx.config().databases)?;
    // As in Redis, flushed data must not come back from the last dump.
    if !ctx.config().save.is_empty() && !ctx.is_replaying() {
        schedule(ctx.engine, |state| state.save_is_scheduled = true);
    }
    out.ok();
    Ok(())
}

fn swapdb(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let first = small_integer(args, 1).map_err(|_| CommandError::Message("invalid first DB index"))?;
    let second = small_integer(args, 2).map_err(|_| CommandError::Message("invalid second DB index"))?;
    let (first, second) = (existing(ctx, first)?, existing(ctx, second)?);
    if first != second {
        ctx.swap_databases(first, second);
    }
    ctx.changed_quietly(1);
    out.ok();
    Ok(())
}
