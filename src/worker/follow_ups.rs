//! Carries out the work that commands and closed connections have left for a ticket of its own.

use std::sync::Arc;

use crate::client::Waiter;
use crate::order::{Ctx, Engine, FollowUp, Journal, Runner, transact_internally};
use crate::replication::time_out;
use crate::request::{Flags, Plan, ShardSet};

/// What cannot have its ticket yet stays for a later turn.
#[inline]
pub(super) fn run_follow_ups(engine: &Engine, runner: &mut Runner, journal: &mut impl Journal) {
    for follow_up in std::mem::take(&mut runner.follow_ups) {
        let (plan, mut follow_up) = (plan_of(&follow_up, engine), Some(follow_up));
        plan.and_then(|plan| {
            transact_internally(engine, plan, runner, journal, |ctx| {
                follow_up.take().map(|follow_up| run(follow_up, ctx))
            })
        });
        runner.follow_ups.extend(follow_up);
    }
}

/// `None` if a ticket would be wasted on it now.
fn plan_of(follow_up: &FollowUp, engine: &Engine) -> Option<Plan> {
    let is_held_up = |waiter: &Arc<Waiter>| {
        waiter.is_waiting() && engine.status.in_transit.concerns_words(waiter.command, &waiter.words)
    };
    Some(match follow_up {
        FollowUp::Serve { held_up: Some(waiter), .. } if is_held_up(waiter) => return None,
        FollowUp::Serve { .. } => Plan::new(engine.all_shards(), Flags::MAY_WRITE),
        FollowUp::TimeOut(waiter) => Plan::new(waiter.span, Flags::empty()),
        FollowUp::Unwatch { key, .. } => Plan::new(ShardSet::of(engine.shard_of(key)), Flags::empty()),
        FollowUp::Forget(client) => {
            let waiting = client.handle.waiter.lock().as_ref().map_or(ShardSet::EMPTY, |waiter| waiter.span);
            Plan::new(engine.plan_for_exec(client).shards | waiting, client.standing_flags())
        }
    })
}

fn run(follow_up: FollowUp, ctx: &mut Ctx<'_>) {
    match follow_up {
        FollowUp::Serve { db, key, .. } => ctx.serve_waiters_of(db, key),
        FollowUp::TimeOut(waiter) => _ = time_out(ctx, &waiter),
        FollowUp::Unwatch { handle, key, generation } => {
            ctx.shard_mut(ctx.engine.shard_of(&key)).watchers.remove(&key, &handle, generation)
        }
        FollowUp::Forget(mut client) => {
            std::mem::swap(ctx.client, &mut client);
            let waiter = ctx.client.handle.waiter.lock().clone();
            waiter.map(|waiter| ctx.unblock(&waiter, |_| {}));
            ctx.unwatch_all();
            ctx.leave_push_registry();
            std::mem::swap(ctx.client, &mut client);
        }
    }
}
