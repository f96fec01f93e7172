//! A snapshot in progress: every shard encodes its own keys into pieces, and one writer makes them a file.
//!
//! Memory is bounded at each stage. Shards stop encoding while the queue is full; old values then pile up
//! in the shards, and at their limit writers wait.

mod capture;
mod commands;
mod encoding;
#[cfg(test)]
mod tests;
mod writer;

use std::collections::VecDeque;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU64, AtomicUsize};

use parking_lot::Mutex;

pub use capture::{Capture, Step};
pub use encoding::{CUT_TIME_FIELD, Encoding, Format, STREAM_DB_FIELD};
pub use writer::{Reservation, remove_leftovers, write_snapshot};

use super::rdb::Checksum;
use crate::store::AccessClock;

/// Large enough for efficient writes, and small enough to stay in the cache until it is written.
const PIECE_BYTES: usize = 256 << 10;
const QUEUED_PIECES_MAX: usize = 8;

/// What was fixed at the cut.
pub struct Cut {
    /// Unix milliseconds. Keys that had expired by then are left out.
    pub time: i64,
    /// Whether the file must survive a loss of power.
    pub is_durable: bool,
    /// The last write that the snapshot holds.
    pub sequence: u64,
    /// The dirty counter.
    pub changes: u64,
    pub keys: u64,
    /// The records ahead of the keys, and the RDB version that they need.
    pub preamble: (Vec<u8>, u16),
    pub format: Format,
    pub compress: bool,
    pub checksum: bool,
    pub usage: Usage,
}

/// What to record of each key's use, for the eviction policy in force.
#[derive(Clone, Copy)]
pub enum Usage {
    Nothing,
    IdleTime(AccessClock),
    Frequency(AccessClock),
}

/// Whole records that start with a `SELECTDB`, or a part of one large value.
struct Piece {
    bytes: Vec<u8>,
    checksum: Checksum,
    /// The number of the large value, and whether this part ends it.
    part_of: Option<(u64, bool)>,
}

pub struct Snapshot {
    pub cut: Cut,
    queue: Mutex<VecDeque<Piece>>,
    shards: usize,
    shards_left: AtomicUsize,
    large_values: AtomicU64,
    version: AtomicU16,
    abandoned: AtomicBool,
    pub keys_done: AtomicU64,
    /// The most memory that each shard has held in old values, added up.
    pub preserved_peak: AtomicUsize,
}

impl Snapshot {
    pub fn new(cut: Cut, shards: usize) -> Self {
        Self {
            version: cut.preamble.1.into(),
            cut,
            queue: Mutex::default(),
            shards,
            shards_left: shards.into(),
            large_values: AtomicU64::new(0),
            abandoned: AtomicBool::new(false),
            keys_done: AtomicU64::new(0),
            preserved_peak: AtomicUsize::new(0),
        }
    }

    /// The writer fails, and the shards finish their walks without encoding anything.
    pub fn abandon(&self) {
        self.abandoned.store(true, Release);
        self.queue.lock().clear();
    }

    pub fn is_abandoned(&self) -> bool {
        self.abandoned.load(Acquire)
    }

    /// Whether every shard has ended its walk, so that another cut may be made.
    pub fn is_captured(&self) -> bool {
        self.shards_left.load(Acquire) == 0
    }

    fn queued_bytes(&self) -> usize {
        self.queue.lock().iter().map(|piece| piece.bytes.capacity()).sum()
    }

    fn has_space(&self) -> bool {
        self.is_abandoned() || self.queue.lock().len() < QUEUED_PIECES_MAX + self.shards
    }

    fn send(&self, bytes: Vec<u8>, part_of: Option<(u64, bool)>) {
        let checksum = if self.cut.checksum { Checksum::of(&bytes) } else { Checksum::default() };
        self.queue.lock().push_back(Piece { bytes, checksum, part_of });
    }

    fn end_shard(&self, version: u16) {
        self.version.fetch_max(version, Relaxed);
        self.shards_left.fetch_sub(1, AcqRel);
    }
}
