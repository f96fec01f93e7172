//! Changes of role, and the start and end of the stream. Everything here needs all the shards.

use std::sync::Arc;

use super::feed::new_id;
use super::state::{HasReplication, LinkState};
use crate::config::Endpoint;
use crate::durability::{HasDurability, Job, cut};
use crate::order::{Ctx, Mode, Shard};
use crate::persist::snapshot::Snapshot;
use crate::status::RoleEvent;

/// Becomes a replica of `primary`, or with `None` a primary.
pub fn follow(ctx: &mut Ctx<'_>, primary: Option<Endpoint>) {
    let (engine, replication) = (ctx.engine, ctx.engine.replication());
    let was_replica = engine.status.is_replica();
    match &primary {
        Some(primary) => tracing::info!("Becoming a replica of {primary}"),
        None => tracing::info!("Becoming a primary"),
    }
    {
        let mut upstream = replication.upstream.lock();
        let event = if primary.is_some() { RoleEvent::GivenPrimary } else { RoleEvent::Promoted };
        engine.status.role.note(event);
        upstream.handle.take().inspect(|handle| ctx.disconnect(handle));
        upstream.set_link_state(engine, LinkState::Down);
        (upstream.down_since, upstream.error) = (None, None);
        upstream.primary.clone_from(&primary);

        let mut feed = replication.feed.lock();
        if primary.is_none() && feed.is_active() {
            feed.branch(new_id());
            (feed.selected, feed.followed_at) = (None, ctx.moment());
        } else if !was_replica && ctx.shards().any(Shard::has_unlogged_expiries) {
            // Reads have removed expired keys that the stream still has, so its offset no longer describes the data.
            feed.deactivate(engine);
        } else if !was_replica {
            feed.drop_replicas();
        }
        engine.sequencer.set_mode(Mode::FEEDING, primary.is_none() && feed.is_active());
    }
    ctx.set_config(ctx.config().with_primary(primary));
    if !was_replica {
        unblock_all(ctx);
    }
}

/// What they wait for would be a write, or an acknowledgement that will never come.
fn unblock_all(ctx: &mut Ctx<'_>) {
    const REASON: &str =
        "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)";
    for handle in ctx.engine.clients.all() {
        let waiter = handle.waiter.lock().clone();
        waiter.inspect(|waiter| ctx.fail_waiter(waiter, REASON));
    }
}

/// Makes the cut for the replicas that wait for one, unless a job is running.
pub fn begin_sync(ctx: &mut Ctx<'_>) -> Option<Arc<Snapshot>> {
    let (engine, replication) = (ctx.engine, ctx.engine.replication());
    let mut state = engine.durability().state();
    if !state.current.is_idle() {
        return None;
    }
    let mut feed = replication.feed.lock();
    if !engine.status.is_replica() {
        if !feed.is_active() {
            let offset = feed.offset();
            feed.restart(new_id(), offset, 0);
            (feed.pinged_at, feed.followed_at) = (ctx.moment(), ctx.moment());
        }
        engine.sequencer.set_mode(Mode::FEEDING, true);
    }
    feed.cut(engine.sequencer.place_for_cut());
    state.current.begin(Job::Sync, ctx.moment(), Vec::new());
    Some(cut(ctx, &mut state, Some(feed.relayed_db)))
}

/// Frees the backlog of a primary that has no replica, and stops paying for the stream.
pub fn stop_feed(ctx: &mut Ctx<'_>) {
    let mut feed = ctx.engine.replication().feed.lock();
    if feed.replicas.is_empty() && !ctx.engine.status.is_replica() {
        ctx.engine.sequencer.set_mode(Mode::FEEDING, false);
        feed.deactivate(ctx.engine);
    }
}
