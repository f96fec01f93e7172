//! Keeps memory within `maxmemory`: a short round of eviction before a command, and more in the background.
//!
//! When one round is not enough, as after the limit is lowered, writes go on as long as memory keeps falling.
//! Otherwise they wait, so that writers cannot outrun eviction.

use super::sampling::{Relief, Victims, choose_victims, evict_some};
use crate::config::{Config, EvictionPolicy};
use crate::order::{Engine, Journal, Runner, transact_internally};
use crate::request::{Flags, Plan, ShardSet};

/// How long eviction may delay one run of commands.
const ROUND_MICROS: u64 = 250;
/// Sampling may take two steps, so this many are sure to evict something before the command.
const ROUND_STEPS_MIN: usize = 3;
/// The same bound, for a clock that stands still.
const ROUND_STEPS_MAX: usize = 256;
/// The commands whose outcome depends on whether memory can be found.
const NEEDS_MEMORY: Flags = Flags::DENYOOM.union(Flags::MAY_WRITE).union(Flags::TRANSACTION);

/// One core's part in eviction.
#[derive(Default)]
pub struct Evictor {
    victims: Victims,
    /// While memory is over the limit, its level when a write was last let through.
    ceiling: Option<usize>,
    /// Whether there is more to evict in the background.
    pub is_due: bool,
}

#[inline]
fn is_over_budget(engine: &Engine, config: &Config) -> bool {
    let leaves_it_to_primary = || engine.status.is_replica() && config.replica_ignore_maxmemory;
    config.maxmemory != 0 && engine.counted_memory() as u64 > config.maxmemory && !leaves_it_to_primary()
}

impl Evictor {
    /// Evicts if need be, and updates `Runner::is_out_of_memory`. Returns false if writes must wait.
    #[inline]
    pub fn enforce_limit(
        &mut self,
        engine: &Engine,
        runner: &mut Runner,
        journal: &mut dyn Journal,
        flags: Flags,
    ) -> bool {
        if is_over_budget(engine, &runner.config) {
            return (runner.is_out_of_memory && !flags.intersects(NEEDS_MEMORY))
                || self.evict_for_a_round(engine, runner, journal);
        }
        (runner.is_out_of_memory, self.ceiling) = (false, None);
        true
    }

    #[inline(never)]
    fn evict_for_a_round(&mut self, engine: &Engine, runner: &mut Runner, journal: &mut dyn Journal) -> bool {
        let (started, mut relief) = (engine.clock.stamp(), Relief::Progress);
        for step in 1..=ROUND_STEPS_MAX {
            relief = self.step(engine, runner, journal);
            let is_late = step >= ROUND_STEPS_MIN && engine.clock.micros_since(started) > ROUND_MICROS;
            if relief != Relief::Progress || !is_over_budget(engine, &runner.config) || is_late {
                break;
            }
        }
        engine.note_latency(&runner.config, || "eviction-cycle", engine.clock.micros_since(started) * 1000);
        let is_over = is_over_budget(engine, &runner.config);
        runner.is_out_of_memory = match relief {
            Relief::Progress => false,
            Relief::Delayed => is_over && runner.config.maxmemory_policy == EvictionPolicy::NoEviction,
            Relief::Exhausted => is_over,
        };
        if !is_over || runner.is_out_of_memory {
            self.ceiling = None;
            return true;
        }
        self.is_due |= relief == Relief::Progress;
        let level = engine.counted_memory();
        level == *self.ceiling.insert(self.ceiling.map_or(level, |ceiling| ceiling.min(level)))
    }

    pub fn background_step(&mut self, engine: &Engine, runner: &mut Runner, journal: &mut dyn Journal) {
        self.is_due =
            is_over_budget(engine, &runner.config) && self.step(engine, runner, journal) == Relief::Progress;
    }

    fn step(&mut self, engine: &Engine, runner: &mut Runner, journal: &mut dyn Journal) -> Relief {
        journal.report_memory(engine);
        let status = &engine.status;
        if status.is_loading() || status.busy.current().is_some() || status.pause.is_on(runner.now) {
            return Relief::Delayed;
        }
        let Some(shard) = self.victims.next_shard() else {
            return choose_victims(engine, runner, &mut self.victims);
        };
        let plan = Plan::new(ShardSet::of(shard), Flags::MAY_WRITE);
        let outcome = transact_internally(engine, plan, runner, journal, |ctx| {
            evict_some(ctx, &mut self.victims, shard)
        });
        journal.report_memory(engine);
        outcome.map_or(Relief::Delayed, |()| Relief::Progress)
    }

    pub fn tick(&mut self, engine: &Engine, config: &Config) {
        self.victims.forget();
        self.is_due = is_over_budget(engine, config);
    }
}
