//! The work that a core does on its own shard between requests, in short steps.

use std::sync::atomic::Ordering::Relaxed;

use super::Turn;
use crate::engine::saving::COORDINATING_CORE;
use crate::engine::{Flags, Plan, Relief, ShardSet};
use crate::persist::snapshot::Step;

#[derive(Default)]
pub(super) struct Background {
    pub snapshot: bool,
    /// Remove what expired before this time. A moving target would never be reached.
    expiry: Option<i64>,
    garbage: bool,
    pub eviction: bool,
    last_turn: usize,
}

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

impl Background {
    #[inline]
    pub fn is_due(&self) -> bool {
        self.snapshot || self.expiry.is_some() || self.garbage || self.eviction
    }

    /// The kinds that are due take turns.
    fn next_kind(&mut self) -> Option<Kind> {
        let due = [
            self.snapshot.then_some(Kind::Snapshot),
            self.garbage.then_some(Kind::Freeing),
            self.expiry.map(|due_by| Kind::Expiry { due_by }),
            self.eviction.then_some(Kind::Eviction),
        ];
        (0..due.len()).find_map(|_| {
            self.last_turn = (self.last_turn + 1) % due.len();
            due[self.last_turn]
        })
    }
}

impl Turn<'_> {
    pub(super) fn look_for_background_work(&mut self) {
        let now = self.local.unix_now;
        let Some(shard) = self.engine.latch_shard(self.local.core, self.local.patient) else { return };
        self.stats().keys.set(shard.keys.tables().map(|table| table.len() as u64).sum());
        let may_expire = self.engine.active_expiry.load(Relaxed)
            && !self.engine.saving.is_loading()
            && !self.engine.replication.is_replica();
        let has_expired = may_expire && shard.keys.tables().any(|table| table.may_have_expired(now));
        let background = &mut self.core.background;
        background.snapshot = shard.capture.is_some();
        background.garbage = shard.keys.garbage() > 0;
        // With nothing to expire, a step still logs the deletions that reads have made.
        background.expiry = if has_expired { Some(now) } else { shard.owes_the_log().then_some(i64::MIN) };
    }

    /// One step of the next kind of work. A kind that cannot get its latch waits for the next tick.
    pub(super) fn background_step(&mut self) {
        let Some(kind) = self.core.background.next_kind() else { return };
        let (clock, started) = (&self.engine.clock, self.engine.clock.stamp());
        self.step_of(kind);
        let nanos = clock.nanos_between(started, clock.stamp());
        self.engine.note_latency(self.local, || kind.latency_event(), nanos);
    }

    fn step_of(&mut self, kind: Kind) {
        let (engine, index) = (self.engine, self.local.core);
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
                let has_more = self.as_janitor(plan, |ctx| ctx.expire_some(index, due_by));
                self.core.background.expiry.take_if(|_| has_more != Some(true));
            }
            Kind::Eviction => {
                self.core.background.eviction =
                    self.is_over_budget() && self.eviction_step() == Relief::Progress;
            }
        }
    }

    /// Returns whether another step can follow at once.
    fn snapshot_step(&self) -> bool {
        let Some(mut shard) = self.engine.latch_shard(self.local.core, true) else { return false };
        let (clock, started) = (&self.engine.clock, self.engine.clock.stamp());
        let step = self.engine.capture_step(&mut shard);
        if step != Step::Waiting {
            self.stats().snapshot_steps.record(clock.nanos_between(started, clock.stamp()));
        }
        if matches!(step, Step::Sent | Step::Done) {
            self.engine.cores[COORDINATING_CORE].mailbox.poke();
        }
        matches!(step, Step::Sent | Step::More)
    }
}
