//! `WAIT` and `WAITAOF`. There are no replicas, so a wait for one lasts until its timeout.

use super::prelude::*;
use crate::engine::{Acknowledgements, Wait, WaitFor};

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::new("wait", 3, wait, "blocking", Keys::NONE).doc("3.0.0", "Waits until replicas have the connection's writes."),
    Command::new("waitaof", 4, waitaof, "blocking", Keys::NONE).doc("7.2.0", "Waits until the connection's writes are synced to disk."),
];

fn wait(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let wanted = Acknowledgements { sequence: None, local: false, replicas: args.integer(1)? > 0 };
    wait_for(ctx, args, wanted, out)
}

/// It waits for every write so far, which includes the connection's own.
fn waitaof(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (local, replicas) = (args.integer_in(1, 0..=1)? == 1, args.count(2)? > 0);
    let sequence = Some(ctx.engine.watermarks.issued());
    wait_for(ctx, args, Acknowledgements { sequence, local, replicas }, out)
}

fn wait_for(ctx: &mut Ctx<'_>, args: Args<'_>, wanted: Acknowledgements, out: &mut Reply) -> Outcome {
    let timeout = args.integer(args.len() - 1);
    let timeout = timeout.map_err(|_| CommandError::Message("timeout is not an integer or out of range"))?;
    let deadline = ctx.deadline_in_millis(timeout)?;
    if wanted.is_settled(ctx.engine, ctx.config()) || !ctx.can_block() {
        return wanted.answer(ctx.engine, ctx.config(), out);
    }
    ctx.block(args, Wait { keys: &[], kind: WaitFor::Acknowledgements(wanted), deadline }, out);
    Ok(())
}
