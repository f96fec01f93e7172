//! The figures of `INFO` that come from watching the counters over time.

use std::collections::VecDeque;

use crate::time::Moment;

/// Rates are averages over this many milliseconds, as in Redis.
const WINDOW_MS: i64 = 1600;
const SAMPLE_GAP_MS: i64 = 100;

#[derive(Default)]
pub struct Rates {
    /// The time, and the totals of commands, bytes in and bytes out.
    samples: VecDeque<(Moment, [u64; 3])>,
    /// How long memory has been over `maxmemory`: without a break until now, and in all.
    pub over_limit_millis: (i64, i64),
}

impl Rates {
    /// One core calls this on each tick.
    pub fn sample(&mut self, now: Moment, is_over_limit: bool, totals: impl FnOnce() -> [u64; 3]) {
        let gap = self.samples.back().map(|(time, _)| now - *time);
        if gap.is_some_and(|gap| gap < SAMPLE_GAP_MS) {
            return;
        }
        let (gap, (current, total)) = (gap.unwrap_or(0), self.over_limit_millis);
        self.over_limit_millis = if is_over_limit { (current + gap, total + gap) } else { (0, total) };
        self.samples.retain(|(time, _)| now - *time <= WINDOW_MS);
        self.samples.push_back((now, totals()));
    }

    /// Commands, bytes in and bytes out, each per second.
    pub fn per_second(&self) -> [f64; 3] {
        let Some(((start, before), (end, after))) = self.samples.front().zip(self.samples.back()) else {
            return [0.0; 3];
        };
        std::array::from_fn(|at| {
            after[at].saturating_sub(before[at]) as f64 * 1000.0 / (*end - *start).max(1) as f64
        })
    }
}
