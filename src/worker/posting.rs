//! When to post rather than borrow, and the life of a core's batch.
//!
//! A core has one batch out at a time. A connection's later commands wait until its batch is back, which
//! keeps its order whichever way they then go.

use super::state::{CoreState, Requests, Turn};
use crate::config::Routing;
use crate::connection::{Connection, Connections, Queues};
use crate::order::{Batch, Collector, FinishedRun, Journal, Mode, Posting, may_post, run_inbox};
use crate::request::{Flags, Plan, ShardSet};

/// A shorter run holds a foreign latch for less time than handing it over takes.
const POSTED_RUN_MIN: usize = 8;
/// With fewer cores, each numbered ticket is too rarely contended to be worth sharing.
const SHARED_TICKET_SHARDS_MIN: usize = 16;
/// Keeps a batch in the cache, and its connections' wait short.
const STAGED_BYTES_MAX: usize = 256 << 10;

struct Resumer<'a> {
    connections: &'a mut Connections,
    queues: &'a mut Queues,
    watermark: u64,
}

impl Collector for Resumer<'_> {
    fn resume(&mut self, run: FinishedRun) -> Option<&mut Vec<u8>> {
        let connection = self.connections.get_client(run.token, run.client_id)?;
        connection.output.hold(if run.gate > self.watermark { run.gate } else { 0 }, run.may_write);
        connection.client.last_feed_number =
            run.feed_number.filter(|_| run.may_write).unwrap_or(connection.client.last_feed_number);
        self.queues.leave_batch(connection);
        Some(&mut connection.output.reply.bytes)
    }
}

impl Turn<'_> {
    /// Adds a run that begins at `start` to the next batch, if posting it is possible and worthwhile.
    #[inline]
    pub(super) fn try_to_stage(
        &mut self,
        connection: &mut Connection,
        run: Requests<'_>,
        start: usize,
        plan: Plan,
    ) -> bool {
        if ShardSet::of(self.runner.core).covers(plan.shards) && !connection.is_in_batch() {
            return false;
        }
        let source = run.source(start);
        let owners_are_awake =
            || plan.shards.iter().all(|shard| !self.engine.cores[shard].messages.is_sleeping());
        let is_worthwhile = match self.runner.config.cross_shard_routing {
            Routing::Borrow => false,
            Routing::Post => true,
            Routing::Auto => {
                connection.is_in_batch()
                    || (run.parsed.len() >= POSTED_RUN_MIN && owners_are_awake())
                    || self.saves_tickets(plan)
            }
        };
        let is_staged = is_worthwhile
            && !std::mem::take(&mut connection.must_borrow)
            && !plan.flags.contains(Flags::PUSHES)
            && self.core.poster.staged.len() + source.len() <= STAGED_BYTES_MAX
            && run.parsed.iter().all(|request| request.place.is_some())
            && may_post(self.engine, plan)
            && !self.journals.pushes_back(self.engine, plan, self.runner.now);
        if !is_staged {
            return false;
        }
        let commands = run.parsed.iter().filter_map(|it| Some((it.command?, it.args(run.words), it.place?)));
        let sender = (connection.token, &connection.client, connection.output.reply.protocol);
        self.core.poster.staged.stage(sender, source, commands);
        self.core.queues.enter_batch(connection);
        true
    }

    /// Whether to post even a lone write, so that a busy turn passes through the global section only once.
    #[inline]
    fn saves_tickets(&self, plan: Plan) -> bool {
        self.engine.shard_count() >= SHARED_TICKET_SHARDS_MIN
            && plan.may_write()
            && self.engine.sequencer.mode().intersects(Mode::LOGGING | Mode::FEEDING)
            && (!self.core.poster.staged.is_empty() || self.core.events.len() >= POSTED_RUN_MIN)
    }

    #[inline]
    fn run_own_inbox(&mut self) {
        if self.engine.shard_count() > 1 {
            run_inbox(self.engine, self.runner.core, false, self.runner);
        }
    }

    pub(super) fn post_batch(&mut self) {
        match self.core.poster.post(self.engine, self.runner, self.journals) {
            Posting::NotYet => {}
            Posting::Refused(batch) => self.unstage(&batch),
            Posting::Posted(batch, time) => {
                batch.sources().for_each(|(_, client, source)| self.io.note_order(client, time, source));
                self.run_own_inbox();
            }
        }
    }

    pub(super) fn collect_batch(&mut self) {
        self.run_own_inbox();
        let CoreState { poster, connections, queues, events, watermark_seen, .. } = self.core;
        let mut resumer = Resumer { connections, queues, watermark: watermark_seen.0 };
        poster.collect(self.engine, self.runner, !events.is_empty(), self.journals, &mut resumer);
    }

    /// Gives the connections their requests back, to be run by borrowing.
    #[cold]
    fn unstage(&mut self, batch: &Batch) {
        for (token, client, source) in batch.sources().rev() {
            if let Some(connection) = self.core.connections.get_client(token, client.handle.id) {
                let consumed = std::mem::take(&mut connection.input_start);
                connection.input.splice(..consumed, source.iter().copied());
                connection.parser = Default::default();
                connection.must_borrow = true;
                self.core.queues.leave_batch(connection);
            }
        }
    }
}
