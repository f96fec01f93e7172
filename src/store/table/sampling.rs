//! What eviction needs of a table: samples, and the way back to a sampled entry.
//!
//! Samples come from a hand that goes round the table, so no key is seen twice before all are seen once.
//! That finds the least useful keys with fewer samples than random picks do, and reads memory in order.

use super::Table;
use super::segment::Bucket;
use crate::store::Entry;

/// Bounds a sampling pass for keys with a deadline in a table that has few.
const STEPS_MAX: usize = 2048;

impl Table {
    /// How many keys eviction may choose from.
    pub fn candidates(&self, volatile_only: bool) -> usize {
        if volatile_only { self.volatile } else { self.len }
    }

    /// Visits about `wanted` candidates, each with its hash, or fewer if they lie far apart.
    pub(in crate::store) fn sample_share(
        &mut self,
        wanted: usize,
        volatile_only: bool,
        mut visit: impl FnMut(&Entry, u64),
    ) {
        let wanted = wanted.min(self.candidates(volatile_only));
        let mut found = Vec::with_capacity(wanted + super::LANES);
        for _ in 0..STEPS_MAX {
            if found.len() >= wanted {
                break;
            }
            let (index, bucket) = self.hand;
            match self.segments.get(index).and_then(|segment| segment.buckets.get(bucket)) {
                Some(bucket) => {
                    let entries = bucket.lanes.iter().flatten();
                    found.extend(entries.filter(|entry| !volatile_only || entry.is_volatile()));
                    self.hand.1 += 1;
                }
                None => self.hand = ((index + 1) % self.segments.len(), 0),
            }
        }
        found.iter().for_each(|entry| entry.prefetch());
        found.into_iter().for_each(|entry| visit(entry, self.hasher.hash(entry.key())));
    }

    /// The entry whose key has this hash.
    pub fn entry_hashed(&self, hash: u64) -> Option<&Entry> {
        let mut entries = self.segments[self.segment_of(hash)?].entries_tagged(hash);
        entries.find(|entry| self.hasher.hash(entry.key()) == hash)
    }

    /// Bytes of the table itself, without its entries.
    pub fn overhead_bytes(&self) -> usize {
        self.buckets * size_of::<Bucket>() + size_of_val(&*self.directory) + size_of_val(&*self.segments)
    }
}
