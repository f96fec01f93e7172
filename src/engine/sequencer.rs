//! The global section. Its work does not grow with the number of shards.

use std::sync::Arc;
use std::sync::atomic::Ordering::Release;

use super::post::Post;
use super::{Engine, Flags, Plan, ShardSet};
use crate::config::SHARDS_MAX;

/// A place in the one order.
#[derive(Clone, Copy, Default)]
pub struct Ticket {
    /// Unix milliseconds, never less than an earlier ticket's. The only clock that expiry uses.
    pub time: i64,
    /// The ticket's place in the log. Whoever took it must log exactly one frame, even an empty one.
    pub sequence: Option<u64>,
    pub(super) may_write: bool,
    /// Its place in the replication stream. Whoever took it must hand the feed its effects, even none.
    pub fed: Option<u64>,
    /// Whether effects are wanted, by the log or by replicas.
    pub(super) records: bool,
    /// The last sequence number issued, this ticket's included.
    pub(super) issued: u64,
    /// How many batches were posted before it.
    pub(super) posts: u64,
}

pub(super) struct Sequencer {
    time: i64,
    pub log_is_on: bool,
    pub feed_is_on: bool,
    /// While the server shuts down, no ticket may write.
    pub writes_are_frozen: bool,
    /// Borrowers now running that may change what can be posted. While there are any, nothing is.
    pub fences: usize,
    pub newest_post: Arc<Post>,
    /// The shards of the blocked clients that wait on several, and how many such clients each has.
    pub spanning: ShardSet,
    spanning_counts: [u32; SHARDS_MAX],
}

impl Default for Sequencer {
    fn default() -> Self {
        Self {
            time: 0,
            log_is_on: false,
            feed_is_on: false,
            writes_are_frozen: false,
            fences: 0,
            newest_post: Arc::default(),
            spanning: ShardSet::default(),
            spanning_counts: [0; SHARDS_MAX],
        }
    }
}

impl Sequencer {
    pub fn newest_post(&self) -> Arc<Post> {
        self.newest_post.clone()
    }

    #[inline]
    pub fn ticket(&mut self, engine: &Engine, core: usize, now: i64, plan: Plan) -> Ticket {
        let may_write = plan.may_write();
        let is_fed = self.feed_is_on && (may_write || plan.flags.contains(Flags::PUBSUB));
        self.time = self.time.max(now);
        Ticket {
            time: self.time,
            sequence: (may_write && self.log_is_on).then(|| engine.watermarks.issue(core)),
            may_write,
            fed: is_fed.then(|| self.number_for_feed(engine)),
            records: self.log_is_on || self.feed_is_on,
            issued: engine.watermarks.issued(),
            posts: self.newest_post.number,
        }
    }

    pub fn number_for_feed(&mut self, engine: &Engine) -> u64 {
        let number = engine.replication.issued() + 1;
        engine.replication.issued.store(number, Release);
        number
    }

    pub fn count_spanning_waiter(&mut self, span: ShardSet, change: i32) {
        for shard in span.iter() {
            self.spanning_counts[shard] = self.spanning_counts[shard].wrapping_add_signed(change);
        }
        let remaining = (self.spanning | span).iter().filter(|&shard| self.spanning_counts[shard] > 0);
        self.spanning = remaining.fold(ShardSet::default(), |set, shard| set | ShardSet::of(shard));
    }
}
