//! Commands that ask the coordinator to save, to rewrite the log, or to shut down.

use super::cut::begin_save;
use super::job::Job;
use super::state::{HasDurability, Shutdown, request_shutdown, schedule};
use crate::client::Parked;
use crate::command::prelude::*;

const SAVE_IN_PROGRESS: CommandError = CommandError::Message("Background save already in progress");

#[rustfmt::skip]
pub const COMMANDS: &[Row] = &[
    Row::new("save", 1, save, "admin noscript no_multi all_shards", Keys::NONE).doc("1.0.0", "Writes a snapshot, and answers when it is on disk."),
    Row::new("bgsave", -1, bgsave, "admin noscript all_shards", Keys::NONE).doc("1.0.0", "Starts writing a snapshot."),
    Row::new("bgrewriteaof", 1, bgrewriteaof, "admin noscript", Keys::NONE).doc("1.0.0", "Starts replacing the log with a snapshot."),
    Row::new("lastsave", 1, lastsave, "loading stale fast dangerous", Keys::NONE).doc("1.0.0", "Gives the Unix time of the last snapshot."),
    Row::new("shutdown", -1, shutdown, "admin noscript loading stale no_multi allow_busy", Keys::NONE).doc("1.0.0", "Makes the data durable and exits."),
];

/// Only this client waits.
fn save(ctx: &mut Ctx<'_>, _: Args<'_>, _: &mut Reply) -> Outcome {
    if ctx.engine.durability().state().current.job() == Some(Job::BackgroundSave) {
        return Err(SAVE_IN_PROGRESS);
    }
    let waiter = ctx.client.handle.clone();
    if !begin_save(ctx, Job::Save, Some(waiter.clone())) {
        schedule(ctx.engine, |state| {
            state.save_is_scheduled = true;
            state.next_waiters.push(waiter);
        });
    }
    ctx.client.parked = Some(Parked::OnServer);
    Ok(())
}

fn bgsave(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let may_wait = args.len() == 2 && args.is(1, "SCHEDULE");
    if args.len() > 1 && !may_wait {
        return Err(CommandError::Syntax);
    }
    // A cut inside a transaction would hold half of it.
    if !ctx.is_nested() && begin_save(ctx, Job::BackgroundSave, None) {
        out.status("Background saving started");
        return Ok(());
    }
    match ctx.engine.durability().state().current.job() {
        Some(Job::BackgroundSave) => return Err(SAVE_IN_PROGRESS),
        Some(Job::Rewrite) if !may_wait && !ctx.is_nested() => {
            return Err(CommandError::Message(
                "Another child process is active (AOF?): can't BGSAVE right now. Use BGSAVE SCHEDULE in order to schedule a BGSAVE whenever possible.",
            ));
        }
        _ => {}
    }
    schedule(ctx.engine, |state| state.save_is_scheduled = true);
    out.status("Background saving scheduled");
    Ok(())
}

fn bgrewriteaof(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    let mut outcome = Ok(());
    schedule(ctx.engine, |state| match state.current.job() {
        Some(Job::Rewrite) => {
            outcome = Err(CommandError::Message("Background append only file rewriting already in progress"));
        }
        None if !ctx.is_nested() => {
            state.begin_rewrite(ctx.moment());
            out.status("Background append only file rewriting started");
        }
        _ => {
            state.rewrite_is_scheduled = true;
            out.status("Background append only file rewriting scheduled");
        }
    });
    outcome
}

fn lastsave(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    out.integer(ctx.engine.durability().state().last_save_at_unix / 1000);
    Ok(())
}

fn shutdown(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let [save, no_save, force, abort, now] =
        args.switches(1, ["SAVE", "NOSAVE", "FORCE", "ABORT", "NOW"]).or(Err(CommandError::Syntax))?;
    if (save && no_save) || (abort && (save || no_save || force || now)) {
        return Err(CommandError::Syntax);
    }
    // Only a wait for replicas can be aborted.
    if abort {
        let mut was_waiting = false;
        schedule(ctx.engine, |state| was_waiting = std::mem::take(&mut state.shutdown_awaits_replicas));
        return was_waiting.then(|| out.ok()).ok_or(CommandError::Message("No shutdown in progress."));
    }
    if let Some(work) = ctx.engine.status.busy.current().filter(|_| !no_save) {
        return Err(work.refusal());
    }
    let waiters = vec![ctx.client.handle.clone()];
    request_shutdown(
        ctx.engine,
        Shutdown { save: (save || no_save).then_some(save), force, is_immediate: now, waiters },
    );
    ctx.client.parked = Some(Parked::OnServer);
    Ok(())
}
