//! A core's two consumers of records: its segment of the log, and the replication stream.

use crate::durability::LogWriter;
use crate::order::{Engine, Journal, Mode, Record};
use crate::replication::HasReplication;
use crate::request::{Flags, Plan, ShardSet};
use crate::time::Moment;

pub(super) struct Journals {
    pub log: LogWriter,
    core: usize,
    /// The core has added to the stream since it last fed its own replicas, as background work may.
    pub has_fed: bool,
}

impl Journals {
    pub fn new(core: usize) -> Self {
        Self { log: LogWriter::new(core), core, has_fed: false }
    }
}

impl Journal for Journals {
    #[inline]
    fn pushes_back(&self, engine: &Engine, plan: Plan, now: Moment) -> bool {
        let is_fed = (plan.may_write() || plan.flags.contains(Flags::PUBSUB))
            && engine.sequencer.mode().contains(Mode::FEEDING);
        (plan.may_write() && self.log.is_behind(now)) || (is_fed && engine.replication().feed_is_behind())
    }

    #[inline]
    fn open(&mut self, sequence: u64) {
        self.log.open(sequence);
    }

    #[inline]
    fn append(&mut self, engine: &Engine, record: Record<'_>) -> ShardSet {
        self.log.append(&record);
        self.has_fed |= record.feed_number.is_some();
        record.feed_number.map_or(ShardSet::EMPTY, |number| {
            engine.replication().append(engine, number, &record) - ShardSet::of(self.core)
        })
    }

    fn report_memory(&mut self, engine: &Engine) {
        self.log.report_memory(engine);
    }
}
