//! The part of `maxmemory` that is held back, so that resident memory stays near the limit.

use crate::config::{Config, EvictionPolicy};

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
