//! The hash table of large hashes, sets and sorted sets: linear hashing over small shared buckets.
//!
//! - It grows and shrinks one bucket at a time, so no write ever rehashes more than a bucket.
//! - A clone shares everything. A write copies at most the list of pages, one page and the buckets it touches.
//! - A bucket never changes position, and holds all keys whose hash ends in that position's bits. That is
//!   what keeps a scan cursor valid across any growth or shrinkage.

use std::sync::Arc;

use smallvec::SmallVec;

use super::blob::Blob;
use super::ledger::{Ledger, Tally};

/// Mean entries per bucket above which the table grows. Buckets not yet split hold twice the mean.
const LOAD_MAX: usize = 32;
/// Mean entries per bucket below which it shrinks; far enough from `LOAD_MAX` not to flap.
const LOAD_MIN: usize = 12;
/// Buckets per page. Copying a page, or the page list of a hundred million entries, takes microseconds.
const PAGE_BUCKETS: usize = 512;
/// Entries by which a bucket's allocation grows: small, because slack is paid in every bucket.
const GROWTH_ENTRIES: usize = 4;
/// A drain step ends once it has visited this much, so that long values cannot stretch it.
const DRAIN_BYTES_MAX: usize = 64 << 10;
/// Buckets freed by one step of lazy release.
const RELEASE_BUCKETS: usize = 32;

pub(super) trait Entry: Clone {
    /// How many references to each of its blobs the live value has.
    const OWNERS: usize = 1;

    fn key(&self) -> &[u8];
    fn blobs(&self) -> impl Iterator<Item = &Blob>;

    fn heap_bytes(&self) -> usize {
        self.blobs().map(Blob::heap_bytes).sum()
    }

    fn bytes_shared_beyond(&self, owners: usize) -> usize {
        self.blobs().map(|blob| blob.bytes_shared_beyond(owners)).sum()
    }
}

#[derive(Clone)]
struct Bucket<E> {
    /// The top byte of each entry's hash, searched before any key is compared.
    tags: SmallVec<[u8; 80]>,
    entries: Vec<E>,
}

impl<E> Default for Bucket<E> {
    fn default() -> Self {
        Self { tags: SmallVec::new(), entries: Vec::new() }
    }
}

fn tag(hash: u64) -> u8 {
    (hash >> 56) as u8
}

impl<E: Entry> Bucket<E> {
    #[inline]
    fn position(&self, hash: u64, key: &[u8]) -> Option<usize> {
        memchr::memchr_iter(tag(hash), &self.tags).find(|&slot| self.entries[slot].key() == key)
    }

    fn push(&mut self, tag: u8, entry: E) {
        if self.entries.len() == self.entries.capacity() {
            self.entries.reserve_exact(GROWTH_ENTRIES.max(self.entries.len() / 4));
        }
        self.tags.push(tag);
        self.entries.push(entry);
    }

    fn swap_remove(&mut self, slot: usize) -> (u8, E) {
        (self.tags.swap_remove(slot), self.entries.swap_remove(slot))
    }

    /// A copy or a visit is about to touch every entry's blocks, and their cache misses should overlap.
    fn prefetch(&self) {
        self.entries.iter().flat_map(E::blobs).for_each(Blob::prefetch);
    }

    /// The bucket's own allocations, which are what copying it costs.
    fn shallow_bytes(&self) -> usize {
        size_of::<Self>() + self.entries.capacity() * size_of::<E>()
    }

    /// What a ledger counts for this many buckets and entries, without their blobs.
    fn counted_bytes(buckets: usize, entries: usize) -> usize {
        buckets * size_of::<Self>() + (entries + buckets * GROWTH_ENTRIES) * size_of::<E>()
    }
}

type Page<E> = Vec<Option<Arc<Bucket<E>>>>;

#[derive(Clone)]
pub(super) struct Table<E> {
    pages: Arc<Vec<Arc<Page<E>>>>,
    buckets: usize,
    len: usize,
    blob_bytes: usize,
    /// No bucket is longer. Random sampling needs the bound to be fair.
    bucket_len_max: usize,
    hasher: ahash::RandomState,
    ledger: Ledger,
    /// The bucket that a drain has taken out, and how many of its entries it has visited.
    draining: Option<(Arc<Bucket<E>>, usize)>,
}

impl<E> Default for Table<E> {
    fn default() -> Self {
        Self {
            pages: Arc::new(vec![Arc::new(vec![None])]),
            buckets: 1,
            len: 0,
            blob_bytes: 0,
            bucket_len_max: 0,
            hasher: super::seeds::new_hasher(),
            ledger: Ledger::default(),
            draining: None,
        }
    }
}

impl<E: Entry> Table<E> {
    pub fn len(&self) -> usize {
        self.len
    }

    /// The position of the bucket for `hash`.
    #[inline]
    fn home(&self, hash: u64) -> usize {
        let mask = self.buckets.next_power_of_two() - 1;
        let position = hash as usize & mask;
        if position < self.buckets { position } else { position & (mask >> 1) }
    }

    #[inline]
    fn bucket(&self, position: usize) -> Option<&Bucket<E>> {
        self.pages[position / PAGE_BUCKETS][position % PAGE_BUCKETS].as_deref()
    }

    fn entries(&self, position: usize) -> &[E] {
        self.bucket(position).map_or(&[], |bucket| &bucket.entries)
    }

    fn page_mut(pages: &mut Arc<Vec<Arc<Page<E>>>>, position: usize) -> &mut Page<E> {
        Arc::make_mut(&mut Arc::make_mut(pages)[position / PAGE_BUCKETS])
    }

    fn bucket_mut(&mut self, position: usize) -> &mut Bucket<E> {
        let bucket =
            Self::page_mut(&mut self.pages, position)[position % PAGE_BUCKETS].get_or_insert_default();
        if Arc::strong_count(bucket) > 1 {
            bucket.prefetch();
            self.ledger.displace(Bucket::<E>::counted_bytes(1, bucket.entries.len()), Some(position));
        }
        Arc::make_mut(bucket)
    }

    fn deep_bytes(bucket: &Bucket<E>) -> usize {
        bucket.shallow_bytes() + bucket.entries.iter().map(E::heap_bytes).sum::<usize>()
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<&E> {
        let hash = self.hasher.hash_one(key);
        let bucket = self.bucket(self.home(hash))?;
        bucket.position(hash, key).map(|slot| &bucket.entries[slot])
    }

    /// Finds where `key` is or would go, without copying anything.
    #[inline]
    pub fn slot(&mut self, key: &[u8]) -> Slot<'_, E> {
        let hash = self.hasher.hash_one(key);
        let position = self.home(hash);
        let index = self.bucket(position).and_then(|bucket| bucket.position(hash, key));
        Slot { table: self, hash, position, index }
    }

    pub fn remove(&mut self, key: &[u8]) -> Option<E> {
        let Slot { position, index, .. } = self.slot(key);
        let index = index?;
        let (_, entry) = self.bucket_mut(position).swap_remove(index);
        self.len -= 1;
        self.blob_bytes -= entry.heap_bytes();
        if let shared @ 1.. = entry.bytes_shared_beyond(E::OWNERS) {
            self.ledger.displace(shared, None);
        }
        if self.buckets > 1 && self.len < self.buckets * LOAD_MIN {
            self.merge_last();
        }
        Some(entry)
    }

    /// The bucket that `position` splits from and merges into.
    fn parent(position: usize) -> usize {
        position ^ (1 << position.ilog2())
    }

    fn split_next(&mut self) {
        let (position, hasher) = (self.buckets, self.hasher.clone());
        let bit = 1 << position.ilog2();
        let (source, mut moved) = (self.bucket_mut(Self::parent(position)), Bucket::default());
        moved.entries.reserve_exact(source.entries.len() / 2 + GROWTH_ENTRIES);
        for slot in (0..source.entries.len()).rev() {
            if hasher.hash_one(source.entries[slot].key()) & bit != 0 {
                let (tag, entry) = source.swap_remove(slot);
                moved.push(tag, entry);
            }
        }
        // A shrinking realloc may keep the old block, so the entries move to a new one.
        let mut kept = Vec::with_capacity(source.entries.len() + GROWTH_ENTRIES);
        kept.append(&mut source.entries);
        source.entries = kept;
        if position.is_multiple_of(PAGE_BUCKETS) {
            Arc::make_mut(&mut self.pages).push(Arc::default());
        }
        Self::page_mut(&mut self.pages, position).push(Some(Arc::new(moved)));
        self.buckets += 1;
    }

    fn merge_last(&mut self) {
        let position = self.buckets - 1;
        let last = std::mem::take(self.bucket_mut(position));
        self.pop_bucket();
        let target = self.bucket_mut(Self::parent(position));
        target.tags.extend_from_slice(&last.tags);
        target.entries.reserve_exact(last.entries.len());
        target.entries.extend(last.entries);
        let merged = target.entries.len();
        self.bucket_len_max = if self.buckets == 1 { merged } else { self.bucket_len_max.max(merged) };
    }

    /// Takes out the last bucket. The first position always remains, if only as an empty one.
    fn pop_bucket(&mut self) -> Option<Arc<Bucket<E>>> {
        let position = self.buckets - 1;
        let page = Self::page_mut(&mut self.pages, position);
        if position == 0 {
            return page[0].take();
        }
        let bucket = page.pop().flatten();
        if page.is_empty() {
            Arc::make_mut(&mut self.pages).pop();
        }
        self.buckets = position;
        bucket
    }

    pub fn iter(&self) -> impl Iterator<Item = &E> {
        self.pages.iter().flat_map(|page| page.iter().flatten()).flat_map(|bucket| &bucket.entries)
    }

    /// Visits whole buckets until `count` entries are seen, and returns the next cursor, 0 at the end.
    /// An entry present from the first call to the last is visited at least once.
    pub fn scan<'a>(&'a self, mut cursor: u64, count: usize, mut visit: impl FnMut(&'a E)) -> u64 {
        let mut seen = 0;
        loop {
            let position = self.home(cursor);
            self.entries(position).iter().for_each(&mut visit);
            seen += self.entries(position).len().max(1);
            // Counting with the bits reversed keeps the two halves of any bucket adjacent.
            let half = self.buckets.next_power_of_two() / 2;
            let is_split = position | half < self.buckets;
            let mask = if is_split { (2 * half).max(1) - 1 } else { half - 1 };
            cursor = (cursor | !(mask as u64)).reverse_bits().wrapping_add(1).reverse_bits();
            if cursor == 0 || seen >= count {
                return cursor;
            }
        }
    }

    /// Each entry is equally likely.
    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<&E> {
        if self.len == 0 {
            return None;
        }
        std::iter::repeat_with(|| {
            self.entries(rng.usize(..self.buckets)).get(rng.usize(..self.bucket_len_max))
        })
        .flatten()
        .next()
    }

    pub fn freeze(&mut self, tally: &Tally) -> Self {
        let size = Bucket::<E>::counted_bytes(self.buckets, self.len) + self.blob_bytes;
        Self { ledger: self.ledger.open(tally, size), ..self.clone() }
    }

    pub fn disown(&mut self) {
        self.ledger.disown();
    }

    pub fn displaced_bytes(&self) -> usize {
        self.ledger.bytes()
    }

    /// Visits and drops a bounded number of entries, displaced ones first; true when none is left.
    /// Once this is called the table is good for nothing but draining, releasing and dropping.
    pub fn drain_chunk(&mut self, mut visit: impl FnMut(&E)) -> bool {
        if let Some((written, _)) =
            self.draining.take_if(|(bucket, visited)| *visited == bucket.entries.len())
        {
            self.settle(written);
        }
        let Some((bucket, mut visited)) = self.draining.take().or_else(|| Some((self.next_to_drain()?, 0)))
        else {
            return self.len == 0;
        };
        bucket.prefetch();
        let mut bytes = 0;
        while let Some(entry) = bucket.entries.get(visited).filter(|_| bytes < DRAIN_BYTES_MAX) {
            visit(entry);
            bytes += entry.heap_bytes();
            visited += 1;
            self.len -= 1;
        }
        self.draining = Some((bucket, visited));
        self.len == 0
    }

    fn settle(&self, bucket: Arc<Bucket<E>>) {
        let blobs: usize = bucket.entries.iter().map(E::heap_bytes).sum();
        let bytes = Bucket::<E>::counted_bytes(1, bucket.entries.len()) + blobs;
        let shared = || bucket.entries.iter().map(|entry| entry.bytes_shared_beyond(1)).sum::<usize>();
        self.ledger.settle(bytes, if Arc::strong_count(&bucket) == 1 { bytes - shared() } else { 0 });
    }

    fn next_to_drain(&mut self) -> Option<Arc<Bucket<E>>> {
        match self.ledger.take_position() {
            Some(position) if position < self.buckets => {
                Self::page_mut(&mut self.pages, position)[position % PAGE_BUCKETS].take()
            }
            _ => self.pop_bucket(),
        }
    }

    /// Frees a bounded piece; true when what is left is cheap to drop. Lookups fail from the first call on.
    pub fn release_some(&mut self) -> bool {
        let Some(pages) = Arc::get_mut(&mut self.pages) else {
            *self = Self::default();
            return true;
        };
        if pages.len() > 1 && pages.pop_if(|page| Arc::strong_count(page) > 1).is_some() {
            self.buckets = pages.len() * PAGE_BUCKETS;
            return false;
        }
        for _ in 0..RELEASE_BUCKETS {
            self.pop_bucket();
        }
        let is_done = self.buckets == 1;
        if is_done {
            *self = Self::default();
        }
        is_done
    }

    /// An estimate, from a few evenly spaced buckets.
    pub fn heap_bytes(&self) -> usize {
        let samples = self.buckets.min(4);
        let buckets = (0..samples).filter_map(|sample| self.bucket(self.buckets * sample / samples));
        let (bytes, entries) = buckets
            .fold((0, 0), |sum, bucket| (sum.0 + Self::deep_bytes(bucket), sum.1 + bucket.entries.len()));
        size_of::<Self>() + self.buckets * size_of::<usize>() + bytes * self.len / entries.max(1)
    }
}

/// The place of one key, present or not.
pub(super) struct Slot<'a, E> {
    table: &'a mut Table<E>,
    hash: u64,
    position: usize,
    index: Option<usize>,
}

impl<'a, E: Entry> Slot<'a, E> {
    pub fn get(&self) -> Option<&E> {
        self.index.map(|index| &self.table.entries(self.position)[index])
    }

    /// Puts `blob` in the place of one that is not the key. Gives the slot back if there is no entry.
    pub fn replace_blob(self, place: impl FnOnce(&mut E) -> &mut Blob, blob: &[u8]) -> Result<(), Self> {
        let Some(index) = self.index else { return Err(self) };
        let (table, new) = (self.table, Blob::from(blob));
        table.blob_bytes += new.heap_bytes();
        let old = std::mem::replace(place(&mut table.bucket_mut(self.position).entries[index]), new);
        table.blob_bytes -= old.heap_bytes();
        if let shared @ 1.. = old.bytes_shared_beyond(E::OWNERS) {
            table.ledger.displace(shared, None);
        }
        Ok(())
    }

    /// The entry to change, its blobs excepted; or the slot again if there is none.
    pub fn into_mut(self) -> Result<&'a mut E, Self> {
        match self.index {
            Some(index) => Ok(&mut self.table.bucket_mut(self.position).entries[index]),
            None => Err(self),
        }
    }

    /// Adds the entry for a key that is not present.
    pub fn fill(self, entry: E) {
        debug_assert!(self.index.is_none());
        let table = self.table;
        table.blob_bytes += entry.heap_bytes();
        let bucket = table.bucket_mut(self.position);
        bucket.push(tag(self.hash), entry);
        table.bucket_len_max = bucket.entries.len().max(table.bucket_len_max);
        table.len += 1;
        if table.len > table.buckets * LOAD_MAX {
            table.split_next();
        }
    }
}
