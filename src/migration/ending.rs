//! What becomes of a `MIGRATE` once its keys have been sent.

use std::sync::{Arc, mpsc};

use super::target::Arrivals;
use crate::client::Handle;
use crate::order::{Ctx, Engine, Event, Journal, Runner, transact_internally};
use crate::request::{Command, CommandError, Flags, Plan, ShardSet};
use crate::resp::Reply;

pub enum Ending {
    Parked(Parking),
    /// The command is waiting for the outcome, inside a transaction or a script.
    InPlace(mpsc::Sender<Arrivals>),
}

/// What is needed to end a `MIGRATE` whose client is parked.
pub struct Parking {
    pub command: &'static Command,
    pub handle: Arc<Handle>,
    pub wants_reply: bool,
    pub db: usize,
    /// Empty if the keys are only copied.
    pub moving: Vec<Box<[u8]>>,
    pub shards: ShardSet,
    /// After a change of primary, the keys are no longer this command's to delete.
    pub role_changes: u64,
}

impl Parking {
    /// Deletes what has arrived, and answers the client. Returns false if it must be tried again.
    pub fn end(
        &self,
        engine: &Engine,
        runner: &mut Runner,
        journal: &mut dyn Journal,
        arrivals: &Arrivals,
    ) -> bool {
        let has_lost_role = || engine.status.role.changes() != self.role_changes;
        let is_paused = |now| engine.status.pause.is_on(now) && !self.moving.is_empty() && !has_lost_role();
        let work = |ctx: &mut Ctx<'_>| {
            (!is_paused(ctx.runner.now)).then(|| self.conclude(ctx, arrivals, has_lost_role()))
        };
        let plan = Plan::new(self.shards, Flags::MAY_WRITE);
        !is_paused(runner.now) && transact_internally(engine, plan, runner, journal, work) == Some(Some(()))
    }

    fn conclude(&self, ctx: &mut Ctx<'_>, arrivals: &Arrivals, has_lost_role: bool) {
        let mut verdict = arrivals.verdict.clone();
        if !self.moving.is_empty() && has_lost_role {
            verdict =
                Err(CommandError::Message("The server's role changed during MIGRATE, so no key was deleted"));
        } else if !self.moving.is_empty() {
            ctx.in_db(self.db, |ctx| delete_moved(ctx, &arrivals.keys));
        }
        ctx.engine.status.in_transit.change(|keys| self.moving.iter().for_each(|key| _ = keys.remove(key)));
        ctx.finish();
        let mut reply = Reply::new(self.handle.protocol());
        match verdict {
            Ok(()) => reply.ok(),
            Err(error) => {
                ctx.stats.count_late_failure(self.command, &error);
                reply.error(error.text());
            }
        }
        ctx.runner.outbox.send(&self.handle, if self.wants_reply { &reply.bytes } else { &[] }, true);
    }
}

pub fn delete_moved(ctx: &mut Ctx<'_>, keys: &[Box<[u8]>]) {
    let mut effect = vec![&b"DEL"[..]];
    for key in keys {
        if ctx.delete(key) {
            ctx.changed(key, Event::DEL, 1);
            effect.push(key);
        }
    }
    if effect.len() > 1 {
        ctx.log_as(&effect);
    }
}
