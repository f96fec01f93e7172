//! The coordinator: one task, on the first core, that opens the log, decides which snapshot job comes next, and shuts down.

use std::cell::RefCell;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Waker};

use crate::connection::{DiskUser, Io};
use crate::durability::{FollowUps, Handover, HasDurability, Job, Saver, Shutdown, begin_save};
use crate::order::{Engine, FollowUp, Mode};
use crate::persist::snapshot::Snapshot;
use crate::persist::{Completion, Disk, Exchange, until};
use crate::replication::{
    FullSyncs, HasReplication, SyncFile, begin_resync, begin_sync, discard, resync, wait_for_replicas,
};

pub(super) struct Coordinator {
    task: Option<Pin<Box<dyn Future<Output = ()>>>>,
    exchange: Rc<RefCell<Exchange>>,
    follow_ups: FollowUps,
}

impl Coordinator {
    pub fn new(engine: Arc<Engine>, handover: Handover) -> Self {
        let (exchange, follow_ups) = (Rc::<RefCell<Exchange>>::default(), FollowUps::default());
        let saver = Saver::new(engine, Disk::Queued(exchange.clone()), follow_ups.clone());
        let task = Task { saver, syncs: FullSyncs::default() };
        Self { task: Some(Box::pin(task.run(handover))), exchange, follow_ups }
    }

    pub fn complete(&mut self, completion: Completion) {
        self.exchange.borrow_mut().response = Some(completion);
    }

    pub fn poll(&mut self, io: &mut dyn Io, follow_ups: &mut Vec<FollowUp>) {
        self.task.take_if(|task| task.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_ready());
        if let Some(op) = self.exchange.borrow_mut().request.take() {
            io.disk(DiskUser::Coordinator, op);
        }
        follow_ups.append(&mut self.follow_ups.borrow_mut());
    }
}

struct Task {
    saver: Saver,
    syncs: FullSyncs,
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
        let engine = self.saver.engine.clone();
        let is_stopping = || engine.durability().state().shutdown.is_some();
        let take_recovered = || handover.lock().take();
        let Some(recovered) = until(|| take_recovered().map(Some).or(is_stopping().then_some(None))).await
        else {
            // A partly loaded data set must not be saved.
            return engine.durability().end(Ok(()));
        };
        if let Err(error) = self.saver.open_log(recovered).await {
            let ending = if is_stopping() { Ok(()) } else { Err(format!("cannot open the log: {error}")) };
            return engine.durability().end(ending);
        }
        engine.status.set_loading(false);
        engine.wake_all();
        tracing::info!("Ready to accept connections");
        loop {
            match until(|| self.next()).await {
                Next::Run(Job::Rewrite) => drop(self.saver.rewrite().await),
                Next::Run(_) => _ = self.saver.save().await,
                Next::StopLog => self.saver.stop_log().await,
                Next::Sync(snapshot) => self.syncs.sync(&self.saver, &snapshot).await,
                Next::Discard(file) => discard(&self.saver.disk, file).await,
                Next::Resync if resync(&mut self.saver).await => {}
                Next::Resync => return engine.durability().end(Ok(())),
                Next::Shutdown(request) if self.shut_down(&request).await => {
                    return engine.durability().end(Ok(()));
                }
                Next::Shutdown(_) => {}
            }
        }
    }

    fn next(&mut self) -> Option<Next> {
        let (engine, now) = (self.saver.engine.clone(), self.saver.engine.clock.moment());
        let mut state = engine.durability().state();
        self.saver.runner.refresh_config(&engine);
        if let Some(job) = state.current.job() {
            return Some(Next::Run(job));
        }
        if let Some(request) = state.shutdown.take() {
            return Some(Next::Shutdown(request));
        }
        if self.saver.log_is_unwanted() {
            return Some(Next::StopLog);
        }
        if let Some(file) = self.syncs.take_sent_file() {
            return Some(Next::Discard(file));
        }
        if state.resync.is_some() {
            drop(state);
            return begin_resync(&mut self.saver).then_some(Next::Resync);
        }
        // Syncs take turns with other jobs, so that a replica that keeps coming back starves none.
        let wants_rewrite = state.rewrite_is_scheduled || self.saver.rewrite_is_due(&state, now);
        let is_wanted = wants_rewrite || state.save_is_scheduled || self.saver.save_is_due(&state, now);
        let was_last =
            state.syncs.last_ended_at >= state.saves.last_ended_at.max(state.rewrites.last_ended_at);
        if !(is_wanted && was_last) && engine.replication().feed.lock().awaits_cut() {
            drop(state);
            return self.saver.with_all_shards(begin_sync)?.map(Next::Sync);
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
        self.saver.with_all_shards(|ctx| begin_save(ctx, job, None))?;
        engine.durability().state().current.job().map(Next::Run)
    }

    /// Returns whether the process may exit. If not, it goes on serving.
    async fn shut_down(&mut self, request: &Shutdown) -> bool {
        tracing::warn!("Shutting down");
        if !wait_for_replicas(&self.saver.engine, request).await {
            tracing::warn!("The shutdown was aborted");
            return self.keep_running(request);
        }
        // One that came during the wait has the last word.
        let later = self.saver.engine.durability().state().shutdown.take();
        let later =
            later.map(|later| Shutdown { waiters: [&later.waiters[..], &request.waiters].concat(), ..later });
        let request = later.as_ref().unwrap_or(request);
        self.saver.flush_logs().await;
        self.saver.runner.refresh_config(&self.saver.engine);
        let mut is_durable = true;
        // Writes that were acknowledged before the log was on, or that a failed fsync lost, are in no file.
        let needs_base = self.saver.engine.status.log.lacks_base()
            || (self.saver.runner.config.appendonly && self.saver.engine.status.log.needs_rewrite());
        if needs_base && request.save != Some(false) {
            is_durable &= self.saver.run_alone(Job::Rewrite).await;
        }
        if request.save.unwrap_or(!self.saver.runner.config.save.is_empty()) {
            is_durable &= self.saver.run_alone(Job::Save).await;
        }
        if is_durable || request.force {
            for file in &self.syncs.files {
                self.saver.disk.remove(&file.path).await;
            }
            tracing::warn!("Holdfast is now ready to exit");
            return true;
        }
        tracing::warn!("The data could not be made durable, so the server keeps running");
        self.keep_running(request)
    }

    fn keep_running(&self, request: &Shutdown) -> bool {
        self.saver.engine.sequencer.set_mode(Mode::FROZEN, false);
        let refusal = b"-ERR Errors trying to SHUTDOWN. Check logs.\r\n";
        request.waiters.iter().for_each(|waiter| waiter.deliver(refusal, 0, true));
        false
    }
}
