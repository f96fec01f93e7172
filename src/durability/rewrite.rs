//! The log's files: opening them, and replacing them with a new base.
//!
//! A rewrite keeps this order, so that a crash at any point leaves a manifest whose files hold every write:
//!
//! 1. Create new segments, and name them in the manifest beside the old ones.
//! 2. Have every core sync its old segment and go on in its new one.
//! 3. Cut, and write the base. It holds all that the old segments do; recovery skips what the new ones repeat.
//! 4. Name only the base and the new segments, then remove the rest.

use std::io;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::cut::cut;
use super::job::Job;
use super::loader::Recovered;
use super::log::{LogOrder, Segment};
use super::saver::{LogFiles, Saver};
use super::state::{Durability, HasDurability, claim};
use crate::config::system_reason;
use crate::order::Mode;
use crate::persist::aof::{Base, Layout, Manifest, ManifestError, SegmentName, frame};
use crate::persist::{OpenMode, until};
use crate::status::LogEvent;

impl LogFiles {
    fn new(layout: Layout, manifest: Manifest, generation: u64) -> Self {
        Self { layout, manifest, generation, stale: Vec::new(), rotated: None, new_base: None }
    }
}

impl Saver {
    /// Has every core do something to its log, and waits until all have.
    pub(super) async fn order_logs(&self, order: impl Fn(usize) -> LogOrder) {
        let Durability { orders, orders_left, .. } = self.engine.durability();
        orders_left.store(orders.len(), Release);
        orders.iter().enumerate().for_each(|(core, slot)| *slot.lock() = Some(order(core)));
        self.engine.wake_all();
        until(|| (orders_left.load(Acquire) == 0).then_some(())).await;
    }

    /// Continues the recovered log, or starts one from the loaded data.
    pub async fn open_log(&mut self, recovered: Recovered) -> io::Result<()> {
        let Some(log) = recovered.log else {
            if self.runner.config.appendonly {
                self.engine.durability().state().begin_rewrite(self.engine.clock.moment());
                self.rewrite().await?;
                self.engine.durability().state().rewrites = Default::default();
            }
            return Ok(());
        };
        let mut files = LogFiles::new(Layout::new(&self.runner.config), log.manifest, log.generation);
        // After a failed rewrite there are several generations, and the cores take the last.
        let newest = files.manifest.segments.iter().map(|name| name.generation).max();
        let tails: Vec<_> = log.tails.iter().filter(|tail| Some(tail.name.generation) == newest).collect();
        let mut segments = Vec::new();
        if tails.len() == self.engine.shard_count() {
            for tail in tails {
                let file = self.disk.open(&tail.path, OpenMode::Update).await?;
                segments.push(Segment { file, salt: tail.name.salt, len: tail.kept });
            }
        } else {
            segments = self.add_segments(&mut files, true).await?.1;
        }
        self.order_logs(|core| LogOrder::Switch(segments[core])).await;
        self.engine.sequencer.set_mode(Mode::LOGGING, true);
        self.engine.durability().log_bytes.store(log.bytes, Relaxed);
        self.engine.durability().state().log_base_bytes = log.bytes;
        self.log = Some(files);
        self.report_base(&Ok(()));
        Ok(())
    }

    pub fn has_log(&self) -> bool {
        self.log.is_some()
    }

    /// The log may have been switched off, moved and switched on again while a job ran.
    pub fn log_is_unwanted(&self) -> bool {
        let config = &self.runner.config;
        self.log.as_ref().is_some_and(|files| !config.appendonly || files.layout != Layout::new(config))
    }

    fn report_base(&mut self, outcome: &io::Result<()>) {
        let engine = self.engine.clone();
        // Settings change under this lock, so the log that has the base is still the one that is wanted.
        let _settings = engine.durability().state();
        self.runner.refresh_config(&engine);
        match outcome {
            Ok(()) if self.log_is_unwanted() => {}
            Ok(()) => engine.status.log.note(LogEvent::BaseIsDurable),
            Err(error) => engine.status.log.note(LogEvent::BaseFailed(system_reason(error))),
        }
        engine.wake_all();
    }

    pub async fn stop_log(&mut self) {
        self.engine.status.log.note(LogEvent::Outdated);
        self.engine.sequencer.set_mode(Mode::LOGGING, false);
        self.order_logs(|_| LogOrder::Stop).await;
        if self.engine.status.log.lacks_base() {
            self.order_logs(|_| LogOrder::DropUnlogged).await;
        }
        self.order_logs(|_| LogOrder::CoveredByBase).await;
        self.log = None;
    }

    /// Makes a segment for each core and, if `is_live`, names them in the manifest.
    async fn add_segments(
        &mut self,
        files: &mut LogFiles,
        is_live: bool,
    ) -> io::Result<(Vec<SegmentName>, Vec<Segment>)> {
        files.generation += 1;
        let (mut names, mut segments) = (Vec::new(), Vec::new());
        let mut outcome = Ok(());
        for core in 0..self.engine.shard_count() as u64 {
            let name =
                SegmentName { generation: files.generation, core, salt: self.runner.random.u64(..) | 1 };
            match self.disk.create_synced(&files.layout.segment(name), frame::segment_header(name.salt)).await
            {
                Ok(file) => {
                    segments.push(Segment { file, salt: name.salt, len: frame::SEGMENT_HEADER_BYTES as u64 })
                }
                Err(error) => {
                    outcome = Err(error);
                    break;
                }
            }
            names.push(name);
        }
        let mut extended = files.manifest.clone();
        extended.segments.extend(&names);
        let may_be_named = outcome.is_ok() && is_live;
        if may_be_named {
            outcome = extended.write(&self.disk, &files.layout).await;
        }
        if outcome.is_ok() {
            files.manifest = extended;
            return Ok((names, segments));
        }
        for (name, segment) in names.into_iter().zip(segments) {
            self.disk.close(segment.file).await;
            if may_be_named {
                files.stale.push(files.layout.segment(name));
            } else {
                self.disk.remove(&files.layout.segment(name)).await;
            }
        }
        outcome.map(|()| Default::default())
    }

    /// Prepares the directory for a log that was not on. An older log there stays whole until the new one is.
    async fn prepare_directory(&self) -> io::Result<LogFiles> {
        let config = &self.runner.config;
        let layout = Layout::new(config);
        let name = format!("{}/{}", config.appenddirname, config.appendfilename);
        claim(&self.engine, &config.dir, &name).map_err(io::Error::other)?;
        self.disk.make_directory(&layout.directory).await?;
        let existing = layout.data_files(&*self.engine.files)?;
        // Without any manifest, files left by a crash would look like a log that has lost its own.
        match Manifest::read(&*self.engine.files, &layout) {
            Ok(None) => Manifest::default().write(&self.disk, &layout).await?,
            Err(ManifestError::Io(error)) => return Err(error),
            // An earlier attempt may have ended between renaming it and syncing the directory.
            _ => self.disk.sync_directory(&layout.directory).await?,
        }
        let generation = existing.iter().map(|(generation, _)| *generation).max().unwrap_or(0);
        let stale = existing.into_iter().map(|(_, path)| path).collect();
        Ok(LogFiles { stale, ..LogFiles::new(layout, Manifest::default(), generation) })
    }

    /// Carries out the running rewrite.
    pub async fn rewrite(&mut self) -> io::Result<()> {
        self.runner.refresh_config(&self.engine);
        if self.log_is_unwanted() {
            self.stop_log().await;
        }
        let (was_on, stays_on) = (self.log.is_some(), self.runner.config.appendonly);
        let files = match self.log.take() {
            Some(files) => Ok(files),
            None => self.prepare_directory().await,
        };
        let outcome = match files {
            Ok(mut files) => {
                let outcome = self.replace_base(&mut files, was_on, stays_on).await;
                if !was_on && outcome.is_err() {
                    self.stop_log().await;
                }
                if outcome.is_err() {
                    self.discard_unnamed(&files, was_on).await;
                }
                self.log = (was_on || (stays_on && outcome.is_ok())).then_some(files);

                outcome
            }
            Err(error) => Err(error),
        };
        match &outcome {
            Ok(()) => tracing::info!("Background AOF rewrite finished successfully"),
            Err(error) => tracing::warn!("Cannot rewrite the log: {error}"),
        }
        if stays_on {
            self.report_base(&outcome);
        }
        self.end_job(&mut self.engine.durability().state(), outcome.is_ok());
        outcome
    }

    /// Removes the base of a failed attempt, and the segments of a log that failed to start, unless the
    /// manifest came to name them after all. Otherwise the attempts would fill the disk.
    async fn discard_unnamed(&self, files: &LogFiles, was_on: bool) {
        let Ok(Some(on_disk)) = Manifest::read(&*self.engine.files, &files.layout) else { return };
        if let Some(generation) = files.new_base
            && on_disk.base.is_none_or(|base| base.generation != generation)
        {
            self.disk.remove(&files.layout.base(generation)).await;
        }
        for name in files.manifest.segments.iter().filter(|name| !was_on && !on_disk.segments.contains(name))
        {
            self.disk.remove(&files.layout.segment(*name)).await;
        }
    }

    async fn replace_base(&mut self, files: &mut LogFiles, was_on: bool, stays_on: bool) -> io::Result<()> {
        let engine = self.engine.clone();
        let log_bytes = &engine.durability().log_bytes;
        files.new_base = None;
        if stays_on && files.rotated.is_none() {
            let (names, segments) = self.add_segments(files, was_on).await?;
            self.order_logs(|core| LogOrder::Switch(segments[core])).await;
            files.rotated = Some((names, log_bytes.load(Relaxed)));
        }
        let snapshot = until(|| {
            if engine.durability().state().shutdown.is_some() {
                return Some(None);
            }
            self.with_all_shards(|ctx| {
                debug_assert_eq!(engine.durability().state().current.job(), Some(Job::Rewrite));
                engine.sequencer.set_mode(Mode::LOGGING, stays_on);
                Some(cut(ctx, &mut engine.durability().state(), None))
            })
        });
        let snapshot = snapshot.await.ok_or_else(|| io::Error::other("the server is shutting down"))?;
        // Each attempt has its own name: the manifest on disk may name the base of one that seemed to fail.
        files.generation += 1;
        let base = Base { generation: files.generation, sequence: snapshot.cut.sequence };
        files.new_base = Some(base.generation);
        files.stale.push(files.layout.base(base.generation));
        let base_bytes = self.write(&snapshot, &files.layout.base(base.generation)).await?;

        let (segments, bytes_before) = files.rotated.clone().unwrap_or((Vec::new(), log_bytes.load(Relaxed)));
        let manifest = Manifest { base: Some(base), segments };
        manifest.write(&self.disk, &files.layout).await?;
        let old = std::mem::replace(&mut files.manifest, manifest);
        files.rotated = None;
        if stays_on {
            self.order_logs(|_| LogOrder::CoveredByBase).await;
        }
        let size =
            log_bytes.fetch_add(base_bytes.wrapping_sub(bytes_before), Relaxed).wrapping_sub(bytes_before);
        engine.durability().state().log_base_bytes = size.wrapping_add(base_bytes);
        let kept = files.manifest.paths(&files.layout);
        for path in std::mem::take(&mut files.stale).into_iter().chain(old.paths(&files.layout)) {
            if !kept.contains(&path) {
                self.disk.remove(&path).await;
            }
        }
        Ok(())
    }
}
