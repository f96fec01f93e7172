//! What commands, cores and the coordinator share about loading, snapshots, the log and shutdown.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::{Engine, Handle, LogState, Mode, Shard};
use crate::config::Config;
use crate::persist::snapshot::{Capture, Snapshot, Step};
use crate::time::{Clock, Moment};

/// The core whose loop runs the coordinator.
pub const COORDINATING_CORE: usize = 0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Job {
    /// A snapshot that a client waits for.
    Save,
    BackgroundSave,
    Rewrite,
    /// A snapshot for replicas.
    Sync,
}

/// A replica's request to replace its data. The link clears it when the load is over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resync {
    Asked { generation: u64 },
    Granted,
}

pub struct Running {
    pub job: Job,
    pub started_at: Moment,
    /// Set at the cut.
    pub snapshot: Option<Arc<Snapshot>>,
    pub waiters: Vec<Arc<Handle>>,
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
    /// One job at a time.
    pub running: Option<Running>,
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
    /// By core: the error, and whether only a rewrite can end it.
    log_faults: BTreeMap<usize, (String, bool)>,
}

impl SaveState {
    pub fn log_needs_rewrite(&self) -> bool {
        self.log_faults.values().any(|(_, needs_rewrite)| *needs_rewrite)
    }

    /// The coordinator makes the cut later, once the log has new segments. No job may be running.
    pub fn begin_rewrite(&mut self, now: Moment) {
        self.rewrite_is_scheduled = false;
        self.rewrites.started += 1;
        self.running =
            Some(Running { job: Job::Rewrite, started_at: now, snapshot: None, waiters: Vec::new() });
    }

    pub fn note_save(&mut self, clock: &Clock) {
        (self.last_save_at, self.last_save_at_unix) = (clock.moment(), clock.unix_millis());
    }

    pub fn job(&self) -> Option<Job> {
        self.running.as_ref().map(|running| running.job)
    }
}

#[derive(Default)]
pub struct Saving {
    state: Mutex<SaveState>,
    loading: AtomicBool,
    /// Bytes read so far while loading, and in all.
    pub load_progress: [AtomicU64; 2],
    log_is_faulty: AtomicBool,

    pub save_failed: AtomicBool,
    /// Writes are frozen for a shutdown.
    pub is_closing: AtomicBool,
    /// From a cut until its snapshot has ended.
    pub is_capturing: AtomicBool,
    /// The present size of the log's files.
    pub log_bytes: AtomicU64,
    /// Cores that have yet to carry out the coordinator's order to their logs.
    pub orders_left: AtomicUsize,
    /// Why the server ends: `Ok` for a shutdown.
    ending: Mutex<Option<Result<(), String>>>,
    has_ended: Condvar,
}

impl Saving {
    pub(super) fn new(clock: &Clock) -> Self {
        let mut state = SaveState { loading_started_at: clock.moment(), ..SaveState::default() };
        state.note_save(clock);
        Self { state: state.into(), loading: true.into(), ..Self::default() }
    }

    pub fn state(&self) -> MutexGuard<'_, SaveState> {
        self.state.lock()
    }

    #[inline]
    pub fn is_loading(&self) -> bool {
        self.loading.load(Acquire)
    }

    pub fn set_loading(&self, loading: bool) {
        self.loading.store(loading, Release);
    }

    #[inline]
    pub fn last_save_failed(&self) -> bool {
        self.save_failed.load(Acquire)
    }

    #[inline]
    pub fn log_is_faulty(&self) -> bool {
        self.log_is_faulty.load(Acquire)
    }

    #[inline]
    fn log_fault(&self) -> Option<String> {
        self.log_is_faulty().then(|| Some(self.state().log_faults.values().next()?.0.clone()))?
    }

    pub fn set_log_fault(&self, core: usize, fault: Option<(String, bool)>) {
        let mut state = self.state();
        state.log_faults.remove(&core);
        state.log_faults.extend(fault.map(|fault| (core, fault)));
        self.log_is_faulty.store(!state.log_faults.is_empty(), Release);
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

impl Engine {
    pub fn log_refuses_writes(&self) -> bool {
        self.saving.log_is_faulty() || self.log.get() == LogState::Failed
    }

    /// Why the log cannot keep a write now. It takes the lock of the [`SaveState`].
    #[inline]
    pub fn log_failure(&self) -> Option<String> {
        self.saving.log_fault().or_else(|| self.log.failure())
    }

    /// Asks the coordinator for something.
    pub fn schedule(&self, request: impl FnOnce(&mut SaveState)) {
        request(&mut self.saving.state());
        self.cores[COORDINATING_CORE].mailbox.poke();
    }

    /// Any snapshot in progress is given up, since the last word is the shutdown's.
    pub fn request_shutdown(&self, mut shutdown: Shutdown) {
        self.schedule(|state| {
            shutdown.waiters.extend(state.shutdown.take().into_iter().flat_map(|earlier| earlier.waiters));
            state.shutdown = Some(shutdown);
        });
    }

    /// Keeps other servers away from the files that these settings write by themselves.
    pub fn claim_files(&self, config: &Config) -> Result<(), String> {
        let log = config.appendonly.then(|| config.log_claim());
        let dump = (!config.save.is_empty()).then(|| config.dbfilename.clone());
        let nodes = config.cluster_config_file.iter().filter(|_| config.cluster_enabled);
        let nodes = nodes.map(|path| path.display().to_string());
        log.into_iter().chain(dump).chain(nodes).try_for_each(|name| self.claim(&config.dir, &name))
    }

    pub fn claim(&self, directory: &Path, name: &str) -> Result<(), String> {
        match self.files.claim(directory, name) {
            Ok(true) => Ok(()),
            Ok(false) => {
                Err(format!("the directory {} is in use: another server writes {name}", directory.display()))
            }
            Err(error) => Err(format!("cannot lock the directory {}: {error}", directory.display())),
        }
    }

    /// From the next ticket on, writes have sequence numbers, or have none.
    pub fn set_log_on(&self, is_on: bool) {
        self.sequencer.lock().set_mode(self, Mode::LOGGING, is_on);
    }

    pub fn freeze_writes(&self, frozen: bool) {
        self.sequencer.lock().set_mode(self, Mode::FROZEN, frozen);
        self.saving.is_closing.store(frozen, Release);
    }

    /// One step of a shard's part in the running snapshot.
    pub fn capture_step(&self, shard: &mut Shard) -> Step {
        let step = shard.capture.as_mut().map_or(Step::Waiting, |capture| capture.step(&mut shard.keys));
        shard.capture.take_if(|_| step == Step::Done);
        self.note_snapshot_debt(shard);
        step
    }

    pub(super) fn note_snapshot_debt(&self, shard: &mut Shard) {
        let held = shard.keys.preserved_bytes() + shard.capture.as_ref().map_or(0, Capture::buffer_bytes);
        self.exempt.report(&mut shard.exempt_bytes, held);
        let is_behind = shard.snapshot_is_behind();
        if std::mem::replace(&mut shard.is_counted_as_behind, is_behind) != is_behind {
            self.shards_behind_snapshot.fetch_add(if is_behind { 1 } else { usize::MAX }, Release);
        }
    }

    /// The dirty counter.
    pub fn unsaved_changes(&self, state: &SaveState) -> u64 {
        self.total(|stats| &stats.changes).saturating_sub(state.changes_at_last_save)
    }
}
