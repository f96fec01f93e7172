//! The coordinator: one task that opens the log, writes snapshots, rewrites the log and shuts down.
//!
//! It does one job at a time, through the disk seam, so its core goes on serving.

mod rewrite;
mod sync;

use std::cell::RefCell;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::task::{Context, Waker};

use super::{DiskUser, Handover, Io};
use crate::engine::replication::SyncFile;
use crate::engine::saving::{COORDINATING_CORE, History, Job, SaveState, Shutdown};
use crate::engine::{Chore, Client, Ctx, Engine, Flags, Handle, Local, Plan};
use crate::persist::aof::LogOrder;
use crate::persist::snapshot::{Reservation, Snapshot, write_snapshot};
use crate::persist::{Completion, Disk, Exchange, until};
use crate::resp::Reply;
use crate::time::Moment;
use rewrite::LogFiles;

/// After a failure, how long a job that nobody asked for waits before it tries again.
const RETRY_MS: i64 = 5000;
/// A rewrite that writes are waiting for tries again sooner.
const URGENT_RETRY_MS: i64 = 1000;

pub(super) struct Coordinator {
    task: Option<Pin<Box<dyn Future<Output = ()>>>>,
    exchange: Rc<RefCell<Exchange>>,
    chores: Chores,
}

/// What posted commands leave to be done, when the task runs them on its way to a cut.
type Chores = Rc<RefCell<Vec<Chore>>>;

impl Coordinator {
    pub fn new(engine: Arc<Engine>, handover: Handover) -> Self {
        let (exchange, chores) = (Rc::<RefCell<Exchange>>::default(), Chores::default());
        let task = Task {
            local: Local::new(&engine, COORDINATING_CORE),
            client: Client::internal(),
            disk: Disk::Queued(exchange.clone()),
            chores: chores.clone(),
            engine,
            log: None,
            sync_files: Vec::new(),
            syncs: 0,
        };
        Self { task: Some(Box::pin(task.run(handover))), exchange, chores }
    }

    pub fn complete(&mut self, completion: Completion) {
        self.exchange.borrow_mut().response = Some(completion);
    }

    pub fn poll(&mut self, io: &mut dyn Io, chores: &mut Vec<Chore>) {
        self.task.take_if(|task| task.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_ready());
        if let Some(op) = self.exchange.borrow_mut().request.take() {
            io.disk(DiskUser::Coordinator, op);
        }
        chores.append(&mut self.chores.borrow_mut());
    }
}

struct Task {
    engine: Arc<Engine>,
    local: Local,
    client: Client,
    disk: Disk,
    chores: Chores,
    /// Present while the log is on.
    log: Option<LogFiles>,
    /// Snapshots that replicas are being sent, and how many there have been.
    sync_files: Vec<Arc<SyncFile>>,
    syncs: u64,
}

enum Next {
    Run(Job),
    Sync(Arc<Snapshot>),
    Discard(SyncFile),
    Resync,
    StopLog,
    Shutdown(Shutdown),
}

impl Task {
    async fn run(mut self, handover: Handover) {
        let engine = self.engine.clone();
        let is_stopping = || engine.saving.state().shutdown.is_some();
        let take_recovered = || handover.lock().take();
        let Some(recovered) = until(|| take_recovered().map(Some).or(is_stopping().then_some(None))).await
        else {
            // A partly loaded data set must not be saved.
            return engine.saving.end(Ok(()));
        };
        if let Err(error) = self.open_log(recovered).await {
            return engine.saving.end(if is_stopping() {
                Ok(())
            } else {
                Err(format!("cannot open the log: {error}"))
            });
        }
        engine.saving.set_loading(false);
        engine.poke_all();
        tracing::info!("Ready to accept connections");
        loop {
            match until(|| self.next()).await {
                Next::Run(Job::Rewrite) => drop(self.rewrite().await),
                Next::Run(_) => _ = self.save().await,
                Next::StopLog => self.stop_log().await,
                Next::Sync(snapshot) => self.sync(&snapshot).await,
                Next::Discard(file) => self.discard(file).await,
                Next::Resync if self.resync().await => {}
                Next::Resync => return engine.saving.end(Ok(())),
                Next::Shutdown(request) if self.shut_down(&request).await => {
                    return engine.saving.end(Ok(()));
                }
                Next::Shutdown(_) => {}
            }
        }
    }

    fn next(&mut self) -> Option<Next> {
        let (engine, now) = (self.engine.clone(), self.engine.clock.moment());
        let mut state = engine.saving.state();
        self.local.refresh_config(&engine);
        if let Some(job) = state.job() {
            return Some(Next::Run(job));
        }
        if let Some(request) = state.shutdown.take() {
            return Some(Next::Shutdown(request));
        }
        if self.log_is_unwanted() {
            return Some(Next::StopLog);
        }
        if let Some(file) = self.take_sent_file() {
            return Some(Next::Discard(file));
        }
        if state.resync.is_some() {
            drop(state);
            return self.begin_resync().then_some(Next::Resync);
        }
        // Syncs take turns with other jobs, so that a replica that keeps coming back starves none.
        let wants_rewrite = state.rewrite_is_scheduled || self.rewrite_is_due(&state, now);
        let is_wanted = wants_rewrite || state.save_is_scheduled || self.save_is_due(&state, now);
        let was_last =
            state.syncs.last_ended_at >= state.saves.last_ended_at.max(state.rewrites.last_ended_at);
        if !(is_wanted && was_last) && engine.replication.feed.lock().awaits_cut() {
            drop(state);
            return self.with_all_shards(|ctx| ctx.begin_sync())?.map(Next::Sync);
        }
        if wants_rewrite {
            state.begin_rewrite(now);
            return Some(Next::Run(Job::Rewrite));
        }
        if !is_wanted {
            return None;
        }
        let job = if state.next_waiters.is_empty() { Job::BackgroundSave } else { Job::Save };
        drop(state);
        self.with_all_shards(|ctx| ctx.begin_save(job, None))?;
        engine.saving.state().job().map(Next::Run)
    }

    fn save_is_due(&self, state: &SaveState, now: Moment) -> bool {
        let (changes, seconds) =
            (self.engine.unsaved_changes(state), (now - state.last_save_at).max(0) as u64 / 1000);
        let is_reached =
            self.local.config.save.iter().any(|point| changes >= point.changes && seconds >= point.seconds);
        // A failed save refuses writes, so no save point would ever be reached again.
        let must_retry = self.engine.saving.last_save_failed() && !self.local.config.save.is_empty();
        (is_reached || must_retry) && has_rested(&state.saves, now, RETRY_MS)
    }

    fn rewrite_is_due(&self, state: &SaveState, now: Moment) -> bool {
        let config = &self.local.config;
        if self.engine.log.lacks_base() || (config.appendonly && state.log_needs_rewrite()) {
            return has_rested(&state.rewrites, now, URGENT_RETRY_MS);
        }
        let (size, base) = (self.engine.saving.log_bytes.load(Relaxed), state.log_base_bytes.max(1));
        let has_grown = (size.saturating_sub(base) * 100 / base) >= config.auto_aof_rewrite_percentage;
        let pause = RETRY_MS << state.rewrites.failures_in_a_row.min(8);
        config.appendonly
            && config.auto_aof_rewrite_percentage > 0
            && size > config.auto_aof_rewrite_min_size
            && has_grown
            && has_rested(&state.rewrites, now, pause)
    }

    /// `None` if some latch is held for long.
    fn with_all_shards<R>(&mut self, work: impl FnOnce(&mut Ctx<'_>) -> R) -> Option<R> {
        self.local.read_clocks(&self.engine);
        let plan = Plan::new(self.engine.all_shards(), Flags::ALL_SHARDS);
        let mut borrowed = self.engine.borrow(plan, &mut self.local).ok()?;
        self.chores.borrow_mut().append(&mut self.local.chores);
        Some(work(&mut borrowed.context(&mut self.local, &mut self.client)))
    }

    /// Writes a snapshot to `path`. A request to shut down makes it fail at once.
    async fn write(&self, snapshot: &Snapshot, path: &std::path::Path) -> io::Result<u64> {
        let engine = &self.engine;
        let mut writing = std::pin::pin!(write_snapshot(&self.disk, snapshot, path, || engine.poke_all()));
        let outcome = std::future::poll_fn(|context| {
            if engine.saving.state().shutdown.is_some() {
                snapshot.abandon();
            }
            writing.as_mut().poll(context)
        })
        .await;
        self.end_walks(snapshot).await;
        outcome
    }

    /// Ends a snapshot that cannot be written.
    async fn give_up<T>(&self, snapshot: &Snapshot, error: io::Error) -> io::Result<T> {
        snapshot.abandon();
        self.end_walks(snapshot).await;
        Err(error)
    }

    /// The next cut must wait for the walks, unless there will be none.
    async fn end_walks(&self, snapshot: &Snapshot) {
        let engine = &self.engine;
        let is_last =
            || engine.saving.state().shutdown.as_ref().is_some_and(|request| request.save == Some(false));
        until(|| (snapshot.is_captured() || is_last()).then_some(())).await;
        if !snapshot.is_captured() {
            // The job must stay running, or a later request could still make a cut.
            self.flush_logs().await;
            engine.saving.end(Ok(()));
            return std::future::pending().await;
        }
        engine.saving.is_capturing.store(false, Release);
        engine.poke_all();
    }

    /// Finishes the running save, whose cut has been made.
    async fn save(&mut self) -> bool {
        let snapshot =
            self.engine.saving.state().running.as_ref().and_then(|running| running.snapshot.clone());
        let (snapshot, config) = (snapshot.expect("a save starts with its cut"), self.engine.config());
        let path = config.dir.join(&config.dbfilename);
        let outcome = match Reservation::take(&*self.engine.files, &path) {
            Ok(_reservation) => self.write(&snapshot, &path).await,
            Err(error) => self.give_up(&snapshot, error).await,
        };
        let mut state = self.engine.saving.state();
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
            self.engine.saving.save_failed.store(outcome.is_err(), Release);
        }
        let mut reply = Reply::default();
        match &outcome {
            Ok(_) => reply.ok(),
            Err(error) => reply.error(format!("ERR cannot save: {error}")),
        }
        waiters.iter().for_each(|waiter| waiter.deliver(&self.engine, &reply.bytes, 0, true));
        outcome.is_ok()
    }

    fn end_job(&self, state: &mut SaveState, succeeded: bool) -> (Job, Vec<Arc<Handle>>) {
        let (running, now) = (state.running.take().expect("a job is running"), self.engine.clock.moment());
        let history = match running.job {
            Job::Save | Job::BackgroundSave => &mut state.saves,
            Job::Rewrite => &mut state.rewrites,
            Job::Sync => &mut state.syncs,
        };
        history.failures_in_a_row = if succeeded { 0 } else { history.failures_in_a_row.saturating_add(1) };
        (history.last_ended_at, history.last_millis) = (now, Some(now - running.started_at));
        history.last_preserved_bytes =
            running.snapshot.map_or(0, |snapshot| snapshot.preserved_peak.load(Relaxed));
        (running.job, running.waiters)
    }

    /// Freezes writes, and syncs all that the log has.
    async fn flush_logs(&self) {
        self.engine.freeze_writes(true);
        // The second round seals each segment with what the first has synced in all of them.
        self.order_logs(|_| LogOrder::Flush).await;
        self.order_logs(|_| LogOrder::Flush).await;
    }

    /// Returns whether the process may exit. If not, it goes on serving.
    async fn shut_down(&mut self, request: &Shutdown) -> bool {
        tracing::warn!("Shutting down");
        if !self.wait_for_replicas(request).await {
            tracing::warn!("The shutdown was aborted");
            return self.keep_running(request);
        }
        // One that came during the wait has the last word.
        let later = self.engine.saving.state().shutdown.take();
        let later =
            later.map(|later| Shutdown { waiters: [&later.waiters[..], &request.waiters].concat(), ..later });
        let request = later.as_ref().unwrap_or(request);
        self.flush_logs().await;
        self.local.refresh_config(&self.engine);
        let mut is_durable = true;
        // Writes that were acknowledged before the log was on, or that a failed fsync lost, are in no file.
        let needs_base = self.engine.log.lacks_base()
            || (self.local.config.appendonly && self.engine.saving.state().log_needs_rewrite());
        if needs_base && request.save != Some(false) {
            is_durable &= self.run_alone(Job::Rewrite).await;
        }
        if request.save.unwrap_or(!self.local.config.save.is_empty()) {
            is_durable &= self.run_alone(Job::Save).await;
        }
        if is_durable || request.force {
            for file in &self.sync_files {
                self.disk.remove(&file.path).await;
            }
            tracing::warn!("Holdfast is now ready to exit");
            return true;
        }
        tracing::warn!("The data could not be made durable, so the server keeps running");
        self.keep_running(request)
    }

    fn keep_running(&self, request: &Shutdown) -> bool {
        self.engine.freeze_writes(false);
        let refusal = b"-ERR Errors trying to SHUTDOWN. Check logs.\r\n";
        request.waiters.iter().for_each(|waiter| waiter.deliver(&self.engine, refusal, 0, true));
        false
    }

    /// Runs a job now, after any that a client has just started. Returns whether it succeeded.
    async fn run_alone(&mut self, wanted: Job) -> bool {
        loop {
            let started = until(|| {
                self.with_all_shards(|ctx| match wanted {
                    Job::Rewrite => {
                        let mut state = ctx.engine.saving.state();
                        state.running.is_none().then(|| state.begin_rewrite(ctx.moment())).is_some()
                    }
                    _ => ctx.begin_save(wanted, None),
                })
            })
            .await;
            let is_rewrite = self.engine.saving.state().job() == Some(Job::Rewrite);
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
