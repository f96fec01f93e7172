//! How long things take: histograms that each core fills for itself, and the history of spikes.

use std::collections::{BTreeMap, VecDeque};
use std::sync::OnceLock;

use hdrhistogram::Histogram;

use super::counter::Counter;

/// The narrowest bucket is 2^4 ns wide.
const GRAIN_BITS: u32 = 4;
/// Each doubling has 2^4 buckets, so a percentile is right to within 3%.
const STEP_BITS: u32 = 4;
/// Enough for two minutes. Anything longer goes in the last.
const BUCKETS: usize = 30 << STEP_BITS;
/// As many spikes of one kind as Redis keeps.
const SPIKES_MAX: usize = 160;

/// A histogram with one writer. It takes no memory until it is used.
#[derive(Default)]
pub struct Durations(OnceLock<Box<[Counter; BUCKETS]>>);

#[inline]
fn bucket_of(nanos: u64) -> usize {
    let grains = nanos >> GRAIN_BITS;
    let shift = (grains | 1 << STEP_BITS).ilog2() - STEP_BITS;
    (((shift as usize) << STEP_BITS) + (grains >> shift) as usize).min(BUCKETS - 1)
}

fn middle_of(bucket: usize) -> u64 {
    let shift = (bucket >> STEP_BITS).saturating_sub(1);
    let steps = (bucket - (shift << STEP_BITS)) as u64;
    (2 * steps + 1) << (shift as u32 + GRAIN_BITS - 1)
}

impl Durations {
    #[inline]
    pub fn record(&self, nanos: u64) {
        self.0.get_or_init(|| Box::new(std::array::from_fn(|_| Counter::default())))[bucket_of(nanos)].add(1);
    }

    fn buckets(&self) -> &[Counter] {
        self.0.get().map_or(&[], |buckets| &buckets[..])
    }

    pub(super) fn reset(&self) {
        self.buckets().iter().for_each(|count| count.set(0));
    }
}

/// The durations of one kind of work, and their sum.
#[derive(Default)]
pub struct Timings {
    pub durations: Durations,
    pub nanos: Counter,
}

impl Timings {
    pub fn record(&self, nanos: u64) {
        self.durations.record(nanos);
        self.nanos.add(nanos);
    }

    pub(super) fn reset(&self) {
        self.durations.reset();
        self.nanos.set(0);
    }
}

/// The worst duration of one second.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Spike {
    pub second: i64,
    pub millis: u64,
}

/// The recent spikes of one event, oldest first, and the worst that it ever had.
#[derive(Clone, Default)]
pub struct Spikes {
    pub recent: VecDeque<Spike>,
    pub worst_millis: u64,
}

pub type SpikesByEvent = BTreeMap<&'static str, Spikes>;

impl Spikes {
    pub fn add(&mut self, spike: Spike) {
        self.worst_millis = self.worst_millis.max(spike.millis);
        match self.recent.back_mut() {
            Some(last) if last.second == spike.second => last.millis = last.millis.max(spike.millis),
            _ => self.recent.push_back(spike),
        }
        if self.recent.len() > SPIKES_MAX {
            self.recent.pop_front();
        }
    }
}

/// One histogram of nanoseconds from those of all cores. `None` if nothing is recorded.
pub fn merged<'a>(all: impl Iterator<Item = &'a Durations>) -> Option<Histogram<u64>> {
    let mut merged = None;
    let buckets = all.flat_map(|durations| durations.buckets().iter().enumerate());
    for (bucket, count) in buckets.filter(|(_, count)| count.get() > 0) {
        let new = || Histogram::new_with_max(middle_of(BUCKETS), 2).expect("the bounds are valid");
        merged.get_or_insert_with(new).saturating_record_n(middle_of(bucket), count.get());
    }
    merged
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #[test]
        fn a_bucket_stands_for_its_durations(nanos in 0u64..100_000_000_000, shift in 0..32) {
            let nanos = nanos >> shift;
            assert!(middle_of(bucket_of(nanos)).abs_diff(nanos) <= (nanos / 32).max(8));
        }
    }

    #[test]
    fn a_second_keeps_its_worst_spike_and_old_seconds_go() {
        let mut spikes = Spikes::default();
        for (second, millis) in
            [(0, 99), (1, 5), (1, 7), (1, 6)].into_iter().chain((2..=160).map(|second| (second, 1)))
        {
            spikes.add(Spike { second, millis });
        }
        assert_eq!((spikes.recent[0], spikes.worst_millis), (Spike { second: 1, millis: 7 }, 99));
    }
}
