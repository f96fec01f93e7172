//! `CLIENT PAUSE`, and the version that makes a change to the rules of admission take effect at one ticket.
//!
//! Commands are admitted before they have latches. A change happens under all the latches and raises the
//! version; the ticket step sends back whatever was admitted under an older one.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::{Client, Ctx, Engine};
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

    pub fn end(&self) {
        self.until.set(Moment::default());
    }
}

impl Engine {
    #[inline]
    pub fn admission_is_current(&self, client: &Client) -> bool {
        client.admission_version == self.admission_version.load(Acquire)
    }

    /// Call before admitting a client's commands.
    #[inline]
    pub fn refresh_admission(&self, client: &mut Client) {
        let version = self.admission_version.load(Acquire);
        if client.admission_version != version {
            client.admission_version = version;
            client.refresh_user(self);
        }
    }
}

impl Ctx<'_> {
    /// Needs all the shards. A pause that is already on can only become longer or stricter.
    pub fn pause(&mut self, until: Moment, stops_reads: bool) {
        let pause = &self.engine.pause;
        pause.stops_reads.store(stops_reads || pause.stops_reads(self.moment()), Relaxed);
        pause.until.set(until.max(pause.until.get()));
        self.readmit_clients();
    }

    /// Needs all the shards.
    pub(super) fn hold_writes(&self, holds: bool) {
        self.engine.pause.is_held.store(holds, Relaxed);
        self.readmit_clients();
    }

    /// Sends back the commands that were admitted before this ticket. Needs all the shards.
    pub fn readmit_clients(&self) {
        self.engine.admission_version.fetch_add(1, Release);
    }
}
