//! The global section, which hands out tickets. Its work does not grow with the number of shards, and most tickets skip it.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU8, AtomicU64};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use super::batch::Post;
use super::ticket::Ticket;
use super::watermark::Watermarks;
use crate::config::SHARDS_MAX;
use crate::request::{Flags, Plan, ShardSet};
use crate::time::Clock;

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Mode: u8 {
        /// Tickets that may write get a sequence number.
        const LOGGING = 1;
        /// Tickets that may write or publish get a place in the replication stream.
        const FEEDING = 1 << 1;
        /// While the server shuts down, no ticket may write.
        const FROZEN = 1 << 2;
    }
}

/// What a ticket needs if it takes no number. It changes only inside the section, and seldom, so every core keeps it in its cache.
#[derive(Default)]
struct Published {
    time: AtomicI64,
    posts: AtomicU64,
    mode: AtomicU8,
    has_spanning_waiters: AtomicBool,
}

pub(super) struct Section {
    /// Transactions now running that may change what can be posted. While there are any, nothing is.
    pub fences: usize,
    pub newest_post: Arc<Post>,
    log_time: i64,
    /// The shards of the blocked clients that wait on several, and how many such clients each has.
    pub spanning: ShardSet,
    spanning_counts: [u32; SHARDS_MAX],
}

pub struct Sequencer {
    pub(super) section: CachePadded<Mutex<Section>>,
    published: CachePadded<Published>,
    last_feed_number: CachePadded<AtomicU64>,
    pub watermarks: Watermarks,
    clock: Clock,
}

impl Sequencer {
    pub(super) fn new(cores: usize, clock: Clock) -> Self {
        let (fences, newest_post, log_time, spanning) = Default::default();
        let section = Section { fences, newest_post, log_time, spanning, spanning_counts: [0; SHARDS_MAX] };
        let ((published, last_feed_number), watermarks) = (Default::default(), Watermarks::new(cores));
        Self { section: Mutex::new(section).into(), published, last_feed_number, watermarks, clock }
    }

    #[inline]
    pub fn mode(&self) -> Mode {
        Mode::from_bits_retain(self.published.mode.load(Acquire))
    }

    /// It applies from the next ticket on.
    pub fn set_mode(&self, mode: Mode, is_on: bool) {
        let _section = self.section.lock();
        let changed = if is_on { self.mode() | mode } else { self.mode() - mode };
        self.published.mode.store(changed.bits(), Release);
    }

    /// How many batches have been posted.
    #[inline]
    pub(super) fn posts(&self) -> u64 {
        self.published.posts.load(Acquire)
    }

    /// The last place in the replication stream that has been handed out.
    #[inline]
    pub fn last_feed_number(&self) -> u64 {
        self.last_feed_number.load(Acquire)
    }

    /// A place in the replication stream for a snapshot's cut, which the caller must give to the feed.
    pub fn place_for_cut(&self) -> u64 {
        self.next_feed_number(&mut self.section.lock())
    }

    fn next_feed_number(&self, _: &mut Section) -> u64 {
        let number = self.last_feed_number() + 1;
        self.last_feed_number.store(number, Release);
        number
    }

    /// A ticket without the global section, for the holder of some shards but not the push registry. Latches already order it
    /// with other transactions, and `posts` orders it with batches. `None` if it must take a number or change the time.
    #[inline]
    pub(super) fn quick_ticket(&self, now: i64, may_write: bool) -> Option<Ticket> {
        let (time, mode, posts) = (self.published.time.load(Acquire), self.mode(), self.posts());
        // The second look makes sure that no batch before it has a later time.
        let is_enough =
            now == time && (!may_write || mode.is_empty()) && self.published.time.load(Acquire) == time;
        let records = mode.intersects(Mode::LOGGING | Mode::FEEDING);
        is_enough.then_some(Ticket { time, may_write, records, posts, ..Ticket::default() })
    }

    #[inline]
    pub(super) fn ticket(&self, section: &mut Section, core: usize, now: i64, plan: Plan) -> Ticket {
        let (mode, may_write, mut time) = (self.mode(), plan.may_write(), self.published.time.load(Acquire));
        if now != time {
            // Readings made inside the section are in ticket order. The caller's may be stale, or from before a step.
            time = self.clock.unix_millis();
            self.published.time.store(time, Release);
            section.log_time = section.log_time.max(time);
        }
        let is_fed = mode.contains(Mode::FEEDING) && (may_write || plan.flags.contains(Flags::PUBSUB));
        Ticket {
            time,
            log_time: section.log_time,
            sequence: (may_write && mode.contains(Mode::LOGGING)).then(|| self.watermarks.issue(core)),
            may_write,
            feed_number: is_fed.then(|| self.next_feed_number(section)),
            records: mode.intersects(Mode::LOGGING | Mode::FEEDING),
            issued: self.watermarks.issued(),
            posts: self.posts(),
        }
    }

    #[inline]
    pub(super) fn append_post(&self, section: &mut Section, post: Arc<Post>) {
        let previous = std::mem::replace(&mut section.newest_post, post.clone());
        assert!(previous.next.set(post).is_ok(), "only the newest post is extended");
        self.published.posts.store(section.newest_post.number, Release);
    }

    /// Whether the plan may wake a blocked client that waits on more than one shard.
    #[inline]
    pub(super) fn may_wake_across_shards(&self, plan: Plan) -> bool {
        plan.flags.contains(Flags::WAKES) && self.published.has_spanning_waiters.load(Acquire)
    }

    pub(super) fn count_spanning_waiter(&self, span: ShardSet, change: i32) {
        let Section { spanning, spanning_counts: counts, .. } = &mut *self.section.lock();
        span.iter().for_each(|shard| counts[shard] = counts[shard].wrapping_add_signed(change));
        let remaining = (*spanning | span).iter().filter(|&shard| counts[shard] > 0);
        *spanning = remaining.fold(ShardSet::EMPTY, |set, shard| set | ShardSet::of(shard));
        self.published.has_spanning_waiters.store(!spanning.is_empty(), Release);
    }
}
