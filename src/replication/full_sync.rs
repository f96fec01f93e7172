//! The coordinator's part in replication: a snapshot for replicas, and making way for one from the primary.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::replica::SyncFile;
use super::state::HasReplication;
use crate::durability::{HasDurability, Job, Resync, Saver, Shutdown};
use crate::order::{Engine, Mode};
use crate::persist::snapshot::Snapshot;
use crate::persist::{Disk, OpenMode, scratch, until};

/// Snapshots that replicas are being sent, and how many there have been.
#[derive(Default)]
pub struct FullSyncs {
    pub files: Vec<Arc<SyncFile>>,
    count: u64,
}

impl FullSyncs {
    /// Finishes the running sync, whose cut has been made.
    pub async fn sync(&mut self, saver: &Saver, snapshot: &Snapshot) {
        let engine = saver.engine.clone();
        let outcome = self.write_for_replicas(saver, snapshot).await.map(Arc::new);
        if let Err(error) = &outcome {
            tracing::warn!("Cannot write a snapshot for replicas: {error}");
        }
        until(|| (!engine.replication().feed.lock().awaits_offset()).then_some(())).await;
        engine.replication().feed.lock().deliver(outcome.as_ref().ok());
        saver.end_job(&mut engine.durability().state(), outcome.is_ok());
        self.files.extend(outcome);
        engine.wake_all();
    }

    async fn write_for_replicas(&mut self, saver: &Saver, snapshot: &Snapshot) -> io::Result<SyncFile> {
        let (engine, label) = (&saver.engine, format!("out-{}", self.count));
        self.count += 1;
        let path = match scratch::path(&*engine.files, &engine.config().dir, &engine.identity.run_id, &label)
        {
            Ok(path) => path,
            Err(error) => return saver.give_up(snapshot, error).await,
        };
        let len = saver.write(snapshot, &path).await?;
        let opened = saver.disk.open(&path, OpenMode::Read).await;
        if opened.is_err() {
            saver.disk.remove(&path).await;
        }
        Ok(SyncFile { file: opened?, path, len })
    }

    pub fn take_sent_file(&mut self) -> Option<SyncFile> {
        let unused = self.files.iter().position(|file| Arc::strong_count(file) == 1)?;
        Arc::into_inner(self.files.swap_remove(unused))
    }
}

/// The name goes last, since freeing the blocks on a close would hold the core up.
pub async fn discard(disk: &Disk, sent: SyncFile) {
    disk.close(sent.file).await;
    disk.remove(&sent.path).await;
}

/// Lets the link to the primary replace the data. The files keep the old data until they can hold all the new.
/// Returns false if the server must end instead.
pub async fn resync(saver: &mut Saver) -> bool {
    let engine = saver.engine.clone();
    if saver.has_log() {
        saver.stop_log().await;
    }
    engine.durability().state().resync = Some(Resync::Granted);
    engine.wake_all();
    let ended = until(|| match &*engine.durability().state() {
        state if state.resync.is_none() => Some(true),
        state => state.shutdown.is_some().then_some(false),
    });
    // A partly loaded data set must not be saved.
    if !ended.await {
        return false;
    }
    saver.runner.refresh_config(&engine);
    // Clients wait for the base. If it fails, writes are refused until another attempt succeeds.
    if saver.runner.config.appendonly {
        saver.run_alone(Job::Rewrite).await;
    }
    engine.durability().state().save_is_scheduled |= !saver.runner.config.save.is_empty();
    engine.status.set_loading(false);
    engine.wake_all();
    true
}

/// Shuts clients out for the resync that was asked for. Returns whether it is still wanted and can begin.
pub fn begin_resync(saver: &mut Saver) -> bool {
    let began = saver.with_all_shards(|ctx| {
        let (saving, generation) = (ctx.engine.durability(), ctx.engine.status.role.changes());
        let mut state = saving.state();
        state.resync.take_if(|asked| *asked != Resync::Asked { generation });
        let begins = state.resync.is_some() && state.current.is_idle();
        if begins {
            state.loading_started_at = ctx.moment();
            saving.load_progress.iter().for_each(|bytes| bytes.store(0, Relaxed));
            ctx.engine.status.set_loading(true);
            ctx.engine.clients.readmit();
        }
        begins
    });
    began == Some(true)
}

/// Gives replicas up to `shutdown-timeout` to take the last writes. Returns false if a client aborts that.
pub async fn wait_for_replicas(engine: &Engine, request: &Shutdown) -> bool {
    let replication = engine.replication();
    if request.is_immediate || engine.status.is_replica() || engine.status.busy.current().is_some() {
        return true;
    }
    engine.sequencer.set_mode(Mode::FROZEN, true);
    let last = engine.sequencer.last_feed_number();
    let deadline = engine.clock.moment() + engine.config().shutdown_timeout * 1000;
    engine.replication().ask_about(engine, last);
    engine.durability().state().shutdown_awaits_replicas = true;
    until(|| {
        let mut state = engine.durability().state();
        if !state.shutdown_awaits_replicas {
            return Some(false);
        }
        let feed = replication.feed.lock();
        let online = feed.replicas.values().filter(|it| it.is_online() && it.speaks_psync).count();
        let behind = online.saturating_sub(feed.count_reached(last, false));
        let is_urgent = state.shutdown.as_ref().is_some_and(|later| later.is_immediate);
        if behind > 0 && !is_urgent && engine.clock.moment() < deadline {
            return None;
        }
        if behind > 0 {
            tracing::warn!("Shutting down although {behind} replicas lack the last writes");
        }
        state.shutdown_awaits_replicas = false;
        Some(true)
    })
    .await
}
