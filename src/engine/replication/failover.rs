//! `FAILOVER`: writes pause until a replica has them all, and then the two change roles.

use std::sync::atomic::Ordering::{Acquire, Release};

use super::{Follower, Replication, Upstream};
use crate::config::Endpoint;
use crate::engine::{Ctx, Engine, Shard};
use crate::time::Moment;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FailoverStage {
    WaitingForSync,
    /// This server is a replica, and asks the target to take over.
    InProgress,
    /// How the target answered.
    Accepted,
    Failed,
}

#[derive(Clone)]
pub struct Failover {
    /// `None` takes the first replica to catch up.
    pub target: Option<Endpoint>,
    pub deadline: Option<Moment>,
    /// At the deadline, go ahead rather than give up.
    pub is_forced: bool,
    pub stage: FailoverStage,
}

impl Upstream {
    /// Notes how the target has answered, if it was being asked.
    pub fn end_failover(&mut self, engine: &Engine, outcome: FailoverStage) {
        if let Some(failover) = self.failover.as_mut().filter(|it| it.stage == FailoverStage::InProgress) {
            failover.stage = outcome;
            engine.poke_all();
        }
    }
}

impl Replication {
    #[inline]
    pub fn is_failing_over(&self) -> bool {
        self.is_failing_over.load(Acquire)
    }
}

/// These need all the shards.
impl Ctx<'_> {
    pub fn begin_failover(&mut self, failover: Failover) {
        tracing::info!("Pausing writes for a failover");
        self.set_failover(Some(failover));
        self.engine.ask_replicas_about(self.engine.replication.issued());
    }

    fn set_failover(&mut self, failover: Option<Failover>) {
        let replication = &self.engine.replication;
        replication.is_failing_over.store(failover.is_some(), Release);
        self.hold_writes(failover.is_some());
        replication.upstream.lock().failover = failover;
        self.engine.poke_all();
    }

    /// Leaves this server the primary, unless the target has already taken over.
    pub fn abort_failover(&mut self, reason: &str) {
        let stage = self.engine.replication.upstream.lock().failover.as_ref().map(|failover| failover.stage);
        if stage != Some(FailoverStage::Accepted) {
            tracing::warn!("The failover is abandoned: {reason}");
        }
        if matches!(stage, Some(FailoverStage::InProgress | FailoverStage::Failed)) {
            self.follow(None);
        }
        self.set_failover(None);
    }

    pub fn advance_failover(&mut self) {
        let Some(failover) = self.engine.replication.upstream.lock().failover.clone() else { return };
        let is_late = failover.deadline.is_some_and(|deadline| deadline <= self.moment());
        match failover.stage {
            FailoverStage::InProgress => {}
            FailoverStage::Accepted => self.set_failover(None),
            FailoverStage::Failed => self.abort_failover("the target did not take over"),
            FailoverStage::WaitingForSync => {
                let forced = failover.target.clone().filter(|_| is_late && failover.is_forced);
                if let Some(target) = self.caught_up_replica(failover.target.as_ref()).or(forced) {
                    self.set_failover(Some(Failover { stage: FailoverStage::InProgress, ..failover }));
                    self.follow(Some(target));
                } else if is_late {
                    self.abort_failover("no replica caught up in time");
                }
            }
        }
    }

    fn caught_up_replica(&self, wanted: Option<&Endpoint>) -> Option<Endpoint> {
        let feed = self.engine.replication.feed.lock();
        if feed.merged() < self.engine.replication.issued() || self.shards().any(Shard::owes_the_log) {
            return None;
        }
        (feed.followers.values())
            .filter(|it| it.is_online() && it.speaks_psync && it.acknowledged_offset == feed.offset())
            .map(Follower::endpoint)
            .find(|found| wanted.is_none_or(|wanted| wanted.is(found)))
    }
}
