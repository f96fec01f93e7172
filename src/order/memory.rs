//! What counts towards `maxmemory`. Memory that eviction cannot free does not: the buffers of the log, and what a snapshot holds.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;

/// Bytes in use that do not count towards `maxmemory`.
#[derive(Default)]
pub struct Exempt(AtomicUsize);

impl Exempt {
    /// Changes one holder's share from `reported` to `bytes`.
    #[inline]
    pub fn report(&self, reported: &mut usize, bytes: usize) {
        if *reported != bytes {
            self.0.fetch_add(bytes.wrapping_sub(std::mem::replace(reported, bytes)), Relaxed);
        }
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
pub struct MemoryBudget {
    pub exempt: CachePadded<Exempt>,
    /// Bytes of `maxmemory` that are held back for the allocator's unused space.
    pub reserve: AtomicUsize,
}
