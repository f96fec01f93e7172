//! `FAILOVER`: writes pause until a replica has them all, and then the two change roles. Everything here needs all the shards.

use std::sync::atomic::Ordering::Release;

use super::replica::Replica;
use super::role::follow;
use super::state::{Failover, FailoverStage, HasReplication};
use crate::config::Endpoint;
use crate::order::{Ctx, Shard};

pub fn begin_failover(ctx: &mut Ctx<'_>, failover: Failover) {
    tracing::info!("Pausing writes for a failover");
    set_failover(ctx, Some(failover));
    ctx.engine.replication().ask_about(ctx.engine, ctx.engine.sequencer.last_feed_number());
}

fn set_failover(ctx: &mut Ctx<'_>, failover: Option<Failover>) {
    let replication = ctx.engine.replication();
    replication.is_failing_over.store(failover.is_some(), Release);
    ctx.engine.status.pause.hold_writes(failover.is_some());
    ctx.engine.clients.readmit();
    replication.upstream.lock().failover = failover;
    ctx.engine.wake_all();
}

/// Leaves this server the primary, unless the target has already taken over.
pub fn abort_failover(ctx: &mut Ctx<'_>, reason: &str) {
    let stage = ctx.engine.replication().upstream.lock().failover.as_ref().map(|failover| failover.stage);
    if stage != Some(FailoverStage::Accepted) {
        tracing::warn!("The failover is abandoned: {reason}");
    }
    if matches!(stage, Some(FailoverStage::InProgress | FailoverStage::Failed)) {
        follow(ctx, None);
    }
    set_failover(ctx, None);
}

pub fn advance_failover(ctx: &mut Ctx<'_>) {
    let Some(failover) = ctx.engine.replication().upstream.lock().failover.clone() else { return };
    let is_late = failover.deadline.is_some_and(|deadline| deadline <= ctx.moment());
    match failover.stage {
        FailoverStage::InProgress => {}
        FailoverStage::Accepted => set_failover(ctx, None),
        FailoverStage::Failed => abort_failover(ctx, "the target did not take over"),
        FailoverStage::WaitingForSync => {
            let forced = failover.target.clone().filter(|_| is_late && failover.is_forced);
            if let Some(target) = caught_up_replica(ctx, failover.target.as_ref()).or(forced) {
                set_failover(ctx, Some(Failover { stage: FailoverStage::InProgress, ..failover }));
                follow(ctx, Some(target));
            } else if is_late {
                abort_failover(ctx, "no replica caught up in time");
            }
        }
    }
}

fn caught_up_replica(ctx: &Ctx<'_>, wanted: Option<&Endpoint>) -> Option<Endpoint> {
    let feed = ctx.engine.replication().feed.lock();
    if feed.merged() < ctx.engine.sequencer.last_feed_number()
        || ctx.shards().any(Shard::has_unlogged_expiries)
    {
        return None;
    }
    (feed.replicas.values())
        .filter(|it| it.is_online() && it.speaks_psync && it.acknowledged_offset == feed.offset())
        .map(Replica::endpoint)
        .find(|found| wanted.is_none_or(|wanted| wanted.is(found)))
}
