//! One machine: its disk, its clock, and the server that lives and dies on it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use fastrand::Rng;
use holdfast::internals::config::Config;
use holdfast::internals::connection::{DiskUser, IoEvent};
use holdfast::internals::durability::{Handover, HasDurability, recover};
use holdfast::internals::order::{BlockingJob, Engine};
use holdfast::internals::persist::{Completion, DiskOp};
use holdfast::internals::time::{Clock, ManualTime};
use holdfast::internals::worker::{Worker, new_engine};

use super::history::{History, Recorder};
use super::port::Port;
use crate::disk::{Disk, Fault};
use crate::{Broken, Violation, trace};

struct InFlight {
    core: usize,
    user: DiskUser,
    op: DiskOp,
    submitted_at: u64,
    due: i64,
}

pub struct Process {
    pub engine: Arc<Engine>,
    pub cores: Vec<(Worker, Port)>,
    /// Work for helper threads. Each job is one step.
    pub jobs: Vec<BlockingJob>,
    in_flight: Vec<InFlight>,
    errors_at_start: u64,
}

pub struct Node {
    pub disk: Arc<Disk>,
    pub time: Arc<ManualTime>,
    /// What the next start gets. Live changes are kept, as by `CONFIG REWRITE`.
    pub config: Config,
    pub recorder: Arc<Recorder>,
    pub process: Option<Process>,

    /// Its disk finishes nothing for the coordinator.
    pub stalls_snapshots: bool,
}

impl Node {
    pub fn new(disk: Disk, config: Config, millis: i64) -> Self {
        let recorder = Arc::<Recorder>::default();
        *recorder.history() = History::new();
        let time = Arc::new(ManualTime { monotonic: (millis * 1000).into(), unix_offset: 0.into() });
        Self { disk: disk.into(), time, config, recorder, process: None, stalls_snapshots: false }
    }

    pub fn engine(&self) -> Option<&Arc<Engine>> {
        self.process.as_ref().map(|process| &process.engine)
    }

    pub fn clock(&self) -> Clock {
        Clock::Manual(self.time.clone())
    }

    fn millis(&self) -> i64 {
        self.time.monotonic.load(Relaxed) / 1000
    }

    /// It stays down if the disk fails under the start.
    pub fn start(&mut self, random: &mut Rng, horizon: i64) -> Result<(), Violation> {
        let errors_at_start = self.disk.storage().errors;
        let engine = new_engine(self.config.clone(), self.clock(), self.disk.clone(), random.u64(..));
        let recovered = match recover(&engine) {
            Ok(recovered) => recovered,
            Err(error) if self.disk.storage().errors == errors_at_start => {
                return Broken::Start.because(error.to_string());
            }
            Err(_) => {
                let loses_cache = self.disk.storage().end_process();
                self.recorder.history().end_life(loses_cache);
                return Ok(());
            }
        };
        self.recorder.history().begin_life(&engine, horizon)?;
        engine.witness.get_or_init(|| self.recorder.clone());
        let handover = Handover::new(Some(recovered).into());
        let core =
            |index| (Worker::new(engine.clone(), index, handover.clone()), Port::new(self.recorder.clone()));
        let cores = (0..engine.shard_count()).map(core).collect();
        self.process =
            Some(Process { engine, cores, jobs: Vec::new(), in_flight: Vec::new(), errors_at_start });
        Ok(())
    }

    /// Returns the engine that has ended.
    pub fn crash(&mut self, loses_power: bool, random: &mut Rng) -> Result<Arc<Engine>, Violation> {
        // The kernel may still carry out what was submitted.
        for _ in 0..random.usize(..4) {
            self.complete_disk_op(random);
        }
        let Process { engine, errors_at_start, .. } = self.process.take().expect("it is up");
        let mut storage = self.disk.storage();
        if let Some(Err(reason)) = engine.durability().ending().filter(|_| storage.errors == errors_at_start)
        {
            return Broken::Start.because(reason);
        }
        self.recorder.history().end_life(storage.end_process() || loses_power);
        if loses_power {
            storage.lose_power();
        }
        self.config = Config::clone(&engine.config());
        Ok(engine)
    }

    pub fn submit(&mut self, core: usize, user: DiskUser, op: DiskOp, random: &mut Rng) {
        let storage = self.disk.storage();
        let is_slow = matches!((&op, storage.fault), (DiskOp::Sync { .. }, Some((Fault::SlowSyncs, _))));
        let due = self.millis() + if is_slow { random.i64(0..6000) } else { 0 };
        let in_flight = InFlight { core, user, op, submitted_at: storage.operations, due };
        self.process.as_mut().expect("it is up").in_flight.push(in_flight);
    }

    /// Gives the result of an operation that was due, or the greatest number for an error.
    pub fn complete_disk_op(&mut self, random: &mut Rng) -> Option<u64> {
        let (now, process) = (self.millis(), self.process.as_mut()?);
        random.shuffle(&mut process.in_flight);
        let is_due =
            |it: &InFlight| it.due <= now && !(self.stalls_snapshots && it.user == DiskUser::Coordinator);
        let index = process.in_flight.iter().position(is_due)?;
        let InFlight { core, user, mut op, submitted_at, .. } = process.in_flight.swap_remove(index);
        let result = self.disk.storage().perform(&mut op, submitted_at);
        trace!("node {} does {:.90} for {user:?}: {result:?}", self.config.port % 10, format!("{op:?}"));
        let number = *result.as_ref().unwrap_or(&u64::MAX);
        process.cores[core].1.events.push_back(IoEvent::Disk(user, Box::new(Completion { op, result })));
        Some(number)
    }

    /// Returns whether there was one.
    pub fn run_job(&mut self) -> bool {
        let Some(process) = self.process.as_mut().filter(|process| !process.jobs.is_empty()) else {
            return false;
        };
        process.jobs.remove(0)(&process.engine);
        // A load that has ended leaves a state which the files may come to hold.
        if process.engine.status.is_loading() && process.engine.durability().ending().is_none() {
            self.recorder.history().add_whole(&process.engine);
        }
        true
    }
}
