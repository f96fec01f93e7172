//! The cut: the instant that a snapshot shows. Everything here needs all the shards.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Release;

use super::job::Job;
use super::state::{HasDurability, SaveState};
use crate::client::Handle;
use crate::config::EvictionPolicy;
use crate::memory;
use crate::order::{COORDINATING_CORE, Ctx, REDIS_VERSION};
use crate::persist::snapshot::{
    CUT_TIME_FIELD, Capture, Cut, Encoding, Format, STREAM_DB_FIELD, Snapshot, Usage, write_snapshot,
};
use crate::persist::{Disk, block_on};
use crate::script::HasScripts;

/// Starts a save at this instant, unless a job is running.
pub fn begin_save(ctx: &mut Ctx<'_>, job: Job, waiter: Option<Arc<Handle>>) -> bool {
    let engine = ctx.engine;
    let mut state = engine.durability().state();
    if !state.current.is_idle() {
        return false;
    }
    let waiters: Vec<_> = state.next_waiters.drain(..).chain(waiter).collect();
    state.save_is_scheduled = false;
    state.saves.started += 1;
    state.current.begin(job, ctx.moment(), waiters);
    cut(ctx, &mut state, None);
    true
}

/// Fixes the instant of the running job's snapshot. One for replicas names the database that their stream is in.
pub fn cut(ctx: &mut Ctx<'_>, state: &mut SaveState, stream_db: Option<usize>) -> Arc<Snapshot> {
    let started = ctx.engine.clock.stamp();
    let snapshot = begin_captures(ctx, state.current.job().unwrap_or(Job::Save), stream_db);
    state.current.cut(snapshot.clone());
    state.last_cut_micros = ctx.engine.clock.micros_since(started);
    ctx.engine.note_latency(ctx.config(), || "snapshot-cut", state.last_cut_micros * 1000);
    ctx.engine.durability().is_capturing.store(true, Release);
    ctx.engine.wake_all();
    snapshot
}

fn begin_captures(ctx: &mut Ctx<'_>, job: Job, stream_db: Option<usize>) -> Arc<Snapshot> {
    let snapshot = Arc::new(Snapshot::new(describe_cut(ctx, job, stream_db), ctx.engine.shard_count()));
    ctx.shards_mut()
        .for_each(|shard| shard.capture = Some(Capture::begin(snapshot.clone(), &mut shard.keys)));
    snapshot
}

fn describe_cut(ctx: &Ctx<'_>, job: Job, stream_db: Option<usize>) -> Cut {
    let (is_base, (sequence, log_time)) = (job == Job::Rewrite, ctx.log_position());
    // Recovery relies on a base's checksum, whatever `rdbchecksum` says.
    let (compress, checksum) = (ctx.config().rdbcompression, ctx.config().rdbchecksum || is_base);
    let format = if is_base && !ctx.config().aof_use_rdb_preamble { Format::Commands } else { Format::Rdb };
    let (mut encoder, mut preamble) = (Encoding::new(format, false), Vec::new());
    for (name, value) in [
        ("redis-ver", REDIS_VERSION.to_owned()),
        ("holdfast-ver", env!("CARGO_PKG_VERSION").to_owned()),
        ("redis-bits", usize::BITS.to_string()),
        ("ctime", (ctx.now() / 1000).to_string()),
        (CUT_TIME_FIELD, log_time.to_string()),
        ("aof-base", u8::from(is_base).to_string()),
    ] {
        encoder.aux(&mut preamble, name.as_bytes(), value.as_bytes());
    }
    // Only RDB tools read it, and as text its length would keep a simulated run from replaying.
    if format == Format::Rdb {
        encoder.aux(&mut preamble, b"used-mem", memory::used().to_string().as_bytes());
    }
    if let Some(db) = stream_db.map(|db| db.to_string()) {
        encoder.aux(&mut preamble, STREAM_DB_FIELD.as_bytes(), db.as_bytes());
    }
    for source in ctx.engine.scripts().libraries.lock().iter() {
        encoder.function(&mut preamble, source);
    }
    // Redis 7.4 applies only the last size, to the database of the first key.
    for db in (0..ctx.config().databases).rev() {
        let tables = || ctx.shards().map(|shard| shard.keys.table(db));
        let keys = tables().map(|table| table.len()).sum();
        encoder.size(&mut preamble, db, keys, tables().map(|table| table.deadlines().0).sum());
    }
    // Later writes may find an expired key alive: by the primary's word, or after a step of the clock.
    let keeps_expired = is_base || job == Job::Sync || ctx.engine.status.is_replica();
    Cut {
        time: if keeps_expired { i64::MIN } else { ctx.now() },
        is_durable: job != Job::Sync,
        sequence,
        changes: ctx.engine.total(|stats| &stats.changes),
        keys: ctx.shards().flat_map(|shard| shard.keys.tables()).map(|table| table.len() as u64).sum(),
        preamble: (preamble, encoder.version()),
        format,
        compress,
        checksum,
        usage: match ctx.config().maxmemory_policy {
            EvictionPolicy::AllkeysLru | EvictionPolicy::VolatileLru => Usage::IdleTime(ctx.access_clock()),
            policy if policy.is_lfu() => Usage::Frequency(ctx.access_clock()),
            _ => Usage::Nothing,
        },
    }
}

/// Keeps the core's disk operations going until `is_over`.
pub fn serve_until(ctx: &mut Ctx<'_>, mut is_over: impl FnMut(&mut Ctx<'_>) -> bool) {
    while !is_over(ctx) {
        ctx.host.iter_mut().for_each(|host| host.take_turn(false));
        std::thread::yield_now();
    }
}

fn step_captures(ctx: &mut Ctx<'_>) {
    let engine = ctx.engine;
    ctx.shards_mut().for_each(|shard| _ = engine.capture_step(shard));
}

/// Sees the running job through, if its cut has been made.
pub fn finish_snapshot(ctx: &mut Ctx<'_>) {
    serve_until(ctx, |ctx| {
        step_captures(ctx);
        ctx.engine.cores[COORDINATING_CORE].messages.wake();
        ctx.engine.durability().state().current.snapshot().is_none()
    });
}

/// Writes a dump with blocking calls, and returns its size. No other snapshot may be in progress.
pub fn save_now(ctx: &mut Ctx<'_>, path: &Path) -> io::Result<u64> {
    let snapshot = begin_captures(ctx, Job::Save, None);
    let disk = Disk::Blocking(ctx.engine.files.clone());
    let written = block_on(write_snapshot(&disk, &snapshot, path, || {}), || step_captures(ctx));
    while !snapshot.is_captured() {
        step_captures(ctx);
    }
    written
}
