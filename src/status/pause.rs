//! `CLIENT PAUSE`, and the pause of a failover. Whoever begins one holds all the shards, and readmits the clients.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use crate::time::{AtomicMoment, Moment};

#[derive(Default)]
pub struct Pause {
    until: AtomicMoment,
    stops_reads: AtomicBool,
    /// A failover holds writes for as long as it takes, whatever clients ask.
    is_held: AtomicBool,
}

impl Pause {
    /// While it is, the data must not change: not even by expiry.
    #[inline]
    pub fn is_on(&self, now: Moment) -> bool {
        now < self.until.get() || self.is_held.load(Relaxed)
    }

    pub fn stops_reads(&self, now: Moment) -> bool {
        now < self.until.get() && self.stops_reads.load(Relaxed)
    }

    /// A pause that is already on can only become longer or stricter.
    pub fn begin(&self, until: Moment, stops_reads: bool, now: Moment) {
        self.stops_reads.store(stops_reads || self.stops_reads(now), Relaxed);
        self.until.set(until.max(self.until.get()));
    }

    pub fn hold_writes(&self, holds: bool) {
        self.is_held.store(holds, Relaxed);
    }

    pub fn end(&self) {
        self.until.set(Moment::default());
    }
}
