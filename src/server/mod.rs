//! A core's loop: connections, routing, its end of the log, and background work. Free of I/O.
//!
//! The runtime calls [`Worker::turn`] for ever, and [`Worker::background_step`] while there is such work.
//! A turn takes the events that have happened, runs what they allow, and queues the resulting I/O.

mod background;
mod batch;
mod connection;
mod coordinator;
mod io;
mod lifecycle;
pub mod load;
mod logging;
mod lookahead;
pub mod metrics;
mod nested;
mod outbound;
mod output;
mod replication;
mod requests;
mod room;
mod shipping;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

pub use io::{DiskUser, Io, IoEvent, Received, Token};
pub use load::Recovered;

use crate::command::table;
use crate::config::Config;
use crate::engine::post::{Batch, Posted};
use crate::engine::saving::COORDINATING_CORE;
use crate::engine::{Chore, Client, Engine, Local, Mail, Mailbox, Waiter};
use crate::persist::FileSystem;
use crate::persist::aof::Log;
use crate::time::{Clock, Moment};
use background::Background;
use connection::Connections;
use coordinator::Coordinator;

/// The log's timers are looked at this often, whatever `hz` is.
const SLEEP_MS_MAX: i64 = 100;
/// How soon work that was set aside is tried again.
const RETRY: Duration = Duration::from_millis(1);
/// The thread that does a core's disk operations may share its CPU. Background work that never paused would keep
/// that thread, and so the replies, waiting for the scheduler's next tick.
const PAUSE_FOR_DISK: Duration = Duration::from_micros(100);

/// Where the loader leaves its result for the coordinator.
pub type Handover = Arc<parking_lot::Mutex<Option<Recovered>>>;

/// `config.shards` must be resolved. `seed` decides every random choice.
pub fn new_engine(config: Config, clock: Clock, files: Arc<dyn FileSystem>, seed: u64) -> Arc<Engine> {
    Arc::new(Engine::new(config, table::rows().collect(), clock, files, seed))
}

pub struct Worker {
    engine: Arc<Engine>,
    local: Local,
    core: Core,
}

/// What a core owns.
struct Core {
    events: VecDeque<IoEvent>,
    postponed: nested::Postponed,
    connections: Connections,
    /// Connections with input that they could not run before.
    ready: Vec<Token>,
    /// Connections whose work was set aside.
    stalled: Vec<Token>,
    /// Connections that may have something to send.
    unflushed: Vec<Token>,
    /// Connections whose output waits for a watermark.
    gated: Vec<Token>,
    /// The watermark, and whether the log was faulty, when `gated` was last looked at.
    gate_seen: (u64, bool),
    /// A connection can close as soon as the send just queued has ended.
    awaits_send: bool,
    /// Blocked clients by deadline.
    timeouts: BTreeMap<(Moment, Token), Arc<Waiter>>,
    /// Clients in `WAIT` or `WAITAOF`.
    log_waiters: Vec<Arc<Waiter>>,
    staged: Batch,
    /// Dropped on each tick, since a burst may have made it large.
    spare_batch: Option<Batch>,
    /// The batch that is out, and for how many turns.
    posted: Option<(Posted, u32)>,
    log: Log,
    /// When the log's latest fsync began, as a `Clock::stamp`.
    sync_started: u64,
    /// As last reported: whether the fault, if there is one, needs a rewrite.
    log_fault: Option<bool>,
    log_is_behind: bool,
    /// Until then the core makes no write itself.
    writes_are_slow_until: Moment,
    background: Background,
    links: replication::Links,
    room: room::Room,
    turns: u64,
    /// As `Clock::stamp`s: when something last happened, and when the log's next group got its first frame.
    last_event: u64,
    group_started: Option<u64>,
    /// That group was held back in the last turn.
    is_gathering: bool,
    next_tick: Moment,
    /// When an outbound connection next needs a turn.
    wake_at: Moment,
    shipping: Vec<shipping::Shipping>,
    coordinator: Option<Coordinator>,
    /// The client of the server's own work.
    janitor: Option<Box<Client>>,
    scratch: requests::Scratch,
}

/// Everything that one turn works with.
struct Turn<'a> {
    engine: &'a Arc<Engine>,
    local: &'a mut Local,
    core: &'a mut Core,
    io: &'a mut dyn Io,
}

impl Worker {
    pub fn new(engine: Arc<Engine>, index: usize, handover: Handover) -> Self {
        let core = Core {
            events: VecDeque::new(),
            postponed: nested::Postponed::default(),
            connections: Connections::default(),
            ready: Vec::new(),
            stalled: Vec::new(),
            unflushed: Vec::new(),
            gated: Vec::new(),
            gate_seen: (0, false),
            awaits_send: false,
            timeouts: BTreeMap::new(),
            log_waiters: Vec::new(),
            log_is_behind: false,
            writes_are_slow_until: Moment::default(),
            staged: Batch::new(engine.shard_count()),
            spare_batch: None,
            posted: None,
            log: Log::new(index),
            sync_started: 0,
            log_fault: None,
            background: Background::default(),
            links: replication::Links::default(),
            room: room::Room::default(),
            turns: 0,
            last_event: 0,
            group_started: None,
            is_gathering: false,
            next_tick: Moment::default(),
            wake_at: Moment::NEVER,
            shipping: Vec::new(),
            coordinator: (index == COORDINATING_CORE).then(|| Coordinator::new(engine.clone(), handover)),
            janitor: None,
            scratch: requests::Scratch::default(),
        };
        Self { local: Local::new(&engine, index), engine, core }
    }

    fn with<'a>(&'a mut self, io: &'a mut dyn Io) -> Turn<'a> {
        Turn { engine: &self.engine, local: &mut self.local, core: &mut self.core, io }
    }

    /// Sleeps in the poll if there is nothing to do. Returns whether anything had happened.
    pub fn turn(&mut self, io: &mut dyn Io) -> bool {
        self.local.patient = true;
        let mut turn = self.with(io);
        let had_events = turn.poll(turn.sleep_time());
        turn.work();
        had_events
    }

    pub fn has_background_work(&self) -> bool {
        self.core.background.is_due()
    }

    /// One short piece of snapshot, expiry or freeing. Returns whether another may follow before the next turn.
    pub fn background_step(&mut self, io: &mut dyn Io) -> bool {
        let mut turn = self.with(io);
        turn.background_step();
        !turn.awaits_disk()
    }

    /// Whether another core wants this one to take a turn.
    pub fn is_poked(&self) -> bool {
        self.engine.cores[self.local.core].mailbox.is_poked()
    }
}

impl<'a> Turn<'a> {
    fn mailbox(&self) -> &'a Mailbox {
        &self.engine.cores[self.local.core].mailbox
    }

    fn poll(&mut self, wait: Duration) -> bool {
        let sleeps = !wait.is_zero() && self.mailbox().begin_sleep();
        self.io.poll(if sleeps { wait } else { Duration::ZERO }, &mut self.core.events);
        self.mailbox().end_sleep();
        let has_news = !self.core.events.is_empty() || self.mailbox().is_poked();
        if has_news && self.local.config.busy_poll_micros > 0 {
            self.core.last_event = self.engine.clock.stamp();
        }
        has_news
    }

    fn sleep_time(&self) -> Duration {
        match self.core.background.is_due() {
            false => self.time_to_next_turn(),
            true if self.awaits_disk() => self.time_to_next_turn().min(PAUSE_FOR_DISK),
            true => Duration::ZERO,
        }
    }

    fn time_to_next_turn(&self) -> Duration {
        let core = &self.core;
        if !core.events.is_empty()
            || !core.ready.is_empty()
            || core.awaits_send
            || core.wake_at <= self.local.now
        {
            return Duration::ZERO;
        }
        let polling = self.local.config.busy_poll_micros;
        let is_polling = polling > 0 && self.engine.clock.micros_since(core.last_event) < polling;
        if is_polling || core.links.has_fed || !self.local.unpoked.is_empty() {
            return Duration::ZERO;
        }
        match core.posted {
            Some((_, turns_out)) if turns_out <= batch::PATIENT_TURNS => return Duration::ZERO,
            _ if core.is_gathering => return self.group_window_left().unwrap_or_default().min(RETRY),
            Some(_) => return RETRY,
            None if !core.stalled.is_empty() || !self.local.chores.is_empty() => return RETRY,
            None => {}
        }
        let next_timeout =
            core.timeouts.first_key_value().map_or(Moment::NEVER, |((deadline, _), _)| *deadline);
        Duration::from_millis(
            (core.next_tick.min(next_timeout).min(core.wake_at) - self.local.now).clamp(1, SLEEP_MS_MAX)
                as u64,
        )
    }

    fn work(&mut self) {
        (self.core.turns, self.core.wake_at) = (self.core.turns + 1, Moment::NEVER);
        self.local.read_clocks(self.engine);
        self.local.refresh_config(self.engine);
        let mut coordinator_is_due = self.mailbox().is_poked();
        self.core.background.snapshot |= coordinator_is_due && self.is_capturing();
        for mail in self.mailbox().take() {
            match mail {
                Mail::Adopt(peer) => self.adopt(*peer),
                Mail::Attend { token, client_id } => self.attend(token, client_id),
                Mail::Feed { token, client_id } => self.start_feeding(token, client_id),
                Mail::CountFailure(command, error) => self.stats().count_late_failure(command, &error),
                Mail::DropUnlogged => self.drop_unlogged_clients(),
                Mail::Log(order) => self.core.log.order(order),
            }
        }
        self.run_own_inbox();
        self.collect_batch();
        self.look_ahead();
        while let Some(event) = self.core.events.pop_front() {
            coordinator_is_due |= matches!(event, IoEvent::Disk(DiskUser::Coordinator, _));
            self.handle(event);
        }
        coordinator_is_due |= self.run_timers();
        self.run_chores();
        self.resume_all();
        self.carry_on_commands();
        self.post_batch();
        if coordinator_is_due && let Some(coordinator) = &mut self.core.coordinator {
            coordinator.poll(self.io, &mut self.local.chores);
        }
        self.advance_log();
        self.answer_log_waiters();
        self.tend_links();
        self.flush_outputs();
        self.engine.poke(std::mem::take(&mut self.local.unpoked));
    }

    fn handle(&mut self, event: IoEvent) {
        if let Some(token) = event.token() {
            if self.core.connections.is_running(token) {
                return self.postpone(event);
            }
            if let Some(outbound) = self.core.connections.outbound(token) {
                return outbound.handle(event, self.io);
            }
        }
        match event {
            IoEvent::Accepted(peer) => self.assign(peer),
            IoEvent::Received(token, received) => {
                self.receive(token, received.bytes());
                received.give_back(self.io);
            }
            IoEvent::InputEnded(token) => self.end_input(token),
            IoEvent::Sent(token, buffer) => self.finish_send(token, buffer),
            IoEvent::Connected(token, _) | IoEvent::Failed(token) | IoEvent::TlsFailed(token, _) => {
                self.close(token)
            }
            IoEvent::Closed(token) => self.core.connections.free(token),
            IoEvent::Disk(DiskUser::Log, completion) => self.complete_log_operation(*completion),
            IoEvent::Disk(DiskUser::Download, completion) => self.core.links.complete_download(*completion),
            IoEvent::Disk(DiskUser::Replica(client_id), read) => {
                self.complete_snapshot_read(client_id, *read)
            }
            IoEvent::Disk(DiskUser::Coordinator, completion) => {
                self.core.coordinator.as_mut().expect("it made the request").complete(*completion);
            }
        }
    }

    /// Returns whether a tick was due.
    fn run_timers(&mut self) -> bool {
        let now = self.local.now;
        while let Some(due) = self.core.timeouts.first_entry().filter(|entry| entry.key().0 < now) {
            self.local.chores.push(Chore::TimeOut(due.remove()));
        }
        let period = 1000 / i64::from(self.local.config.hz);
        // The second bound applies a raised `hz` at once.
        let is_due = !(now + 1..=now + period).contains(&self.core.next_tick);
        if is_due {
            self.core.next_tick = now + period;
            self.sweep_connections();
            self.tend_memory();
            self.tend_feed();
            self.look_for_background_work();
        }
        is_due
    }

    /// Advances the commands whose clients are parked for a file or for another server.
    #[inline]
    fn carry_on_commands(&mut self) {
        self.local.blocking_jobs.drain(..).for_each(|job| self.io.offload(job));
        if !(self.local.migrations.is_empty() && self.core.shipping.is_empty()) {
            self.tend_migrations();
            self.run_chores();
        }
    }

    fn run_chores(&mut self) {
        if self.local.chores.is_empty() {
            return;
        }
        for chore in std::mem::take(&mut self.local.chores) {
            if chore.must_wait(self.engine, self.local.now) {
                self.local.chores.push(chore);
                continue;
            }
            let plan = chore.plan(self.engine);
            let mut chore = Some(chore);
            self.as_janitor(plan, |ctx| chore.take().map(|chore| chore.run(ctx)));
            self.local.chores.extend(chore);
        }
    }
}
