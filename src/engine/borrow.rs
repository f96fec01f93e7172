//! Borrowing: running commands in place, under the latches of the shards that they need.
//!
//! Latches are taken in ascending order, then the hub, and none is held while waiting for I/O, so there is
//! no deadlock. The ticket is taken last, which makes ticket order agree with the order on every shard.

use std::ops::BitOrAssign;
use std::sync::atomic::Ordering::Acquire;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;

use super::{
    Args, Client, Command, Ctx, Engine, Flags, Hub, Keys, Local, Mode, Place, Shard, ShardSet, Ticket,
};

/// A core that would wait longer than this for a latch sets the work aside and serves its sockets.
const LATCH_WAIT: Duration = Duration::from_millis(1);

/// What some commands need in order to run.
#[derive(Clone, Copy)]
pub struct Plan {
    pub shards: ShardSet,
    pub flags: Flags,
}

impl Plan {
    pub const NOTHING: Self = Self { shards: ShardSet::EMPTY, flags: Flags::empty() };

    pub fn new(shards: ShardSet, flags: Flags) -> Self {
        Self { shards, flags }
    }

    #[inline]
    pub fn may_write(self) -> bool {
        self.flags.intersects(Flags::WRITE | Flags::MAY_WRITE)
    }

    #[inline]
    fn needs_hub(self) -> bool {
        self.flags.intersects(Flags::HUB | Flags::ALL_SHARDS)
    }

    /// Whether it can change the rules for posting, or keep its latches for long.
    #[inline]
    fn is_fence(self) -> bool {
        self.flags.intersects(Flags::ALL_SHARDS | Flags::ANSWERS_LATER)
            || (self.flags.contains(Flags::BLOCKING) && self.shards.is_several())
    }
}

impl BitOrAssign for Plan {
    #[inline]
    fn bitor_assign(&mut self, other: Self) {
        self.shards |= other.shards;
        self.flags |= other.flags;
    }
}

/// Why work must be tried again later.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetAside {
    LatchIsHeld,
    SnapshotIsBehind,
    WritesAreFrozen,
}

/// Latches and a ticket. Dropping it releases the latches.
pub struct Borrowed<'e> {
    engine: &'e Engine,
    shards: SmallVec<[MutexGuard<'e, Shard>; 4]>,
    set: ShardSet,
    hub: Option<MutexGuard<'e, Hub>>,
    is_fence: bool,
    pub ticket: Ticket,
    /// The sequence number that the log must reach before a reply may leave.
    pub gate: u64,
}

#[inline]
fn latch<T>(mutex: &Mutex<T>, patient: bool) -> Result<MutexGuard<'_, T>, SetAside> {
    mutex.try_lock().or_else(|| patient.then(|| mutex.try_lock_for(LATCH_WAIT))?).ok_or(SetAside::LatchIsHeld)
}

impl Shard {
    #[inline]
    pub fn snapshot_is_behind(&self) -> bool {
        self.capture.as_ref().is_some_and(|capture| capture.is_behind(&self.keys))
    }
}

impl Engine {
    /// What one command needs, and the place of its key if it has exactly one, as its first argument.
    #[inline]
    pub fn plan(&self, command: &Command, args: Args<'_>) -> (Plan, Option<Place>) {
        let flags = command.flags;
        if let ([Keys::At(1, _)], [_, key, ..], false) = (command.keys, args.0, command.is(Flags::ALL_SHARDS))
        {
            let place = self.place_of(key);
            return (Plan { shards: ShardSet::of(place.shard), flags }, Some(place));
        }
        let mut shards = ShardSet::EMPTY;
        let known = !command.is(Flags::ALL_SHARDS)
            && command.find_keys(args, |index, _| shards |= ShardSet::of(self.shard_of(args[index])));
        (Plan { shards: if known { shards } else { self.all_shards() }, flags }, None)
    }

    #[inline]
    pub fn borrow(&self, mut plan: Plan, local: &mut Local) -> Result<Borrowed<'_>, SetAside> {
        let mut borrowed = Borrowed {
            engine: self,
            shards: SmallVec::new(),
            set: ShardSet::EMPTY,
            hub: None,
            is_fence: false,
            ticket: Ticket { time: local.unix_now, ..Ticket::default() },
            gate: 0,
        };
        // A monitor sees even commands without keys, except those that must get past a busy script.
        let is_observed = || self.observed.load(Acquire) && self.busy.current().is_none();
        if plan.shards.is_empty() && !plan.needs_hub() && !is_observed() {
            return Ok(borrowed);
        }
        while borrowed.set != plan.shards {
            borrowed.shards.clear();
            for shard in plan.shards.iter() {
                borrowed.shards.push(latch(&self.shards[shard], local.patient)?);
            }
            borrowed.set = plan.shards;
            // Latches cannot be added later, so a write that may wake a waiter takes that waiter's too.
            if plan.flags.contains(Flags::WAKES) && self.has_spanning_waiters.load(Acquire) {
                let spanning = self.sequencer.lock().spanning;
                plan.shards |= if spanning.meets(plan.shards) { spanning } else { ShardSet::EMPTY };
            }
        }
        if plan.may_write() && borrowed.shards.iter().any(|shard| shard.snapshot_is_behind()) {
            return Err(SetAside::SnapshotIsBehind);
        }
        if plan.needs_hub() || self.observed.load(Acquire) {
            borrowed.hub = Some(latch(&self.hub, local.patient)?);
        }
        let is_simple = borrowed.hub.is_none() && !plan.is_fence();
        borrowed.ticket =
            match is_simple.then(|| self.bulletin.quick_ticket(local.unix_now, plan.may_write())) {
                Some(Some(ticket)) => ticket,
                _ => {
                    let mut sequencer = self.sequencer.lock();
                    if plan.may_write() && self.bulletin.mode().contains(Mode::FROZEN) {
                        return Err(SetAside::WritesAreFrozen);
                    }
                    borrowed.is_fence = plan.is_fence();
                    sequencer.fences += usize::from(borrowed.is_fence);
                    sequencer.ticket(self, local.core, local.unix_now, plan)
                }
            };
        local.refresh_config(self);
        borrowed.catch_up(local);
        self.witness().inspect(|witness| witness.took_ticket(self, plan.may_write(), None));
        Ok(borrowed)
    }

    /// For a pipeline of commands that each need the hub. While it is held other such pipelines wait, which
    /// spares passing the latches and the Lua state between cores at every command. Order does not depend on it.
    #[inline]
    pub fn take_the_floor(&self, first: Plan, local: &Local) -> Option<MutexGuard<'_, ()>> {
        let is_worthwhile =
            first.needs_hub() && self.shard_count() > 1 && !first.flags.contains(Flags::ALLOW_BUSY);
        is_worthwhile.then(|| latch(&self.floor, local.patient).ok())?
    }

    /// A look at the hub without a ticket, unless it is held.
    pub fn peek_hub<R>(&self, look: impl FnOnce(&Hub) -> Option<R>) -> Option<R> {
        look(&*self.hub.try_lock()?)
    }

    /// One shard's latch without a ticket, for work that no client can observe.
    pub fn latch_shard(&self, shard: usize, patient: bool) -> Option<MutexGuard<'_, Shard>> {
        latch(&self.shards[shard], patient).ok()
    }
}

impl Borrowed<'_> {
    #[inline]
    fn catch_up(&mut self, local: &mut Local) {
        let ticket = self.ticket;
        self.gate = if self.hub.is_some() { ticket.issued } else { 0 };
        for shard in &mut self.shards {
            if shard.last_post.number < ticket.posts {
                self.engine.run_posts(shard, ticket.posts, local);
            }
            shard.last_write = ticket.sequence.unwrap_or(shard.last_write);
            self.gate = self.gate.max(shard.last_write);
        }
    }

    /// Whether pushes can be produced under it.
    #[inline]
    pub fn holds_hub(&self) -> bool {
        self.hub.is_some()
    }

    /// The view that commands get. Their effects gather in `local.effects`.
    #[inline]
    pub fn context<'a>(&'a mut self, local: &'a mut Local, client: &'a mut Client) -> Ctx<'a> {
        let shards = self.shards.iter_mut().map(|guard| &mut **guard).collect();
        Ctx::new(
            self.engine,
            (shards, self.set),
            self.hub.as_deref_mut(),
            (self.ticket, self.gate),
            local,
            client,
        )
    }
}

impl Drop for Borrowed<'_> {
    #[inline]
    fn drop(&mut self) {
        if let Some(witness) = self.engine.witness().filter(|_| self.ticket.may_write) {
            self.shards.iter().for_each(|shard| witness.wrote(self.engine, shard, None));
        }
        if let Some(hub) = &mut self.hub {
            hub.tracking.settle(self.engine, self.gate);
        }
        for shard in self.shards.iter_mut().filter(|shard| shard.capture.is_some()) {
            self.engine.note_snapshot_debt(shard);
        }
        if self.is_fence {
            self.engine.sequencer.lock().fences -= 1;
        }
    }
}
