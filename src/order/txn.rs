//! The one way to read or change data in place: a transaction.
//!
//! [`transact`] takes the latches in ascending order, then the push registry, and then a ticket, which makes ticket order agree with
//! the order on every shard. No latch is held while waiting for I/O. When the work returns, the transaction commits, so
//! no caller can leave a ticket unlogged or log it twice.

use std::sync::atomic::Ordering::Acquire;

use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;

use super::context::Ctx;
use super::engine::{Engine, latch};
use super::inbox::run_posts;
use super::journal::{Journal, Unrecorded, commit};
use super::runner::Runner;
use super::sequencer::Mode;
use super::shard::Shard;
use super::ticket::Ticket;
use crate::client::Client;
use crate::push::PushRegistry;
use crate::request::{Flags, Plan, ShardSet};

pub struct Txn<'a> {
    engine: &'a Engine,
    runner: &'a mut Runner,
    shards: SmallVec<[MutexGuard<'a, Shard>; 4]>,
    set: ShardSet,
    pushes: Option<MutexGuard<'a, PushRegistry>>,
    is_fence: bool,
    ticket: Ticket,
    gate: u64,
}

/// Runs `work` as one step of the order, and gives its record to the journal. `None` if it must be tried again
/// later: a latch is held for long, or the journal, a snapshot or a shutdown makes writers wait.
#[inline]
pub fn transact<J: Journal + ?Sized, R>(
    engine: &Engine,
    plan: Plan,
    runner: &mut Runner,
    journal: &mut J,
    work: impl FnOnce(&mut Txn<'_>, &mut J) -> R,
) -> Option<R> {
    runner.read_clocks(engine);
    if journal.pushes_back(engine, plan, runner.now) {
        return None;
    }
    let (ticket, shards) = (Ticket { time: runner.unix_now, ..Ticket::default() }, SmallVec::new());
    let mut txn =
        Txn { engine, runner, shards, set: ShardSet::EMPTY, pushes: None, is_fence: false, ticket, gate: 0 };
    txn.begin(plan)?;
    txn.ticket.sequence.into_iter().for_each(|sequence| journal.open(sequence));
    let outcome = work(&mut txn, journal);
    txn.commit(journal);
    Some(outcome)
}

/// As [`transact`], for the server's own work: expiry, eviction, loading and the cuts of snapshots.
pub fn transact_internally<R>(
    engine: &Engine,
    plan: Plan,
    runner: &mut Runner,
    journal: &mut (impl Journal + ?Sized),
    work: impl FnOnce(&mut Ctx<'_>) -> R,
) -> Option<R> {
    let mut client = runner.internal_client.take().unwrap_or_else(|| Box::new(Client::internal()));
    let outcome = transact(engine, plan, runner, journal, |txn, _| work(&mut txn.context(&mut client)));
    runner.internal_client = Some(client);
    outcome
}

/// As [`transact_internally`], for work that needs every shard but writes nothing.
pub fn with_all_shards<R>(
    engine: &Engine,
    runner: &mut Runner,
    work: impl FnOnce(&mut Ctx<'_>) -> R,
) -> Option<R> {
    transact_internally(engine, engine.plan_for_all(Flags::empty()), runner, &mut Unrecorded, work)
}

impl<'a> Txn<'a> {
    #[inline]
    fn latch<T>(&mut self, mutex: &'a Mutex<T>) -> Option<MutexGuard<'a, T>> {
        let guard = latch(mutex, self.runner.may_wait);
        self.runner.may_wait &= guard.is_some();
        guard
    }

    #[inline]
    fn begin(&mut self, mut plan: Plan) -> Option<()> {
        let engine = self.engine;
        let is_observed = || engine.posting.is_observed.load(Acquire);
        // A monitor sees even commands without keys, except those that must get past a busy script.
        if plan.shards.is_empty()
            && !plan.needs_pushes()
            && !(is_observed() && engine.status.busy.current().is_none())
        {
            return Some(());
        }
        while self.set != plan.shards {
            self.shards.clear();
            for shard in plan.shards.iter() {
                let guard = self.latch(&engine.shards[shard])?;
                self.shards.push(guard);
            }
            self.set = plan.shards;
            // Latches cannot be added later, so a write that may wake a blocked client takes that client's too.
            if engine.sequencer.may_wake_across_shards(plan) {
                let spanning = engine.sequencer.section.lock().spanning;
                plan.shards |= if spanning.meets(plan.shards) { spanning } else { ShardSet::EMPTY };
            }
        }
        if plan.may_write() && self.shards.iter().any(|shard| shard.snapshot_is_behind()) {
            return None;
        }
        if plan.needs_pushes() || is_observed() {
            self.pushes = Some(self.latch(&engine.pushes)?);
        }
        self.ticket = self.take_ticket(plan)?;
        self.runner.refresh_config(engine);
        self.catch_up();
        engine.witness().inspect(|witness| witness.took_ticket(engine, plan.may_write(), None));
        Some(())
    }

    #[inline]
    fn take_ticket(&mut self, plan: Plan) -> Option<Ticket> {
        let (sequencer, now) = (&self.engine.sequencer, self.runner.unix_now);
        if self.pushes.is_none()
            && !plan.is_fence()
            && let Some(ticket) = sequencer.quick_ticket(now, plan.may_write())
        {
            return Some(ticket);
        }
        let mut section = sequencer.section.lock();
        if plan.may_write() && sequencer.mode().contains(Mode::FROZEN) {
            return None;
        }
        self.is_fence = plan.is_fence();
        section.fences += usize::from(self.is_fence);
        Some(sequencer.ticket(&mut section, self.runner.core, now, plan))
    }

    /// Runs the batches that were posted before the ticket.
    #[inline]
    fn catch_up(&mut self) {
        let ticket = self.ticket;
        self.gate = if self.pushes.is_some() { ticket.issued } else { 0 };
        for shard in &mut self.shards {
            if shard.last_post.number < ticket.posts {
                run_posts(self.engine, shard, ticket.posts, self.runner);
            }
            shard.last_write = ticket.sequence.unwrap_or(shard.last_write);
            self.gate = self.gate.max(shard.last_write);
        }
    }

    /// Pushes are delivered under the latches, and the journal gets its record once those are free.
    #[inline]
    fn commit(mut self, journal: &mut (impl Journal + ?Sized)) {
        let (engine, runner) = (self.engine, self.runner);
        self.pushes.iter_mut().for_each(|pushes| pushes.tracking.settle(&mut runner.outbox));
        runner.to_wake |= runner.outbox.deliver(self.gate);
        self.shards.iter_mut().for_each(|shard| engine.finish_with(shard, self.ticket.may_write, None));
        if self.is_fence {
            engine.sequencer.section.lock().fences -= 1;
        }
        drop((self.shards, self.pushes));
        commit(engine, self.ticket, runner, journal);
    }

    /// The sequence number that the log must reach before a reply may leave.
    #[inline]
    pub fn gate(&self) -> u64 {
        self.gate
    }

    /// The Unix time, in milliseconds, that all its commands see.
    #[inline]
    pub fn time(&self) -> i64 {
        self.ticket.time
    }

    /// Its place in the replication stream, if it has one.
    #[inline]
    pub fn feed_number(&self) -> Option<u64> {
        self.ticket.feed_number
    }

    /// Whether pushes can be produced under it.
    #[inline]
    pub fn holds_pushes(&self) -> bool {
        self.pushes.is_some()
    }

    /// The view that commands get.
    #[inline]
    pub fn context<'c>(&'c mut self, client: &'c mut Client) -> Ctx<'c> {
        let shards = self.shards.iter_mut().map(|guard| &mut **guard).collect();
        let (shards, pushes) = ((shards, self.set), self.pushes.as_deref_mut());
        Ctx::new(self.engine, shards, pushes, (self.ticket, self.gate), self.runner, client)
    }
}
