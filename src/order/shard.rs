//! What one latch protects.

use std::sync::Arc;

use super::batch::Post;
use crate::client::{Waiters, Watchers};
use crate::persist::snapshot::Capture;
use crate::store::{KeyHasher, Keyspace};

pub struct Shard {
    pub index: usize,
    pub keys: Keyspace,
    pub capture: Option<Capture>,
    pub(super) is_counted_as_behind: bool,
    /// The snapshot's share of the exempt memory, as last reported.
    pub(super) exempt_bytes: usize,
    /// A large value was evicted, but its memory comes back only when the snapshot has written it.
    pub snapshot_holds_victim: bool,
    pub watchers: Watchers,
    pub waiters: Waiters,
    /// Deletions of expired keys that reads made, each with its database. A read has no place in the log,
    /// so the shard's next write logs them first.
    pub(super) unlogged_expiries: Vec<(usize, Vec<Box<[u8]>>)>,
    /// The sequence number of the last write, which a reply that saw this shard must wait for.
    pub(super) last_write: u64,
    /// The inbox: everything after this in the list of posts.
    pub(super) last_post: Arc<Post>,
}

impl Shard {
    pub(super) fn new(index: usize, databases: usize, hasher: KeyHasher, last_post: Arc<Post>) -> Self {
        Self {
            index,
            keys: Keyspace::new(databases, hasher),
            capture: None,
            is_counted_as_behind: false,
            exempt_bytes: 0,
            snapshot_holds_victim: false,
            watchers: Watchers::default(),
            waiters: Waiters::default(),
            unlogged_expiries: Vec::new(),
            last_write: 0,
            last_post,
        }
    }

    #[inline]
    pub fn snapshot_is_behind(&self) -> bool {
        self.capture.as_ref().is_some_and(|capture| capture.is_behind(&self.keys))
    }

    pub fn snapshot_holds_large_value(&self) -> bool {
        self.capture
            .as_ref()
            .is_some_and(|capture| capture.has_open_value() || self.keys.preserves_large_value())
    }

    pub fn has_unlogged_expiries(&self) -> bool {
        !self.unlogged_expiries.is_empty()
    }
}
