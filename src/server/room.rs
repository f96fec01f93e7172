//! Keeps memory within `maxmemory`: a short spell of eviction before a command, and more in the background.
//!
//! When one spell is not enough, as after the limit is lowered, writes go on as long as memory keeps falling.
//! Otherwise they wait, so that writers cannot outrun eviction.

use super::Turn;
use crate::config::EvictionPolicy;
use crate::engine::post::Batch;
use crate::engine::saving::COORDINATING_CORE;
use crate::engine::{Flags, Plan, Relief, ShardSet};
use crate::memory::{self, Ebb};

/// How long eviction may delay one run of commands.
const SPELL_MICROS: u64 = 250;
/// Surveying may take two steps, so this many are sure to evict something before the command.
const SPELL_STEPS_MIN: usize = 3;
/// The same bound, for a clock that stands still.
const SPELL_STEPS_MAX: usize = 256;

/// The commands whose outcome depends on whether memory can be found.
const NEEDS_ROOM: Flags = Flags::DENYOOM.union(Flags::MAY_WRITE).union(Flags::TRANSACTION);

#[derive(Default)]
pub(super) struct Room {
    /// While memory is over the limit, its level when a write was last let through.
    ceiling: Option<usize>,
    /// The log's share of the exempt memory, as last reported.
    log_bytes: usize,
    ebb: Ebb,
}

impl Turn<'_> {
    /// Evicts if need be, and updates `Local::is_out_of_memory`. Returns false if writes must wait.
    #[inline]
    pub(super) fn make_room(&mut self, flags: Flags) -> bool {
        if self.is_over_budget() {
            return self.evict_for_a_spell(flags);
        }
        (self.local.is_out_of_memory, self.core.room.ceiling) = (false, None);
        true
    }

    #[inline]
    pub(super) fn is_over_budget(&self) -> bool {
        let limit = self.local.config.maxmemory;
        let leaves_it_to_primary =
            || self.engine.replication.is_replica() && self.local.config.replica_ignore_maxmemory;
        limit != 0 && self.engine.counted_memory() as u64 > limit && !leaves_it_to_primary()
    }

    #[inline(never)]
    fn evict_for_a_spell(&mut self, flags: Flags) -> bool {
        if self.local.is_out_of_memory && !flags.intersects(NEEDS_ROOM) {
            return true;
        }
        let (started, mut relief) = (self.engine.clock.stamp(), Relief::Progress);
        for step in 1..=SPELL_STEPS_MAX {
            relief = self.eviction_step();
            if relief != Relief::Progress
                || !self.is_over_budget()
                || (step >= SPELL_STEPS_MIN && self.engine.clock.micros_since(started) > SPELL_MICROS)
            {
                break;
            }
        }
        self.engine.note_latency(
            self.local,
            || "eviction-cycle",
            self.engine.clock.micros_since(started) * 1000,
        );
        let is_over = self.is_over_budget();
        self.local.is_out_of_memory = match relief {
            Relief::Progress => false,
            Relief::Delayed => is_over && self.local.config.maxmemory_policy == EvictionPolicy::NoEviction,
            Relief::Exhausted => is_over,
        };
        if !is_over || self.local.is_out_of_memory {
            self.core.room.ceiling = None;
            return true;
        }
        self.core.background.eviction |= relief == Relief::Progress;
        let level = self.engine.counted_memory();
        let ceiling = self.core.room.ceiling.get_or_insert(level);
        *ceiling = level.min(*ceiling);
        level == *ceiling
    }

    pub(super) fn eviction_step(&mut self) -> Relief {
        let engine = self.engine;
        self.report_log_memory();
        if engine.saving.is_loading() || engine.busy.current().is_some() || engine.pause.is_on(self.local.now)
        {
            return Relief::Delayed;
        }
        let Some(shard) = self.local.victims.next_shard() else { return engine.survey(self.local) };
        let plan = Plan::new(ShardSet::of(shard), Flags::MAY_WRITE);
        let outcome = self.as_janitor(plan, |ctx| ctx.evict_some(shard));
        self.report_log_memory();
        outcome.map_or(Relief::Delayed, |()| Relief::Progress)
    }

    #[inline]
    pub(super) fn report_log_memory(&mut self) {
        self.engine.exempt.report(&mut self.core.room.log_bytes, self.core.log.buffer_bytes());
    }

    /// Runs on each tick.
    pub(super) fn tend_memory(&mut self) {
        self.local.victims.forget();
        self.release_buffers();
        self.report_log_memory();
        self.core.background.eviction = self.is_over_budget();
        self.stats().log_buffer_bytes.set(self.core.room.log_bytes as u64);
        if self.local.core == COORDINATING_CORE {
            memory::peak();
            self.engine.sample_rates(self.local.now, self.core.background.eviction);
        }
        if self.core.room.ebb.has_fallen_to(memory::used()) {
            memory::collect_own_pages();
        }
    }

    /// Reused buffers would otherwise stay as large as the largest burst ever made them.
    fn release_buffers(&mut self) {
        self.core.spare_batch = None;
        if self.core.staged.is_empty() {
            self.core.staged = Batch::new(self.engine.shard_count());
        }
        self.local.effects.shrink_to_fit();
        self.core.log.release_idle_buffers(self.local.now);
    }
}
