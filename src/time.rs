//! The two clocks, real or simulated.
//!
//! A key's deadline is Unix time, as in Redis, and follows a step of the system clock. Every interval, such as a
//! timeout or the age of an fsync, is measured between [`Moment`]s, which no such step moves.

use std::ops::{Add, Sub};
use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{SystemTime, UNIX_EPOCH};

/// A reading of the monotonic clock. Differences are in milliseconds, and the default is long ago.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(i64);

impl Moment {
    pub const NEVER: Self = Self(i64::MAX);

    pub fn checked_add(self, millis: i64) -> Option<Self> {
        self.0.checked_add(millis).map(Self)
    }
}

impl Add<i64> for Moment {
    type Output = Self;

    #[inline]
    fn add(self, millis: i64) -> Self {
        Self(self.0.saturating_add(millis))
    }
}

impl Sub for Moment {
    type Output = i64;

    #[inline]
    fn sub(self, earlier: Self) -> i64 {
        self.0.saturating_sub(earlier.0)
    }
}

#[derive(Default)]
pub struct AtomicMoment(AtomicI64);

impl AtomicMoment {
    #[inline]
    pub fn get(&self) -> Moment {
        Moment(self.0.load(Relaxed))
    }

    #[inline]
    pub fn set(&self, moment: Moment) {
        self.0.store(moment.0, Relaxed);
    }
}

/// Clocks that a test moves, in microseconds.
#[derive(Default)]
pub struct ManualTime {
    pub monotonic: AtomicI64,
    /// How far the system clock is ahead of the monotonic one.
    pub unix_offset: AtomicI64,
}

#[derive(Clone)]
pub enum Clock {
    System {
        counter: quanta::Clock,
        /// A stamp, and the moment that it stands for.
        origin: (u64, Moment),
    },
    #[cfg_attr(not(feature = "unstable-internals"), expect(dead_code))]
    Manual(Arc<ManualTime>),
}

impl Clock {
    pub fn system() -> Self {
        /// Far enough from the default moment for any interval to have passed since.
        const START: Moment = Moment(1 << 40);
        let counter = quanta::Clock::new();
        Self::System { origin: (counter.raw(), START), counter }
    }

    #[inline]
    pub fn moment(&self) -> Moment {
        match self {
            Self::System { origin: (stamp, moment), .. } => {
                *moment + (self.micros_since(*stamp) / 1000) as i64
            }
            Self::Manual(time) => Moment(time.monotonic.load(Relaxed) / 1000),
        }
    }

    #[inline]
    pub fn unix_millis(&self) -> i64 {
        self.unix_micros() / 1000
    }

    #[inline]
    pub fn unix_micros(&self) -> i64 {
        match self {
            Self::System { .. } => {
                SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |age| age.as_micros() as i64)
            }
            Self::Manual(time) => time.monotonic.load(Relaxed) + time.unix_offset.load(Relaxed),
        }
    }

    /// A monotonic reading that is fine and cheap enough to time every command. Only differences mean anything.
    #[inline]
    pub fn stamp(&self) -> u64 {
        match self {
            Self::System { counter, .. } => counter.raw(),
            Self::Manual(time) => time.monotonic.load(Relaxed) as u64,
        }
    }

    #[inline]
    pub fn nanos_between(&self, earlier: u64, later: u64) -> u64 {
        match self {
            Self::System { counter, .. } => counter.delta_as_nanos(earlier, later),
            Self::Manual(_) => later.saturating_sub(earlier) * 1000,
        }
    }

    #[inline]
    pub fn micros_since(&self, stamp: u64) -> u64 {
        self.nanos_between(stamp, self.stamp()) / 1000
    }
}
