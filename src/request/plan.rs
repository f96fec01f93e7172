//! What a request needs in order to run: which shards, and what else its flags ask for.

use std::ops::{BitOr, BitOrAssign, Sub};

use super::command::Flags;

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
    pub fn first(count: usize) -> Self {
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
    pub fn rank(self, shard: usize) -> usize {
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

/// What some commands need in order to run.
#[derive(Clone, Copy, Default)]
pub struct Plan {
    pub shards: ShardSet,
    pub flags: Flags,
}

impl Plan {
    pub const NOTHING: Self = Self { shards: ShardSet::EMPTY, flags: Flags::empty() };

    pub fn new(shards: ShardSet, flags: Flags) -> Self {
        Self { shards, flags }
    }

    #[inline]
    pub fn may_write(self) -> bool {
        self.flags.intersects(Flags::WRITE | Flags::MAY_WRITE)
    }

    #[inline]
    pub fn needs_pushes(self) -> bool {
        self.flags.intersects(Flags::PUSHES | Flags::ALL_SHARDS)
    }

    /// Whether it can change the rules for posting, or keep its latches for long.
    #[inline]
    pub fn is_fence(self) -> bool {
        self.flags.intersects(Flags::ALL_SHARDS | Flags::ANSWERS_LATER)
            || (self.flags.contains(Flags::BLOCKING) && self.shards.is_several())
    }
}

impl BitOrAssign for Plan {
    #[inline]
    fn bitor_assign(&mut self, other: Self) {
        self.shards |= other.shards;
        self.flags |= other.flags;
    }
}
