//! `WAIT` and `WAITAOF`.

use std::sync::Arc;

use super::state::HasReplication;
use crate::client::{Acknowledgements, Wait, WaitFor, Waiter};
use crate::command::prelude::*;
use crate::config::Config;
use crate::order::{Engine, Stage};

#[rustfmt::skip]
pub const COMMANDS: &[Row] = &[
    Row::new("wait", 3, wait, "blocking", Keys::NONE).doc("3.0.0", "Waits until replicas have the connection's writes."),
    Row::new("waitaof", 4, waitaof, "blocking", Keys::NONE).doc("7.2.0", "Waits until the connection's writes are synced to disk."),
];

fn wait(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    if ctx.engine.status.is_replica() {
        return Err(CommandError::Message(
            "WAIT cannot be used with replica instances. Their own writes go no further.",
        ));
    }
    let replicas = args.integer(1)?.max(0) as usize;
    let feed_number = ctx.client.last_feed_number;
    wait_for(ctx, args, Acknowledgements { sequence: None, on_disk: false, replicas, feed_number }, out)
}

/// Locally it waits for every write so far, which includes the connection's own.
fn waitaof(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (on_disk, replicas) = (args.integer_in(1, 0..=1)? == 1, args.count(2)?);
    if ctx.engine.status.is_replica() {
        return Err(CommandError::Message(
            "WAITAOF cannot be used with replica instances. Their own writes go no further.",
        ));
    }
    let (sequence, feed_number) =
        (Some(ctx.engine.sequencer.watermarks.issued()), ctx.client.last_feed_number);
    wait_for(ctx, args, Acknowledgements { sequence, on_disk, replicas, feed_number }, out)
}

fn wait_for(ctx: &mut Ctx<'_>, args: Args<'_>, wanted: Acknowledgements, out: &mut Reply) -> Outcome {
    let timeout = args.integer(args.len() - 1);
    let timeout = timeout.map_err(|_| CommandError::Message("timeout is not an integer or out of range"))?;
    let deadline = ctx.deadline_in_millis(timeout)?;
    if is_settled(wanted, ctx.engine, ctx.config()) || !ctx.can_block() {
        return answer(wanted, ctx.engine, ctx.config(), out);
    }
    if wanted.replicas > 0 {
        ctx.engine.replication().ask_about(ctx.engine, wanted.feed_number);
    }
    ctx.block(args, Wait { keys: &[], kind: WaitFor::Acknowledgements(wanted), deadline }, out);
    Ok(())
}

fn is_synced(wanted: Acknowledgements, engine: &Engine, config: &Config) -> bool {
    config.appendonly
        && engine.status.log.is_on()
        && wanted.sequence <= Some(engine.sequencer.watermarks.reached(Stage::Synced))
}

fn count_replicas(wanted: Acknowledgements, engine: &Engine) -> usize {
    engine.replication().feed.lock().count_reached(wanted.feed_number, wanted.sequence.is_some())
}

/// Whether there is nothing left to wait for.
pub fn is_settled(wanted: Acknowledgements, engine: &Engine, config: &Config) -> bool {
    (wanted.on_disk && !config.appendonly)
        || ((wanted.replicas == 0 || count_replicas(wanted, engine) >= wanted.replicas)
            && (!wanted.on_disk || is_synced(wanted, engine, config)))
}

fn answer(wanted: Acknowledgements, engine: &Engine, config: &Config, out: &mut Reply) -> Outcome {
    if wanted.on_disk && !config.appendonly {
        return Err(CommandError::Message(
            "WAITAOF cannot be used when numlocal is set but appendonly is disabled.",
        ));
    }
    if wanted.sequence.is_some() {
        out.array(2);
        out.flag(is_synced(wanted, engine, config));
    }
    out.count(count_replicas(wanted, engine));
    Ok(())
}

/// Ends a wait of any kind with the reply that a timeout gives. Returns false if the wait had already ended.
pub fn time_out(ctx: &mut Ctx<'_>, waiter: &Arc<Waiter>) -> bool {
    let (engine, config) = (ctx.engine, ctx.runner.config.clone());
    let was_waiting = ctx.unblock(waiter, |out| match waiter.acknowledgements() {
        Some(wanted) => answer(wanted, engine, &config, out).unwrap_or_else(|error| out.error(error.text())),
        None => out.null_array(),
    });
    ctx.stats.commands[waiter.command.id].calls.add(was_waiting.into());
    was_waiting
}
