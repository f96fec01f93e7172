//! One run of the server, from its start to its death: the scheduler.

use std::ops::RangeInclusive;
use std::path::Path;
use std::time::Duration;

use holdfast::internals::connection::{DiskUser, IoEvent, Token};
use holdfast::internals::durability::HasDurability;
use holdfast::internals::order::Stage;
use holdfast::internals::persist::rdb::{Reader, Record};
use holdfast::internals::persist::{Completion, DiskOp};

use super::clients::{BLOCKING_CLIENT, CLIENTS, Clients};
use super::machine::{Machine, Output};
use super::model::State;
use super::promises::Durable;
use super::workload::words;
use super::world::World;
use crate::disk::Fault;
use crate::{Broken, Plant, Violation, trace};

const DUMP: &str = "/data/dump.rdb";
/// No core sleeps longer, so time may move this far once nothing is left to do.
const TICK_MS: i64 = 100;
/// How long service may take to resume. A failed save is tried again after five seconds.
const RESUME_MS_MAX: i64 = 12_000;

#[derive(Clone, Copy)]
enum Step {
    Turn,
    Background,
    Disk,
    Burst,
    Bytes,
    Sent,
    Moment,
    Pause,
    Fault,
    /// A turn while another thread holds a latch.
    Contention,
}

struct InFlight {
    core: usize,
    user: DiskUser,
    op: DiskOp,
    submitted_at: u64,
    due: i64,
}

pub struct Life<'a> {
    world: &'a mut World,
    machine: Machine,
    clients: Clients,
    in_flight: Vec<InFlight>,
    sending: Vec<(usize, Token, Vec<u8>)>,
    /// How many saves have begun, and the positions at which the last one's cut may be.
    cut: (u64, RangeInclusive<usize>),
    started_from: usize,
    errors_before: u64,
    is_ready: bool,
    /// The model needs every reply, so the process crashes once a client has been cut off.
    has_lost_client: bool,
    healthy_since: i64,
}

impl<'a> Life<'a> {
    pub fn new(world: &'a mut World, machine: Machine, clients: Clients) -> Self {
        let errors_before = world.disk.storage().errors;
        Self {
            started_from: world.promises.latest(),
            healthy_since: world.now(),
            errors_before,
            world,
            machine,
            clients,
            in_flight: Vec::new(),
            sending: Vec::new(),
            cut: (0, 0..=0),
            is_ready: false,
            has_lost_client: false,
        }
    }

    /// Runs until a random point, or a shutdown.
    pub fn run(mut self) -> Result<(), Violation> {
        let steps = self.choose_steps();
        let count_max = [100, 800, 1600][self.world.random.usize(..3)];
        let mut left = self.world.random.usize(..count_max);
        // Otherwise most faults and crashes would meet a server that is still opening its log.
        if self.world.random.u8(..4) > 0 {
            self.tick()?;
        }
        while left > 0 && !self.has_ended() {
            let (step, errors) = (steps[self.world.random.usize(..steps.len())], self.errors());
            self.step(step)?;
            left -= 1;
            // The state just after an error is the likeliest to be wrong, and it does not last.
            if self.errors() > errors && self.world.random.u8(..4) == 0 {
                left = self.world.random.usize(..150);
            }
        }
        if self.world.random.u8(..8) == 0 {
            self.check_service_resumes()?;
        }
        self.die()
    }

    /// Runs on a healthy disk until a write has been acknowledged, and shuts down.
    pub fn run_and_shut_down(mut self) -> Result<(), Violation> {
        self.check_service_resumes()?;
        self.ask(&["SHUTDOWN"])?;
        self.die()
    }

    /// Sends a pipeline, and runs until it is answered.
    pub fn ask(&mut self, lines: &[&str]) -> Result<(), Violation> {
        self.clients.all[1].send(lines.iter().copied().map(words).collect());
        self.wait_until("a pipeline is answered", |life| life.clients.all[1].is_idle())
    }

    pub fn wait(&mut self, millis: i64) -> Result<(), Violation> {
        (0..millis / TICK_MS).try_for_each(|_| self.tick())
    }

    /// Sends a command, and runs turns but no background work. Returns how long the core of a write to the log
    /// would then sleep, or else the first core.
    pub fn sleep_after(&mut self, line: &str, disk_answers: bool) -> Result<Duration, Violation> {
        let client = &mut self.clients.all[1];
        client.send(vec![words(line)]);
        let len = client.unsent.len();
        self.machine.deliver(1, &mut client.unsent, len);
        for _ in 0..20 {
            while disk_answers && self.complete_disk_op()? {}
            self.finish_sends();
            (0..self.machine.cores.len()).try_for_each(|core| self.turn(core))?;
        }
        let writer = self.in_flight.iter().find(|op| matches!(op.user, DiskUser::Log));
        Ok(self.machine.cores[writer.map_or(0, |op| op.core)].1.wait)
    }

    fn finish_sends(&mut self) {
        for (core, token, buffer) in self.sending.drain(..) {
            self.machine.cores[core].1.events.push_back(IoEvent::Sent(token, buffer));
        }
    }

    /// Any part of the system may be far slower than the others, for a whole life.
    fn choose_steps(&mut self) -> Vec<Step> {
        let random = &mut self.world.random;
        let weights = [
            (Step::Turn, random.usize(60..200)),
            (Step::Background, random.usize(10..150)),
            (Step::Disk, random.usize(20..200)),
            (Step::Burst, random.usize(5..40)),
            (Step::Bytes, random.usize(15..60)),
            (Step::Sent, random.usize(10..40)),
            (Step::Moment, random.usize(..30)),
            (Step::Pause, random.usize(..3)),
            (Step::Fault, random.usize(..12) * usize::from(random.u8(..3) > 0)),
            // Waiting for a latch takes real time.
            (Step::Contention, 4 * usize::from(random.u8(..64) == 0)),
        ];
        weights.into_iter().flat_map(|(step, weight)| vec![step; weight]).collect()
    }

    fn errors(&self) -> u64 {
        self.world.disk.storage().errors
    }

    fn has_ended(&self) -> bool {
        self.has_lost_client || self.machine.engine.durability().ending().is_some()
    }

    fn step(&mut self, step: Step) -> Result<(), Violation> {
        let random = &mut self.world.random;
        let (core, index) = (random.usize(..self.machine.cores.len()), random.usize(..CLIENTS));
        let client = &mut self.clients.all[index];
        match step {
            Step::Turn => self.turn(core)?,
            Step::Background => self.background_step(core)?,
            Step::Disk => _ = self.complete_disk_op()?,
            Step::Burst if client.is_idle() => {
                client.send(self.world.workload.burst(index == BLOCKING_CLIENT))
            }
            Step::Bytes if !client.unsent.is_empty() => {
                let len = if random.u8(..4) == 0 {
                    random.usize(1..=client.unsent.len())
                } else {
                    client.unsent.len()
                };
                self.machine.deliver(index, &mut client.unsent, len);
            }
            Step::Sent if !self.sending.is_empty() => {
                let (core, token, buffer) = self.sending.swap_remove(random.usize(..self.sending.len()));
                self.machine.cores[core].1.events.push_back(IoEvent::Sent(token, buffer));
            }
            Step::Moment => self.pass_time(1),
            Step::Pause => (0..random.usize(1..[3, 25][index / 3])).try_for_each(|_| self.tick())?,
            Step::Fault => self.world.change_fault(),
            Step::Contention => {
                let engine = self.machine.engine.clone();
                let _latch = engine.latch_shard(index % engine.shard_count(), false);
                self.turn(core)?;
            }
            Step::Burst | Step::Bytes | Step::Sent => {}
        }
        Ok(())
    }

    fn turn(&mut self, core: usize) -> Result<(), Violation> {
        let (engine, (worker, port)) = (&self.machine.engine, &mut self.machine.cores[core]);
        // The others route differently around a core that sleeps.
        if !worker.turn(port) && self.world.random.bool() {
            engine.cores[core].messages.begin_sleep();
        }
        match self.world.plant {
            Some(Plant::EarlyReply) => {
                _ = engine.sequencer.watermarks.set_oldest_pending(core, Stage::Written, None)
            }
            Some(Plant::MissedOldValue) => {
                engine.latch_shard(core, false).and_then(|mut shard| shard.keys.take_preserved(true));
            }
            _ => {}
        }
        self.take_outputs(core)
    }

    fn background_step(&mut self, core: usize) -> Result<(), Violation> {
        let (worker, port) = &mut self.machine.cores[core];
        if worker.has_background_work() {
            worker.background_step(port);
        }
        self.take_outputs(core)
    }

    fn take_outputs(&mut self, core: usize) -> Result<(), Violation> {
        let (now, before) = (self.world.now(), self.world.promises.latest());
        let is_faulty = self.machine.engine.status.log.is_faulty();
        self.observe_start();
        for output in std::mem::take(&mut self.machine.cores[core].1.outputs) {
            match output {
                Output::Ran(run) => self.clients.run(&run, &mut self.world.promises)?,
                // A log that stops after a failure leaves writes that can be neither acknowledged nor refused.
                Output::Closed(client) => {
                    assert!(
                        self.errors() > self.errors_before,
                        "client {client} gave no cause to be cut off"
                    );
                    self.has_lost_client = true;
                }
                Output::Send(client, token, bytes) => {
                    self.clients.receive((client, &bytes), now, is_faulty, &mut self.world.promises)?;
                    self.sending.push((core, token, bytes));
                }
                Output::Disk(user, op) => {
                    let storage = self.world.disk.storage();
                    let is_slow =
                        matches!((&op, storage.fault), (DiskOp::Sync { .. }, Some((Fault::SlowSyncs, _))));
                    let due = now + if is_slow { self.world.random.i64(0..4000) } else { 0 };
                    self.healthy_since = self.healthy_since.max(due * i64::from(is_slow));
                    self.in_flight.push(InFlight { core, user, op, submitted_at: storage.operations, due });
                }
            }
        }
        // These are the facts behind `WAITAOF` and `INFO persistence`.
        let is_whole = self.machine.engine.status.log.is_on();
        let state = self.machine.engine.durability().state();
        if state.saves.started != self.cut.0 {
            self.cut = (state.saves.started, before..=self.world.promises.latest());
        }
        let has_base = state.current.is_idle() && !state.rewrite_is_scheduled && is_whole;
        self.clients.log_is_whole |= self.is_ready && self.clients.appendonly && has_base;
        Ok(())
    }

    /// What a server with a log has loaded is durable before any client sees it.
    fn observe_start(&mut self) {
        if !self.is_ready && !self.machine.engine.status.is_loading() {
            self.is_ready = true;
            if self.clients.appendonly && !self.clients.has_switched_log {
                self.world.promises.log_holds(self.started_from, Durable::Already);
                self.clients.log_is_whole = true;
            }
        }
    }

    /// Returns whether one was due.
    fn complete_disk_op(&mut self) -> Result<bool, Violation> {
        let now = self.world.now();
        self.world.random.shuffle(&mut self.in_flight);
        let Some(index) = self.in_flight.iter().position(|op| op.due <= now) else { return Ok(false) };
        let InFlight { core, user, mut op, submitted_at, .. } = self.in_flight.swap_remove(index);
        let result = self.world.disk.storage().perform(&mut op, submitted_at);
        match &op {
            DiskOp::Write { file, offset, .. } | DiskOp::Read { file, offset, .. } => {
                trace!("core {core} transfers at {offset} in {file}: {result:?}");
            }
            op => trace!("core {core} does {op:?}: {result:?}"),
        }
        self.world.outcome.note(core, *result.as_ref().unwrap_or(&u64::MAX));
        if result.is_ok() && matches!(&op, DiskOp::Rename { to, .. } if to == DUMP) {
            self.check_dump()?;
        }
        self.machine.cores[core].1.events.push_back(IoEvent::Disk(user, Box::new(Completion { op, result })));
        Ok(true)
    }

    fn check_dump(&mut self) -> Result<(), Violation> {
        let unreadable = |error| Violation { broken: Broken::Snapshot, detail: format!("{error}") };
        let (mut storage, mut dump) = (self.world.disk.storage(), State::default());
        let bytes = storage.contents(Path::new(DUMP)).expect("it was just renamed");
        let mut reader = Reader::new(&bytes[..], Default::default()).map_err(unreadable)?;
        while let Some(record) = reader.next_record().map_err(unreadable)? {
            if let Record::Key { db, key, value, deadline, .. } = record
                && !dump.add(db, key, value.as_ref(), deadline)
            {
                return Broken::Snapshot.because("the dump has a key twice");
            }
        }
        self.world.outcome.dumps += 1;
        let now = self.world.now();
        self.world.promises.check_dump(&dump, self.cut.1.clone(), now)
    }

    fn pass_time(&mut self, millis: i64) {
        self.world.pass_time(millis);
        let now = self.world.now();
        if self.world.disk.storage().fault.is_some() || self.machine.engine.status.log.is_faulty() {
            self.healthy_since = self.healthy_since.max(now);
        }
        self.world.promises.ripen(now, self.healthy_since);
    }

    /// Does all that can be done now, and lets the cores sleep.
    fn tick(&mut self) -> Result<(), Violation> {
        for round in 0..100_000 {
            if self.has_ended() {
                return Ok(());
            }
            let mut is_busy = false;
            while self.complete_disk_op()? {}
            self.finish_sends();
            for core in 0..self.machine.cores.len() {
                is_busy |= self.machine.has_work(core);
                if !self.has_ended() {
                    self.background_step(core)?;
                    self.turn(core)?;
                }
            }
            // A batch that is out comes back in the next turn, without any event.
            if !is_busy && round > 0 {
                self.pass_time(TICK_MS);
                return Ok(());
            }
        }
        Broken::Liveness.because("the server spins")
    }

    fn wait_until(
        &mut self,
        what: &str,
        mut is_done: impl FnMut(&mut Self) -> bool,
    ) -> Result<(), Violation> {
        let deadline = self.world.now() + RESUME_MS_MAX;
        while !self.has_ended() && !is_done(self) {
            if self.world.now() > deadline {
                return Broken::Liveness
                    .because(format!("the disk is healthy, but in vain we wait until {what}"));
            }
            for (index, client) in self.clients.all.iter_mut().enumerate() {
                if let len @ 1.. = client.unsent.len() {
                    self.machine.deliver(index, &mut client.unsent, len);
                }
            }
            self.tick()?;
        }
        Ok(())
    }

    fn check_service_resumes(&mut self) -> Result<(), Violation> {
        trace!("all faults end");
        self.world.disk.storage().fault = None;
        self.wait_until("every client is answered", |life| {
            life.clients.all.iter().all(|client| client.is_idle() || client.is_blocked())
        })?;
        let writes = self.clients.writes;
        self.wait_until("a write succeeds", |life| {
            let is_done = life.clients.writes > writes;
            if !is_done && life.clients.all[1].is_idle() {
                life.clients.all[1].send(vec![words("APPEND S0 !")]);
            }
            is_done
        })?;
        self.wait_until("the log is whole, and only its segments are open", |life| {
            let segments = if life.clients.appendonly { life.machine.cores.len() } else { 0 };
            life.clients.log_is_whole == life.clients.appendonly
                && life.world.disk.storage().open_descriptors() == segments
        })
    }

    fn die(mut self) -> Result<(), Violation> {
        let had_errors = self.errors() > self.errors_before;
        match self.machine.engine.durability().ending() {
            Some(Err(_)) if had_errors => {}
            Some(Err(reason)) => return Broken::Start.because(reason),
            Some(Ok(())) if self.is_ready => self.note_shutdown(had_errors)?,
            _ => {}
        }
        // The kernel may still carry out what was submitted.
        for _ in 0..self.world.random.usize(..=self.in_flight.len()) {
            self.complete_disk_op()?;
        }
        self.world.outcome.writes += self.clients.writes;
        Ok(())
    }

    fn note_shutdown(&mut self, had_errors: bool) -> Result<(), Violation> {
        let (clients, promises) = (&self.clients, &mut self.world.promises);
        let said = |words: &str| clients.last_words.iter().any(|last| last.starts_with(words));
        let is_logged =
            if said("SHUTDOWN NOSAVE") { clients.log_is_whole && !had_errors } else { clients.appendonly };
        if is_logged && !said("CONFIG") {
            promises.log_holds(clients.acknowledged, Durable::Already);
        }
        if clients.last_words.iter().all(|last| last == "SHUTDOWN SAVE") {
            promises.dump_holds(clients.acknowledged)?;
        }
        Ok(())
    }
}
