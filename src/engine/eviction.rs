//! `maxmemory`: what counts towards it, and which keys go first.
//!
//! There is one budget for the process. A core that finds it exceeded surveys every shard, each in
//! proportion to its keys, ranks the samples together, and evicts the worst. So a shard loses keys according
//! to how little they are used, and not to how many it has or how much is written to it.
//!
//! Memory that eviction cannot free does not count: the log's buffers and what a snapshot holds. Memory that
//! is about to be freed, such as a deleted large value, is freed before any key is chosen.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::saving::COORDINATING_CORE;
use super::{Engine, Local, Shard};
use crate::config::{Config, EvictionPolicy};
use crate::memory;
use crate::persist::snapshot::Step;
use crate::store::{AccessClock, Entry};

/// Keys chosen by one survey. It bounds the length of a step, and spreads the cost of visiting every shard.
const VICTIMS_MIN: usize = 64;
const VICTIMS_PER_SHARD: usize = 4;
/// Eviction goes this far below the limit at most, so that not every write needs a ticket of its own for it.
const SLACK_BYTES_MAX: usize = 16 << 10;

/// Below this limit the program's own code is most of what is resident and not in use, and no eviction helps.
const RESERVING_LIMIT_MIN: usize = 128 << 20;
/// Held back from the start for each shard, whose part-filled pages and old values during a snapshot are resident
/// but not counted, and once more for the program's code.
const HEADROOM_BYTES: usize = 8 << 20;
const HEADROOM_PERCENT_MAX: usize = 15;
/// Resident memory up to this share of the limit costs no further key. Small values stay within it.
const RESIDENT_PERCENT_FREE: usize = 108;
/// Each resident byte beyond that holds back this many, since only some holes fit a new value.
const RESERVE_PER_EXCESS_BYTE: usize = 5;
/// After the limit is lowered, resident memory may stay high however many keys go.
const RESERVE_PERCENT_MAX: usize = 20;

/// Bytes in use that do not count towards `maxmemory`.
#[derive(Default)]
pub struct Exempt(AtomicUsize);

impl Exempt {
    /// Changes one holder's share from `reported` to `bytes`.
    #[inline]
    pub fn report(&self, reported: &mut usize, bytes: usize) {
        if *reported != bytes {
            self.0.fetch_add(bytes.wrapping_sub(std::mem::replace(reported, bytes)), Relaxed);
        }
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.0.load(Relaxed)
    }
}

/// A key that a survey chose. It is spared if it has been used since.
#[derive(Clone, Copy)]
pub(super) struct Victim {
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
pub struct Victims {
    /// The worst comes last.
    queue: Vec<Victim>,
    /// How many candidates each shard had at the last survey.
    candidates: Vec<usize>,
}

impl Victims {
    /// The shard of the next key to go.
    pub fn next_shard(&self) -> Option<usize> {
        self.queue.last().map(|victim| victim.shard)
    }

    pub(super) fn take_from(&mut self, shard: usize) -> Option<Victim> {
        self.queue.iter().rposition(|victim| victim.shard == shard).map(|at| self.queue.remove(at))
    }

    /// Drops choices that may have gone stale.
    pub fn forget(&mut self) {
        self.queue.clear();
    }
}

/// How one step towards the limit went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Relief {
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
pub(super) fn target(config: &Config) -> usize {
    let limit = config.maxmemory as usize;
    limit - (limit >> 12).min(SLACK_BYTES_MAX)
}

/// How much of `maxmemory` to hold back, given the resident memory that is not exempt.
///
/// Steady eviction leaves holes in the allocator's pages. Holding some memory back makes new keys fill those
/// holes, where they would else take new pages. The holes themselves are no guide: the reserve makes more of them.
pub fn reserve_for(config: &Config, resident_bytes: usize) -> usize {
    let (limit, policy) = (config.maxmemory as usize, config.maxmemory_policy);
    // Under other policies it would bring `-OOM` below the limit.
    let can_evict_any_key = !policy.is_volatile() && policy != EvictionPolicy::NoEviction;
    if limit < RESERVING_LIMIT_MIN || !can_evict_any_key {
        return 0;
    }
    let excess = resident_bytes.saturating_sub((limit / 100).saturating_mul(RESIDENT_PERCENT_FREE));
    let headroom = ((config.shards + 1) * HEADROOM_BYTES).min(limit / 100 * HEADROOM_PERCENT_MAX);
    headroom + (excess * RESERVE_PER_EXCESS_BYTE).min(limit / 100 * RESERVE_PERCENT_MAX)
}

impl Engine {
    /// The bytes that count towards `maxmemory`.
    #[inline]
    pub fn counted_memory(&self) -> usize {
        if let Some(witness) = self.witness() {
            return witness.counted_memory();
        }
        memory::used().saturating_sub(self.exempt.bytes()) + self.reserve.load(Relaxed)
    }

    /// Frees memory that needs no eviction if there is any, and else chooses the core's next victims.
    pub fn survey(&self, local: &mut Local) -> Relief {
        let (policy, samples) = (local.config.maxmemory_policy, local.config.maxmemory_samples);
        let (clock, volatile_only) = (AccessClock::new(local.now, &local.config), policy.is_volatile());
        let Local { victims: Victims { queue, candidates }, random, unix_now, .. } = local;
        let is_first = candidates.is_empty();
        candidates.resize(self.shard_count(), 0);
        let wanted = samples * VICTIMS_MIN.max(VICTIMS_PER_SHARD * self.shard_count());
        let mut sampled = Vec::new();
        for index in 0..self.shard_count() {
            let Some(mut shard) = self.latch_shard(index, local.patient) else {
                local.patient = false;
                return Relief::Delayed;
            };
            if let Some(relief) = self.free_without_evicting(&mut shard) {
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
            shard.keys.survey(share, volatile_only, |db, entry, hash| {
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

    fn free_without_evicting(&self, shard: &mut Shard) -> Option<Relief> {
        self.note_snapshot_debt(shard);
        if shard.keys.garbage() > 0 {
            shard.keys.free_some();
            return Some(Relief::Progress);
        }
        shard.snapshot_holds_victim &= shard.snapshot_holds_large_value();
        shard.snapshot_holds_victim.then(|| {
            let step = self.capture_step(shard);
            if step != Step::More {
                self.cores[COORDINATING_CORE].mailbox.poke();
            }
            if step == Step::Waiting { Relief::Delayed } else { Relief::Progress }
        })
    }
}

impl Shard {
    pub(super) fn snapshot_holds_large_value(&self) -> bool {
        self.capture
            .as_ref()
            .is_some_and(|capture| capture.has_open_value() || self.keys.preserves_large_value())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_reserve_is_bounded_and_never_refuses_a_write() {
        let reserve = |limit: &str, policy: &str, resident_megabytes: usize| {
            let mut config = Config::default();
            config.set("shards", "2").unwrap();
            config.set("maxmemory", limit).and(config.set("maxmemory-policy", policy)).unwrap();
            reserve_for(&config, resident_megabytes * 1_000_000) / 1_000_000
        };
        assert_eq!([1075, 1090, 1900].map(|resident| reserve("1g", "allkeys-lru", resident)), [25, 75, 225]);
        assert_eq!(reserve("140m", "allkeys-lru", 0), 21);
        assert_eq!(["noeviction", "volatile-lru"].map(|policy| reserve("1g", policy, 1900)), [0, 0]);
        assert_eq!(["0", "64m"].map(|limit| reserve(limit, "allkeys-lru", 900)), [0, 0]);
    }
}
