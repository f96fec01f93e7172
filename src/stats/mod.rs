//! The figures that `INFO`, `LATENCY`, `SLOWLOG` and the metrics report.

mod counter;
mod counters;
mod fields;
mod latency;
mod rates;
mod slow_log;

pub use counter::Counter;
pub use counters::{CommandStats, Stats};
pub use fields::Fields;
pub use latency::{Durations, Spike, Spikes, SpikesByEvent, Timings, merged};
pub use rates::Rates;
pub use slow_log::{SlowCommand, SlowLog, redacted};
