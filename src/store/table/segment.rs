//! One piece of a table: open addressing over buckets of one cache line each.

use crate::store::Entry;

pub const LANES: usize = 7;
/// A segment splits rather than grow past this, which bounds the pause of a resize.
pub const BUCKETS_MAX: usize = 128;

#[derive(Default)]
#[repr(C, align(64))]
pub struct Bucket {
    /// A byte of each entry's hash, or 0 for a free lane. The last counts entries that found the bucket
    /// full and went on; at 255 it sticks.
    tags: [u8; LANES + 1],
    pub lanes: [Option<Entry>; LANES],
}

const _: () = assert!(size_of::<Bucket>() == 64);

#[inline]
fn tag(hash: u64) -> u8 {
    (hash as u8).max(1)
}

impl Bucket {
    #[inline]
    fn lanes_tagged(&self, tag: u8) -> impl Iterator<Item = usize> + use<> {
        const LOW_BITS: u64 = u64::from_le_bytes([0x7f; 8]);
        let differences = u64::from_le_bytes(self.tags) ^ u64::from_le_bytes([tag; 8]);
        let mut equal = !(((differences & LOW_BITS) + LOW_BITS) | differences | LOW_BITS) & u64::MAX >> 8;
        std::iter::from_fn(move || {
            let lane = (equal != 0).then(|| equal.trailing_zeros() as usize / 8)?;
            equal &= equal - 1;
            Some(lane)
        })
    }

    #[inline]
    fn overflowed(&self) -> bool {
        self.tags[LANES] != 0
    }
}

pub struct Segment {
    pub buckets: Box<[Bucket]>,
    /// How many top bits of the hash all its keys share.
    pub depth: u32,
    pub len: u32,
    /// Nothing here expires sooner.
    pub earliest: i64,
}

impl Segment {
    pub fn with_capacity(entries: usize, depth: u32) -> Self {
        let buckets = (entries * 2 / 11 + 1).next_power_of_two();
        Self { buckets: (0..buckets).map(|_| Bucket::default()).collect(), depth, len: 0, earliest: i64::MAX }
    }

    /// Past 5.5 entries a bucket, searches for absent keys grow long.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.len as usize * 2 >= self.buckets.len() * 11
    }

    #[inline]
    pub fn is_sparse(&self) -> bool {
        self.buckets.len() > 1 && (self.len as usize) < self.buckets.len()
    }

    /// The top bits of the hash that choose a bucket. Buckets are thus in hash order, as `SCAN` needs.
    #[inline]
    pub fn bucket_depth(&self) -> u32 {
        self.depth + self.buckets.len().trailing_zeros()
    }

    #[inline]
    pub fn home(&self, hash: u64) -> usize {
        hash.rotate_left(self.bucket_depth()) as usize & (self.buckets.len() - 1)
    }

    /// The buckets that may hold a key with this hash.
    pub fn chain(&self, hash: u64) -> impl Iterator<Item = &Bucket> {
        let (before, after) = self.buckets.split_at(self.home(hash));
        let mut more = true;
        after.iter().chain(before).take_while(move |bucket| std::mem::replace(&mut more, bucket.overflowed()))
    }

    #[inline]
    pub fn find(&self, hash: u64, key: &[u8]) -> Option<(usize, usize)> {
        let mut index = self.home(hash);
        for _ in 0..self.buckets.len() {
            let bucket = &self.buckets[index];
            for lane in bucket.lanes_tagged(tag(hash)) {
                if bucket.lanes[lane].as_ref().is_some_and(|entry| entry.key() == key) {
                    return Some((index, lane));
                }
            }
            if !bucket.overflowed() {
                break;
            }
            index = (index + 1) & (self.buckets.len() - 1);
        }
        None
    }

    #[inline]
    pub fn prefetch_entry(&self, hash: u64) {
        let home = self.home(hash);
        let bucket = &self.buckets[home];
        match bucket.lanes_tagged(tag(hash)).next().and_then(|lane| bucket.lanes[lane].as_ref()) {
            Some(entry) => entry.prefetch(),
            None => crate::memory::prefetch(&raw const self.buckets[(home + 1) & (self.buckets.len() - 1)]),
        }
    }

    /// The segment must not be full.
    #[inline]
    pub fn insert(&mut self, hash: u64, entry: Entry) -> (usize, usize) {
        self.len += 1;
        self.earliest = self.earliest.min(entry.next_expiry().unwrap_or(i64::MAX));
        let mut index = self.home(hash);
        loop {
            let bucket = &mut self.buckets[index];
            if let Some(lane) = bucket.lanes_tagged(0).next() {
                bucket.tags[lane] = tag(hash);
                bucket.lanes[lane] = Some(entry);
                return (index, lane);
            }
            bucket.tags[LANES] = bucket.tags[LANES].saturating_add(1);
            index = (index + 1) & (self.buckets.len() - 1);
        }
    }

    pub fn remove(&mut self, hash: u64, index: usize, lane: usize) -> Entry {
        let mut passed = self.home(hash);
        while passed != index {
            let count = &mut self.buckets[passed].tags[LANES];
            *count -= u8::from(*count != u8::MAX);
            passed = (passed + 1) & (self.buckets.len() - 1);
        }
        self.len -= 1;
        self.buckets[index].tags[lane] = 0;
        self.buckets[index].lanes[lane].take().expect("a slot names an entry")
    }

    /// The entries that may have this hash.
    pub fn entries_tagged(&self, hash: u64) -> impl Iterator<Item = &Entry> {
        self.chain(hash).flat_map(move |bucket| {
            bucket.lanes_tagged(tag(hash)).filter_map(|lane| bucket.lanes[lane].as_ref())
        })
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.buckets.iter().flat_map(|bucket| bucket.lanes.iter().flatten())
    }

    pub fn entries_mut(&mut self) -> impl Iterator<Item = &mut Entry> {
        self.buckets.iter_mut().flat_map(|bucket| bucket.lanes.iter_mut().flatten())
    }

    pub fn into_entries(self) -> impl Iterator<Item = Entry> {
        self.entries().for_each(Entry::prefetch);
        self.buckets.into_iter().flat_map(|bucket| bucket.lanes.into_iter().flatten())
    }
}
