//! Posting: one ticket for a batch of single-key commands, which the shards' own cores then run side by side.
//!
//! A core has one batch out at a time. If a shard's core sleeps or is slow, the poster runs that part itself, so posting wakes nobody.

use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;

use smallvec::SmallVec;

use super::batch::{Batch, Post};
use super::effects::Effects;
use super::engine::Engine;
use super::inbox::run_inbox;
use super::journal::{Journal, commit};
use super::runner::Runner;
use super::sequencer::Mode;
use super::ticket::Ticket;
use crate::request::{Flags, Plan};

/// Turns that the shards' cores get before the poster runs their parts itself.
const OWNER_TURNS: u32 = 2;

/// A batch with its ticket.
struct Posted {
    batch: Arc<Batch>,
    ticket: Ticket,
    turns_out: u32,
}

#[derive(Default)]
pub struct Poster {
    /// The batch that is being gathered.
    pub staged: Batch,
    /// Dropped on each tick, since a burst may have made it large.
    spare: Option<Batch>,
    posted: Option<Posted>,
}

pub enum Posting<'a> {
    NotYet,
    /// With its ticket's time.
    Posted(&'a Batch, i64),
    /// Its commands must borrow after all.
    Refused(Arc<Batch>),
}

/// One connection's commands in a batch that has run.
pub struct FinishedRun {
    pub token: usize,
    pub client_id: u64,
    pub may_write: bool,
    /// The sequence number that the log must reach before the replies may leave.
    pub gate: u64,
    pub feed_number: Option<u64>,
}

pub trait Collector {
    /// Gives the buffer for the run's replies, unless its client has gone.
    fn resume(&mut self, run: FinishedRun) -> Option<&mut Vec<u8>>;
}

/// Whether posting is worth preparing for. `Poster::post` has the last word.
#[inline]
pub fn may_post(engine: &Engine, plan: Plan) -> bool {
    let must_wait = plan.may_write() && engine.posting.shards_behind_snapshot.load(Acquire) > 0;
    let needs_more_latches =
        engine.posting.is_observed.load(Acquire) || engine.sequencer.may_wake_across_shards(plan);
    !must_wait && !needs_more_latches && !engine.sequencer.mode().contains(Mode::FROZEN)
}

impl Poster {
    pub fn new(engine: &Engine) -> Self {
        Self { staged: Batch::new(engine.shard_count()), ..Self::default() }
    }

    /// For how many turns a batch has been out, if one is.
    pub fn turns_out(&self) -> Option<u32> {
        self.posted.as_ref().map(|posted| posted.turns_out)
    }

    pub fn release_buffers(&mut self, engine: &Engine) {
        self.spare = None;
        if self.staged.is_empty() {
            self.staged = Batch::new(engine.shard_count());
        }
    }

    /// Takes a ticket for the staged batch. `collect` commits it.
    pub fn post(&mut self, engine: &Engine, runner: &Runner, journal: &mut impl Journal) -> Posting<'_> {
        if self.staged.is_empty() || self.posted.is_some() {
            return Posting::NotYet;
        }
        let next = self.spare.take().unwrap_or_else(|| Batch::new(engine.shard_count()));
        let (plan, sequencer) = (self.staged.plan, &engine.sequencer);
        *self.staged.parts_left.get_mut() = plan.shards.iter().count();
        let batch = Arc::new(std::mem::replace(&mut self.staged, next));
        let mut post = Arc::new(Post::default());
        let descriptor = Arc::get_mut(&mut post).expect("it is not shared yet");
        (descriptor.shards, descriptor.batch) = (plan.shards, Arc::downgrade(&batch));
        let must_wait = journal.pushes_back(engine, plan, runner.now);

        let mut section = sequencer.section.lock();
        let is_admitted = batch.runs.first().is_none_or(|oldest| engine.admission_is_current(&oldest.client));
        if must_wait || section.fences > 0 || !is_admitted || !may_post(engine, plan) {
            return Posting::Refused(batch);
        }
        let ticket = sequencer.ticket(&mut section, runner.core, runner.unix_now, plan);
        (descriptor.ticket, descriptor.number) = (ticket, ticket.posts + 1);
        sequencer.append_post(&mut section, post);
        drop(section);

        ticket.sequence.into_iter().for_each(|sequence| journal.open(sequence));
        engine.witness().inspect(|it| it.took_ticket(engine, ticket.may_write, Some(ticket.posts + 1)));
        Posting::Posted(&self.posted.insert(Posted { batch, ticket, turns_out: 0 }).batch, ticket.time)
    }

    /// Commits the batch that is out, if all its parts have run or can be run now.
    pub fn collect(
        &mut self,
        engine: &Engine,
        runner: &mut Runner,
        has_other_work: bool,
        journal: &mut impl Journal,
        collector: &mut impl Collector,
    ) {
        let Some(posted) = &mut self.posted else { return };
        posted.turns_out = posted.turns_out.saturating_add(1);
        for shard in posted.batch.plan.shards.iter() {
            let is_left_to_us = engine.cores[shard].messages.is_sleeping()
                || !has_other_work
                || posted.turns_out > OWNER_TURNS;
            if is_left_to_us && !posted.is_done() {
                run_inbox(engine, shard, runner.may_wait && !has_other_work, runner);
            }
        }
        let Some(posted) = self.posted.take_if(|posted| posted.is_done()) else { return };
        engine.cores[runner.core].stats.posted_commands.add(posted.batch.commands.len() as u64);
        posted.put_in_order(&mut runner.effects, collector);
        commit(engine, posted.ticket, runner, journal);
        // The last shard to run it may have yet to let go.
        self.spare = Arc::into_inner(posted.batch);
        self.spare.iter_mut().for_each(Batch::clear);
    }
}

impl Posted {
    fn is_done(&self) -> bool {
        self.batch.parts_left.load(Acquire) == 0
    }

    /// Puts the parts' replies and effects back into the order in which the commands were sent.
    fn put_in_order(&self, effects: &mut Effects, collector: &mut impl Collector) {
        let (batch, shards, Ticket { issued: gate, feed_number, .. }) =
            (&self.batch, self.batch.plan.shards, self.ticket);
        let mut parts: SmallVec<[_; 4]> = shards.iter().map(|shard| (batch.parts[shard].lock(), 0)).collect();
        effects.is_transaction |= parts.iter().any(|(part, _)| part.effects.is_transaction);
        for run in &batch.runs {
            let commands = &batch.commands[run.commands.clone()];
            let may_write = commands.iter().any(|staged| staged.command.is(Flags::WRITE | Flags::MAY_WRITE));
            let (token, client_id) = (run.token, run.client.handle.id);
            let mut output = collector.resume(FinishedRun { token, client_id, may_write, gate, feed_number });
            for staged in commands {
                let (part, taken) = &mut parts[shards.rank(staged.place.shard)];
                let (start, end) =
                    (if *taken == 0 { (0, 0) } else { part.ends[*taken - 1] }, part.ends[*taken]);
                *taken += 1;
                effects.append(run.client.db, &part.effects.bytes()[start.1..end.1]);
                output.iter_mut().for_each(|out| out.extend_from_slice(&part.replies.bytes[start.0..end.0]));
            }
        }
    }
}
