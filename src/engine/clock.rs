//! Time, real or simulated.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{SystemTime, UNIX_EPOCH};

#[derive(Clone)]
pub enum Clock {
    System(quanta::Clock),
    /// Unix microseconds, moved by a test.
    #[cfg_attr(not(feature = "unstable-internals"), expect(dead_code))]
    Manual(Arc<AtomicI64>),
}

impl Clock {
    pub fn system() -> Self {
        Self::System(quanta::Clock::new())
    }

    /// Unix milliseconds.
    #[inline]
    pub fn now(&self) -> i64 {
        self.now_micros() / 1000
    }

    #[inline]
    pub fn now_micros(&self) -> i64 {
        match self {
            Self::System(_) => {
                SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |age| age.as_micros() as i64)
            }
            Self::Manual(micros) => micros.load(Ordering::Relaxed),
        }
    }

    /// A reading cheap enough to take for every command. Only differences mean anything.
    #[inline]
    pub fn stamp(&self) -> u64 {
        match self {
            Self::System(clock) => clock.raw(),
            Self::Manual(micros) => micros.load(Ordering::Relaxed) as u64,
        }
    }

    #[inline]
    pub fn nanos_between(&self, earlier: u64, later: u64) -> u64 {
        match self {
            Self::System(clock) => clock.delta_as_nanos(earlier, later),
            Self::Manual(_) => later.saturating_sub(earlier) * 1000,
        }
    }

    pub fn micros_since(&self, stamp: u64) -> u64 {
        self.nanos_between(stamp, self.stamp()) / 1000
    }
}
