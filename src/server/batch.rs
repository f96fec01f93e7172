//! When to post rather than borrow, and the life of a core's batch.
//!
//! A core has one batch out at a time. A connection's later commands wait until its batch is back, which
//! keeps its order whichever way they then go.

use super::connection::{Connection, Connections};
use super::requests::Requests;
use super::{Token, Turn};
use crate::config::Routing;
use crate::engine::post::{Batch, Collector};
use crate::engine::{Flags, Plan, ShardSet};

/// A shorter run holds a foreign latch for less time than handing it over takes.
const POSTED_RUN_MIN: usize = 8;
/// With fewer cores, each numbered ticket is too rarely contended to be worth sharing.
const SHARED_TICKET_SHARDS_MIN: usize = 16;
/// Keeps a batch in the cache, and its connections' wait short.
const STAGED_BYTES_MAX: usize = 256 << 10;
/// Turns that the owners get before the poster runs their parts itself.
const OWNER_TURNS: u32 = 2;
/// Turns after which the poster sleeps between tries, since some latch is held for long.
pub(super) const PATIENT_TURNS: u32 = 8;

impl Collector for Connections {
    fn output(&mut self, token: Token, client_id: u64) -> Option<&mut Vec<u8>> {
        self.get_client(token, client_id).map(|connection| &mut connection.output.reply.bytes)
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
        if ShardSet::of(self.local.core).covers(plan.shards) && !connection.is_in_batch {
            return false;
        }
        let source = run.source(start);
        let owners_are_awake =
            || plan.shards.iter().all(|shard| !self.engine.cores[shard].mailbox.is_sleeping());
        let is_worthwhile = match self.local.config.cross_shard_routing {
            Routing::Borrow => false,
            Routing::Post => true,
            Routing::Auto => {
                connection.is_in_batch
                    || (run.parsed.len() >= POSTED_RUN_MIN && owners_are_awake())
                    || self.saves_tickets(plan)
            }
        };
        let is_possible = || {
            !std::mem::take(&mut connection.must_borrow)
                && !plan.flags.contains(Flags::HUB)
                && self.core.staged.len() + source.len() <= STAGED_BYTES_MAX
                && run.parsed.iter().all(|request| request.place.is_some())
                && self.engine.may_post(plan)
                && !self.must_wait_for_backlog(plan)
        };
        if !(is_worthwhile && { is_possible }()) {
            return false;
        }
        let commands = run
            .parsed
            .iter()
            .filter_map(|request| Some((request.command?, request.args(run.words), request.place?)));
        self.core.staged.stage(
            (connection.token, &connection.client, connection.output.reply.protocol),
            source,
            commands,
        );
        connection.is_in_batch = true;
        true
    }

    /// Whether to post even a lone write, so that a busy turn passes through the global section only once.
    #[inline]
    fn saves_tickets(&self, plan: Plan) -> bool {
        self.engine.shard_count() >= SHARED_TICKET_SHARDS_MIN
            && plan.may_write()
            && self.engine.numbers_writes()
            && (!self.core.staged.is_empty() || self.core.events.len() >= POSTED_RUN_MIN)
    }

    #[inline]
    pub(super) fn run_own_inbox(&mut self) {
        if self.engine.shard_count() > 1 {
            self.engine.run_inbox(self.local.core, false, self.local);
        }
    }

    pub(super) fn post_batch(&mut self) {
        if self.core.staged.is_empty() || self.core.posted.is_some() {
            return;
        }
        let next = self.core.spare_batch.take().unwrap_or_else(|| Batch::new(self.engine.shard_count()));
        let batch = std::mem::replace(&mut self.core.staged, next);
        if self.must_wait_for_backlog(batch.plan()) {
            return self.unstage(&batch);
        }
        match self.engine.post(batch, self.local) {
            Ok(posted) => {
                posted.ticket.sequence.into_iter().for_each(|sequence| self.core.log.open(sequence));
                for (_, client, source) in posted.batch().sources() {
                    self.io.note_order(client, posted.ticket.time, source);
                }
                self.core.posted = Some((posted, 0));
                self.run_own_inbox();
            }
            Err(batch) => self.unstage(&batch),
        }
    }

    /// Gives the connections their requests back, to be run by borrowing.
    #[cold]
    fn unstage(&mut self, batch: &Batch) {
        for (token, client, source) in batch.sources().rev() {
            if let Some(connection) = self.core.connections.get_client(token, client.handle.id) {
                connection
                    .input
                    .splice(..std::mem::take(&mut connection.input_start), source.iter().copied());
                connection.parser = Default::default();
                connection.must_borrow = true;
                if std::mem::take(&mut connection.is_in_batch) {
                    connection.is_stalled = true;
                    self.core.ready.push(token);
                }
            }
        }
    }

    pub(super) fn collect_batch(&mut self) {
        let Some((posted, turns_out)) = &mut self.core.posted else { return };
        *turns_out = turns_out.saturating_add(1);
        let has_other_work = !self.core.events.is_empty();
        for shard in posted.shards().iter() {
            let owner_is_asleep = self.engine.cores[shard].mailbox.is_sleeping();
            if !posted.is_done() && (owner_is_asleep || !has_other_work || *turns_out > OWNER_TURNS) {
                self.engine.run_inbox(shard, self.local.patient && !has_other_work, self.local);
            }
        }
        let Some((posted, _)) = self.core.posted.take_if(|(posted, _)| posted.is_done()) else { return };
        let gate = if posted.gate() > self.core.gate_seen.0 { posted.gate() } else { 0 };
        for (token, client_id, writes) in posted.runs() {
            if let Some(connection) = self.core.connections.get_client(token, client_id) {
                connection.output.hold(gate, writes);
                connection.client.last_fed =
                    posted.ticket.fed.filter(|_| writes).unwrap_or(connection.client.last_fed);
                if std::mem::take(&mut connection.is_in_batch) {
                    connection.is_stalled = true;
                    self.core.ready.push(token);
                }
            }
        }
        self.stats().posted_commands.add(posted.command_count() as u64);
        posted.collect(&mut self.local.effects, &mut self.core.connections);
        self.log_effects(posted.ticket);
        self.core.spare_batch = posted.recycle();
    }
}
