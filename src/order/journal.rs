//! Where the effects of a ticket go when it commits.

use super::effects::Effects;
use super::engine::Engine;
use super::runner::Runner;
use super::ticket::Ticket;
use crate::config::Config;
use crate::request::{Plan, ShardSet};
use crate::time::Moment;

/// What one ticket did, and its place in the order. Only a commit makes one.
#[allow(clippy::manual_non_exhaustive, reason = "it is this crate that must not make one")]
pub struct Record<'a> {
    pub sequence: Option<u64>,
    /// Its place in the replication stream.
    pub feed_number: Option<u64>,
    /// Unix milliseconds, never less than an earlier record's.
    pub time: i64,
    pub effects: &'a Effects,
    pub config: &'a Config,
    _only_made_here: (),
}

/// A core's end of the log and of the replication stream.
pub trait Journal {
    /// Whether it holds all that it may, so that work with this plan must wait.
    fn pushes_back(&self, engine: &Engine, plan: Plan, now: Moment) -> bool;

    /// A ticket has been given this sequence number, and its record will follow.
    fn open(&mut self, sequence: u64);

    /// Returns the cores that now have something to send.
    fn append(&mut self, engine: &Engine, record: Record<'_>) -> ShardSet;

    /// Brings its share of the memory that `maxmemory` does not count up to date.
    fn report_memory(&mut self, _: &Engine) {}
}

/// For work that leaves nothing to record: it does not write, or it loads the data while the log is off.
pub struct Unrecorded;

impl Journal for Unrecorded {
    fn pushes_back(&self, _: &Engine, _: Plan, _: Moment) -> bool {
        false
    }

    fn open(&mut self, _: u64) {
        panic!("a write needs a journal while the log is on");
    }

    fn append(&mut self, _: &Engine, _: Record<'_>) -> ShardSet {
        panic!("a write needs a journal while there are replicas")
    }
}

/// Ends a ticket, whose effects are in `runner`.
#[inline]
pub(super) fn commit(
    engine: &Engine,
    ticket: Ticket,
    runner: &mut Runner,
    journal: &mut (impl Journal + ?Sized),
) {
    let Ticket { sequence, feed_number, log_time: time, .. } = ticket;
    if sequence.is_some() || feed_number.is_some() {
        let (effects, config) = (&runner.effects, &runner.config);
        let record = Record { sequence, feed_number, time, effects, config, _only_made_here: () };
        runner.to_wake |= journal.append(engine, record);
    }
    runner.effects.clear();
}
