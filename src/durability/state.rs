//! What commands, cores and the coordinator share about loading, snapshots, the log and shutdown.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::job::{Job, JobState};
use super::log::LogOrder;
use crate::client::Handle;
use crate::config::Config;
use crate::order::{COORDINATING_CORE, Engine};
use crate::time::{Clock, Moment};

/// A replica's request to replace its data. The link clears it when the load is over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resync {
    Asked { generation: u64 },
    Granted,
}

#[derive(Clone, Default)]
pub struct Shutdown {
    /// `None` saves if there are save points.
    pub save: Option<bool>,
    /// Exit even if the data cannot be made durable.
    pub force: bool,
    /// Do not wait for replicas.
    pub is_immediate: bool,
    pub waiters: Vec<Arc<Handle>>,
}

/// How the jobs of one kind have gone.
#[derive(Default)]
pub struct History {
    pub started: u64,
    pub failures_in_a_row: u32,
    pub last_ended_at: Moment,
    pub last_millis: Option<i64>,
    /// The most memory that old values held during the last one.
    pub last_preserved_bytes: usize,
}

#[derive(Default)]
pub struct SaveState {
    pub current: JobState,
    pub save_is_scheduled: bool,
    /// Clients whose `SAVE` is the scheduled one.
    pub next_waiters: Vec<Arc<Handle>>,
    pub rewrite_is_scheduled: bool,
    pub shutdown: Option<Shutdown>,
    /// Clearing this aborts the shutdown.
    pub shutdown_awaits_replicas: bool,
    pub resync: Option<Resync>,
    pub saves: History,
    pub rewrites: History,
    pub syncs: History,
    /// The last good save, or start-up, on both clocks.
    pub last_save_at: Moment,
    pub last_save_at_unix: i64,
    pub changes_at_last_save: u64,
    pub last_cut_micros: u64,
    /// The size of the log's files after the last rewrite, or at start-up.
    pub log_base_bytes: u64,
    pub loading_started_at: Moment,
    pub keys_loaded: u64,
    pub keys_expired_at_load: u64,
    pub writes_skipped_at_load: u64,
}

impl SaveState {
    /// The coordinator makes the cut later, once the log has new segments. No job may be running.
    pub fn begin_rewrite(&mut self, now: Moment) {
        self.rewrite_is_scheduled = false;
        self.rewrites.started += 1;
        self.current.begin(Job::Rewrite, now, Vec::new());
    }

    pub fn note_save(&mut self, clock: &Clock) {
        (self.last_save_at, self.last_save_at_unix) = (clock.moment(), clock.unix_millis());
    }
}

#[derive(Default)]
pub struct Durability {
    state: Mutex<SaveState>,
    /// Bytes read so far while loading, and in all.
    pub load_progress: [AtomicU64; 2],
    /// From a cut until its snapshot has ended.
    pub is_capturing: AtomicBool,
    /// The present size of the log's files.
    pub log_bytes: AtomicU64,
    /// The coordinator's order to each core's log, and how many cores have yet to carry theirs out.
    pub(super) orders: Box<[Mutex<Option<LogOrder>>]>,
    pub(super) orders_left: AtomicUsize,
    /// Why the server ends: `Ok` for a shutdown.
    ending: Mutex<Option<Result<(), String>>>,
    has_ended: Condvar,
}

impl Durability {
    pub fn new(cores: usize, clock: &Clock) -> Self {
        let mut state = SaveState { loading_started_at: clock.moment(), ..SaveState::default() };
        state.note_save(clock);
        Self {
            state: state.into(),
            orders: (0..cores).map(|_| Mutex::default()).collect(),
            ..Self::default()
        }
    }

    pub fn state(&self) -> MutexGuard<'_, SaveState> {
        self.state.lock()
    }

    /// Lets the process exit. The first reason given stands.
    pub fn end(&self, reason: Result<(), String>) {
        self.ending.lock().get_or_insert(reason);
        self.has_ended.notify_all();
    }

    pub fn ending(&self) -> Option<Result<(), String>> {
        self.ending.lock().clone()
    }

    pub fn wait_for_end(&self) -> Result<(), String> {
        let mut ending = self.ending.lock();
        self.has_ended.wait_while(&mut ending, |ending| ending.is_none());
        ending.clone().unwrap_or(Ok(()))
    }
}

pub trait HasDurability {
    fn durability(&self) -> &Durability;
}

impl HasDurability for Engine {
    #[inline]
    fn durability(&self) -> &Durability {
        self.feature()
    }
}

/// Asks the coordinator for something.
pub fn schedule(engine: &Engine, request: impl FnOnce(&mut SaveState)) {
    request(&mut engine.durability().state());
    engine.cores[COORDINATING_CORE].messages.wake();
}

/// Any snapshot in progress is given up, since the last word is the shutdown's.
pub fn request_shutdown(engine: &Engine, mut shutdown: Shutdown) {
    schedule(engine, |state| {
        shutdown.waiters.extend(state.shutdown.take().into_iter().flat_map(|earlier| earlier.waiters));
        state.shutdown = Some(shutdown);
    });
}

/// Keeps other servers away from the files that these settings write by themselves.
pub fn claim_files(engine: &Engine, config: &Config) -> Result<(), String> {
    let log = config.appendonly.then(|| config.log_claim());
    let dump = (!config.save.is_empty()).then(|| config.dbfilename.clone());
    let nodes = config.cluster_config_file.iter().filter(|_| config.cluster_enabled);
    let nodes = nodes.map(|path| path.display().to_string());
    log.into_iter().chain(dump).chain(nodes).try_for_each(|name| claim(engine, &config.dir, &name))
}

pub fn claim(engine: &Engine, directory: &Path, name: &str) -> Result<(), String> {
    match engine.files.claim(directory, name) {
        Ok(true) => Ok(()),
        Ok(false) => {
            Err(format!("the directory {} is in use: another server writes {name}", directory.display()))
        }
        Err(error) => Err(format!("cannot lock the directory {}: {error}", directory.display())),
    }
}

/// The dirty counter.
pub fn unsaved_changes(engine: &Engine, state: &SaveState) -> u64 {
    engine.total(|stats| &stats.changes).saturating_sub(state.changes_at_last_save)
}
