//! Which keys go first.
//!
//! There is one budget for the process. A core that finds it exceeded samples every shard, each in proportion to its keys,
//! ranks the samples together, and evicts the worst. So a shard loses keys according to how little they are used, and not
//! to how many it has or how much is written to it. Memory that is about to be freed is freed before any key is chosen.

use std::sync::Arc;

use crate::config::{Config, EvictionPolicy};
use crate::order::{COORDINATING_CORE, Ctx, Engine, Runner, Shard};
use crate::persist::snapshot::Step;
use crate::store::value::Value;
use crate::store::{AccessClock, Entry};

/// Keys chosen by one sampling pass. It bounds the length of a step, and spreads the cost of visiting every shard.
const VICTIMS_MIN: usize = 64;
const VICTIMS_PER_SHARD: usize = 4;
/// Eviction goes this far below the limit at most, so that not every write needs a ticket of its own for it.
const SLACK_BYTES_MAX: usize = 16 << 10;

/// A key that a sampling pass chose. It is spared if it has been used since.
#[derive(Clone, Copy)]
struct Victim {
    rank: i64,
    pub shard: usize,
    pub db: usize,
    pub hash: u64,
    mark: (u32, Option<i64>),
}

impl Victim {
    fn mark_of(entry: &Entry) -> (u32, Option<i64>) {
        (entry.access(), entry.deadline())
    }

    pub fn is_still(&self, entry: &Entry) -> bool {
        self.mark == Self::mark_of(entry)
    }
}

/// One core's plans for eviction.
#[derive(Default)]
pub(super) struct Victims {
    /// The worst comes last.
    queue: Vec<Victim>,
    /// How many candidates each shard had at the last sampling pass.
    candidates: Vec<usize>,
    /// The settings that they were chosen under.
    config: Option<Arc<Config>>,
}

impl Victims {
    /// The shard of the next key to go.
    pub fn next_shard(&self) -> Option<usize> {
        self.queue.last().map(|victim| victim.shard)
    }

    fn take_from(&mut self, shard: usize) -> Option<Victim> {
        self.queue.iter().rposition(|victim| victim.shard == shard).map(|at| self.queue.remove(at))
    }

    /// Drops choices that may have gone stale.
    pub fn forget(&mut self) {
        self.queue.clear();
    }
}

/// How one step towards the limit went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Relief {
    Progress,
    /// A latch or the disk is in the way.
    Delayed,
    /// The policy allows no key to go.
    Exhausted,
}

/// Keys with the lowest rank go first.
fn rank(entry: &Entry, policy: EvictionPolicy, clock: AccessClock, random: &mut fastrand::Rng) -> i64 {
    use EvictionPolicy::*;
    match policy {
        AllkeysLru | VolatileLru | AllkeysLfu | VolatileLfu => clock.worth(entry.access()),
        VolatileTtl => entry.deadline().unwrap_or(i64::MAX),
        AllkeysRandom | VolatileRandom | NoEviction => random.i64(..),
    }
}

/// The level at which eviction stops.
fn target(config: &Config) -> usize {
    let limit = config.maxmemory as usize;
    limit - (limit >> 12).min(SLACK_BYTES_MAX)
}

/// Frees memory that needs no eviction if there is any, and else chooses the core's next victims.
pub(super) fn choose_victims(engine: &Engine, runner: &mut Runner, victims: &mut Victims) -> Relief {
    let (policy, samples) = (runner.config.maxmemory_policy, runner.config.maxmemory_samples);
    let (clock, volatile_only) = (AccessClock::new(runner.now, &runner.config), policy.is_volatile());
    victims.config = Some(runner.config.clone());
    let (Victims { queue, candidates, .. }, Runner { random, unix_now, may_wait, .. }) =
        (victims, &mut *runner);
    let is_first = candidates.is_empty();
    candidates.resize(engine.shard_count(), 0);
    let wanted = samples * VICTIMS_MIN.max(VICTIMS_PER_SHARD * engine.shard_count());
    let mut sampled = Vec::new();
    for index in 0..engine.shard_count() {
        let Some(mut shard) = engine.latch_shard(index, *may_wait) else {
            *may_wait = false;
            return Relief::Delayed;
        };
        if let Some(relief) = free_without_evicting(engine, &mut shard) {
            return relief;
        }
        let evicts = policy != EvictionPolicy::NoEviction;
        candidates[index] =
            shard.keys.tables().filter(|_| evicts).map(|table| table.candidates(volatile_only)).sum();
        if candidates[index] == 0 || is_first {
            continue;
        }
        sampled.reserve(wanted.saturating_sub(sampled.len()));
        let share = wanted as f64 / candidates.iter().sum::<usize>() as f64;
        shard.keys.sample_share(share, volatile_only, |db, entry, hash| {
            let has_expired = entry.deadline().is_some_and(|deadline| deadline < *unix_now);
            let rank = if has_expired { i64::MIN } else { rank(entry, policy, clock, random) };
            sampled.push(Victim { rank, shard: index, db, hash, mark: Victim::mark_of(entry) });
        });
    }
    // Among equals the order is the hash's, so that no shard is always first.
    let order = |victim: &Victim| (victim.rank, victim.hash as u32);
    let chosen = sampled.len().div_ceil(samples);
    if chosen < sampled.len() {
        sampled.select_nth_unstable_by_key(chosen, order);
    }
    *queue = sampled[..chosen].to_vec();
    queue.sort_unstable_by_key(|victim| std::cmp::Reverse(order(victim)));
    if candidates.iter().any(|&count| count > 0) { Relief::Progress } else { Relief::Exhausted }
}

fn free_without_evicting(engine: &Engine, shard: &mut Shard) -> Option<Relief> {
    engine.note_snapshot_backlog(shard);
    if shard.keys.garbage() > 0 {
        shard.keys.free_some();
        return Some(Relief::Progress);
    }
    shard.snapshot_holds_victim &= shard.snapshot_holds_large_value();
    shard.snapshot_holds_victim.then(|| {
        let step = engine.capture_step(shard);
        if step != Step::More {
            engine.cores[COORDINATING_CORE].messages.wake();
        }
        if step == Step::Waiting { Relief::Delayed } else { Relief::Progress }
    })
}

/// Evicts the victims in a held shard, until memory is below the limit.
pub(super) fn evict_some(ctx: &mut Ctx<'_>, victims: &mut Victims, shard: usize) {
    if victims.config.as_ref().is_none_or(|config| !Arc::ptr_eq(config, &ctx.runner.config)) {
        victims.forget();
    }
    let (engine, target, mut key) = (ctx.engine, target(ctx.config()), Vec::new());
    while engine.counted_memory() > target
        && let Some(victim) = victims.take_from(shard)
    {
        let entry = ctx.shard(shard).keys.table(victim.db).entry_hashed(victim.hash);
        let Some(entry) = entry.filter(|entry| victim.is_still(entry)) else { continue };
        let is_large = entry.as_value().is_some_and(Value::is_large);
        entry.key().clone_into(&mut key);
        ctx.in_db(victim.db, |ctx| ctx.evict(&key));
        let shard = ctx.shard_mut(shard);
        engine.note_snapshot_backlog(shard);
        shard.snapshot_holds_victim |= is_large && shard.snapshot_holds_large_value();
        // Its memory is still to come back, and may be all that was needed.
        if shard.snapshot_holds_victim || shard.keys.garbage() > 0 {
            victims.forget();
        }
    }
    ctx.finish();
}
