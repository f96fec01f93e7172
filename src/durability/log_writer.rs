//! Where a write becomes durable: a core gives its records to its [`Log`], and starts the writes and fsyncs that follow.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, SeqCst};
use std::time::Duration;

use super::log::{Log, LogOrder, LogTurn, Progress, SyncPolicy};
use super::state::HasDurability;
use crate::config::{AppendFsync, Config, system_reason};
use crate::connection::{DiskUser, Io};
use crate::order::{COORDINATING_CORE, Engine, Mode, Record, Runner, Stage};
use crate::persist::{Completion, DiskOp};
use crate::time::{Clock, Moment};

/// A write that holds its core for longer shows that the disk is making writes wait.
const INLINE_WRITE_MICROS_MAX: u64 = 1000;

/// Writes then go to a worker for this many times as long, which bounds the share of its time that a core loses.
const SLOW_WRITE_PENALTY: i64 = 100;

#[derive(Default)]
pub struct LogWriter {
    core: usize,
    log: Log,
    /// As `Clock::stamp`s: when the latest fsync began, and when the next group got its first frame.
    sync_started: u64,
    group_started: Option<u64>,
    /// That group was held back in the last turn, to gather more frames.
    pub is_gathering: bool,
    /// Until then the core makes no write itself.
    writes_are_slow_until: Moment,
    /// As last reported: whether a fault needs a rewrite, whether writers wait, and the memory of the buffers.
    reported_fault: Option<bool>,
    reported_backpressure: bool,
    reported_bytes: usize,
}

#[inline]
fn sync_policy(engine: &Engine, config: &Config) -> SyncPolicy {
    match config.appendfsync {
        // A write that was still on its way at a shutdown's last flush would otherwise never be synced.
        _ if engine.sequencer.mode().contains(Mode::FROZEN) => SyncPolicy::Always,
        _ if config.no_appendfsync_on_rewrite && engine.durability().is_capturing.load(Acquire) => {
            SyncPolicy::Never
        }
        AppendFsync::Always => SyncPolicy::Always,
        AppendFsync::Everysec => SyncPolicy::EverySecond,
        AppendFsync::No => SyncPolicy::Never,
    }
}

/// The watermark that replies wait for, and whether reads are excused from it.
#[inline]
pub fn reply_watermark(engine: &Engine, config: &Config) -> (u64, bool) {
    let stage =
        if sync_policy(engine, config) == SyncPolicy::Always { Stage::Synced } else { Stage::Written };
    (engine.sequencer.watermarks.reached(stage), engine.status.log.is_faulty())
}

impl LogWriter {
    pub fn new(core: usize) -> Self {
        Self { core, log: Log::new(core), ..Self::default() }
    }

    #[inline]
    pub fn open(&mut self, sequence: u64) {
        self.log.open(sequence);
    }

    #[inline]
    pub fn append(&mut self, record: &Record<'_>) {
        if let Some(sequence) = record.sequence {
            self.log.close(sequence, record.time, record.effects.bytes());
        }
    }

    #[inline]
    pub fn is_behind(&self, now: Moment) -> bool {
        self.log.is_behind(now)
    }

    /// Takes on the coordinator's order, if there is a new one.
    pub fn take_order(&mut self, engine: &Engine) -> Option<LogOrder> {
        engine.durability().orders[self.core].lock().take().inspect(|order| self.log.order(*order))
    }

    /// Whether replies may be waiting for an operation that the core has handed to a worker thread.
    #[inline]
    pub fn awaits_disk(&self, engine: &Engine, config: &Config) -> bool {
        self.log.is_writing() || (self.log.is_syncing() && sync_policy(engine, config) == SyncPolicy::Always)
    }

    /// How much longer the next group waits for more frames.
    #[inline]
    pub fn group_window_left(&self, clock: &Clock, config: &Config) -> Option<Duration> {
        let left = config.aof_group_commit_micros.saturating_sub(clock.micros_since(self.group_started?));
        (left > 0).then(|| Duration::from_micros(left))
    }

    pub fn complete(&mut self, engine: &Engine, config: &Config, completion: Completion) {
        if matches!(completion.op, DiskOp::Sync { .. }) {
            let nanos = engine.clock.nanos_between(self.sync_started, engine.clock.stamp());
            engine.cores[self.core].stats.fsyncs.record(nanos);
            let is_always = sync_policy(engine, config) == SyncPolicy::Always;
            let event = || if is_always { "aof-fsync-always" } else { "aof-fsync" };
            engine.note_latency(config, event, nanos);
        }
        self.log.complete(completion);
    }

    /// Runs on each turn.
    pub fn advance(&mut self, engine: &Engine, runner: &Runner, io: &mut dyn Io) {
        self.is_gathering = false;
        if self.log.is_idle() {
            return;
        }
        if runner.config.aof_group_commit_micros > 0 && self.log.is_filling() {
            self.group_started.get_or_insert_with(|| engine.clock.stamp());
        }
        self.is_gathering = self.group_window_left(&engine.clock, &runner.config).is_some();
        let progress = self.start_operations(engine, runner, io);
        self.group_started.take_if(|_| !self.log.is_filling());
        self.report(engine, runner.now);
        if progress.watermark_rose {
            let others = engine.cores.iter().enumerate().filter(|(index, _)| *index != self.core);
            others
                .filter(|(_, core)| core.messages.awaits_log.load(SeqCst))
                .for_each(|(_, core)| core.messages.wake());
        }
        if progress.order_is_done && engine.durability().orders_left.fetch_sub(1, AcqRel) == 1 {
            engine.cores[COORDINATING_CORE].messages.wake();
        }
    }

    /// It finishes a write that is best made here, and goes on from that.
    fn start_operations(&mut self, engine: &Engine, runner: &Runner, io: &mut dyn Io) -> Progress {
        let (watermarks, policy) = (&engine.sequencer.watermarks, sync_policy(engine, &runner.config));
        let (now, unix_now, is_gathering) = (runner.now, runner.unix_now, self.is_gathering);
        let turn = LogTurn { watermarks, policy, now, unix_now, is_gathering };
        let mut all = Progress::default();
        loop {
            // Handing a small write to a kernel worker costs more than the write. But one may have to wait behind an
            // fsync or a snapshot's dirty pages, and a core should not.
            let may_wait = self.log.is_syncing()
                || engine.durability().is_capturing.load(Acquire)
                || runner.now < self.writes_are_slow_until;
            let (inline_bytes_max, mut inline) =
                (if may_wait { 0 } else { runner.config.aof_inline_write_bytes }, None);
            let progress = self.log.advance(&turn, |op| match &op {
                DiskOp::Write { buffer, .. } if buffer.len() <= inline_bytes_max => inline = Some(op),
                _ => {
                    if matches!(op, DiskOp::Sync { .. }) {
                        self.sync_started = engine.clock.stamp();
                    }
                    io.disk(DiskUser::Log, op);
                }
            });
            all.watermark_rose |= progress.watermark_rose;
            all.order_is_done |= progress.order_is_done;
            let Some(op) = inline else { return all };
            self.write_inline(engine, runner, op);
        }
    }

    fn write_inline(&mut self, engine: &Engine, runner: &Runner, mut op: DiskOp) {
        let (started, result) = (engine.clock.stamp(), engine.files.perform(&mut op));
        let micros = engine.clock.micros_since(started);
        engine.note_latency(&runner.config, || "aof-write", 1000 * micros);
        if micros > INLINE_WRITE_MICROS_MAX {
            self.writes_are_slow_until = runner.now + micros as i64 * SLOW_WRITE_PENALTY / 1000;
        }
        self.log.complete(Completion { op, result });
    }

    fn report(&mut self, engine: &Engine, now: Moment) {
        if let bytes @ 1.. = self.log.take_appended_bytes() {
            engine.durability().log_bytes.fetch_add(bytes, Relaxed);
        }
        let (stats, is_behind) = (&engine.cores[self.core].stats, self.log.is_behind(now));
        stats.log_backlog_bytes.set(self.log.backlog_bytes() as u64);
        stats.log_syncs_in_flight.set(self.log.is_syncing().into());
        let was_behind = std::mem::replace(&mut self.reported_backpressure, is_behind);
        stats.log_stalls.add(u64::from(is_behind && !was_behind));
        self.report_memory(engine);
        let fault = self.log.fault().map(|_| self.log.needs_rewrite());
        if std::mem::replace(&mut self.reported_fault, fault) != fault {
            let reason = self.log.fault().map(system_reason);
            match &reason {
                Some(reason) => {
                    tracing::warn!("Writes are refused until the log can be written again: {reason}")
                }
                None => tracing::warn!("The log can be written again"),
            }
            engine.status.log.set_fault(self.core, reason.zip(fault));
            engine.wake_all();
        }
    }

    #[inline]
    pub fn report_memory(&mut self, engine: &Engine) {
        engine.memory.exempt.report(&mut self.reported_bytes, self.log.buffer_bytes());
    }

    pub fn tick(&mut self, engine: &Engine, now: Moment) {
        self.log.release_idle_buffers(now);
        self.report_memory(engine);
        engine.cores[self.core].stats.log_buffer_bytes.set(self.reported_bytes as u64);
    }
}
