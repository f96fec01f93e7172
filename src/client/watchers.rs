//! `WATCH`: a change to a key spoils the transactions that watch it.
//!
//! Watches belong to a generation of their client. Starting a new one cancels them without any latch, so
//! entries in shards that are not held can be removed later.

use std::sync::Arc;
use std::sync::atomic::Ordering::AcqRel;

use hashbrown::HashMap;

use super::handle::Handle;

struct Watcher {
    db: usize,
    handle: Arc<Handle>,
    generation: u64,
}

#[derive(Default)]
pub struct Watchers(HashMap<Box<[u8]>, Vec<Watcher>, ahash::RandomState>);

impl Watchers {
    #[inline]
    pub fn spoil(&self, db: usize, key: &[u8]) {
        if !self.0.is_empty() {
            for watcher in self.0.get(key).into_iter().flatten().filter(|watcher| watcher.db == db) {
                watcher.handle.spoiled_watches.fetch_max(watcher.generation, AcqRel);
            }
        }
    }

    /// Returns whether it is new.
    pub fn add(&mut self, key: &[u8], db: usize, handle: &Arc<Handle>, generation: u64) -> bool {
        let watchers = self.0.entry(key.into()).or_default();
        let is_new =
            !watchers.iter().any(|it| (it.db, it.handle.id, it.generation) == (db, handle.id, generation));
        watchers.extend(is_new.then(|| Watcher { db, handle: handle.clone(), generation }));
        is_new
    }

    pub fn remove(&mut self, key: &[u8], handle: &Handle, generation: u64) {
        let Some(watchers) = self.0.get_mut(key) else { return };
        watchers.retain(|watcher| (watcher.handle.id, watcher.generation) != (handle.id, generation));
        if watchers.is_empty() {
            self.0.remove(key);
        }
    }

    pub fn keys(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.0.keys().map(|key| &**key)
    }
}
