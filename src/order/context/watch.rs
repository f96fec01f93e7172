//! `WATCH`, as a command sets and checks it.

use std::sync::atomic::Ordering::Relaxed;

use super::state::Ctx;
use crate::order::runner::FollowUp;
use crate::request::ShardSet;

impl Ctx<'_> {
    pub fn watch(&mut self, key: &[u8]) {
        // A key that has already expired goes now, so that its removal does not count as a change.
        self.inspect(key);
        let (db, handle, generation) =
            (self.client.db, self.client.handle.clone(), self.client.watch_generation);
        if self.shard_mut(self.engine.shard_of(key)).watchers.add(key, db, &handle, generation) {
            self.stats.watching_clients.add(u64::from(self.client.watched.is_empty()));
            handle.profile.watch_generation.store(generation, Relaxed);
            self.client.watched.push((db, key.into()));
        }
    }

    /// Whether no watched key has changed or expired. Their shards must be held.
    pub fn watches_hold(&mut self) -> bool {
        let watched = std::mem::take(&mut self.client.watched);
        watched.iter().for_each(|(db, key)| _ = self.in_db(*db, |ctx| ctx.exists(key)));
        self.client.watched = watched;
        !self.client.watches_are_spoiled()
    }

    pub fn unwatch_all(&mut self) {
        let earlier = self.runner.follow_ups.len();
        self.runner.cancel_watches(self.client, self.stats);
        for follow_up in self.runner.follow_ups.split_off(earlier) {
            match &follow_up {
                FollowUp::Unwatch { handle, key, generation }
                    if self.holds(ShardSet::of(self.engine.shard_of(key))) =>
                {
                    self.shard_mut(self.engine.shard_of(key)).watchers.remove(key, handle, *generation);
                }
                _ => self.runner.follow_ups.push(follow_up),
            }
        }
    }
}
