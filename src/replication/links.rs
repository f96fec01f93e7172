//! Replication on one core's loop: its replicas, and its link to the primary.

use super::applying::Applying;
use super::failover::advance_failover;
use super::feeding::Feeding;
use super::link::Link;
use super::role::stop_feed;
use super::state::{HasReplication, LinkState};
use crate::connection::{Core, Token};
use crate::order::{COORDINATING_CORE, Engine, with_all_shards};
use crate::persist::Completion;
use crate::time::Moment;

#[derive(Default)]
pub struct Links {
    replicas: Vec<Feeding>,
    link: Link,
    /// Present while the link is up.
    pub primary: Option<Applying>,
}

impl Links {
    pub fn start_feeding(&mut self, token: Token, client_id: u64, now: Moment) {
        self.replicas.push(Feeding::new(token, client_id, now));
    }

    pub fn complete_download(&self, completion: Completion) {
        self.link.complete_disk_op(completion);
    }

    pub fn complete_snapshot_read(&mut self, core: &mut Core<'_>, client_id: u64, completion: Completion) {
        if let Some(feeding) = self.replicas.iter_mut().find(|it| it.client_id == client_id) {
            feeding.complete_read(core, completion);
        }
    }

    /// Follows the close of the primary's connection.
    pub fn lose_primary(&mut self, engine: &Engine, now: Moment) {
        self.primary = None;
        let mut upstream = engine.replication().upstream.lock();
        if upstream.handle.take().is_some() {
            tracing::warn!("The connection with the primary has ended");
            upstream.set_link_state(engine, LinkState::Down);
        }
        self.link.backoff.note_lost_stream(upstream.error.is_some(), now);
    }

    /// Runs on each turn.
    #[inline]
    pub fn advance(&mut self, core: &mut Core<'_>) {
        if core.runner.core == COORDINATING_CORE && core.engine.replication().is_failing_over() {
            with_all_shards(core.engine, core.runner, advance_failover);
        }
        if self.primary.is_none()
            && let Some((token, stream, generation)) = self.link.advance(core)
        {
            self.primary = Some(Applying::start(core, token, stream, generation));
        }
        self.replicas.retain_mut(|feeding| feeding.advance(core));
        self.primary.iter_mut().for_each(|applying| applying.answer_primary(core));
    }
}

/// Runs on each tick of the coordinator's core.
pub fn tend_feed(core: &mut Core<'_>) {
    let (replication, config, now) = (core.engine.replication(), &core.runner.config, core.runner.now);
    let mut feed = replication.feed.lock();
    feed.count_good_replicas(core.engine, config, now);
    feed.trim(core.engine, config.repl_backlog_size);
    if core.engine.status.is_replica() || !feed.is_active() {
        return;
    }
    feed.mark();
    if feed.replicas.is_empty() {
        let is_unused =
            config.repl_backlog_ttl > 0 && (now - feed.followed_at) / 1000 >= config.repl_backlog_ttl;
        feed.pinged_at = now;
        drop(feed);
        if is_unused {
            with_all_shards(core.engine, core.runner, stop_feed);
        }
        return;
    }
    feed.followed_at = now;
    // A failover waits for the offset to stand still.
    let is_due = now - feed.pinged_at >= config.repl_ping_replica_period * 1000;
    if is_due && !core.engine.status.pause.is_on(now) {
        feed.pinged_at = now;
        feed.say(&["PING"]);
        core.runner.to_wake |= feed.cores();
    }
}
