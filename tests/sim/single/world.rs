//! All that one seed decides: a disk, a clock and a workload, and the servers that live and die on them.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use fastrand::Rng;
use holdfast::internals::config::{self, Config};
use holdfast::internals::durability::recover;
use holdfast::internals::order::Engine;
use holdfast::internals::time::{Clock, ManualTime};
use holdfast::internals::worker::new_engine;

use super::clients::Clients;
use super::life::Life;
use super::machine::{Machine, state_of};
use super::promises::Promises;
use super::workload::{DATABASES, POLICIES, ROUTINGS, Workload};
use crate::disk::{Disk, ROOT};
use crate::{Broken, Plant, Violation, trace};

pub const CRASHES_PER_SEED: u64 = 5;
const FIRST_MILLIS: i64 = 1_800_000_000_000;

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Outcome {
    pub crashes: u64,
    pub power_losses: u64,
    pub failed_starts: u64,
    pub writes: u64,
    pub dumps: u64,
    pub disk_errors: u64,
    pub refusals_of_damage: u64,
    /// Sums up the disk's operations and their order.
    pub fingerprint: u64,
}

impl Outcome {
    pub fn note(&mut self, core: usize, result: u64) {
        self.fingerprint = (self.fingerprint.rotate_left(5) ^ result).wrapping_mul(2 * core as u64 + 3);
    }
}

pub struct World {
    pub random: Rng,
    pub disk: Arc<Disk>,
    pub workload: Workload,
    pub promises: Promises,
    pub plant: Option<Plant>,
    pub outcome: Outcome,
    micros: Arc<ManualTime>,
    config: Config,
}

impl World {
    pub fn new(seed: u64, plant: Option<Plant>, outcome: Outcome) -> Self {
        let mut random = Rng::with_seed(seed);
        let mut config = Config::default();
        (config.dir, config.databases) = (ROOT.into(), DATABASES);
        let mut world = Self {
            disk: Arc::new(Disk::new(random.fork(), plant)),
            workload: Workload::new(random.fork()),
            promises: Promises::new(),
            micros: Arc::new(ManualTime { monotonic: (FIRST_MILLIS * 1000).into(), unix_offset: 0.into() }),
            random,
            plant,
            outcome,
            config,
        };
        world.choose_settings();
        world
    }

    pub fn now(&self) -> i64 {
        self.micros.monotonic.load(Relaxed) / 1000
    }

    pub fn pass_time(&self, millis: i64) {
        self.micros.monotonic.fetch_add(millis * 1000, Relaxed);
    }

    pub fn change_fault(&mut self) {
        self.disk.storage().change_fault(&mut self.random);
    }

    pub fn choose(&mut self, name: &str, values: &[&str]) {
        let value = values[self.random.usize(..values.len())];
        trace!("{name} {value}");
        self.config.set(name, value).expect("it is a valid setting");
    }

    fn choose_settings(&mut self) {
        self.choose("shards", &["1", "2", "2", "3", "4"]);
        self.choose("appendonly", &["yes", "yes", "yes", "yes", "yes", "no"]);
        self.choose("appendfsync", &[&POLICIES[..], &POLICIES[..2]].concat());
        self.choose("cross-shard-routing", &ROUTINGS);
        self.choose("aof-inline-write-bytes", &["0", "200", "256kb"]);
        self.choose("save", &["", "", "1 5"]);
        self.choose("auto-aof-rewrite-min-size", &["64mb", "64mb", "2kb"]);
        self.choose("aof-use-rdb-preamble", &["yes", "yes", "no"]);
        self.choose("rdbcompression", &["yes", "no"]);
        self.choose("rdbchecksum", &["yes", "yes", "no"]);
        self.choose("hash-max-listpack-entries", &["128", "1"]);
        self.choose("list-max-listpack-size", &["-2", "2"]);
    }

    fn new_engine(&mut self) -> Arc<Engine> {
        let clock = Clock::Manual(self.micros.clone());
        new_engine(self.config.clone(), clock, self.disk.clone(), self.random.u64(..))
    }

    /// `None` if the disk failed under the start, or the process died in it.
    pub fn start(&mut self) -> Result<Option<Life<'_>>, Violation> {
        let (engine, errors) = (self.new_engine(), self.disk.storage().errors);
        let recovered = match recover(&engine) {
            Ok(recovered) if !self.disk.storage().is_dead() => recovered,
            Err(error) if self.disk.storage().errors == errors => {
                return Broken::Start.because(error.to_string());
            }
            _ => {
                self.outcome.failed_starts += 1;
                return Ok(None);
            }
        };
        self.disk.storage().dies_at = None;
        self.promises.check_start(state_of(&engine), self.config.appendonly, self.now())?;
        trace!("started at position {}: {:?}", self.promises.latest(), self.promises.history.last());
        let policy = self.config.get(config::find("appendfsync").expect("it is a setting"));
        let clients = Clients::new(self.config.appendonly, &policy);
        Ok(Some(Life::new(self, Machine::new(engine, recovered), clients)))
    }

    pub fn crash(&mut self, loses_power: bool) {
        trace!("the process ends{}", if loses_power { " and the power fails" } else { "" });
        let mut storage = self.disk.storage();
        self.promises.stop_ripening();
        if storage.end_process() || loses_power {
            self.promises.lose_cache();
        }
        if loses_power {
            storage.lose_power();
        }
        let downtime = [0, 10, 5000][self.random.usize(..3)];
        self.pass_time(downtime);
    }

    pub fn run(mut self) -> Result<Outcome, Violation> {
        for _ in 0..CRASHES_PER_SEED {
            match self.random.u8(..16) {
                0 | 1 => {
                    let mut storage = self.disk.storage();
                    storage.dies_at = Some(storage.operations + self.random.u64(..40));
                }
                2 => self.change_fault(),
                _ => {}
            }
            self.start()?.map_or(Ok(()), Life::run)?;
            let loses_power = self.random.bool();
            self.crash(loses_power);
            self.outcome.crashes += 1;
            self.outcome.power_losses += u64::from(loses_power);
            if self.random.u8(..3) == 0 {
                self.choose_settings();
            }
        }
        self.config.appendonly = true;
        self.start()?.expect("the disk is healthy").run_and_shut_down()?;
        self.crash(true);
        self.check_damage()?;
        self.outcome.disk_errors += self.disk.storage().errors;
        Ok(self.outcome)
    }

    /// After a clean shutdown, damage either stops the start with nothing changed, or has touched no data.
    fn check_damage(&mut self) -> Result<(), Violation> {
        let disk = self.disk.clone();
        let image = || disk.storage().image();
        let mut storage = disk.storage();
        let Some(path) = self.random.choice(storage.paths()) else {
            return Broken::Kept.because("no file has outlived a clean shutdown");
        };
        match storage.contents(&path).filter(|bytes| !bytes.is_empty() && self.random.u8(..8) > 0) {
            Some(bytes) => {
                let at = self.random.usize(..bytes.len());
                trace!("{} is damaged at {at}", path.display());
                bytes[at] ^= self.random.u8(1..);
            }
            None => storage.lose_file(&path),
        }
        drop(storage);
        let (before, engine) = (image(), self.new_engine());
        match recover(&engine) {
            Ok(_) => self.promises.check_start(state_of(&engine), true, self.now()),
            Err(error) if image() != before => {
                Broken::Start.because(format!("it changed files, yet said: {error}"))
            }
            Err(_) => {
                self.outcome.refusals_of_damage += 1;
                Ok(())
            }
        }
    }
}
