//! The global section. Its work does not grow with the number of shards, and most tickets can skip it.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicI64, AtomicU8, AtomicU64};

use super::post::Post;
use super::{Engine, Flags, Plan, ShardSet};
use crate::config::SHARDS_MAX;

/// A place in the one order.
#[derive(Clone, Copy, Default)]
pub struct Ticket {
    /// Unix milliseconds: the only clock that expiry uses. It is less than an earlier ticket's only if the system
    /// clock has stepped back.
    pub time: i64,
    /// The time that the log records, which never goes back. A quick ticket does not know it.
    pub log_time: i64,
    /// The ticket's place in the log. Whoever took it must log exactly one frame, even an empty one.
    pub sequence: Option<u64>,
    pub(super) may_write: bool,
    /// Its place in the replication stream. Whoever took it must hand the feed its effects, even none.
    pub fed: Option<u64>,
    /// Whether effects are wanted, by the log or by replicas.
    pub(super) records: bool,
    /// The last sequence number issued, this ticket's included. A quick ticket does not know it.
    pub(super) issued: u64,
    /// How many batches were posted before it.
    pub(super) posts: u64,
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub(super) struct Mode: u8 {
        const LOGGING = 1;
        const FEEDING = 1 << 1;
        /// While the server shuts down, no ticket may write.
        const FROZEN = 1 << 2;
    }
}

/// What a ticket needs if it takes no number. Only the holder of the [`Sequencer`] changes it, and seldom, so
/// every core keeps it in its cache.
#[derive(Default)]
pub(super) struct Bulletin {
    time: AtomicI64,
    posts: AtomicU64,
    mode: AtomicU8,
}

impl Bulletin {
    #[inline]
    pub fn mode(&self) -> Mode {
        Mode::from_bits_retain(self.mode.load(Acquire))
    }

    /// How many batches have been posted.
    #[inline]
    pub fn posts(&self) -> u64 {
        self.posts.load(Acquire)
    }

    /// A ticket without the global section, for the holder of some shards and no hub. Latches already order it
    /// with other borrowers, and `posts` orders it with batches. `None` if it must take a number or change the time.
    #[inline]
    pub fn quick_ticket(&self, now: i64, may_write: bool) -> Option<Ticket> {
        let (time, mode, posts) = (self.time.load(Acquire), self.mode(), self.posts());
        // The second look makes sure that no batch before it has a later time.
        let is_enough = now == time && (!may_write || mode.is_empty()) && self.time.load(Acquire) == time;
        let records = mode.intersects(Mode::LOGGING | Mode::FEEDING);
        is_enough.then_some(Ticket { time, may_write, records, posts, ..Ticket::default() })
    }
}

pub(super) struct Sequencer {
    /// Borrowers now running that may change what can be posted. While there are any, nothing is.
    pub fences: usize,
    newest_post: Arc<Post>,
    log_time: i64,
    /// The shards of the blocked clients that wait on several, and how many such clients each has.
    pub spanning: ShardSet,
    spanning_counts: [u32; SHARDS_MAX],
}

impl Default for Sequencer {
    fn default() -> Self {
        Self {
            fences: 0,
            log_time: 0,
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
    pub fn append_post(&mut self, engine: &Engine, post: Arc<Post>) {
        let previous = std::mem::replace(&mut self.newest_post, post.clone());
        assert!(previous.next.set(post).is_ok(), "only the newest post is extended");
        engine.bulletin.posts.store(self.newest_post.number, Release);
    }

    pub fn set_mode(&mut self, engine: &Engine, mode: Mode, is_on: bool) {
        let mut all = engine.bulletin.mode();
        all.set(mode, is_on);
        engine.bulletin.mode.store(all.bits(), Release);
    }

    #[inline]
    pub fn ticket(&mut self, engine: &Engine, core: usize, now: i64, plan: Plan) -> Ticket {
        let (bulletin, may_write) = (&engine.bulletin, plan.may_write());
        let (mode, mut time) = (bulletin.mode(), bulletin.time.load(Acquire));
        if now != time {
            // Readings made under this lock are in ticket order. The caller's may be stale, or from before a step.
            time = engine.clock.unix_millis();
            bulletin.time.store(time, Release);
            self.log_time = self.log_time.max(time);
        }
        let is_fed = mode.contains(Mode::FEEDING) && (may_write || plan.flags.contains(Flags::PUBSUB));
        Ticket {
            time,
            log_time: self.log_time,
            sequence: (may_write && mode.contains(Mode::LOGGING)).then(|| engine.watermarks.issue(core)),
            may_write,
            fed: is_fed.then(|| self.number_for_feed(engine)),
            records: mode.intersects(Mode::LOGGING | Mode::FEEDING),
            issued: engine.watermarks.issued(),
            posts: bulletin.posts(),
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
