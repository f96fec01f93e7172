//! The 24 bits per key that eviction and `OBJECT IDLETIME`/`FREQ` read.
//!
//! They hold the second of the last use or, under an LFU policy, 16 bits of minutes and a logarithmic count.

use crate::config::Config;
use crate::time::Moment;

const SECONDS_MASK: u32 = (1 << 24) - 1;
/// What looks older than this is in fact less than a day ahead.
const IDLE_SECONDS_MAX: u32 = SECONDS_MASK - 24 * 3600;
/// A new key starts above zero, so that it has time to gather uses.
const NEW_KEY_COUNT: u8 = 5;

#[derive(Clone, Copy)]
pub struct AccessClock {
    seconds: u32,
    /// The log factor and the decay time in minutes.
    lfu: Option<(u32, u32)>,
}

impl AccessClock {
    #[inline]
    pub fn new(now: Moment, config: &Config) -> Self {
        let lfu = config.maxmemory_policy.is_lfu().then_some((config.lfu_log_factor, config.lfu_decay_time));
        Self { seconds: ((now - Moment::default()) / 1000) as u32, lfu }
    }

    #[inline]
    pub fn created(self) -> u32 {
        if self.lfu.is_some() { self.counted(NEW_KEY_COUNT) } else { self.seconds & SECONDS_MASK }
    }

    #[inline]
    pub fn used(self, access: u32, random: &mut fastrand::Rng) -> u32 {
        let Some((log_factor, _)) = self.lfu else { return self.seconds & SECONDS_MASK };
        let count = self.frequency(access);
        let odds = u64::from(count.saturating_sub(NEW_KEY_COUNT)) * u64::from(log_factor);
        self.counted(count.saturating_add(u8::from(random.u64(..=odds) == 0)))
    }

    /// For a key that comes from a dump, which records one figure, the other or neither.
    pub fn restored(self, idle_seconds: Option<u64>, frequency: Option<u8>) -> u32 {
        match self.lfu {
            Some(_) => self.counted(frequency.unwrap_or(NEW_KEY_COUNT)),
            None => {
                let idle = idle_seconds.unwrap_or(0).min(IDLE_SECONDS_MAX.into()) as u32;
                self.seconds.wrapping_sub(idle) & SECONDS_MASK
            }
        }
    }

    /// This clock may be behind the one that noted the use: it is another core's, or stopped at a snapshot's cut.
    /// Such a key is not idle.
    pub fn idle_seconds(self, access: u32) -> u32 {
        let idle = self.seconds.wrapping_sub(access) & SECONDS_MASK;
        if idle <= IDLE_SECONDS_MAX { idle } else { 0 }
    }

    pub fn frequency(self, access: u32) -> u8 {
        let idle_minutes = self.idle_minutes(access);
        let decay = self.lfu.and_then(|(_, period)| u32::from(idle_minutes).checked_div(period)).unwrap_or(0);
        (access as u8).saturating_sub(decay.min(255) as u8)
    }

    /// Higher for a key that is better kept. Among equal counts, one that has decayed to it beats one that was never
    /// higher: else each new minute would drop the keys with one hit for keys with none. Then the latest use decides.
    pub fn worth(self, access: u32) -> i64 {
        match self.lfu {
            Some(_) => {
                let count = i64::from(self.frequency(access));
                let undecayed = if count > 0 { i64::from(access as u8) } else { 0 };
                (count << 24 | undecayed << 16) - i64::from(self.idle_minutes(access))
            }
            None => -i64::from(self.idle_seconds(access)),
        }
    }

    /// A use that another core's clock has just put in the next minute counts as now.
    fn idle_minutes(self, access: u32) -> u16 {
        self.minutes().wrapping_sub((access >> 8) as u16).wrapping_add(1).saturating_sub(1)
    }

    fn minutes(self) -> u16 {
        (self.seconds / 60) as u16
    }

    fn counted(self, count: u8) -> u32 {
        u32::from(self.minutes()) << 8 | u32::from(count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hit_outlasts_one_decay_but_not_two() {
        let at = |minute: u32| AccessClock { seconds: minute * 60, lfu: Some((10, 1)) };
        let hit_once = at(0).used(at(0).created(), &mut fastrand::Rng::with_seed(1));
        let beats_a_new_key = |minute| at(minute).worth(hit_once) > at(minute).worth(at(minute).created());
        assert_eq!([0, 1, 2].map(beats_a_new_key), [true, true, false]);
        assert!(at(100).worth(hit_once) < at(100).worth(at(50).created()));
    }
}
