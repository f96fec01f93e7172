//! What commands, cores and the coordinator share about replication. Locks are taken in the order upstream, feed, sequencer.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use super::feed::{EARLY_BYTES_MAX, Feed, new_id};
use crate::client::Handle;
use crate::config::{Config, Endpoint};
use crate::order::{Engine, Record};
use crate::request::ShardSet;
use crate::status::RoleEvent;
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

/// A replica's view of its primary.
#[derive(Default)]
pub struct Upstream {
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
    pub(super) is_failing_over: AtomicBool,
    pub feed: CachePadded<Mutex<Feed>>,
    pub upstream: Mutex<Upstream>,
    /// Tickets that finished early hold too much memory, so writers wait for the one that they follow.
    feed_is_behind: AtomicBool,
}

impl Replication {
    pub fn new(config: &Config) -> Self {
        let feed = Mutex::new(Feed::new(new_id())).into();
        let upstream = Upstream { primary: config.replicaof.clone(), ..Upstream::default() }.into();
        Self { feed, upstream, ..Self::default() }
    }

    #[inline]
    pub fn is_failing_over(&self) -> bool {
        self.is_failing_over.load(Acquire)
    }

    #[inline]
    pub fn feed_is_behind(&self) -> bool {
        self.feed_is_behind.load(Relaxed)
    }

    /// Gives a record its place in the stream. Returns the cores that have replicas to send it to.
    pub fn append(&self, engine: &Engine, number: u64, record: &Record<'_>) -> ShardSet {
        let mut feed = self.feed.lock();
        feed.gate = feed.gate.max(record.sequence.unwrap_or(0));
        feed.merge(number, record.effects);
        feed.trim(engine, record.config.repl_backlog_size);
        let is_behind = feed.early_bytes() > EARLY_BYTES_MAX;
        if self.feed_is_behind() != is_behind {
            self.feed_is_behind.store(is_behind, Relaxed);
        }
        feed.cores()
    }

    /// Has the replicas report as soon as they have applied the ticket with this number.
    pub fn ask_about(&self, engine: &Engine, number: u64) {
        let mut feed = self.feed.lock();
        feed.ask_about(number);
        engine.wake(feed.cores());
    }
}

impl Upstream {
    pub fn set_link_state(&mut self, engine: &Engine, state: LinkState) {
        let now = engine.clock.moment();
        if std::mem::replace(&mut self.state, state) == LinkState::Up {
            self.down_since = Some(now);
        }
        self.heard_at = now;
        self.error.take_if(|_| state == LinkState::Up);
        let event = if state == LinkState::Up { RoleEvent::LinkIsUp } else { RoleEvent::LinkIsDown };
        engine.status.role.note(event);
    }

    /// Notes how the target has answered, if it was being asked.
    pub fn end_failover(&mut self, engine: &Engine, outcome: FailoverStage) {
        if let Some(failover) = self.failover.as_mut().filter(|it| it.stage == FailoverStage::InProgress) {
            failover.stage = outcome;
            engine.wake_all();
        }
    }
}

pub trait HasReplication {
    fn replication(&self) -> &Replication;
}

impl HasReplication for Engine {
    #[inline]
    fn replication(&self) -> &Replication {
        self.feature()
    }
}
