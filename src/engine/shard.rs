//! What one latch protects, and sets of shards.

use std::ops::{BitOr, BitOrAssign, Sub};
use std::sync::Arc;

use super::blocking::Waiters;
use super::post::Post;
use super::watch::Watchers;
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
    pub(super) snapshot_holds_victim: bool,
    pub(super) watchers: Watchers,
    pub(super) waiters: Waiters,
    /// Deletions of expired keys that reads made, each with its database. A read has no place in the log,
    /// so the shard's next write logs them first.
    pub(super) owed: Vec<(usize, Vec<Box<[u8]>>)>,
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
            owed: Vec::new(),
            last_write: 0,
            last_post,
        }
    }

    pub fn owes_the_log(&self) -> bool {
        !self.owed.is_empty()
    }
}

/// Where a key is, or would be.
#[derive(Clone, Copy, Default)]
pub struct Place {
    pub shard: usize,
    pub hash: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ShardSet(u128);

const _: () = assert!(crate::config::SHARDS_MAX <= u128::BITS as usize);

impl ShardSet {
    pub const EMPTY: Self = Self(0);

    #[inline]
    pub fn of(shard: usize) -> Self {
        Self(1 << shard)
    }

    #[inline]
    pub(super) fn first(count: usize) -> Self {
        Self(u128::MAX >> (128 - count))
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    #[inline]
    pub fn is_several(self) -> bool {
        self.0 & self.0.wrapping_sub(1) != 0
    }

    #[inline]
    pub fn covers(self, other: Self) -> bool {
        other.0 & !self.0 == 0
    }

    #[inline]
    pub fn meets(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    /// In ascending order.
    #[inline]
    pub fn iter(mut self) -> impl Iterator<Item = usize> {
        std::iter::from_fn(move || {
            let shard = (self.0 != 0).then(|| self.0.trailing_zeros() as usize)?;
            self.0 &= self.0 - 1;
            Some(shard)
        })
    }

    /// How many members are below `shard`.
    #[inline]
    pub(super) fn rank(self, shard: usize) -> usize {
        (self.0 & ((1 << shard) - 1)).count_ones() as usize
    }
}

impl BitOr for ShardSet {
    type Output = Self;

    #[inline]
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl Sub for ShardSet {
    type Output = Self;

    #[inline]
    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl BitOrAssign for ShardSet {
    #[inline]
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}
