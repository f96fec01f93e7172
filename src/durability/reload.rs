//! `DEBUG RELOAD` and `DEBUG LOADAOF`. They hold every latch and block on the disk, as they do in Redis.

use super::cut::{finish_snapshot, save_now, serve_until};
use super::replay::Replay;
use super::state::{HasDurability, schedule};
use crate::command::prelude::*;
use crate::order::Stage;
use crate::persist::aof::Layout;
use crate::persist::snapshot::Reservation;
use crate::persist::{LoadError, Origin, Reading};
use crate::status::LogEvent;

pub fn reload(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let unknown = CommandError::Message("DEBUG RELOAD only supports the MERGE, NOFLUSH and NOSAVE options.");
    let [merges, keeps_data, skips_save] =
        args.switches(2, ["MERGE", "NOFLUSH", "NOSAVE"]).or(Err(unknown))?;
    let path = ctx.config().dir.join(&ctx.config().dbfilename);
    finish_snapshot(ctx);
    // The dump leaves expired keys out, and the log must hear that they are gone.
    for shard in 0..ctx.engine.shard_count() {
        while ctx.is_logging() && ctx.expire_some(shard, i64::MAX) {}
    }
    if !skips_save {
        let engine = ctx.engine;
        Reservation::take(&*engine.files, &path)
            .and_then(|_reservation| save_now(ctx, &path))
            .map_err(|error| CommandError::formatted(format_args!("cannot save: {error}")))?;
        let mut state = ctx.engine.durability().state();
        state.note_save(&engine.clock);
        state.saves.started += 1;
    }
    load(ctx, &Origin::Dump(path), keeps_data, merges).map_err(|error| refusal("the RDB dump", &error))?;
    if skips_save && ctx.sequence().is_some() {
        ctx.engine.status.log.note(LogEvent::Outdated);
        ctx.engine.clients.readmit();
        schedule(ctx.engine, |state| state.rewrite_is_scheduled = true);
    }
    out.ok();
    Ok(())
}

pub fn load_log(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    if ctx.is_nested() {
        return Err(CommandError::Message("DEBUG LOADAOF is not allowed inside a transaction"));
    }
    finish_snapshot(ctx);
    let (engine, layout) = (ctx.engine, Layout::new(ctx.config()));
    let earlier = ctx.sequence().map_or(0, |own| own - 1);
    let is_written = || engine.sequencer.watermarks.reached(Stage::Written) >= earlier;
    serve_until(ctx, |_| is_written() || engine.status.log.is_faulty());
    if ctx.config().appendonly && !(ctx.sequence().is_some() && is_written()) {
        return Err(CommandError::Message("The log does not hold every write yet"));
    }
    let loaded = Origin::read_manifest(&*engine.files, &layout).and_then(|manifest| {
        let manifest = manifest.ok_or_else(|| LoadError::Refused("there is no log".into()))?;
        load(ctx, &Origin::Log(layout, manifest), false, false)
    });
    loaded.map(|()| out.ok()).map_err(|error| refusal("the AOF files", &error))
}

fn refusal(what: &str, error: &LoadError) -> CommandError {
    tracing::warn!("{error}");
    CommandError::formatted(format_args!("Error trying to load {what}, check server logs."))
}

fn load(ctx: &mut Ctx<'_>, origin: &Origin, keeps_data: bool, merges: bool) -> Result<(), LoadError> {
    let engine = ctx.engine;
    let mut reading = Reading::open(&*engine.files, origin, ctx.limits())?;
    reading.verifies_checksums = ctx.config().rdbchecksum;
    let mut replay = Replay::new(origin);
    replay.overwrites = merges;
    let loaded = ctx.replaying(|ctx| {
        if !keeps_data {
            super::replay::clear(ctx);
        }
        while reading.step(|item| replay.apply(ctx, item))? {}
        Ok(reading.finish().verdict?)
    });
    match &loaded {
        Ok(()) => replay.conclude(engine),
        // Going on from a part of the data would spoil a log that is still whole.
        Err(error) if ctx.sequence().is_some() => engine.durability().end(Err(LoadError::to_string(error))),
        Err(_) => {}
    }
    loaded
}
