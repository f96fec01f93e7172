//! The work that a core does on its own shard between requests, in short steps.

use std::sync::atomic::Ordering::Relaxed;

use super::state::{Background, CoreState, Turn};
use crate::memory;
use crate::order::{COORDINATING_CORE, transact_internally};
use crate::persist::snapshot::Step;
use crate::request::{Flags, Plan, ShardSet};

#[derive(Clone, Copy)]
enum Kind {
    Snapshot,
    Freeing,
    Expiry { due_by: i64 },
    Eviction,
}

impl Kind {
    fn latency_event(self) -> &'static str {
        match self {
            Self::Snapshot => "snapshot-step",
            Self::Freeing => "lazy-free",
            Self::Expiry { .. } => "expire-cycle",
            Self::Eviction => "eviction-cycle",
        }
    }
}

impl CoreState {
    #[inline]
    pub fn has_background_work(&self) -> bool {
        self.background.snapshot
            || self.background.expiry.is_some()
            || self.background.garbage
            || self.evictor.is_due
    }
}

impl Background {
    /// The kinds that are due take turns.
    fn next_kind(&mut self, eviction_is_due: bool) -> Option<Kind> {
        let due = [
            self.snapshot.then_some(Kind::Snapshot),
            self.garbage.then_some(Kind::Freeing),
            self.expiry.map(|due_by| Kind::Expiry { due_by }),
            eviction_is_due.then_some(Kind::Eviction),
        ];
        (0..due.len()).find_map(|_| {
            self.last_turn = (self.last_turn + 1) % due.len();
            due[self.last_turn]
        })
    }
}

impl Turn<'_> {
    pub(super) fn tend_memory(&mut self) {
        self.core.poster.release_buffers(self.engine);
        self.runner.release_buffers();
        self.journals.log.tick(self.engine, self.runner.now);
        self.core.evictor.tick(self.engine, &self.runner.config);
        if self.core.memory_trend.has_fallen_to(memory::used()) {
            memory::collect_own_pages();
        }
    }

    pub(super) fn sample_rates(&self) {
        let engine = self.engine;
        let totals = || {
            [
                engine.commands_processed(),
                engine.total(|stats| &stats.input_bytes),
                engine.total(|stats| &stats.output_bytes),
            ]
        };
        engine.diagnostics.rates.lock().sample(self.runner.now, self.core.evictor.is_due, totals);
        memory::peak();
    }

    pub(super) fn look_for_background_work(&mut self) {
        let now = self.runner.unix_now;
        let Some(shard) = self.engine.latch_shard(self.runner.core, self.runner.may_wait) else { return };
        self.stats().keys.set(shard.keys.tables().map(|table| table.len() as u64).sum());
        let may_expire = self.engine.status.expires_actively.load(Relaxed)
            && !self.engine.status.is_loading()
            && !self.engine.status.is_replica();
        let has_expired = may_expire && shard.keys.tables().any(|table| table.may_have_expired(now));
        let background = &mut self.core.background;
        background.snapshot = shard.capture.is_some();
        background.garbage = shard.keys.garbage() > 0;
        // With nothing to expire, a step still logs the deletions that reads have made.
        background.expiry =
            if has_expired { Some(now) } else { shard.has_unlogged_expiries().then_some(i64::MIN) };
    }

    /// One step of the next kind of work. A kind that cannot get its latch waits for the next tick.
    pub(super) fn background_step(&mut self) {
        let Some(kind) = self.core.background.next_kind(self.core.evictor.is_due) else { return };
        let (clock, started) = (&self.engine.clock, self.engine.clock.stamp());
        self.step_of(kind);
        let nanos = clock.nanos_between(started, clock.stamp());
        self.engine.note_latency(&self.runner.config, || kind.latency_event(), nanos);
    }

    fn step_of(&mut self, kind: Kind) {
        let (engine, index) = (self.engine, self.runner.core);
        match kind {
            Kind::Snapshot => self.core.background.snapshot = self.snapshot_step(),
            Kind::Freeing => {
                self.core.background.garbage = engine.latch_shard(index, true).is_some_and(|mut shard| {
                    shard.keys.free_some();
                    shard.keys.garbage() > 0
                });
            }
            Kind::Expiry { due_by } => {
                let plan = Plan::new(ShardSet::of(index), Flags::MAY_WRITE);
                let has_more = transact_internally(engine, plan, self.runner, self.journals, |ctx| {
                    ctx.expire_some(index, due_by)
                });
                self.core.background.expiry.take_if(|_| has_more != Some(true));
            }
            Kind::Eviction => self.core.evictor.background_step(engine, self.runner, self.journals),
        }
    }

    /// Returns whether another step can follow at once.
    fn snapshot_step(&self) -> bool {
        let Some(mut shard) = self.engine.latch_shard(self.runner.core, true) else { return false };
        let (clock, started) = (&self.engine.clock, self.engine.clock.stamp());
        let step = self.engine.capture_step(&mut shard);
        if step != Step::Waiting {
            self.stats().snapshot_steps.record(clock.nanos_between(started, clock.stamp()));
        }
        if matches!(step, Step::Sent | Step::Done) {
            self.engine.cores[COORDINATING_CORE].messages.wake();
        }
        matches!(step, Step::Sent | Step::More)
    }
}
