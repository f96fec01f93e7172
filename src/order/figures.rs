//! The cores' statistics, taken together.

use hdrhistogram::Histogram;

use super::engine::Engine;
use crate::config::Config;
use crate::stats::{Counter, Durations, Spike, Stats, merged};

impl Engine {
    /// The sum of one counter over all cores.
    pub fn total(&self, counter: impl Fn(&Stats) -> &Counter) -> u64 {
        self.cores.iter().fold(0, |sum, core| sum.wrapping_add(counter(&core.stats).get()))
    }

    pub fn commands_processed(&self) -> u64 {
        self.cores.iter().map(|core| core.stats.commands_run()).sum()
    }

    pub fn merged(&self, durations: impl Fn(&Stats) -> &Durations) -> Option<Histogram<u64>> {
        merged(self.cores.iter().map(|core| durations(&core.stats)))
    }

    /// Remembers an event that took at least `latency-monitor-threshold`.
    #[inline]
    pub fn note_latency(&self, config: &Config, event: impl FnOnce() -> &'static str, nanos: u64) {
        let threshold = config.latency_monitor_threshold;
        if threshold != 0 && nanos / 1_000_000 >= threshold {
            self.add_spike(event(), nanos / 1_000_000);
        }
    }

    #[cold]
    fn add_spike(&self, event: &'static str, millis: u64) {
        let spike = Spike { second: self.clock.unix_millis() / 1000, millis };
        self.diagnostics.spikes.lock().entry(event).or_default().add(spike);
    }
}
