//! The cut: the instant that a snapshot shows, fixed under all the latches.

use std::sync::Arc;
use std::sync::atomic::Ordering::Release;

use super::saving::{Job, Running, SaveState};
use super::{Ctx, Handle};
use crate::config::EvictionPolicy;
use crate::memory;
use crate::persist::snapshot::{
    CUT_TIME_FIELD, Capture, Cut, Encoding, Format, STREAM_DB_FIELD, Snapshot, Usage,
};

impl Ctx<'_> {
    /// Starts a save at this instant, unless a job is running. Needs all the shards.
    pub fn begin_save(&mut self, job: Job, waiter: Option<Arc<Handle>>) -> bool {
        let engine = self.engine;
        let mut state = engine.saving.state();
        if state.running.is_some() {
            return false;
        }
        let waiters: Vec<_> = state.next_waiters.drain(..).chain(waiter).collect();
        state.save_is_scheduled = false;
        state.saves.started += 1;
        state.running = Some(Running { job, started_at: self.moment(), snapshot: None, waiters });
        self.cut(&mut state);
        true
    }

    /// Fixes the instant of the running job's snapshot. Needs all the shards.
    pub fn cut(&mut self, state: &mut SaveState) -> Arc<Snapshot> {
        let started = self.engine.clock.stamp();
        let job = state.job().unwrap_or(Job::Save);
        let snapshot = Arc::new(Snapshot::new(self.describe_cut(job), self.engine.shard_count()));
        for shard in self.shards_mut() {
            shard.capture = Some(Capture::begin(snapshot.clone(), &mut shard.keys));
        }
        state.running.iter_mut().for_each(|running| running.snapshot = Some(snapshot.clone()));
        state.last_cut_micros = self.engine.clock.micros_since(started);
        self.engine.note_latency(self.local, || "snapshot-cut", state.last_cut_micros * 1000);
        self.engine.saving.is_capturing.store(true, Release);
        self.engine.poke_all();
        snapshot
    }

    pub(super) fn describe_cut(&mut self, job: Job) -> Cut {
        let (is_base, replication) = (job == Job::Rewrite, &self.engine.replication);
        // Recovery relies on a base's checksum, whatever `rdbchecksum` says.
        let (compress, checksum) = (self.config().rdbcompression, self.config().rdbchecksum || is_base);
        let format =
            if is_base && !self.config().aof_use_rdb_preamble { Format::Commands } else { Format::Rdb };
        let (mut encoder, mut preamble) = (Encoding::new(format, false), Vec::new());
        for (name, value) in [
            ("redis-ver", super::REDIS_VERSION.to_owned()),
            ("holdfast-ver", env!("CARGO_PKG_VERSION").to_owned()),
            ("redis-bits", usize::BITS.to_string()),
            ("ctime", (self.now() / 1000).to_string()),
            (CUT_TIME_FIELD, self.ticket.log_time.to_string()),
            ("aof-base", u8::from(is_base).to_string()),
        ] {
            encoder.aux(&mut preamble, name.as_bytes(), value.as_bytes());
        }
        // Only RDB tools read it, and as text its length would keep a simulated run from replaying.
        if format == Format::Rdb {
            encoder.aux(&mut preamble, b"used-mem", memory::used().to_string().as_bytes());
        }
        if job == Job::Sync {
            let db = replication.feed.lock().relayed_db.to_string();
            encoder.aux(&mut preamble, STREAM_DB_FIELD.as_bytes(), db.as_bytes());
        }
        for source in self.engine.scripts.libraries.lock().iter() {
            encoder.function(&mut preamble, source);
        }
        // Redis 7.4 applies only the last size, to the database of the first key.
        for db in (0..self.config().databases).rev() {
            let tables = || self.shards().map(|shard| shard.keys.table(db));
            let keys = tables().map(|table| table.len()).sum();
            encoder.size(&mut preamble, db, keys, tables().map(|table| table.deadlines().0).sum());
        }
        Cut {
            // Later writes may find an expired key alive: by the primary's word, or after a step of the clock.
            time: if is_base || job == Job::Sync || replication.is_replica() { i64::MIN } else { self.now() },
            is_durable: job != Job::Sync,
            sequence: self.ticket.issued,
            changes: self.engine.total(|stats| &stats.changes),
            keys: self.shards().flat_map(|shard| shard.keys.tables()).map(|table| table.len() as u64).sum(),
            preamble: (preamble, encoder.version()),
            format,
            compress,
            checksum,
            usage: match self.config().maxmemory_policy {
                EvictionPolicy::AllkeysLru | EvictionPolicy::VolatileLru => {
                    Usage::IdleTime(self.access_clock())
                }
                policy if policy.is_lfu() => Usage::Frequency(self.access_clock()),
                _ => Usage::Nothing,
            },
        }
    }
}
