//! `WAIT` and `WAITAOF`.

use super::prelude::*;
use crate::engine::{Acknowledgements, Wait, WaitFor};

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::new("wait", 3, wait, "blocking", Keys::NONE).doc("3.0.0", "Waits until replicas have the connection's writes."),
    Command::new("waitaof", 4, waitaof, "blocking", Keys::NONE).doc("7.2.0", "Waits until the connection's writes are synced to disk."),
];

fn wait(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    if ctx.engine.replication.is_replica() {
        return Err(CommandError::Message(
            "WAIT cannot be used with replica instances. Their own writes go no further.",
        ));
    }
    let replicas = args.integer(1)?.max(0) as usize;
    wait_for(
        ctx,
        args,
        Acknowledgements { sequence: None, local: false, replicas, fed: ctx.client.last_fed },
        out,
    )
}

/// Locally it waits for every write so far, which includes the connection's own.
fn waitaof(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (local, replicas) = (args.integer_in(1, 0..=1)? == 1, args.count(2)?);
    if ctx.engine.replication.is_replica() {
        return Err(CommandError::Message(
            "WAITAOF cannot be used with replica instances. Their own writes go no further.",
        ));
    }
    let sequence = Some(ctx.engine.watermarks.issued());
    wait_for(ctx, args, Acknowledgements { sequence, local, replicas, fed: ctx.client.last_fed }, out)
}

fn wait_for(ctx: &mut Ctx<'_>, args: Args<'_>, wanted: Acknowledgements, out: &mut Reply) -> Outcome {
    let timeout = args.integer(args.len() - 1);
    let timeout = timeout.map_err(|_| CommandError::Message("timeout is not an integer or out of range"))?;
    let deadline = ctx.deadline_in_millis(timeout)?;
    if wanted.is_settled(ctx.engine, ctx.config()) || !ctx.can_block() {
        return wanted.answer(ctx.engine, ctx.config(), out);
    }
    if wanted.replicas > 0 {
        ctx.engine.ask_replicas_about(wanted.fed);
    }
    ctx.block(args, Wait { keys: &[], kind: WaitFor::Acknowledgements(wanted), deadline }, out);
    Ok(())
}
