//! The server's figures in Prometheus's text format. It takes no latch, so it answers while a script runs.

use std::fmt::{Display, Write};
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use crate::durability::{HasDurability, unsaved_changes};
use crate::order::{CoreShared, Engine, Stage};
use crate::replication::HasReplication;
use crate::stats::{CommandStats, Counter, Stats, Timings};
use crate::status::Role;
use crate::{memory, usage};

/// The upper bounds of histogram buckets.
const BOUNDS_MICROS: [u64; 12] =
    [10, 50, 100, 250, 500, 1_000, 2_500, 10_000, 50_000, 250_000, 1_000_000, 5_000_000];

/// A metric's name, its help text, and where its value comes from.
type Row<Source> = (&'static str, &'static str, Source);
type OfStats<T> = fn(&Stats) -> &T;
type OfCore = fn(&CoreShared) -> u64;
type OfCommand = fn(&CommandStats) -> f64;

#[rustfmt::skip]
const TOTALS: &[Row<OfStats<Counter>>] = &[
    ("blocked_clients", "Clients that wait in a blocking command.", |stats| &stats.blocked_clients),
    ("connections_received_total", "Connections accepted.", |stats| &stats.connections),
    ("connections_rejected_total", "Connections refused.", |stats| &stats.rejected_connections),
    ("net_input_bytes_total", "Bytes received from clients.", |stats| &stats.input_bytes),
    ("net_output_bytes_total", "Bytes sent to clients.", |stats| &stats.output_bytes),
    ("error_replies_total", "Replies that were errors.", |stats| &stats.error_replies),
    ("keyspace_hits_total", "Reads that found their key.", |stats| &stats.hits),
    ("keyspace_misses_total", "Reads that did not find their key.", |stats| &stats.misses),
    ("expired_keys_total", "Keys removed at their deadline.", |stats| &stats.expired_keys),
    ("evicted_keys_total", "Keys removed for maxmemory.", |stats| &stats.evicted_keys),
];

#[rustfmt::skip]
const BY_SHARD: &[Row<OfCore>] = &[
    ("shard_keys", "Keys in the shard.", |core| core.stats.keys.get()),
    ("shard_connections", "Connections that the shard's core serves.", |core| core.connections.load(Relaxed) as u64),
    ("shard_commands_total", "Commands that the shard's core has run.", |core| core.stats.commands_run()),
    ("shard_log_backlog_bytes", "Bytes that the shard's core has yet to write to its log.", |core| core.stats.log_backlog_bytes.get()),
];

#[rustfmt::skip]
const BY_COMMAND: &[Row<OfCommand>] = &[
    ("commands_total", "Commands run.", |row| row.calls.get() as f64),
    ("commands_failed_total", "Commands that ran and failed.", |row| row.failed.get() as f64),
    ("commands_rejected_total", "Commands refused before they ran.", |row| row.rejected.get() as f64),
    ("commands_duration_seconds_total", "Time spent running commands.", |row| row.nanos.get() as f64 / 1e9),
];

#[derive(Default)]
struct Page(String);

impl Page {
    fn declare(&mut self, name: &str, help: &str, kind: &str) {
        let _ = writeln!(self.0, "# HELP holdfast_{name} {help}\n# TYPE holdfast_{name} {kind}");
    }

    fn sample(&mut self, name: impl Display, value: impl Display) {
        let _ = writeln!(self.0, "holdfast_{name} {value}");
    }

    /// By Prometheus's convention, the name tells a counter from a gauge.
    fn begin(&mut self, name: &str, help: &str) {
        self.declare(name, help, if name.ends_with("_total") { "counter" } else { "gauge" });
    }

    fn single(&mut self, name: &str, help: &str, value: impl Display) {
        self.begin(name, help);
        self.sample(name, value);
    }

    fn histogram(&mut self, engine: &Engine, name: &str, help: &str, timings: OfStats<Timings>) {
        let merged = engine.merged(|stats| &timings(stats).durations);
        let nanos = engine.total(|stats| &timings(stats).nanos);
        let count_to = |nanos| merged.as_ref().map_or(0, |merged| merged.count_between(0, nanos));
        self.declare(name, help, "histogram");
        for micros in BOUNDS_MICROS {
            self.sample(
                format_args!("{name}_bucket{{le=\"{}\"}}", micros as f64 / 1e6),
                count_to(micros * 1000),
            );
        }
        let count = merged.as_ref().map_or(0, |merged| merged.len());
        self.sample(format_args!("{name}_bucket{{le=\"+Inf\"}}"), count);
        self.sample(format_args!("{name}_sum"), nanos as f64 / 1e9);
        self.sample(format_args!("{name}_count"), count);
    }
}

pub fn render(engine: &Engine) -> String {
    let mut page = Page::default();
    process(engine, &mut page);
    persistence(engine, &mut page);
    replication(engine, &mut page);
    for (name, help, counter) in TOTALS {
        page.single(name, help, engine.total(counter));
    }
    for (name, help, value) in BY_SHARD {
        page.begin(name, help);
        for (shard, core) in engine.cores.iter().enumerate() {
            page.sample(format_args!("{name}{{shard=\"{shard}\"}}"), value(core));
        }
    }
    for (name, help, value) in BY_COMMAND {
        page.begin(name, help);
        for row in engine.commands.rows() {
            let total: f64 = engine.cores.iter().map(|core| value(&core.stats.commands[row.id])).sum();
            if total > 0.0 {
                page.sample(format_args!("{name}{{command=\"{}\"}}", row.name), total);
            }
        }
    }
    page.0
}

#[rustfmt::skip]
fn process(engine: &Engine, page: &mut Page) {
    let cpu = usage::cpu_times().iter().sum::<std::time::Duration>();
    page.single("start_time_seconds", "Unix time at which the server started.", engine.identity.started_at_unix / 1000);
    page.single("cpu_seconds_total", "CPU time of the process.", cpu.as_secs_f64());
    page.single("connected_clients", "Open connections.", engine.clients.open.lock().len());
    page.single("memory_used_bytes", "Memory in use.", memory::used());
    page.single("memory_exempt_bytes", "Memory in use that does not count towards maxmemory.", engine.memory.exempt.bytes());
    page.single("memory_resident_bytes", "Memory of the process that is in RAM.", memory::resident().unwrap_or(0));
    page.single("memory_max_bytes", "The maxmemory setting; 0 is no limit.", engine.config().maxmemory);
}

#[rustfmt::skip]
fn persistence(engine: &Engine, page: &mut Page) {
    let saving = engine.durability();
    let (unsaved, saved_at, is_saving) = {
        let state = saving.state();
        (unsaved_changes(engine, &state), state.last_save_at_unix / 1000, !state.current.is_idle())
    };
    let synced = engine.sequencer.watermarks.reached(Stage::Synced);
    page.single("loading", "Whether data is being loaded.", u8::from(engine.status.is_loading()));
    page.single("snapshot_in_progress", "Whether a save or a rewrite is running.", u8::from(is_saving));
    page.single("snapshot_failed", "Whether the last save failed.", u8::from(engine.status.save_has_failed.load(Acquire)));
    page.single("snapshot_last_time_seconds", "Unix time of the last good save, or of start-up.", saved_at);
    page.single("snapshot_unsaved_changes", "Changes since the last good save.", unsaved);
    page.single("log_faulty", "Whether writes are refused because the log cannot be written.", u8::from(engine.status.log.refusal().is_some()));
    page.single("log_size_bytes", "Size of the log's files.", saving.log_bytes.load(Relaxed));
    page.single("log_unsynced_frames", "Groups of writes that a loss of power would lose.", engine.sequencer.watermarks.issued().saturating_sub(synced));
    page.histogram(engine, "log_fsync_duration_seconds", "Time to force a log segment to disk.", |stats| &stats.fsyncs);
    page.histogram(engine, "snapshot_step_duration_seconds", "Time for which a snapshot holds a shard at once.", |stats| &stats.snapshot_steps);
}

fn replication(engine: &Engine, page: &mut Page) {
    let (replication, flag) = (engine.replication(), u8::from);
    page.single("is_replica", "Whether the server has a primary.", flag(engine.status.is_replica()));
    page.single(
        "replica_link_down",
        "Whether it has one and is not following it.",
        flag(engine.status.role.get() == Role::StaleReplica),
    );
    page.single(
        "replica_failed_writes_total",
        "Writes from the primary that could not be applied.",
        engine.total(|stats| &stats.failed_primary_writes),
    );
    page.single(
        "replica_diverged",
        "Whether it follows its primary although such a write has failed.",
        flag(replication.upstream.lock().has_diverged),
    );
    let feed = replication.feed.lock();
    let online = || feed.replicas.values().filter(|replica| replica.is_online());
    let behind = online().map(|replica| feed.offset().saturating_sub(replica.acknowledged_offset)).max();
    page.single("replicas_online", "Replicas that follow this server's stream.", online().count());
    page.single(
        "replicas_behind_bytes",
        "What the slowest of them has yet to acknowledge.",
        behind.unwrap_or(0),
    );
}
