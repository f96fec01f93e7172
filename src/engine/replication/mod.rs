//! What commands, cores and the coordinator share about replication, and the changes of role.
//!
//! The role changes only under all the latches. Locks are taken in the order upstream, feed, sequencer.

mod backlog;
mod failover;
mod feed;
mod follower;

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

pub use failover::{Failover, FailoverStage};
#[cfg(feature = "unstable-internals")]
pub use feed::EARLY_BYTES_MAX;
pub use feed::Feed;
pub use follower::{Announcement, Follower, SyncFile, SyncStage};

use super::saving::{Job, Running};
use super::{Ctx, Engine, Handle, Mode, Shard, ShardSet};
use crate::config::{Config, Endpoint};
use crate::persist::snapshot::Snapshot;
use crate::time::Moment;

/// How far a replica's link to its primary has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LinkState {
    #[default]
    Down,
    Connecting,
    Syncing,
    Up,
}

#[derive(Default)]
pub struct Upstream {
    /// Rises at each change of primary, which voids whatever was under way for the last.
    pub generation: u64,
    pub primary: Option<Endpoint>,
    pub state: LinkState,

    pub handle: Option<Arc<Handle>>,
    /// `None` if the link has never been up.
    pub down_since: Option<Moment>,
    pub heard_at: Moment,
    /// Bytes of the snapshot received so far, and in all if the primary has said.
    pub transfer: (u64, Option<u64>),
    /// Why the last attempt failed, until the link is up.
    pub error: Option<String>,
    /// A write from the primary has failed here since the last full sync, and the link was kept.
    pub has_diverged: bool,
    pub failover: Option<Failover>,
}

#[derive(Default)]
pub struct Replication {
    is_replica: AtomicBool,
    link_is_up: AtomicBool,
    is_failing_over: AtomicBool,
    /// Replicas that are online and within `min-replicas-max-lag`.
    good_replicas: AtomicUsize,
    /// The number of the last ticket that is bound for the feed.
    pub(super) issued: CachePadded<AtomicU64>,
    pub feed: CachePadded<Mutex<Feed>>,
    pub upstream: Mutex<Upstream>,
    /// Tickets that finished early hold too much memory, so writers wait for the one that they follow.
    feed_is_behind: AtomicBool,
}

/// Never seeded: two servers must not share a history by chance.
fn new_id() -> String {
    let mut bytes = [0u8; 20];
    getrandom::fill(&mut bytes).unwrap_or_else(|_| fastrand::fill(&mut bytes));
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

impl Replication {
    pub(super) fn new(config: &Config) -> Self {
        let feed = Mutex::new(Feed::new(new_id())).into();
        let upstream = Upstream { primary: config.replicaof.clone(), ..Upstream::default() }.into();
        Self { is_replica: config.replicaof.is_some().into(), feed, upstream, ..Self::default() }
    }

    #[inline]
    pub fn is_replica(&self) -> bool {
        self.is_replica.load(Acquire)
    }

    /// Whether this is a replica that may be missing writes.
    #[inline]
    pub fn is_stale(&self) -> bool {
        self.is_replica() && !self.link_is_up.load(Acquire)
    }

    #[inline]
    pub fn feed_is_behind(&self) -> bool {
        self.feed_is_behind.load(Relaxed)
    }

    pub fn good_replicas(&self) -> usize {
        self.good_replicas.load(Relaxed)
    }

    #[inline]
    pub fn issued(&self) -> u64 {
        self.issued.load(Acquire)
    }

    pub fn set_link_state(&self, upstream: &mut Upstream, state: LinkState, now: Moment) {
        if std::mem::replace(&mut upstream.state, state) == LinkState::Up {
            upstream.down_since = Some(now);
        }
        upstream.heard_at = now;
        upstream.error.take_if(|_| state == LinkState::Up);
        self.link_is_up.store(state == LinkState::Up, Release);
    }

    pub fn count_good_replicas(&self, feed: &Feed, config: &Config, now: Moment) {
        let is_good = |it: &&Follower| it.is_online() && it.lag_seconds(now) <= config.min_replicas_max_lag;
        self.good_replicas.store(feed.followers.values().filter(is_good).count(), Relaxed);
    }
}

impl Engine {
    pub fn poke(&self, cores: ShardSet) {
        cores.iter().for_each(|core| self.cores[core].mailbox.poke());
    }

    /// Has the replicas report as soon as they have applied the ticket with this number.
    pub fn ask_replicas_about(&self, number: u64) {
        let mut feed = self.replication.feed.lock();
        feed.ask_about(number);
        self.poke(feed.cores());
    }
}

/// These need all the shards.
impl Ctx<'_> {
    /// Becomes a replica of `primary`, or with `None` a primary.
    pub fn follow(&mut self, primary: Option<Endpoint>) {
        let (engine, replication) = (self.engine, &self.engine.replication);
        let was_replica = replication.is_replica.swap(primary.is_some(), Release);
        match &primary {
            Some(primary) => tracing::info!("Becoming a replica of {primary}"),
            None => tracing::info!("Becoming a primary"),
        }
        {
            let mut upstream = replication.upstream.lock();
            upstream.generation += 1;
            upstream.handle.take().inspect(|handle| self.disconnect(handle));
            replication.set_link_state(&mut upstream, LinkState::Down, self.moment());
            (upstream.down_since, upstream.error) = (None, None);
            upstream.primary.clone_from(&primary);

            let mut feed = replication.feed.lock();
            if primary.is_none() && feed.is_active() {
                feed.branch(engine, new_id());
                (feed.selected, feed.followed_at) = (None, self.moment());
            } else if !was_replica && self.shards().any(Shard::owes_the_log) {
                // Reads have removed expired keys that the stream still has, so its offset no longer describes the data.
                feed.deactivate(engine);
            } else if !was_replica {
                feed.drop_followers(engine);
            }
            engine.sequencer.lock().set_mode(engine, Mode::FEEDING, primary.is_none() && feed.is_active());
        }
        self.set_config(self.config().with_primary(primary));
        if !was_replica {
            self.unblock_all();
        }
    }

    /// What they wait for would be a write, or an acknowledgement that will never come.
    fn unblock_all(&mut self) {
        const REASON: &str =
            "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)";
        for handle in self.engine.client_handles() {
            let waiter = handle.waiter.lock().clone();
            waiter.inspect(|waiter| self.fail_waiter(waiter, REASON));
        }
    }

    /// Makes the cut for the replicas that wait for one, unless a job is running.
    pub fn begin_sync(&mut self) -> Option<Arc<Snapshot>> {
        let (engine, replication) = (self.engine, &self.engine.replication);
        let mut state = engine.saving.state();
        if state.running.is_some() {
            return None;
        }
        {
            let (mut feed, mut sequencer) = (replication.feed.lock(), engine.sequencer.lock());
            if !replication.is_replica() {
                if !feed.is_active() {
                    let offset = feed.offset();
                    feed.restart(new_id(), offset, 0);
                    (feed.pinged_at, feed.followed_at) = (self.moment(), self.moment());
                }
                sequencer.set_mode(engine, Mode::FEEDING, true);
            }
            feed.cut(sequencer.number_for_feed(engine));
        }
        state.running =
            Some(Running { job: Job::Sync, started_at: self.moment(), snapshot: None, waiters: Vec::new() });
        Some(self.cut(&mut state))
    }

    /// Frees the backlog of a primary that has no replica, and stops paying for the stream.
    pub fn stop_feed(&mut self) {
        let mut feed = self.engine.replication.feed.lock();
        if feed.followers.is_empty() && !self.engine.replication.is_replica() {
            self.engine.sequencer.lock().set_mode(self.engine, Mode::FEEDING, false);
            feed.deactivate(self.engine);
        }
    }
}
