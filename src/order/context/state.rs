//! The context itself, and the running of one command in it.

use std::collections::VecDeque;
use std::mem::take;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};

use smallvec::SmallVec;

use crate::client::Client;
use crate::config::{Config, logging};
use crate::order::engine::Engine;
use crate::order::runner::Runner;
use crate::order::shard::Shard;
use crate::order::ticket::Ticket;
use crate::push::{Outbox, PushRegistry};
use crate::request::{Args, Command, Flags, Outcome, Place, ShardSet};
use crate::resp::Reply;
use crate::stats::{SlowCommand, Stats};
use crate::store::AccessClock;
use crate::store::value::Limits;
use crate::time::Moment;

/// A command must fail before it changes anything. What it wrote to the reply before failing is dropped.
pub type Run = fn(&mut Ctx<'_>, Args<'_>, &mut Reply) -> Outcome;

/// The function of each command, by id. The engine keeps them as a feature, since they are built on it.
pub struct Functions(pub &'static [Run]);

pub(super) type FileWork = Box<dyn FnOnce(&Engine) -> Outcome + Send>;

pub(super) struct LateReplies {
    /// The depth of the commands whose replies go straight into the request's own.
    pub depth: u32,
    /// Each with its command, and the place of its reply.
    pub work: Vec<(FileWork, &'static Command, usize)>,
}

/// The serving of blocked clients, under the ticket of the write that they waited for.
#[derive(Default)]
pub(super) struct Waking {
    /// Changed keys that blocked clients wait for, with their databases.
    pub ready: VecDeque<(usize, Box<[u8]>)>,
    /// The running command is a blocked client's.
    pub is_serving: bool,
    /// The running command has blocked.
    pub has_blocked: bool,
}

/// The core's loop, for a command that runs so long that other clients must be answered meanwhile.
pub trait Host {
    /// It sleeps for a moment at most, and only if it may and has nothing to do.
    fn take_turn(&mut self, may_sleep: bool);
}

/// The running command.
#[derive(Clone, Copy, Default)]
pub(super) struct Call {
    pub command: Option<&'static Command>,
    pub changed: bool,
    pub logged: bool,
    pub flushed: bool,
}

pub struct Ctx<'a> {
    pub engine: &'a Engine,
    pub client: &'a mut Client,
    pub runner: &'a mut Runner,
    pub stats: &'a Stats,
    pub host: Option<&'a mut dyn Host>,
    pub(super) shards: SmallVec<[&'a mut Shard; 4]>,
    held: ShardSet,
    pushes: Option<&'a mut PushRegistry>,
    pub(in crate::order) ticket: Ticket,
    pub(super) gate: u64,
    pub(super) observed: bool,
    /// Whatever has an earlier deadline has expired.
    pub(super) expiry_time: i64,
    pub(super) access_clock: AccessClock,
    functions: &'static [Run],
    pub(super) call: Call,
    /// How many commands are running, one inside another.
    pub(super) depth: u32,
    /// The address and length of the running command's key, and its place, known from routing.
    pub(super) routed: (usize, usize, Place),
    /// A collection that `write_or_create` made, which must not stay if it is left empty.
    pub(super) fresh: Option<(usize, Box<[u8]>)>,
    pub(super) waking: Waking,
    pub(super) late_replies: Option<Box<LateReplies>>,
    /// What `now_micros` first read.
    micros: Option<i64>,
    /// When the previous command ended.
    stamp: u64,
}

impl<'a> Ctx<'a> {
    #[inline]
    pub(in crate::order) fn new(
        engine: &'a Engine,
        (mut shards, held): (SmallVec<[&'a mut Shard; 4]>, ShardSet),
        pushes: Option<&'a mut PushRegistry>,
        (ticket, gate): (Ticket, u64),
        runner: &'a mut Runner,
        client: &'a mut Client,
    ) -> Self {
        if ticket.may_write {
            for shard in shards.iter_mut().filter(|shard| shard.has_unlogged_expiries()) {
                // With nobody to tell they are dropped: in a later log they would delete what is written now.
                let removals = take(&mut shard.unlogged_expiries).into_iter().filter(|_| ticket.records);
                removals.for_each(|(db, words)| runner.effects.push(db, &words));
            }
        }
        Self {
            engine,
            stats: &engine.cores[runner.core].stats,
            access_clock: AccessClock::new(runner.now, &runner.config),
            client,
            runner,
            host: None,
            shards,
            held,
            observed: pushes.is_some() && engine.posting.is_observed.load(Acquire),
            pushes,
            ticket,
            gate,
            expiry_time: ticket.time,
            functions: engine.feature::<Functions>().0,
            call: Call::default(),
            depth: 0,
            routed: Default::default(),
            fresh: None,
            waking: Waking::default(),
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
    pub(super) fn call_routed(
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
        if !self.waking.ready.is_empty() {
            self.serve_waiters();
        }
    }

    /// Runs a command whose arity is checked and whose shards are held; `EXEC` and scripts call it too.
    /// Returns whether it succeeded.
    #[inline]
    pub fn call(&mut self, command: &'static Command, args: Args<'_>, out: &mut Reply) -> bool {
        let outer = std::mem::replace(&mut self.call, Call { command: Some(command), ..Call::default() });
        let (reply_start, started) = (out.bytes.len(), self.stamp);
        let effects_before = self.runner.effects.count();
        self.depth += 1;
        let outcome = self.functions[command.id](self, args, out);
        self.depth -= 1;
        self.drop_fresh_if_empty();
        if self.call.changed && !self.call.logged {
            self.log_as(args.0);
        }
        self.call = outer;
        self.runner.effects.is_transaction |= self.runner.effects.count() > effects_before + 1;

        let stats = &self.stats.commands[command.id];
        self.stamp = self.engine.clock.stamp();
        let nanos = self.engine.clock.nanos_between(started, self.stamp);
        // A command that blocks counts when its wait ends.
        if !self.waking.has_blocked {
            stats.calls.add(1);
            stats.nanos.add(nanos);
            if self.config().latency_tracking {
                stats.durations.record(nanos);
            }
        }
        let event = || if command.is(Flags::FAST) { "fast-command" } else { "command" };
        self.engine.note_latency(self.config(), event, nanos);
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
        &self.runner.config
    }

    /// Needs all the shards.
    pub fn set_config(&mut self, config: Config) {
        if config.requirepass != self.config().requirepass {
            self.set_default_password(config.requirepass.as_deref());
        }
        logging::follow(&config);
        *self.engine.config.0.lock() = Arc::new(config);
        self.engine.config.1.fetch_add(1, Release);
        self.runner.refresh_config(self.engine);
        self.access_clock = AccessClock::new(self.runner.now, self.config());
        self.update_observed();
        self.engine.clients.readmit();
        self.engine.wake_all();
    }

    #[inline]
    pub fn limits(&self) -> Limits {
        self.runner.limits
    }

    /// The longest string that a command may make. A lower setting must not stop the log from replaying.
    pub fn string_bytes_max(&self) -> usize {
        /// Keeps a damaged or foreign log from asking for any amount of memory.
        const REPLAYED_MAX: usize = 16 << 30;
        self.config().proto_max_bulk_len.max(if self.is_replaying() { REPLAYED_MAX } else { 0 })
    }

    /// A generator of its own, so that it can be used while a value is borrowed.
    pub fn random(&mut self) -> fastrand::Rng {
        self.runner.random.fork()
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
    pub(super) fn rank(&self, shard: usize) -> usize {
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

    pub fn pushes(&mut self) -> &mut PushRegistry {
        self.pushes_and_outbox().0
    }

    pub(super) fn pushes_and_outbox(&mut self) -> (&mut PushRegistry, &mut Outbox) {
        (self.pushes.as_mut().expect("the command's row has the `pushes` flag"), &mut self.runner.outbox)
    }

    /// The last sequence number that was issued, and the time that the log has reached. Needs all the shards.
    pub fn log_position(&self) -> (u64, i64) {
        (self.ticket.issued, self.ticket.log_time)
    }

    #[cold]
    fn log_slow(&self, command: &Command, args: Args<'_>, micros: u64) {
        let (len_max, handle) = (self.config().slowlog_max_len, &self.client.handle);
        if len_max > 0 && !command.is(Flags::SKIP_SLOWLOG) && !self.waking.has_blocked && handle.id != 0 {
            let ([address, _], client_name) =
                (handle.peer.address_texts(self.config()), handle.name.lock().clone());
            let time = self.now() / 1000;
            let entry = SlowCommand { id: 0, time, micros, words: Vec::new(), address, client_name };
            self.engine.diagnostics.slow_log.lock().add(command, args, entry, len_max);
        }
    }
}
