//! How far along the write sequence the log is written, and how far it is synced.
//!
//! Each core logs its own tickets in order, so it publishes only its oldest pending write: the lowest
//! sequence number that it has yet to finish. A watermark is just below the oldest of those of all cores.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use crossbeam_utils::CachePadded;

/// What a core publishes when it has no write pending.
const IDLE: u64 = u64::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// In the kernel's hands: it survives a crash of the process.
    Written,
    /// On the disk: it survives a loss of power.
    Synced,
}

pub struct Watermarks {
    issued: CachePadded<AtomicU64>,
    pending: Box<[CachePadded<[AtomicU64; 2]>]>,
    marks: CachePadded<[AtomicU64; 2]>,
}

impl Watermarks {
    pub fn new(cores: usize) -> Self {
        Self {
            issued: CachePadded::default(),
            pending: (0..cores).map(|_| [IDLE; 2].map(AtomicU64::new).into()).collect(),
            marks: CachePadded::default(),
        }
    }

    /// Continues a recovered sequence.
    pub fn start_after(&self, sequence: u64) {
        self.marks.iter().chain([&*self.issued]).for_each(|mark| mark.store(sequence, SeqCst));
    }

    /// Gives `core` the next sequence number. Calls must not overlap: the ticket step sees to that.
    #[inline]
    pub fn issue(&self, core: usize) -> u64 {
        let sequence = self.issued.load(Relaxed) + 1;
        for oldest in self.pending[core].iter().filter(|oldest| oldest.load(Relaxed) == IDLE) {
            oldest.store(sequence, Relaxed);
        }
        self.issued.store(sequence, Release);
        sequence
    }

    #[inline]
    pub fn issued(&self) -> u64 {
        self.issued.load(Acquire)
    }

    /// Everything up to this sequence number has reached `stage`.
    #[inline]
    pub fn reached(&self, stage: Stage) -> u64 {
        self.marks[stage as usize].load(SeqCst)
    }

    /// Publishes a core's oldest pending write; only that core may. Returns whether the watermark rose.
    pub fn set_oldest_pending(&self, core: usize, stage: Stage, oldest: Option<u64>) -> bool {
        self.pending[core][stage as usize].store(oldest.unwrap_or(IDLE), SeqCst);
        // Read first: a number issued later may not be pending anywhere that the scan sees.
        let issued = self.issued.load(SeqCst);
        let finished = self.pending.iter().map(|oldest| oldest[stage as usize].load(SeqCst) - 1);
        let mark = finished.fold(issued, u64::min);
        self.marks[stage as usize].fetch_max(mark, SeqCst) < mark
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_watermark_waits_for_the_slowest_core() {
        let marks = Watermarks::new(2);
        assert_eq!([marks.issue(0), marks.issue(1), marks.issue(0)], [1, 2, 3]);
        assert!(marks.set_oldest_pending(0, Stage::Written, None));
        assert_eq!(marks.reached(Stage::Written), 1);
        assert!(marks.set_oldest_pending(1, Stage::Written, None));
        assert_eq!((marks.reached(Stage::Written), marks.reached(Stage::Synced)), (3, 0));
    }
}
