//! What a command sees: the shards that it holds, one instant, and its client.
//!
//! A command looks keys up (`lookup`), changes them and says so with one call (`change`), and replies.
//! Expiry, type checks, snapshots, the log, `WATCH`, blocked clients and notifications follow from those.

mod change;
mod eviction;
mod expiry;
mod lookup;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};

use smallvec::SmallVec;

pub use change::{Event, Ttl};

use super::late_reply::LateReplies;
use super::{
    Args, Arrivals, Client, Command, Engine, Hub, Local, LogEvent, Place, Shard, ShardSet, Shipment, Stats,
    Ticket,
};
use crate::config::{Config, logging};
use crate::resp::Reply;
use crate::store::AccessClock;
use crate::store::value::Limits;
use crate::time::Moment;

/// The core's loop, for a command that runs so long that other clients must be answered meanwhile.
pub trait Host {
    fn take_turn(&mut self);

    /// Takes turns until the keys have been sent.
    fn ship(&mut self, shipment: Shipment) -> Arrivals;
}

/// The running command.
#[derive(Clone, Copy, Default)]
struct Call {
    command: Option<&'static Command>,
    changed: bool,
    logged: bool,
    flushed: bool,
}

pub struct Ctx<'a> {
    pub engine: &'a Engine,
    pub client: &'a mut Client,
    pub local: &'a mut Local,
    pub stats: &'a Stats,
    pub host: Option<&'a mut dyn Host>,
    shards: SmallVec<[&'a mut Shard; 4]>,
    held: ShardSet,
    hub: Option<&'a mut Hub>,
    pub(super) ticket: Ticket,
    pub(super) gate: u64,
    pub(super) observed: bool,
    /// Whatever has an earlier deadline has expired.
    expiry_time: i64,
    access_clock: AccessClock,
    call: Call,
    /// How many commands are running, one inside another.
    pub(super) depth: u32,
    /// The address and length of the running command's key, and its place, known from routing.
    routed: (usize, usize, Place),
    /// A collection that `write_or_create` made, which must not stay if it is left empty.
    fresh: Option<(usize, Box<[u8]>)>,
    /// Changed keys that blocked clients wait for, with their databases.
    pub(super) ready: VecDeque<(usize, Box<[u8]>)>,
    pub(super) serving: bool,
    pub(super) blocked: bool,
    pub(super) late_replies: Option<Box<LateReplies>>,
    /// What `now_micros` first read.
    micros: Option<i64>,
    /// When the previous command ended.
    stamp: u64,
}

impl<'a> Ctx<'a> {
    #[inline]
    pub(super) fn new(
        engine: &'a Engine,
        (mut shards, held): (SmallVec<[&'a mut Shard; 4]>, ShardSet),
        hub: Option<&'a mut Hub>,
        (ticket, gate): (Ticket, u64),
        local: &'a mut Local,
        client: &'a mut Client,
    ) -> Self {
        if ticket.may_write {
            for shard in shards.iter_mut().filter(|shard| shard.owes_the_log()) {
                // With nobody to tell they are dropped: in a later log they would delete what is written now.
                let owed = std::mem::take(&mut shard.owed).into_iter().filter(|_| ticket.records);
                owed.for_each(|(db, words)| local.effects.push(db, &words));
            }
        }
        Self {
            engine,
            stats: &engine.cores[local.core].stats,
            access_clock: AccessClock::new(local.now, &local.config),
            client,
            local,
            host: None,
            shards,
            held,
            observed: hub.is_some() && engine.observed.load(Acquire),
            hub,
            ticket,
            gate,
            expiry_time: ticket.time,
            call: Call::default(),
            depth: 0,
            routed: Default::default(),
            fresh: None,
            ready: VecDeque::new(),
            serving: false,
            blocked: false,
            late_replies: None,
            micros: None,
            stamp: engine.clock.stamp(),
        }
    }

    /// Runs a client's command, then serves the blocked clients that it made ready. `place` is from its plan.
    #[inline]
    pub fn execute(
        &mut self,
        command: &'static Command,
        args: Args<'_>,
        place: Option<Place>,
        out: &mut Reply,
    ) {
        self.call_routed(command, args, place, out);
        self.finish();
    }

    #[inline]
    fn call_routed(
        &mut self,
        command: &'static Command,
        args: Args<'_>,
        place: Option<Place>,
        out: &mut Reply,
    ) {
        self.routed =
            place.map_or(Default::default(), |place| (args[1].as_ptr().addr(), args[1].len(), place));
        self.call(command, args, out);
        self.routed = Default::default();
    }

    /// Ends work that changed keys outside any command.
    #[inline]
    pub fn finish(&mut self) {
        if !self.ready.is_empty() {
            self.serve_waiters();
        }
    }

    /// Runs a command whose arity is checked and whose shards are held; `EXEC` and scripts call it too.
    /// Returns whether it succeeded.
    #[inline]
    pub fn call(&mut self, command: &'static Command, args: Args<'_>, out: &mut Reply) -> bool {
        let outer = std::mem::replace(&mut self.call, Call { command: Some(command), ..Call::default() });
        let (reply_start, started) = (out.bytes.len(), self.stamp);
        let effects_before = self.local.effects.count();
        self.depth += 1;
        let outcome = (command.run)(self, args, out);
        self.depth -= 1;
        self.drop_fresh_if_empty();
        if self.call.changed && !self.call.logged {
            self.log_as(args.0);
        }
        self.call = outer;
        self.local.effects.is_transaction |= self.local.effects.count() > effects_before + 1;

        let stats = &self.stats.commands[command.id];
        self.stamp = self.engine.clock.stamp();
        let nanos = self.engine.clock.nanos_between(started, self.stamp);
        // A command that blocks counts when its wait ends.
        if !self.blocked {
            stats.calls.add(1);
            stats.nanos.add(nanos);
            if self.config().latency_tracking {
                stats.durations.record(nanos);
            }
        }
        let event = || if command.is(super::Flags::FAST) { "fast-command" } else { "command" };
        self.engine.note_latency(self.local, event, nanos);
        // A threshold of -1 becomes one that nothing reaches.
        if nanos / 1000 >= self.config().slowlog_log_slower_than as u64 {
            self.log_slow(command, args, nanos / 1000);
        }
        if self.observed {
            self.observe(command, args);
        }
        if let Err(error) = &outcome {
            let text = error.text();
            out.truncate(reply_start);
            out.error(&text);
            stats.failed.add(1);
            self.stats.count_error(&text);
        }
        outcome.is_ok()
    }

    /// Keeps the time since the previous command, which a script has spent, off the next one's account.
    #[inline]
    pub fn restart_timing(&mut self) {
        self.stamp = self.engine.clock.stamp();
    }

    /// Starts loading the entries of several keys, given as database and place, so that the misses overlap.
    #[inline]
    pub fn prefetch(&self, keys: impl Iterator<Item = (usize, Place)> + Clone) {
        keys.clone().for_each(|(db, at)| self.shard(at.shard).keys.table(db).prefetch_bucket(at.hash));
        keys.for_each(|(db, at)| self.shard(at.shard).keys.table(db).prefetch_entry(at.hash));
    }

    /// Visits keys in order, each after a few of them have been fetched together.
    #[inline]
    pub fn each_key(&mut self, keys: &[&[u8]], mut visit: impl FnMut(&mut Self, &[u8])) {
        const GROUP: usize = 16;
        for group in keys.chunks(GROUP) {
            let places: SmallVec<[_; GROUP]> = group.iter().map(|key| self.engine.place_of(key)).collect();
            self.prefetch(places.iter().map(|&place| (self.client.db, place)));
            for (key, place) in group.iter().zip(places) {
                self.routed = (key.as_ptr().addr(), key.len(), place);
                visit(self, key);
            }
        }
        self.routed = Default::default();
    }

    /// The row of the running command.
    pub fn command(&self) -> &'static Command {
        self.call.command.expect("only commands ask")
    }

    /// Once a command has ended: the row of the one that ran it.
    pub(super) fn caller(&self) -> Option<&'static Command> {
        self.call.command
    }

    /// Whether the command runs inside a transaction or a script.
    pub fn is_nested(&self) -> bool {
        self.depth > 1
    }

    /// Unix milliseconds. It stands still for a whole command, transaction or script.
    #[inline]
    pub fn now(&self) -> i64 {
        self.ticket.time
    }

    /// The present on the monotonic clock, for timeouts and ages.
    pub fn moment(&self) -> Moment {
        self.engine.clock.moment()
    }

    /// Unix microseconds, for `TIME`. Once read, it stands still too.
    pub fn now_micros(&mut self) -> i64 {
        *self.micros.get_or_insert_with(|| self.engine.clock.unix_micros())
    }

    /// The ticket's place in the log, if it has one.
    pub fn sequence(&self) -> Option<u64> {
        self.ticket.sequence
    }

    #[inline]
    pub fn config(&self) -> &Config {
        &self.local.config
    }

    /// Needs all the shards.
    pub fn set_config(&mut self, config: Config) {
        if config.requirepass != self.config().requirepass {
            self.set_default_password(config.requirepass.as_deref());
        }
        // Under the coordinator's lock, so that it never sees the new settings beside the old state of the log.
        let _jobs = self.engine.saving.state();
        if config.appendonly != self.config().appendonly {
            self.engine.log.note(if config.appendonly {
                LogEvent::SwitchedOn
            } else {
                LogEvent::SwitchedOff
            });
        }
        self.engine.reserve.store(super::reserve_for(&config, 0), Release);
        logging::follow(&config);
        *self.engine.config.lock() = Arc::new(config);
        self.engine.config_version.fetch_add(1, Release);
        self.local.refresh_config(self.engine);
        self.access_clock = AccessClock::new(self.local.now, self.config());
        self.update_observed();
        self.readmit_clients();
        self.engine.poke_all();
    }

    #[inline]
    pub fn limits(&self) -> Limits {
        self.local.limits
    }

    /// The longest string that a command may make. A lower setting must not stop the log from replaying.
    pub fn string_bytes_max(&self) -> usize {
        /// Keeps a damaged or foreign log from asking for any amount of memory.
        const REPLAYED_MAX: usize = 16 << 30;
        self.config().proto_max_bulk_len.max(if self.is_replaying() { REPLAYED_MAX } else { 0 })
    }

    /// A generator of its own, so that it can be used while a value is borrowed.
    pub fn random(&mut self) -> fastrand::Rng {
        self.local.random.fork()
    }

    pub fn access_clock(&self) -> AccessClock {
        self.access_clock
    }

    /// Runs `work` as if the client had selected `db`.
    pub fn in_db<R>(&mut self, db: usize, work: impl FnOnce(&mut Self) -> R) -> R {
        let selected = std::mem::replace(&mut self.client.db, db);
        let outcome = work(self);
        self.client.db = selected;
        outcome
    }

    #[inline]
    pub fn holds(&self, shards: ShardSet) -> bool {
        self.held.covers(shards)
    }

    #[inline]
    fn rank(&self, shard: usize) -> usize {
        if self.shards.get(shard).is_some_and(|held| held.index == shard) {
            return shard;
        }
        assert!(self.holds(ShardSet::of(shard)), "a command touched a key that its row does not declare");
        if self.shards.len() == 1 { 0 } else { self.held.rank(shard) }
    }

    #[inline]
    pub fn shard(&self, shard: usize) -> &Shard {
        self.shards[self.rank(shard)]
    }

    #[inline]
    pub fn shard_mut(&mut self, shard: usize) -> &mut Shard {
        let rank = self.rank(shard);
        self.shards[rank]
    }

    /// The shards that are held, in ascending order.
    pub fn shards(&self) -> impl Iterator<Item = &Shard> {
        self.shards.iter().map(|shard| &**shard)
    }

    pub fn shards_mut(&mut self) -> impl Iterator<Item = &mut Shard> {
        self.shards.iter_mut().map(|shard| &mut **shard)
    }

    pub fn hub(&mut self) -> &mut Hub {
        self.hub.as_mut().expect("the command's row has the `hub` flag")
    }
}
