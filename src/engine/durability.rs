//! For commands that wait for the disk: by blocking their client, or in place with every latch held.

use std::io;
use std::path::Path;
use std::sync::Arc;

use super::saving::{COORDINATING_CORE, Job};
use super::{CommandError, Ctx, Engine, Outcome};
use crate::config::Config;
use crate::persist::snapshot::{Capture, Snapshot, write_snapshot};
use crate::persist::{Disk, Stage, block_on};
use crate::resp::Reply;

/// What `WAIT` or `WAITAOF` asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Acknowledgements {
    /// The last write that `WAITAOF` asks about.
    pub sequence: Option<u64>,
    pub local: bool,
    pub replicas: usize,
    /// The place in the replication stream that they must have reached.
    pub fed: u64,
}

impl Acknowledgements {
    fn is_synced(self, engine: &Engine, config: &Config) -> bool {
        config.appendonly
            && engine.log.is_on()
            && self.sequence <= Some(engine.watermarks.reached(Stage::Synced))
    }

    fn count_replicas(self, engine: &Engine) -> usize {
        engine.replication.feed.lock().count_reached(self.fed, self.sequence.is_some())
    }

    /// Whether there is nothing left to wait for.
    pub fn is_settled(self, engine: &Engine, config: &Config) -> bool {
        (self.local && !config.appendonly)
            || ((self.replicas == 0 || self.count_replicas(engine) >= self.replicas)
                && (!self.local || self.is_synced(engine, config)))
    }

    pub fn answer(self, engine: &Engine, config: &Config, out: &mut Reply) -> Outcome {
        if self.local && !config.appendonly {
            return Err(CommandError::Message(
                "WAITAOF cannot be used when numlocal is set but appendonly is disabled.",
            ));
        }
        if self.sequence.is_some() {
            out.array(2);
            out.flag(self.is_synced(engine, config));
        }
        out.count(self.count_replicas(engine));
        Ok(())
    }
}

/// These need all the shards.
impl Ctx<'_> {
    /// Keeps the core's disk operations going until `is_over`.
    pub fn serve_until(&mut self, mut is_over: impl FnMut(&mut Self) -> bool) {
        while !is_over(self) {
            self.host.iter_mut().for_each(|host| host.take_turn());
            std::thread::yield_now();
        }
    }

    fn step_captures(&mut self) {
        let engine = self.engine;
        self.shards_mut().for_each(|shard| _ = engine.capture_step(shard));
    }

    /// Sees the running job through, if its cut has been made.
    pub fn finish_snapshot(&mut self) {
        self.serve_until(|ctx| {
            ctx.step_captures();
            ctx.engine.cores[COORDINATING_CORE].mailbox.poke();
            ctx.engine.saving.state().running.as_ref().is_none_or(|running| running.snapshot.is_none())
        });
    }

    /// Writes a dump with blocking calls, and returns its size. No other snapshot may be in progress.
    pub fn save_now(&mut self, path: &Path) -> io::Result<u64> {
        let snapshot = Arc::new(Snapshot::new(self.describe_cut(Job::Save), self.engine.shard_count()));
        for shard in self.shards_mut() {
            shard.capture = Some(Capture::begin(snapshot.clone(), &mut shard.keys));
        }
        let disk = Disk::Blocking(self.engine.files.clone());
        let written = block_on(write_snapshot(&disk, &snapshot, path, || {}), || self.step_captures());
        while !snapshot.is_captured() {
            self.step_captures();
        }
        written
    }
}
