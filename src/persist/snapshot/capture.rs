//! One shard's share of a snapshot, done in short steps.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::encoding::{Encoding, Rest};
use super::{PIECE_BYTES, Snapshot, Usage};
use crate::persist::rdb::KeyMeta;
use crate::store::value::Value;
use crate::store::{Entry, Keyspace};

/// The data that one step goes through, which bounds how long it holds the latch.
const STEP_BYTES: usize = 32 << 10;
/// Large values being written side by side; each needs a file. More wait their turn.
const OPEN_VALUES_MAX: usize = 4;
/// The memory that a shard may hold for the snapshot alone. Above it, the shard's writers wait.
const HELD_BYTES_MAX: usize = 8 << 20;
/// A list, string or stream is written in order, so its old chunks may be far ahead. Its writers must not wait for
/// those, and may copy this much more for each step through a large value that frees none.
const COPY_ALLOWANCE_BYTES: usize = STEP_BYTES / 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    More,
    /// As `More`, and the writer has a new piece.
    Sent,
    /// The writer must catch up first.
    Waiting,
    Done,
}

struct OpenValue {
    rest: Rest,
    bytes: Vec<u8>,
    /// Given with its first piece.
    number: Option<u64>,
}

struct Output {
    snapshot: Arc<Snapshot>,
    encoder: Encoding,
    piece: Vec<u8>,
    db: Option<usize>,
    open: Vec<OpenValue>,
    /// Bytes gone through, and keys, in this step.
    work: usize,
    keys: u64,
    has_sent: bool,
}

pub struct Capture {
    snapshot: Arc<Snapshot>,
    /// Made in the first step, to keep allocation out of the cut.
    output: Option<Box<Output>>,
    walk_has_ended: bool,
    buffer_bytes: usize,
    preserved_peak: usize,
    /// What steps have added to the limit. It lapses as the old chunks are freed.
    allowance_bytes: usize,
}

impl Capture {
    /// Makes the cut in one shard.
    pub fn begin(snapshot: Arc<Snapshot>, keys: &mut Keyspace) -> Self {
        keys.cut();
        Self {
            snapshot,
            output: None,
            walk_has_ended: false,
            buffer_bytes: 0,
            preserved_peak: 0,
            allowance_bytes: 0,
        }
    }

    /// The memory of its encoded output at the last step, with its share of what waits for the writer.
    pub fn buffer_bytes(&self) -> usize {
        self.buffer_bytes
    }

    pub fn has_open_value(&self) -> bool {
        self.output.as_ref().is_some_and(|output| !output.open.is_empty())
    }

    /// No write begins while [`Keyspace::held_bytes`] is above this.
    #[inline]
    pub fn held_bytes_max(&self) -> usize {
        HELD_BYTES_MAX + self.allowance_bytes
    }

    /// Whether the shard's writers must wait.
    #[inline]
    pub fn is_behind(&self, keys: &Keyspace) -> bool {
        keys.held_bytes() > self.held_bytes_max() || keys.has_uncounted_entries()
    }

    pub fn step(&mut self, keys: &mut Keyspace) -> Step {
        if let Some(rise @ 1..) = keys.held_bytes().checked_sub(self.preserved_peak) {
            self.preserved_peak += rise;
            self.snapshot.preserved_peak.fetch_add(rise, Relaxed);
        }
        // This needs no disk, and after a small flush it lets the writers go on.
        if keys.has_uncounted_entries() {
            keys.sort_out_flushed();
            return Step::More;
        }
        if !self.snapshot.has_space() {
            return Step::Waiting;
        }
        let output = self.output.get_or_insert_with(|| Box::new(Output::new(self.snapshot.clone())));
        (output.work, output.keys, output.has_sent) = (0, 0, false);
        // Old values come first, since they cost memory. A large one that finds no room waits.
        let mut preserved_are_left = true;
        while output.work < STEP_BYTES && preserved_are_left {
            match keys.take_preserved(output.open.len() < OPEN_VALUES_MAX) {
                Some((db, mut entry)) => output.save(db, &mut entry, Entry::take_value),
                None => preserved_are_left = false,
            }
        }
        let tally = keys.tally().clone();
        if !output.open.is_empty() {
            let held = tally.bytes();
            output.continue_large_value();
            self.allowance_bytes += if tally.bytes() < held { 0 } else { COPY_ALLOWANCE_BYTES };
        } else if !preserved_are_left && !self.walk_has_ended {
            self.walk_has_ended = keys.capture_some(|db, entry| {
                output.save(db, entry, |entry| entry.value_mut().map(|value| value.freeze(&tally)));
                output.work < STEP_BYTES && output.open.is_empty()
            });
        }
        self.allowance_bytes = self.allowance_bytes.min(tally.bytes());
        self.snapshot.keys_done.fetch_add(output.keys, Relaxed);
        let is_done = self.walk_has_ended && output.open.is_empty() && keys.preserved_bytes() == 0;
        if output.piece.len() >= PIECE_BYTES || is_done {
            output.send_piece();
        }
        if is_done {
            self.snapshot.end_shard(output.encoder.version());
            return Step::Done;
        }
        let open: usize = output.open.iter().map(|value| value.bytes.capacity()).sum();
        self.buffer_bytes =
            output.piece.capacity() + open + self.snapshot.queued_bytes() / self.snapshot.shards;
        if output.has_sent { Step::Sent } else { Step::More }
    }
}

impl Output {
    fn new(snapshot: Arc<Snapshot>) -> Self {
        let encoder = Encoding::new(snapshot.cut.format, snapshot.cut.compress);
        Self {
            snapshot,
            encoder,
            piece: Vec::new(),
            db: None,
            open: Vec::new(),
            work: 0,
            keys: 0,
            has_sent: false,
        }
    }

    /// `detach` gives a large value in a form that outlasts the entry.
    #[inline]
    fn save(&mut self, db: usize, entry: &mut Entry, detach: impl FnOnce(&mut Entry) -> Option<Value>) {
        self.work += entry.allocated_bytes();
        self.keys += 1;
        let cut = &self.snapshot.cut;
        if self.snapshot.is_abandoned() || entry.deadline().is_some_and(|deadline| deadline < cut.time) {
            return;
        }
        let large = if entry.as_value().is_some_and(Value::is_large) { detach(entry) } else { None };
        let mut meta = KeyMeta { key: entry.key(), deadline: entry.deadline(), ..KeyMeta::default() };
        match cut.usage {
            Usage::Nothing => {}
            Usage::IdleTime(clock) => meta.idle_seconds = Some(clock.idle_seconds(entry.access()).into()),
            Usage::Frequency(clock) => meta.frequency = Some(clock.frequency(entry.access())),
        }
        if let Some(value) = large {
            let mut bytes = Vec::new();
            self.encoder.select_db(&mut bytes, db);
            let rest = self.encoder.begin_key(&mut bytes, &meta, value);
            return self.open.push(OpenValue { rest, bytes, number: None });
        }
        if self.db.replace(db) != Some(db) {
            self.piece.reserve((PIECE_BYTES + 2 * STEP_BYTES).saturating_sub(self.piece.len()));
            self.encoder.select_db(&mut self.piece, db);
        }
        let before = self.piece.len();
        self.encoder.key(&mut self.piece, &meta, entry.content());
        self.work += if entry.holds_value() { self.piece.len() - before } else { 0 };
    }

    /// Works on the value that holds most memory, or else on the oldest.
    fn continue_large_value(&mut self) {
        let index = (0..self.open.len())
            .rev()
            .max_by_key(|&index| self.open[index].rest.displaced_bytes())
            .unwrap_or(0);
        let value = &mut self.open[index];
        let has_ended = value.rest.step(&mut self.encoder, &mut value.bytes, STEP_BYTES);
        if self.snapshot.is_abandoned() {
            value.bytes.clear();
        } else if has_ended && value.number.is_none() {
            // It turned out to fit in one piece.
            self.piece.append(&mut value.bytes);
            self.db = None;
        } else if has_ended || value.bytes.len() >= PIECE_BYTES {
            let number =
                *value.number.get_or_insert_with(|| self.snapshot.large_values.fetch_add(1, Relaxed));
            self.snapshot.send(std::mem::take(&mut value.bytes), Some((number, has_ended)));
            self.has_sent = true;
        }
        if has_ended {
            self.open.remove(index);
        }
    }

    fn send_piece(&mut self) {
        let piece = std::mem::take(&mut self.piece);
        self.db = None;
        if !piece.is_empty() && !self.snapshot.is_abandoned() {
            self.snapshot.send(piece, None);
            self.has_sent = true;
        }
    }
}
