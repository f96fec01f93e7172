//! The keys of one database in one shard: extendible hashing over small segments.
//!
//! - Growth splits one segment, so there is no long pause and no doubling of memory.
//! - A split keeps the segment's index for one half and appends the other. A walk by index therefore
//!   meets every entry that it has not yet passed.
//! - Keys lie in hash order, so a `SCAN` cursor is a hash and survives any resize.

mod sampling;
mod segment;

use std::hash::{BuildHasher, Hasher};

use super::Entry;
use segment::{BUCKETS_MAX, LANES, Segment};

/// Bits of a hash that a cursor holds. With a shard number it stays below 2^53.
pub const CURSOR_BITS: u32 = 40;

/// The keyed hash of one server. Clients cannot choose keys that collide.
#[derive(Clone)]
pub struct KeyHasher(ahash::RandomState);

impl KeyHasher {
    pub fn new(random: &mut fastrand::Rng) -> Self {
        Self(ahash::RandomState::with_seeds(random.u64(..), random.u64(..), random.u64(..), random.u64(..)))
    }

    #[inline]
    pub fn hash(&self, key: &[u8]) -> u64 {
        let mut hasher = self.0.build_hasher();
        hasher.write(key);
        hasher.finish()
    }
}

/// Where an entry is, until the next insertion or removal.
#[derive(Clone, Copy)]
pub struct Slot {
    segment: u32,
    bucket: u16,
    lane: u8,
}

impl Slot {
    #[inline]
    fn new(segment: usize, (bucket, lane): (usize, usize)) -> Self {
        Self { segment: segment as u32, bucket: bucket as u16, lane: lane as u8 }
    }
}

pub struct Table {
    hasher: KeyHasher,
    /// Segment indexes, by the top bits of the hash.
    directory: Vec<u32>,
    segments: Vec<Segment>,
    /// In all segments.
    buckets: usize,
    len: usize,
    volatile: usize,
    deadline_sum: i128,
    timed_hashes: usize,
    /// Nothing expires sooner.
    earliest: i64,
    /// The next segment for `collect_due`, and the earliest expiry in those before it.
    sweep: (usize, i64),
    /// The next segment and bucket for `sample_share`.
    hand: (usize, usize),
}

impl Table {
    pub fn new(hasher: KeyHasher) -> Self {
        Self {
            hasher,
            directory: Vec::new(),
            segments: Vec::new(),
            buckets: 0,
            len: 0,
            volatile: 0,
            deadline_sum: 0,
            timed_hashes: 0,
            earliest: i64::MAX,
            sweep: (0, i64::MAX),
            hand: (0, 0),
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// How many keys have a deadline, and the sum of those deadlines.
    pub fn deadlines(&self) -> (usize, i128) {
        (self.volatile, self.deadline_sum)
    }

    /// How many hashes have a field with a deadline.
    pub fn timed_hashes(&self) -> usize {
        self.timed_hashes
    }

    #[inline]
    fn segment_of(&self, hash: u64) -> Option<usize> {
        let index = hash.rotate_left(self.directory.len().trailing_zeros()) as usize;
        self.directory.get(index & self.directory.len().wrapping_sub(1)).map(|&segment| segment as usize)
    }

    #[inline]
    pub fn find(&self, hash: u64, key: &[u8]) -> Option<Slot> {
        let index = self.segment_of(hash)?;
        self.segments[index].find(hash, key).map(|place| Slot::new(index, place))
    }

    #[inline]
    pub fn prefetch_bucket(&self, hash: u64) {
        if let Some(segment) = self.segment_of(hash).map(|index| &self.segments[index]) {
            crate::memory::prefetch(segment.buckets.as_ptr().wrapping_add(segment.home(hash)));
        }
    }

    /// Worth calling once the bucket has arrived.
    #[inline]
    pub fn prefetch_entry(&self, hash: u64) {
        if let Some(index) = self.segment_of(hash) {
            self.segments[index].prefetch_entry(hash);
        }
    }

    #[inline]
    pub fn entry(&self, slot: Slot) -> &Entry {
        let bucket = &self.segments[slot.segment as usize].buckets[usize::from(slot.bucket)];
        bucket.lanes[usize::from(slot.lane)].as_ref().expect("a slot names an entry")
    }

    /// A change of deadline must go through `update`.
    #[inline]
    pub(super) fn entry_mut(&mut self, slot: Slot) -> &mut Entry {
        let bucket = &mut self.segments[slot.segment as usize].buckets[usize::from(slot.bucket)];
        bucket.lanes[usize::from(slot.lane)].as_mut().expect("a slot names an entry")
    }

    #[inline]
    pub(super) fn update<R>(&mut self, slot: Slot, change: impl FnOnce(&mut Entry) -> R) -> R {
        let entry = self.entry_mut(slot);
        let (before, was_timed) = (entry.deadline(), entry.had_timed_fields());
        let outcome = change(entry);
        let (after, next_expiry) = (entry.deadline(), entry.next_expiry());
        if entry.note_timed_fields() != was_timed {
            self.timed_hashes = if was_timed { self.timed_hashes - 1 } else { self.timed_hashes + 1 };
        }
        self.count_deadline(before, after);
        self.expect_expiry(slot.segment as usize, next_expiry);
        outcome
    }

    #[inline]
    fn count_deadline(&mut self, before: Option<i64>, after: Option<i64>) {
        if before != after {
            self.volatile = self.volatile + usize::from(after.is_some()) - usize::from(before.is_some());
            self.deadline_sum += i128::from(after.unwrap_or(0)) - i128::from(before.unwrap_or(0));
        }
    }

    #[inline]
    fn expect_expiry(&mut self, segment: usize, time: Option<i64>) {
        if let Some(time) = time {
            for bound in [&mut self.segments[segment].earliest, &mut self.earliest, &mut self.sweep.1] {
                *bound = time.min(*bound);
            }
        }
    }

    /// The key must be absent.
    #[inline]
    pub(super) fn insert(&mut self, hash: u64, mut entry: Entry) -> Slot {
        let index = loop {
            match self.segment_of(hash) {
                Some(index) if !self.segments[index].is_full() => break index,
                index => self.grow(index, hash),
            }
        };
        self.len += 1;
        self.timed_hashes += usize::from(entry.note_timed_fields());
        self.count_deadline(None, entry.deadline());
        self.expect_expiry(index, entry.next_expiry());
        Slot::new(index, self.segments[index].insert(hash, entry))
    }

    pub(super) fn remove(&mut self, hash: u64, slot: Slot) -> Entry {
        let segment = &mut self.segments[slot.segment as usize];
        let entry = segment.remove(hash, slot.bucket.into(), slot.lane.into());
        if segment.is_sparse() {
            self.resize(slot.segment as usize);
        }
        self.len -= 1;
        self.timed_hashes -= usize::from(entry.had_timed_fields());
        self.count_deadline(entry.deadline(), None);
        if self.len == 0 && self.segments.len() > 1 {
            *self = Self::new(self.hasher.clone());
        }
        entry
    }

    /// Lays out a table that has no segment yet, no larger than `count` keys would make it.
    pub(super) fn reserve(&mut self, count: usize) {
        const FULL: usize = BUCKETS_MAX * 11 / 2;
        if self.segments.is_empty() && count > FULL {
            let segments = count.div_ceil(FULL).next_power_of_two();
            self.directory = (0..segments as u32).collect();
            self.segments =
                (0..segments).map(|_| Segment::with_capacity(FULL - 1, segments.ilog2())).collect();
            self.buckets = segments * BUCKETS_MAX;
        }
    }

    /// Gives back the room for keys that did not come.
    pub(super) fn shrink_to_fit(&mut self) {
        if self.is_empty() {
            *self = Self::new(self.hasher.clone());
        }
        for index in 0..self.segments.len() {
            if self.segments[index].is_sparse() {
                self.resize(index);
            }
        }
    }

    #[cold]
    fn grow(&mut self, full: Option<usize>, hash: u64) {
        match full {
            None => {
                (self.directory, self.segments, self.buckets) =
                    (vec![0], vec![Segment::with_capacity(0, 0)], 1)
            }
            Some(index) if self.segments[index].buckets.len() < BUCKETS_MAX => self.resize(index),
            Some(index) => self.split(index, hash),
        }
    }

    #[cold]
    fn resize(&mut self, index: usize) {
        let segment = &mut self.segments[index];
        let resized = Segment::with_capacity(segment.len as usize * 3 / 2, segment.depth);
        self.buckets = self.buckets + resized.buckets.len() - segment.buckets.len();
        for entry in std::mem::replace(segment, resized).into_entries() {
            segment.insert(self.hasher.hash(entry.key()), entry);
        }
    }

    fn split(&mut self, index: usize, hash: u64) {
        let depth = self.segments[index].depth + 1;
        if self.directory.len() < 1 << depth {
            self.directory = self.directory.iter().flat_map(|&segment| [segment; 2]).collect();
        }
        let half = || Segment::with_capacity((BUCKETS_MAX - 1) * 11 / 2, depth);
        let (mut upper, lower) = (half(), &mut self.segments[index]);
        for entry in std::mem::replace(lower, half()).into_entries() {
            let hash = self.hasher.hash(entry.key());
            if hash.rotate_left(depth) & 1 == 1 { &mut upper } else { &mut *lower }.insert(hash, entry);
        }
        let width = self.directory.len() >> depth;
        let first = (hash >> (64 - depth) | 1) as usize * width;
        self.directory[first..first + width].fill(self.segments.len() as u32);
        self.buckets += upper.buckets.len();
        self.segments.push(upper);
    }

    pub fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.segments.iter().flat_map(Segment::entries)
    }

    /// Visits the keys of one bucket's worth of hashes. Returns the next cursor, or `None` at the end.
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(&'a Entry)) -> Option<u64> {
        let first = cursor << (64 - CURSOR_BITS);
        let segment = &self.segments[self.segment_of(first)?];
        let last = first | u64::MAX >> segment.bucket_depth().min(CURSOR_BITS);
        let entries = segment.chain(first).flat_map(|bucket| bucket.lanes.iter().flatten());
        entries.filter(|entry| (first..=last).contains(&self.hasher.hash(entry.key()))).for_each(&mut visit);
        last.checked_add(1).map(|next| next >> (64 - CURSOR_BITS))
    }

    /// An entry for which `wanted` holds, chosen about evenly.
    pub fn random(&self, random: &mut fastrand::Rng, wanted: impl Fn(&Entry) -> bool) -> Option<&Entry> {
        /// After this many empty lanes the table is sparse, and a search in order is quicker.
        const TRIES: usize = 64;
        for _ in 0..TRIES {
            let hash = random.u64(..);
            let segment = &self.segments[self.segment_of(hash)?];
            let lane = &segment.buckets[segment.home(hash)].lanes[random.usize(..LANES)];
            if let Some(entry) = lane.as_ref().filter(|entry| wanted(entry)) {
                return Some(entry);
            }
        }
        let (before, after) = self.segments.split_at(random.usize(..self.segments.len()));
        after.iter().chain(before).flat_map(Segment::entries).find(|entry| wanted(entry))
    }

    pub fn may_have_expired(&self, now: i64) -> bool {
        self.earliest < now
    }

    /// One step of a sweep: lists the keys of at most one segment that have expired, or hold an expired
    /// field. Each must then be removed or passed to `update`, or later sweeps miss it.
    pub(super) fn collect_due(&mut self, now: i64, due: &mut Vec<Box<[u8]>>) {
        /// Bounds a step over segments with nothing to do.
        const SKIPS_MAX: usize = 4096;
        for _ in 0..SKIPS_MAX {
            let Some(segment) = self.segments.get_mut(self.sweep.0) else {
                self.earliest = std::mem::replace(&mut self.sweep, (0, i64::MAX)).1;
                return;
            };
            let has_due = segment.earliest < now;
            if has_due {
                let candidates =
                    || segment.entries().filter(|entry| entry.is_volatile() || entry.holds_value());
                candidates().for_each(Entry::prefetch);
                let mut earliest = i64::MAX;
                for entry in candidates() {
                    match entry.next_expiry() {
                        Some(time) if time < now => due.push(entry.key().into()),
                        time => earliest = earliest.min(time.unwrap_or(i64::MAX)),
                    }
                }
                segment.earliest = earliest;
            }
            self.sweep = (self.sweep.0 + 1, self.sweep.1.min(segment.earliest));
            if has_due {
                return;
            }
        }
    }

    /// The entries of one segment, for a walk by index. `None` past the last.
    pub(super) fn segment_entries(&mut self, index: usize) -> Option<impl Iterator<Item = &mut Entry>> {
        self.segments.get_mut(index).map(Segment::entries_mut)
    }

    pub(super) fn is_dismantled(&self) -> bool {
        self.segments.is_empty()
    }

    /// Takes one segment out of a table that is only waiting to be freed.
    pub(super) fn dismantle(&mut self) -> Option<impl Iterator<Item = Entry> + use<>> {
        self.segments.pop().map(Segment::into_entries)
    }
}

#[cfg(test)]
mod tests;
