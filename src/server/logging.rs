//! Joins tickets to the core's log, and the log's progress to the replies that wait for it.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, SeqCst};
use std::time::Duration;

use super::{DiskUser, Turn};
use crate::config::AppendFsync;
use crate::engine::borrow::{Borrowed, SetAside};
use crate::engine::saving::COORDINATING_CORE;
use crate::engine::{Chore, Client, Ctx, Flags, Plan, Ticket};
use crate::persist::aof::{LogTurn, Progress, SyncPolicy};
use crate::persist::{Completion, DiskOp, Stage};

/// A write that holds its core for longer shows that the disk is making writes wait.
const INLINE_WRITE_MICROS_MAX: u64 = 1000;
/// Writes then go to a worker for this many times as long, which bounds the share of its time that a core loses.
const SLOW_WRITE_PENALTY: i64 = 100;

impl<'a> Turn<'a> {
    /// Latches and a ticket, or `None` if the work must be set aside. `log_effects` must follow.
    #[inline]
    pub(super) fn borrow(&mut self, plan: Plan) -> Option<Borrowed<'a>> {
        self.local.read_clocks(self.engine);
        if self.must_wait_for_backlog(plan) {
            return None;
        }
        match self.engine.borrow(plan, self.local) {
            Ok(borrowed) => {
                borrowed.ticket.sequence.into_iter().for_each(|sequence| self.core.log.open(sequence));
                Some(borrowed)
            }
            Err(reason) => {
                self.local.patient &= reason != SetAside::LatchIsHeld;
                None
            }
        }
    }

    /// Whether the log or the replication stream holds all that it may for now.
    #[inline]
    pub(super) fn must_wait_for_backlog(&self, plan: Plan) -> bool {
        (plan.may_write() && self.core.log.is_behind(self.local.now))
            || ((plan.may_write() || plan.flags.contains(Flags::PUBSUB))
                && self.engine.replication.feed_is_behind())
    }

    #[inline]
    pub(super) fn log_effects(&mut self, ticket: Ticket) {
        if let Some(sequence) = ticket.sequence {
            self.core.log.close(sequence, ticket.log_time, self.local.effects.bytes());
        }
        if let Some(number) = ticket.fed {
            self.feed_effects(number, ticket);
        }
        self.local.effects.clear();
    }

    /// Does the server's own work under a ticket, if it can be had.
    pub(super) fn as_janitor<R>(&mut self, plan: Plan, work: impl FnOnce(&mut Ctx<'_>) -> R) -> Option<R> {
        let mut borrowed = self.borrow(plan)?;
        let janitor = self.core.janitor.get_or_insert_with(|| Box::new(Client::internal()));
        let outcome = work(&mut borrowed.context(self.local, janitor));
        let ticket = borrowed.ticket;
        drop(borrowed);
        self.log_effects(ticket);
        Some(outcome)
    }

    #[inline]
    pub(super) fn is_capturing(&self) -> bool {
        self.engine.saving.is_capturing.load(Acquire)
    }

    #[inline]
    fn sync_policy(&self) -> SyncPolicy {
        match self.local.config.appendfsync {
            // A write that was still on its way at the last flush would otherwise never be synced.
            _ if self.engine.saving.is_closing.load(Acquire) => SyncPolicy::Always,
            _ if self.local.config.no_appendfsync_on_rewrite && self.is_capturing() => SyncPolicy::Never,
            AppendFsync::Always => SyncPolicy::Always,
            AppendFsync::Everysec => SyncPolicy::EverySecond,
            AppendFsync::No => SyncPolicy::Never,
        }
    }

    /// The watermark that replies wait for, and whether reads are excused from it.
    #[inline]
    pub(super) fn gate_state(&self) -> (u64, bool) {
        let stage = if self.sync_policy() == SyncPolicy::Always { Stage::Synced } else { Stage::Written };
        (self.engine.watermarks.reached(stage), self.engine.saving.log_is_faulty())
    }

    /// Whether replies may be waiting for an operation that the core has handed to a worker thread.
    #[inline]
    pub(super) fn awaits_disk(&self) -> bool {
        let log = &self.core.log;
        log.is_writing() || (log.is_syncing() && self.sync_policy() == SyncPolicy::Always)
    }

    /// Asks for a poke when a watermark rises, or stops asking. Returns whether one rose just too soon for it.
    #[inline]
    pub(super) fn await_log(&self, awaits: bool) -> bool {
        let (flag, awaits) = (&self.mailbox().awaits_log, awaits || !self.core.log_waiters.is_empty());
        if flag.load(Relaxed) != awaits {
            flag.store(awaits, SeqCst);
        }
        awaits && self.gate_state() != self.core.gate_seen
    }

    #[inline]
    pub(super) fn answer_log_waiters(&mut self) {
        if self.core.log_waiters.is_empty() {
            return;
        }
        let (engine, local) = (self.engine, &mut *self.local);
        self.core.log_waiters.retain(|waiter| {
            let is_settled =
                waiter.acknowledgements().is_some_and(|wanted| wanted.is_settled(engine, &local.config));
            local.chores.extend(is_settled.then(|| Chore::TimeOut(waiter.clone())));
            !is_settled && waiter.is_waiting()
        });
        self.run_chores();
    }

    pub(super) fn complete_log_operation(&mut self, completion: Completion) {
        if matches!(completion.op, DiskOp::Sync { .. }) {
            let nanos = self.engine.clock.nanos_between(self.core.sync_started, self.engine.clock.stamp());
            self.stats().fsyncs.record(nanos);
            let event =
                || if self.sync_policy() == SyncPolicy::Always { "aof-fsync-always" } else { "aof-fsync" };
            self.engine.note_latency(self.local, event, nanos);
        }
        self.core.log.complete(completion);
    }

    /// How much longer the log's next group waits for more frames.
    #[inline]
    pub(super) fn group_window_left(&self) -> Option<Duration> {
        let waited = self.engine.clock.micros_since(self.core.group_started?);
        let left = self.local.config.aof_group_commit_micros.saturating_sub(waited);
        (left > 0).then(|| Duration::from_micros(left))
    }

    /// Handing a small write to a kernel worker costs more than the write. But one may have to wait behind an
    /// fsync or a snapshot's dirty pages, and a core should not.
    fn inline_bytes_max(&self) -> usize {
        let (now, log) = (self.local.now, &self.core.log);
        let may_wait = log.is_syncing() || self.is_capturing() || now < self.core.writes_are_slow_until;
        if may_wait { 0 } else { self.local.config.aof_inline_write_bytes }
    }

    /// Starts the operations that are due. It finishes a write that is best made here, and goes on from that.
    fn step_log(&mut self, turn: &LogTurn<'_>) -> Progress {
        let mut all = Progress::default();
        loop {
            let (inline_bytes_max, mut inline) = (self.inline_bytes_max(), None);
            let progress = self.core.log.advance(turn, |op| match &op {
                DiskOp::Write { buffer, .. } if buffer.len() <= inline_bytes_max => inline = Some(op),
                _ => {
                    if matches!(op, DiskOp::Sync { .. }) {
                        self.core.sync_started = self.engine.clock.stamp();
                    }
                    self.io.disk(DiskUser::Log, op);
                }
            });
            all.watermark_rose |= progress.watermark_rose;
            all.order_is_done |= progress.order_is_done;
            let Some(op) = inline else { return all };
            self.write_inline(op);
        }
    }

    fn write_inline(&mut self, mut op: DiskOp) {
        let (clock, now) = (&self.engine.clock, self.local.now);
        let (started, result) = (clock.stamp(), self.engine.files.perform(&mut op));
        let micros = clock.micros_since(started);
        self.engine.note_latency(self.local, || "aof-write", 1000 * micros);
        if micros > INLINE_WRITE_MICROS_MAX {
            self.core.writes_are_slow_until = now + micros as i64 * SLOW_WRITE_PENALTY / 1000;
        }
        self.core.log.complete(Completion { op, result });
    }

    pub(super) fn advance_log(&mut self) {
        self.core.is_gathering = false;
        if self.core.log.is_idle() {
            return;
        }
        let (engine, saving) = (self.engine, &self.engine.saving);
        if self.local.config.aof_group_commit_micros > 0 && self.core.log.is_filling() {
            self.core.group_started.get_or_insert_with(|| engine.clock.stamp());
        }
        let is_gathering = self.group_window_left().is_some();
        let turn = LogTurn {
            watermarks: &engine.watermarks,
            policy: self.sync_policy(),
            now: self.local.now,
            unix_now: self.local.unix_now,
            is_gathering,
        };
        self.core.is_gathering = is_gathering;
        let progress = self.step_log(&turn);
        self.core.group_started.take_if(|_| !self.core.log.is_filling());
        if let bytes @ 1.. = self.core.log.take_appended_bytes() {
            saving.log_bytes.fetch_add(bytes, Relaxed);
        }
        let (stats, log) = (self.stats(), &self.core.log);
        stats.log_backlog_bytes.set(log.backlog_bytes() as u64);
        stats.log_syncs_in_flight.set(log.is_syncing().into());
        let is_behind = log.is_behind(self.local.now);
        stats
            .log_stalls
            .add(u64::from(!std::mem::replace(&mut self.core.log_is_behind, is_behind) && is_behind));
        self.report_log_fault();
        self.report_log_memory();
        if progress.watermark_rose {
            let others = engine.cores.iter().enumerate().filter(|(index, _)| *index != self.local.core);
            others
                .filter(|(_, core)| core.mailbox.awaits_log.load(SeqCst))
                .for_each(|(_, core)| core.mailbox.poke());
        }
        if progress.order_is_done {
            self.report_order_done();
        }
    }

    fn report_order_done(&self) {
        if self.engine.saving.orders_left.fetch_sub(1, AcqRel) == 1 {
            self.engine.cores[COORDINATING_CORE].mailbox.poke();
        }
    }

    #[cold]
    pub(super) fn drop_unlogged_clients(&mut self) {
        let (watermark, _) = self.gate_state();
        for token in self.core.connections.tokens() {
            if self.core.connections.get(token).is_some_and(|it| it.output.acknowledges_beyond(watermark)) {
                self.close(token);
            }
        }
        self.report_order_done();
    }

    #[inline]
    fn report_log_fault(&mut self) {
        let log = &self.core.log;
        let fault = log.fault().map(|_| log.needs_rewrite());
        if std::mem::replace(&mut self.core.log_fault, fault) == fault {
            return;
        }
        let reason = log.fault().map(crate::config::system_reason);
        match &reason {
            Some(reason) => tracing::warn!("Writes are refused until the log can be written again: {reason}"),
            None => tracing::warn!("The log can be written again"),
        }
        self.engine.saving.set_log_fault(self.local.core, reason.zip(fault));
        self.engine.poke_all();
    }
}
