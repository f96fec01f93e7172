//! Replication on a core's loop.
//!
//! - `feeding` sends replicas a snapshot and then the stream.
//! - `link` keeps a replica trying to reach its primary: `handshake` is one attempt, and `download` its full sync.
//! - `applying` runs the primary's stream, once an attempt has succeeded.

mod applying;
mod download;
mod feeding;
mod handshake;
mod link;
mod wire;

use super::Turn;
use crate::engine::saving::COORDINATING_CORE;
use crate::engine::{Flags, Plan};
use crate::persist::Completion;
use applying::Applying;
use feeding::Feeding;

#[derive(Default)]
pub(super) struct Links {
    replicas: Vec<Feeding>,
    primary: Option<Applying>,
    attempt: Option<link::Attempt>,
    backoff: link::Backoff,
    /// The core has added to the stream since it last fed its own replicas, as background work may.
    pub has_fed: bool,
}

impl Links {
    pub fn complete_download(&self, completion: Completion) {
        self.attempt.as_ref().expect("it made the request").complete(completion);
    }
}

impl Turn<'_> {
    /// Ends each turn.
    #[inline]
    pub(super) fn tend_links(&mut self) {
        if self.local.core == COORDINATING_CORE && self.engine.replication.is_failing_over() {
            self.as_janitor(self.everything(), |ctx| ctx.advance_failover());
        }
        if self.core.links.primary.is_none() {
            self.tend_link();
        }
        self.core.links.has_fed = false;
        if !self.core.links.replicas.is_empty() {
            self.feed_replicas();
        }
        if self.core.links.primary.is_some() {
            self.answer_primary();
        }
    }

    fn everything(&self) -> Plan {
        Plan::new(self.engine.all_shards(), Flags::ALL_SHARDS)
    }

    /// Runs on each tick.
    pub(super) fn tend_feed(&mut self) {
        if self.local.core != COORDINATING_CORE {
            return;
        }
        let (replication, config, now) = (&self.engine.replication, &self.local.config, self.local.now);
        let mut feed = replication.feed.lock();
        replication.count_good_replicas(&feed, config, now);
        feed.trim(self.engine, config.repl_backlog_size);
        if replication.is_replica() || !feed.is_active() {
            return;
        }
        feed.mark();
        if feed.followers.is_empty() {
            let is_unused =
                config.repl_backlog_ttl > 0 && (now - feed.followed_at) / 1000 >= config.repl_backlog_ttl;
            feed.pinged_at = now;
            drop(feed);
            if is_unused {
                self.as_janitor(self.everything(), |ctx| ctx.stop_feed());
            }
            return;
        }
        feed.followed_at = now;
        // A failover waits for the offset to stand still.
        let is_due = now - feed.pinged_at >= config.repl_ping_replica_period * 1000;
        if is_due && !self.engine.pause.is_on(now) {
            feed.pinged_at = now;
            feed.say(&["PING"]);
            self.local.unpoked |= feed.cores();
        }
    }
}
