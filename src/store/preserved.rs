//! The old entries that wait for a snapshot to take them, each with its database at the cut.

use std::collections::VecDeque;

use super::Entry;
use super::value::{Tally, Value};

/// About what a large value's frozen copy allocates for itself.
const FROZEN_COPY_BYTES: usize = 512;

#[derive(Default)]
pub(super) struct Preserved {
    small: VecDeque<(usize, Entry)>,
    large: VecDeque<(usize, Entry)>,
    /// Small entries of flushed tables. One queue for millions would pause when it grew.
    batches: Vec<(usize, Vec<Entry>)>,
    bytes: usize,
    /// The chunks of large values, both those here and those that the snapshot has begun.
    pub tally: Tally,
}

impl Preserved {
    /// Without what `tally` counts.
    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn has_large(&self) -> bool {
        !self.large.is_empty()
    }

    pub fn add_copy(&mut self, db: usize, entry: &mut Entry) {
        let old = entry.freeze(&self.tally);
        self.bytes += footprint(&old);
        let queue =
            if old.as_value().is_some_and(Value::is_large) { &mut self.large } else { &mut self.small };
        queue.push_back((db, old));
    }

    pub fn add_batch(&mut self, db: usize, small: Vec<Entry>) {
        self.bytes += small.iter().map(footprint).sum::<usize>();
        self.batches.extend((!small.is_empty()).then_some((db, small)));
    }

    /// Large ones go first, if wanted: their chunks are copied on write for as long as they wait.
    pub fn take(&mut self, large_too: bool) -> Option<(usize, Entry)> {
        let queued = self.large.pop_front_if(|_| large_too).or_else(|| self.small.pop_front());
        let (db, entry) = queued.or_else(|| self.take_from_batch())?;
        self.bytes -= footprint(&entry);
        Some((db, entry))
    }

    fn take_from_batch(&mut self) -> Option<(usize, Entry)> {
        let taken = self.batches.last_mut().and_then(|(db, batch)| Some((*db, batch.pop()?)));
        self.batches.pop_if(|(_, batch)| batch.is_empty());
        taken
    }
}

fn footprint(entry: &Entry) -> usize {
    let of_value = |value: &Value| if value.is_large() { FROZEN_COPY_BYTES } else { value.memory_usage() };
    entry.allocated_bytes() + entry.as_value().map_or(0, of_value)
}
