//! `WATCH`: a change to a key spoils the transactions that watch it.
//!
//! Watches belong to a generation of their client. Starting a new one cancels them without any latch, so
//! entries in shards that are not held can be removed later.

use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

use hashbrown::HashMap;

use super::{Chore, Client, Ctx, Handle, Local, ShardSet, Stats};

struct Watcher {
    db: usize,
    handle: Arc<Handle>,
    generation: u64,
}

#[derive(Default)]
pub(super) struct Watchers(HashMap<Box<[u8]>, Vec<Watcher>, ahash::RandomState>);

impl super::Shard {
    pub fn watched_keys(&self) -> usize {
        self.watchers.0.len()
    }
}

impl Watchers {
    #[inline]
    pub fn spoil(&self, db: usize, key: &[u8]) {
        if !self.0.is_empty() {
            for watcher in self.0.get(key).into_iter().flatten().filter(|watcher| watcher.db == db) {
                watcher.handle.spoiled_watches.fetch_max(watcher.generation, AcqRel);
            }
        }
    }

    pub fn keys(&self) -> impl Iterator<Item = &[u8]> {
        self.0.keys().map(|key| &**key)
    }
}

impl Client {
    /// Cancels all watches, and leaves their removal from the shards as chores.
    pub fn unwatch_all(&mut self, local: &mut Local, stats: &Stats) {
        stats.watching_clients.subtract(u64::from(!self.watched.is_empty()));
        let (handle, generation) = (&self.handle, self.watch_generation);
        let chores =
            self.watched.drain(..).map(|(_, key)| Chore::Unwatch { handle: handle.clone(), key, generation });
        local.chores.extend(chores);
        self.watch_generation += 1;
    }

    pub fn watches_are_spoiled(&self) -> bool {
        self.handle.spoiled_watches.load(Acquire) == self.watch_generation
    }
}

impl Ctx<'_> {
    pub fn watch(&mut self, key: &[u8]) {
        // A key that has already expired goes now, so that its removal does not count as a change.
        self.inspect(key);
        let (db, handle, generation) =
            (self.client.db, self.client.handle.clone(), self.client.watch_generation);
        let watchers = self.shard_mut(self.engine.shard_of(key)).watchers.0.entry(key.into()).or_default();
        if !watchers
            .iter()
            .any(|known| (known.db, known.handle.id, known.generation) == (db, handle.id, generation))
        {
            watchers.push(Watcher { db, handle, generation });
            self.stats.watching_clients.add(u64::from(self.client.watched.is_empty()));
            self.client.handle.profile.watch_generation.store(generation, Relaxed);
            self.client.watched.push((db, key.into()));
        }
    }

    /// Whether no watched key has changed or expired. Their shards must be held.
    pub fn watches_hold(&mut self) -> bool {
        let watched = std::mem::take(&mut self.client.watched);
        for (db, key) in &watched {
            self.in_db(*db, |ctx| ctx.exists(key));
        }
        self.client.watched = watched;
        !self.client.watches_are_spoiled()
    }

    pub fn unwatch_all(&mut self) {
        let earlier = self.local.chores.len();
        self.client.unwatch_all(self.local, self.stats);
        for chore in self.local.chores.split_off(earlier) {
            match &chore {
                Chore::Unwatch { key, .. } if self.holds(ShardSet::of(self.engine.shard_of(key))) => {
                    chore.run(self)
                }
                _ => self.local.chores.push(chore),
            }
        }
    }

    pub(super) fn remove_watcher(&mut self, handle: &Handle, key: &[u8], generation: u64) {
        let all = &mut self.shard_mut(self.engine.shard_of(key)).watchers.0;
        if let Some(watchers) = all.get_mut(key) {
            watchers.retain(|watcher| (watcher.handle.id, watcher.generation) != (handle.id, generation));
            if watchers.is_empty() {
                all.remove(key);
            }
        }
    }
}
