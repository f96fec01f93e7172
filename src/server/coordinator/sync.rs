//! The coordinator's part in replication: a snapshot for replicas, and making way for one from the primary.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Task;
use crate::engine::replication::SyncFile;
use crate::engine::saving::{Job, Resync, Shutdown};
use crate::persist::snapshot::Snapshot;
use crate::persist::{OpenMode, scratch, until};

impl Task {
    /// Finishes the running sync, whose cut has been made.
    pub(super) async fn sync(&mut self, snapshot: &Snapshot) {
        let engine = self.engine.clone();
        let outcome = self.write_for_replicas(snapshot).await.map(Arc::new);
        if let Err(error) = &outcome {
            tracing::warn!("Cannot write a snapshot for replicas: {error}");
        }
        until(|| (!engine.replication.feed.lock().awaits_offset()).then_some(())).await;
        engine.replication.feed.lock().deliver(&engine, outcome.as_ref().ok());
        self.end_job(&mut engine.saving.state(), outcome.is_ok());
        self.sync_files.extend(outcome);
        engine.poke_all();
    }

    async fn write_for_replicas(&mut self, snapshot: &Snapshot) -> io::Result<SyncFile> {
        let (engine, label) = (&self.engine, format!("out-{}", self.syncs));
        self.syncs += 1;
        let path = match scratch::path(&*engine.files, &engine.config().dir, &engine.run_id, &label) {
            Ok(path) => path,
            Err(error) => return self.give_up(snapshot, error).await,
        };
        let len = self.write(snapshot, &path).await?;
        let opened = self.disk.open(&path, OpenMode::Read).await;
        if opened.is_err() {
            self.disk.remove(&path).await;
        }
        Ok(SyncFile { file: opened?, path, len })
    }

    pub(super) fn take_sent_file(&mut self) -> Option<SyncFile> {
        let unused = self.sync_files.iter().position(|file| Arc::strong_count(file) == 1)?;
        Arc::into_inner(self.sync_files.swap_remove(unused))
    }

    /// The name goes last, since freeing the blocks on a close would hold the core up.
    pub(super) async fn discard(&self, sent: SyncFile) {
        self.disk.close(sent.file).await;
        self.disk.remove(&sent.path).await;
    }

    /// Lets the link to the primary replace the data. The files keep the old data until they can hold all the new.
    /// Returns false if the server must end instead.
    pub(super) async fn resync(&mut self) -> bool {
        let engine = self.engine.clone();
        if self.log.is_some() {
            self.stop_log().await;
        }
        engine.saving.state().resync = Some(Resync::Granted);
        engine.poke_all();
        let ended = until(|| match &*engine.saving.state() {
            state if state.resync.is_none() => Some(true),
            state => state.shutdown.is_some().then_some(false),
        });
        // A partly loaded data set must not be saved.
        if !ended.await {
            return false;
        }
        self.local.refresh_config(&engine);
        // Clients wait for the base. If it fails, writes are refused until another attempt succeeds.
        if self.local.config.appendonly {
            self.run_alone(Job::Rewrite).await;
        }
        engine.saving.state().save_is_scheduled |= !self.local.config.save.is_empty();
        engine.saving.set_loading(false);
        engine.poke_all();
        true
    }

    /// Shuts clients out for the resync that was asked for. Returns whether it is still wanted and can begin.
    pub(super) fn begin_resync(&mut self) -> bool {
        let began = self.with_all_shards(|ctx| {
            let (saving, upstream) = (&ctx.engine.saving, &ctx.engine.replication.upstream);
            let (mut state, generation) = (saving.state(), upstream.lock().generation);
            state.resync.take_if(|asked| *asked != Resync::Asked { generation });
            let begins = state.resync.is_some() && state.running.is_none();
            if begins {
                state.loading_started_at = ctx.moment();
                saving.load_progress.iter().for_each(|bytes| bytes.store(0, Relaxed));
                saving.set_loading(true);
                ctx.readmit_clients();
            }
            begins
        });
        began == Some(true)
    }

    /// Gives replicas up to `shutdown-timeout` to take the last writes. Returns false if a client aborts that.
    pub(super) async fn wait_for_replicas(&self, request: &Shutdown) -> bool {
        let (engine, replication) = (&self.engine, &self.engine.replication);
        if request.is_immediate || replication.is_replica() || engine.busy.current().is_some() {
            return true;
        }
        engine.freeze_writes(true);
        let (last, deadline) =
            (replication.issued(), engine.clock.moment() + engine.config().shutdown_timeout * 1000);
        engine.ask_replicas_about(last);
        engine.saving.state().shutdown_awaits_replicas = true;
        until(|| {
            let mut state = engine.saving.state();
            if !state.shutdown_awaits_replicas {
                return Some(false);
            }
            let feed = replication.feed.lock();
            let online = feed.followers.values().filter(|it| it.is_online() && it.speaks_psync).count();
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
}
