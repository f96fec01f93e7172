//! `MONITOR` and `SLOWLOG`.

use crate::client::Traits;
use crate::command::prelude::*;

#[rustfmt::skip]
pub const COMMANDS: &[Row] = &[
    Row::new("monitor", 1, monitor, "admin noscript loading stale all_shards", Keys::NONE).doc("1.0.0", "Shows every command as it runs."),
    Row::container("slowlog").doc("2.2.12", "Keeps the commands that ran for long."),
    Row::new("slowlog|get", -2, get, "admin loading stale", Keys::NONE).doc("2.2.12", "Gives the latest slow commands."),
    Row::new("slowlog|len", 2, len, "admin loading stale", Keys::NONE).doc("2.2.12", "Counts the slow commands that are kept."),
    Row::new("slowlog|reset", 2, reset, "admin loading stale", Keys::NONE).doc("2.2.12", "Forgets the slow commands."),
    help::row("slowlog|help", "6.2.0"),
];

fn monitor(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    if ctx.is_nested() {
        return Err(CommandError::Message("MONITOR isn't allowed for DENY BLOCKING client"));
    }
    if !ctx.client.traits.intersects(Traits::MONITOR | Traits::REPLICA) {
        ctx.start_monitoring();
        out.ok();
    }
    Ok(())
}

fn get(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let count = match args.len() {
        2 => 10,
        3 => (args.integer_in(2, -1..=i64::MAX))
            .or(Err(CommandError::Message("count should be greater than or equal to -1")))?,
        _ => return Err(CommandError::bad_subcommand(args)),
    };
    let log = ctx.engine.diagnostics.slow_log.lock();
    let entries = log.entries.iter().take(usize::try_from(count).unwrap_or(usize::MAX));
    out.array(entries.len());
    for entry in entries {
        out.array(6);
        [entry.id as i64, entry.time, entry.micros as i64].into_iter().for_each(|number| out.integer(number));
        out.bulks(&entry.words);
        out.bulk(&entry.address);
        out.bulk(&entry.client_name);
    }
    Ok(())
}

fn len(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    out.count(ctx.engine.diagnostics.slow_log.lock().entries.len());
    Ok(())
}

fn reset(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    ctx.engine.diagnostics.slow_log.lock().entries.clear();
    out.ok();
    Ok(())
}
