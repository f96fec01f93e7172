//! Writes snapshots, one job at a time, as a part of the coordinator's task. Its disk operations are
//! asynchronous, so its core goes on serving.

use std::cell::RefCell;
use std::io;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::cut::begin_save;
use super::job::Job;
use super::log::LogOrder;
use super::state::{HasDurability, History, SaveState, unsaved_changes};
use crate::client::Handle;
use crate::order::{COORDINATING_CORE, Ctx, Engine, FollowUp, Mode, Runner, with_all_shards};
use crate::persist::aof::{Layout, Manifest, SegmentName};
use crate::persist::snapshot::{Reservation, Snapshot, write_snapshot};
use crate::persist::{Disk, until};
use crate::resp::Reply;
use crate::time::Moment;

/// After a failure, how long a job that nobody asked for waits before it tries again.
const RETRY_MS: i64 = 5000;

/// A rewrite that writes are waiting for tries again sooner.
const URGENT_RETRY_MS: i64 = 1000;

/// What posted commands leave to be done, when the task runs them on its way to a cut.
pub type FollowUps = Rc<RefCell<Vec<FollowUp>>>;

pub(super) struct LogFiles {
    pub layout: Layout,
    /// Its files hold every write, and the manifest on disk names no file that is gone.
    pub manifest: Manifest,
    /// The highest in any file name.
    pub generation: u64,
    /// Files to remove once a rewrite has succeeded.
    pub stale: Vec<PathBuf>,
    /// The segments that a failed rewrite made, and the log's size then, for the next attempt to use.
    /// If an fsync has failed in one of them meanwhile, another rewrite follows that attempt.
    pub rotated: Option<(Vec<SegmentName>, u64)>,
    /// The generation of the base that the running attempt writes.
    pub new_base: Option<u64>,
}

pub struct Saver {
    pub engine: Arc<Engine>,
    pub runner: Runner,
    pub disk: Disk,
    follow_ups: FollowUps,
    /// Present while the log is on.
    pub(super) log: Option<LogFiles>,
}

impl Saver {
    pub fn new(engine: Arc<Engine>, disk: Disk, follow_ups: FollowUps) -> Self {
        Self { runner: Runner::new(&engine, COORDINATING_CORE), engine, disk, follow_ups, log: None }
    }

    pub fn save_is_due(&self, state: &SaveState, now: Moment) -> bool {
        let (changes, seconds) =
            (unsaved_changes(&self.engine, state), (now - state.last_save_at).max(0) as u64 / 1000);
        let is_reached =
            self.runner.config.save.iter().any(|point| changes >= point.changes && seconds >= point.seconds);
        // A failed save refuses writes, so no save point would ever be reached again.
        let must_retry =
            self.engine.status.save_has_failed.load(Acquire) && !self.runner.config.save.is_empty();
        (is_reached || must_retry) && has_rested(&state.saves, now, RETRY_MS)
    }

    pub fn rewrite_is_due(&self, state: &SaveState, now: Moment) -> bool {
        let config = &self.runner.config;
        if self.engine.status.log.lacks_base()
            || (config.appendonly && self.engine.status.log.needs_rewrite())
        {
            return has_rested(&state.rewrites, now, URGENT_RETRY_MS);
        }
        let (size, base) = (self.engine.durability().log_bytes.load(Relaxed), state.log_base_bytes.max(1));
        let has_grown = (size.saturating_sub(base) * 100 / base) >= config.auto_aof_rewrite_percentage;
        let pause = RETRY_MS << state.rewrites.failures_in_a_row.min(8);
        config.appendonly
            && config.auto_aof_rewrite_percentage > 0
            && size > config.auto_aof_rewrite_min_size
            && has_grown
            && has_rested(&state.rewrites, now, pause)
    }

    /// `None` if some latch is held for long.
    pub fn with_all_shards<R>(&mut self, work: impl FnOnce(&mut Ctx<'_>) -> R) -> Option<R> {
        self.runner.may_wait = true;
        let outcome = with_all_shards(&self.engine, &mut self.runner, work);
        self.follow_ups.borrow_mut().append(&mut self.runner.follow_ups);
        self.engine.wake(std::mem::take(&mut self.runner.to_wake));
        outcome
    }

    /// Writes a snapshot to `path`. A request to shut down makes it fail at once.
    pub async fn write(&self, snapshot: &Snapshot, path: &std::path::Path) -> io::Result<u64> {
        let engine = &self.engine;
        let mut writing = std::pin::pin!(write_snapshot(&self.disk, snapshot, path, || engine.wake_all()));
        let outcome = std::future::poll_fn(|context| {
            if engine.durability().state().shutdown.is_some() {
                snapshot.abandon();
            }
            writing.as_mut().poll(context)
        })
        .await;
        self.end_walks(snapshot).await;
        outcome
    }

    /// Ends a snapshot that cannot be written.
    pub async fn give_up<T>(&self, snapshot: &Snapshot, error: io::Error) -> io::Result<T> {
        snapshot.abandon();
        self.end_walks(snapshot).await;
        Err(error)
    }

    /// The next cut must wait for the walks, unless there will be none.
    async fn end_walks(&self, snapshot: &Snapshot) {
        let engine = &self.engine;
        let is_last = || {
            engine.durability().state().shutdown.as_ref().is_some_and(|request| request.save == Some(false))
        };
        until(|| (snapshot.is_captured() || is_last()).then_some(())).await;
        if !snapshot.is_captured() {
            // The job must stay running, or a later request could still make a cut.
            self.flush_logs().await;
            engine.durability().end(Ok(()));
            return std::future::pending().await;
        }
        engine.durability().is_capturing.store(false, Release);
        engine.wake_all();
    }

    /// Finishes the running save, whose cut has been made.
    pub async fn save(&mut self) -> bool {
        let snapshot = self.engine.durability().state().current.snapshot().cloned();
        let (snapshot, config) = (snapshot.expect("a save starts with its cut"), self.engine.config());
        let path = config.dir.join(&config.dbfilename);
        let outcome = match Reservation::take(&*self.engine.files, &path) {
            Ok(_reservation) => self.write(&snapshot, &path).await,
            Err(error) => self.give_up(&snapshot, error).await,
        };
        let mut state = self.engine.durability().state();
        let (job, waiters) = self.end_job(&mut state, outcome.is_ok());
        match &outcome {
            Ok(_) => {
                state.note_save(&self.engine.clock);
                state.changes_at_last_save = snapshot.cut.changes;
                tracing::info!("DB saved on disk");
            }
            Err(error) => tracing::warn!("Cannot save {}: {error}", path.display()),
        }
        // A failed `SAVE` has told its client, so only a failure that nobody heard of refuses writes.
        if outcome.is_ok() || (job == Job::BackgroundSave && state.shutdown.is_none()) {
            self.engine.status.save_has_failed.store(outcome.is_err(), Release);
        }
        let mut reply = Reply::default();
        match &outcome {
            Ok(_) => reply.ok(),
            Err(error) => reply.error(format!("ERR cannot save: {error}")),
        }
        waiters.iter().for_each(|waiter| waiter.deliver(&reply.bytes, 0, true));
        outcome.is_ok()
    }

    pub fn end_job(&self, state: &mut SaveState, succeeded: bool) -> (Job, Vec<Arc<Handle>>) {
        let preserved_bytes =
            state.current.snapshot().map_or(0, |snapshot| snapshot.preserved_peak.load(Relaxed));
        let (running, now) = (state.current.end(), self.engine.clock.moment());
        let history = match running.job {
            Job::Save | Job::BackgroundSave => &mut state.saves,
            Job::Rewrite => &mut state.rewrites,
            Job::Sync => &mut state.syncs,
        };
        history.failures_in_a_row = if succeeded { 0 } else { history.failures_in_a_row.saturating_add(1) };
        (history.last_ended_at, history.last_millis) = (now, Some(now - running.started_at));
        history.last_preserved_bytes = preserved_bytes;
        (running.job, running.waiters)
    }

    /// Freezes writes, and syncs all that the log has.
    pub async fn flush_logs(&self) {
        self.engine.sequencer.set_mode(Mode::FROZEN, true);
        // The second round seals each segment with what the first has synced in all of them.
        self.order_logs(|_| LogOrder::Flush).await;
        self.order_logs(|_| LogOrder::Flush).await;
    }

    /// Runs a job now, after any that a client has just started. Returns whether it succeeded.
    pub async fn run_alone(&mut self, wanted: Job) -> bool {
        loop {
            let started = until(|| {
                self.with_all_shards(|ctx| match wanted {
                    Job::Rewrite => {
                        let mut state = ctx.engine.durability().state();
                        state.current.is_idle().then(|| state.begin_rewrite(ctx.moment())).is_some()
                    }
                    _ => begin_save(ctx, wanted, None),
                })
            })
            .await;
            let is_rewrite = self.engine.durability().state().current.job() == Some(Job::Rewrite);
            let succeeded = if is_rewrite { self.rewrite().await.is_ok() } else { self.save().await };
            if started {
                return succeeded;
            }
        }
    }
}

fn has_rested(history: &History, now: Moment, millis: i64) -> bool {
    history.failures_in_a_row == 0 || now - history.last_ended_at >= millis
}
