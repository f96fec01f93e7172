//! `MULTI`, `EXEC` and `WATCH`. Commands are queued on admission; `EXEC` borrows all that they need at once.

use super::keyspace::ALL_INSPECTED;
use super::prelude::*;
use crate::client::Multi;
use crate::request::{Plan, Reason};

#[rustfmt::skip]
pub const COMMANDS: &[Row] = &[
    Row::new("multi", 1, multi, "noscript loading stale fast allow_busy not_queued", Keys::NONE).doc("1.2.0", "Starts a transaction."),
    Row::new("exec", 1, exec, "noscript loading stale skip_slowlog not_queued transaction", Keys::NONE).doc("1.2.0", "Runs a transaction."),
    Row::new("discard", 1, discard, "noscript loading stale fast allow_busy not_queued", Keys::NONE).doc("2.0.0", "Abandons a transaction."),
    Row::new("watch", -2, watch, "noscript loading stale fast not_queued", ALL_INSPECTED).doc("2.2.0", "Makes the next transaction fail if keys change."),
    Row::new("unwatch", 1, unwatch, "noscript loading stale fast allow_busy", Keys::NONE).doc("2.2.0", "Stops watching keys."),
];

fn multi(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    if ctx.client.transaction.is_some() {
        return Err(CommandError::Message("MULTI calls can not be nested"));
    }
    let empty = Multi { queue: Vec::new(), queued_bytes: 0, plan: Plan::NOTHING, is_doomed: false };
    ctx.client.transaction = Some(Box::new(empty));
    out.ok();
    Ok(())
}

fn exec(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    let transaction = ctx.client.transaction.take().ok_or(CommandError::Message("EXEC without MULTI"))?;
    let watches_hold = ctx.watches_hold();
    ctx.unwatch_all();
    if transaction.is_doomed {
        return Err(CommandError::line("EXECABORT Transaction discarded because of previous errors."));
    }
    if !watches_hold {
        out.null_array();
        return Ok(());
    }
    out.array(transaction.queue.len());
    for queued in &transaction.queue {
        Args::with(&queued.words, |args| match ctx.check_permission(queued.command, args, "multi") {
            Ok(()) => drop(ctx.call(queued.command, args, out)),
            Err(denial) => report_lost_permission(ctx, denial.reason, out),
        });
    }
    Ok(())
}

#[cold]
fn report_lost_permission(ctx: &Ctx<'_>, reason: Reason, out: &mut Reply) {
    let lost = match reason {
        Reason::Auth | Reason::Command => "execute the command or subcommand",
        Reason::Key => "touch the specified keys",
        Reason::Channel => "access one of the channels used as arguments",
    };
    let text = format!(
        "NOPERM ACLs rules changed between the moment the transaction was accumulated and the EXEC call. \
         This command is no longer allowed for the following reason: no permission to {lost}"
    );
    ctx.stats.count_error(text.as_bytes());
    out.error(text);
}

fn discard(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    ctx.client.transaction.take().ok_or(CommandError::Message("DISCARD without MULTI"))?;
    unwatch(ctx, args, out)
}

fn watch(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    if ctx.client.transaction.is_some() {
        return Err(CommandError::Message("WATCH inside MULTI is not allowed"));
    }
    args.from(1).iter().for_each(|key| ctx.watch(key));
    out.ok();
    Ok(())
}

fn unwatch(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    ctx.unwatch_all();
    out.ok();
    Ok(())
}
