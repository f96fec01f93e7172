//! One core's end of the log: frames in, disk operations out, watermarks kept up to date.
//!
//! - At most one write and one fsync are in flight, and the next group of frames fills meanwhile.
//! - Where every group is synced, small ones go over filler that was written ahead of them. Their fsyncs then
//!   have no change of length to record.
//! - A failed write is tried again. A failed fsync is not: the kernel may have dropped the data and would
//!   then report success. What it covered stays unsynced until a new base has replaced it.

use std::collections::VecDeque;
use std::io;

use crate::order::{Stage, Watermarks};
use crate::persist::aof::frame;
use crate::persist::{Completion, DiskOp, FileId};
use crate::time::Moment;

/// Stops a slow disk from eating the core's memory. At the limit writers wait; nothing is dropped.
pub const BACKLOG_BYTES_MAX: usize = 16 << 20;
const SYNC_PERIOD_MS: i64 = 1000;
/// Under `everysec`, writers wait once an acknowledged write has gone unsynced for this long.
const UNSYNCED_MS_MAX: i64 = 2 * SYNC_PERIOD_MS;
/// Writes this close together are taken to be of one age.
const UNSYNCED_GRAIN_MS: i64 = 50;
const RETRY_MS: i64 = 100;
/// How long a synced write may go without a later frame that says so.
const SEAL_DELAY_MS: i64 = 100;
const KEPT_BYTES_MAX: usize = 4 << 20;
/// After this long without a write, no buffer is kept.
const IDLE_MS: i64 = 1000;
/// For a larger group, the bytes cost more than the trip to the disk.
const SMALL_GROUP_BYTES_MAX: usize = 16 << 10;
/// A shorter segment doubles.
const FILLER_BYTES_MAX: u64 = 256 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SyncPolicy {
    Always,
    EverySecond,
    Never,
}

/// An open segment whose contents are durable.
#[derive(Clone, Copy, Debug)]
pub struct Segment {
    pub file: FileId,
    pub salt: u64,
    pub len: u64,
}

#[derive(Clone, Copy, Debug)]
pub enum LogOrder {
    /// Sync the segment and go on in this one.
    Switch(Segment),
    /// Write, seal and sync all that is finished.
    Flush,
    /// Flush and stop. No ticket has a sequence number from now on. What a fault kept from the disk still
    /// holds the watermarks back, since other cores may yet record it.
    Stop,
    /// What is in doubt from before the last switch no longer matters: a new base holds it, or every core
    /// has stopped.
    CoveredByBase,
    /// Between a stop and the order above: close the clients whose writes never reached the disk. The log itself does nothing.
    DropUnlogged,
}

/// What the log needs from its core, each time it is advanced.
pub struct LogTurn<'a> {
    pub watermarks: &'a Watermarks,
    pub policy: SyncPolicy,
    pub now: Moment,
    pub unix_now: i64,
    /// The next group is to wait for more frames.
    pub is_gathering: bool,
}

#[derive(Default)]
struct Group {
    frames: Vec<u8>,
    /// `None` if it holds only seals.
    first: Option<u64>,
}

/// Bytes that are written but not yet synced, and the first sequence number among them.
type Unsynced = Option<Option<u64>>;

#[derive(Default)]
pub struct Log {
    core: usize,
    segment: Option<Segment>,
    /// Tickets whose frames are not yet in a group, oldest first. A finished one waits for those before it.
    open: VecDeque<(u64, Option<Vec<u8>>)>,
    filling: Group,
    /// The first sequence number and the size of the frames in the write in flight.
    writing: Option<(Option<u64>, usize)>,
    /// A write that has more to do, and how much of it is done.
    unfinished: Option<(Group, usize)>,
    spare: Vec<u8>,
    /// How far into the segment filler has been written, or tried.
    filled_to: u64,
    /// The capacity of the buffer that is being written, or waits to be written again.
    lent_bytes: usize,
    dirty: Unsynced,
    syncing: Unsynced,
    /// The first sequence number that a failed fsync left in doubt, in earlier segments and in this one.
    doubted: [Option<u64>; 2],
    /// The first sequence number that had not been written when the log stopped.
    abandoned: Option<u64>,
    write_error: Option<io::Error>,
    sync_error: Option<io::Error>,
    order: Option<LogOrder>,
    progress_is_stale: bool,
    last_sequence: u64,
    /// The highest synced watermark that a frame of this core records.
    recorded: u64,
    last_write_at: Moment,
    last_sync_at: Moment,
    /// Under `everysec`, the written watermark over time, oldest first, as far as it is not synced. Each entry has
    /// the last sequence number of a period, and when that period's first write was seen.
    unsynced_since: VecDeque<(u64, Moment)>,
    appended_bytes: u64,
}

/// What an advance means for others.
#[derive(Default)]
pub struct Progress {
    pub watermark_rose: bool,
    pub order_is_done: bool,
}

impl Log {
    pub fn new(core: usize) -> Self {
        Self { core, ..Self::default() }
    }

    /// Notes a ticket as soon as it is taken.
    #[inline]
    pub fn open(&mut self, sequence: u64) {
        self.open.push_back((sequence, None));
    }

    #[inline]
    pub fn close(&mut self, sequence: u64, time: i64, effects: &[u8]) {
        if self.open.pop_front_if(|(oldest, _)| *oldest == sequence).is_none() {
            let (_, slot) = self.open.iter_mut().find(|(open, _)| *open == sequence).expect("it was opened");
            return frame::append(slot.insert(Vec::new()), sequence, time, effects);
        }
        self.filling.first.get_or_insert(sequence);
        self.last_sequence = sequence;
        frame::append(&mut self.filling.frames, sequence, time, effects);
        while let Some((sequence, Some(frame))) = self.open.pop_front_if(|(_, frame)| frame.is_some()) {
            self.filling.frames.extend(frame);
            self.last_sequence = sequence;
        }
    }

    /// One order at a time.
    pub fn order(&mut self, order: LogOrder) {
        self.order = Some(order);
    }

    pub fn is_idle(&self) -> bool {
        self.segment.is_none() && self.order.is_none()
    }

    /// Whether frames wait for the next write.
    pub fn is_filling(&self) -> bool {
        !self.filling.frames.is_empty()
    }

    pub fn is_writing(&self) -> bool {
        self.writing.is_some()
    }

    pub fn is_syncing(&self) -> bool {
        self.syncing.is_some()
    }

    pub fn backlog_bytes(&self) -> usize {
        let unfinished = self.unfinished.as_ref().map_or(0, |(group, _)| group.frames.len());
        self.filling.frames.len() + self.writing.map_or(0, |(_, len)| len) + unfinished
    }

    /// The memory that its buffers take.
    #[inline]
    pub fn buffer_bytes(&self) -> usize {
        self.filling.frames.capacity() + self.spare.capacity() + self.lent_bytes
    }

    pub fn release_idle_buffers(&mut self, now: Moment) {
        if self.backlog_bytes() == 0 && now - self.last_write_at >= IDLE_MS {
            self.filling.frames.shrink_to_fit();
            self.spare.shrink_to_fit();
        }
    }

    /// Whether new writes must wait for the disk.
    #[inline]
    pub fn is_behind(&self, now: Moment) -> bool {
        self.backlog_bytes() > BACKLOG_BYTES_MAX
            || self.unsynced_since.front().is_some_and(|(_, since)| now - *since > UNSYNCED_MS_MAX)
    }

    pub fn fault(&self) -> Option<&io::Error> {
        self.sync_error.as_ref().or(self.write_error.as_ref())
    }

    /// Whether only a rewrite can end the fault.
    pub fn needs_rewrite(&self) -> bool {
        self.sync_error.is_some()
    }

    /// Bytes added to segments since the last call.
    pub fn take_appended_bytes(&mut self) -> u64 {
        std::mem::take(&mut self.appended_bytes)
    }

    pub fn complete(&mut self, Completion { op, result }: Completion) {
        self.progress_is_stale = true;
        match op {
            DiskOp::Write { buffer, start, .. } => self.complete_write(buffer, start, result),
            DiskOp::Sync { .. } => {
                let covered = self.syncing.take().flatten();
                if let Err(error) = result {
                    // Even a lost seal would hide the frames after it.
                    self.doubted[1].get_or_insert(covered.unwrap_or_else(|| self.first_unsynced_or_next()));
                    self.sync_error = Some(error);
                }
            }
            _ => {}
        }
    }

    fn first_unsynced_or_next(&self) -> u64 {
        self.dirty.flatten().or(self.oldest_unwritten()).unwrap_or(self.last_sequence.max(self.recorded) + 1)
    }

    fn complete_write(&mut self, mut frames: Vec<u8>, start: usize, result: io::Result<u64>) {
        let (first, len) = self.writing.take().unwrap_or_default();
        frames.truncate(len);
        let count = result
            .and_then(|count| if count == 0 { Err(io::ErrorKind::WriteZero.into()) } else { Ok(count) });
        let done = len.min(start + *count.as_ref().unwrap_or(&0) as usize);
        if done < frames.len() {
            // A short write while the disk is full does not yet end the fault.
            self.write_error = count.err().or(self.write_error.take());
            self.unfinished = Some((Group { frames, first }, done));
            return;
        }
        self.write_error = None;
        self.dirty = Some(self.dirty.flatten().or(first));
        self.appended_bytes += done as u64;
        self.segment.iter_mut().for_each(|segment| segment.len += done as u64);
        frames.clear();
        frames.shrink_to(KEPT_BYTES_MAX);
        (self.spare, self.lent_bytes) = (frames, 0);
    }

    /// Starts whatever is due, through `submit`.
    pub fn advance(&mut self, turn: &LogTurn<'_>, mut submit: impl FnMut(DiskOp)) -> Progress {
        let mut progress =
            Progress { watermark_rose: self.publish_progress(turn.watermarks), order_is_done: false };
        let synced = turn.watermarks.reached(Stage::Synced);
        self.track_unsynced(turn, synced);
        if self.obey(synced, &mut submit) {
            progress.order_is_done = true;
            progress.watermark_rose |= self.publish_progress(turn.watermarks);
        }
        let Some(segment) = self.segment else { return progress };
        // A small group gains nothing by being written before the fsync that will cover it can start.
        let gathers = turn.is_gathering || (self.is_syncing() && self.syncs_small_group(turn));
        let may_write = self.order.map_or(!gathers, |order| !matches!(order, LogOrder::Switch(_)));
        if self.writing.is_none() && may_write {
            self.start_write(segment, synced, turn, &mut submit);
        }
        let is_due = match turn.policy {
            _ if self.order.is_some() => self.writing.is_none(),
            SyncPolicy::Always if self.dirty.flatten().is_some() => true,
            SyncPolicy::Never => false,
            _ => turn.now - self.last_sync_at >= SYNC_PERIOD_MS,
        };
        if is_due && self.dirty.is_some() && self.syncing.is_none() && self.doubted[1].is_none() {
            (self.syncing, self.last_sync_at) = (self.dirty.take(), turn.now);
            submit(DiskOp::Sync { file: segment.file });
        }
        progress
    }

    /// It follows the writes of all cores, since a loss of power takes whatever comes after the first unsynced one.
    fn track_unsynced(&mut self, turn: &LogTurn<'_>, synced: u64) {
        if turn.policy != SyncPolicy::EverySecond || self.segment.is_none() {
            return self.unsynced_since.clear();
        }
        let written = turn.watermarks.reached(Stage::Written);
        match self.unsynced_since.back_mut() {
            Some((last, _)) if *last == written => {}
            Some((last, since)) if turn.now - *since < UNSYNCED_GRAIN_MS => *last = written,
            _ => self.unsynced_since.push_back((written, turn.now)),
        }
        while self.unsynced_since.pop_front_if(|(last, _)| *last <= synced).is_some() {}
    }

    fn syncs_small_group(&self, turn: &LogTurn<'_>) -> bool {
        turn.policy == SyncPolicy::Always && (1..=SMALL_GROUP_BYTES_MAX).contains(&self.filling.frames.len())
    }

    fn start_write(
        &mut self,
        segment: Segment,
        synced: u64,
        turn: &LogTurn<'_>,
        submit: &mut impl FnMut(DiskOp),
    ) {
        let (now, wants_filler) = (turn.now, self.syncs_small_group(turn) && self.order.is_none());
        let has_rested = |millis| now - self.last_write_at >= millis;
        let (mut group, start) = if self.unfinished.is_some() {
            if self.write_error.is_some() && !has_rested(RETRY_MS) {
                return;
            }
            self.unfinished.take().unwrap_or_default()
        } else {
            let wants_seal = match self.order {
                Some(LogOrder::Flush | LogOrder::Stop) => self.recorded < synced && self.dirty.is_none(),
                _ => {
                    self.recorded < self.last_sequence
                        && self.last_sequence <= synced
                        && has_rested(SEAL_DELAY_MS)
                }
            };
            if self.filling.frames.is_empty() && wants_seal && self.doubted[1].is_none() {
                frame::append(&mut self.filling.frames, frame::SEAL, turn.unix_now, &[]);
            }
            if self.filling.frames.is_empty() {
                return;
            }
            let next = Group { frames: std::mem::take(&mut self.spare), first: None };
            let mut group = std::mem::replace(&mut self.filling, next);
            frame::stamp(&mut group.frames, segment.salt, synced);
            self.recorded = synced;
            (group, 0)
        };
        (self.writing, self.last_write_at) = (Some((group.first, group.frames.len())), now);
        if wants_filler && segment.len + group.frames.len() as u64 > self.filled_to {
            let filler_len = segment.len.min(FILLER_BYTES_MAX) as usize;
            group.frames.resize(group.frames.len() + filler_len, frame::FILLER);
            self.filled_to = segment.len + group.frames.len() as u64;
        }
        self.lent_bytes = group.frames.capacity();
        submit(DiskOp::Write {
            file: segment.file,
            offset: segment.len + start as u64,
            buffer: group.frames,
            start,
        });
    }

    /// Carries out the order if the disk is far enough. Returns whether it did.
    fn obey(&mut self, synced: u64, submit: &mut impl FnMut(DiskOp)) -> bool {
        let Some(order) = self.order else { return false };
        let is_quiet = self.writing.is_none() && self.syncing.is_none();
        let is_synced = is_quiet && (self.dirty.is_none() || self.doubted[1].is_some());
        let is_drained = self.backlog_bytes() == 0 && self.recorded >= synced;
        let is_flushed = is_synced && (is_drained || self.fault().is_some() || self.segment.is_none());
        let mut replace_segment = |log: &mut Self, next| {
            if let Some(old) = std::mem::replace(&mut log.segment, next) {
                submit(DiskOp::Close { file: old.file });
            }
        };
        match order {
            LogOrder::Flush if is_flushed => {}
            LogOrder::DropUnlogged => {}
            LogOrder::Stop if is_flushed && self.open.is_empty() => {
                replace_segment(self, None);
                *self = Self {
                    doubted: [self.oldest_unsynced(), None],
                    abandoned: self.oldest_unwritten(),
                    ..Self::new(self.core)
                };
            }
            LogOrder::Switch(next) if is_synced => {
                replace_segment(self, Some(next));
                self.filled_to = 0;
                // Frames that the old segment took only in part start again. Recovery skips any that repeat.
                if let Some((mut group, _)) = self.unfinished.take() {
                    group.frames.append(&mut self.filling.frames);
                    self.filling = Group { frames: group.frames, first: group.first.or(self.filling.first) };
                }
                (self.doubted, self.dirty) = ([self.doubted[0].or(self.doubted[1]), None], None);
            }
            LogOrder::CoveredByBase => {
                (self.doubted[0], self.abandoned) = (None, None);
                self.sync_error.take_if(|_| self.doubted[1].is_none());
            }
            _ => return false,
        }
        (self.order, self.progress_is_stale) = (None, true);
        true
    }

    fn oldest_unwritten(&self) -> Option<u64> {
        let unfinished = self.unfinished.as_ref().and_then(|(group, _)| group.first);
        let oldest_open = self.open.front().map(|(sequence, _)| *sequence);
        self.writing
            .and_then(|(first, _)| first)
            .or(unfinished)
            .or(self.filling.first)
            .or(oldest_open)
            .or(self.abandoned)
    }

    fn oldest_unsynced(&self) -> Option<u64> {
        let doubted = self.doubted[0].or(self.doubted[1]);
        doubted.or(self.syncing.flatten()).or(self.dirty.flatten()).or(self.oldest_unwritten())
    }

    fn publish_progress(&mut self, watermarks: &Watermarks) -> bool {
        if !std::mem::take(&mut self.progress_is_stale) {
            return false;
        }
        watermarks.set_oldest_pending(self.core, Stage::Written, self.oldest_unwritten())
            | watermarks.set_oldest_pending(self.core, Stage::Synced, self.oldest_unsynced())
    }
}
