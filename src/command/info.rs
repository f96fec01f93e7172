//! `INFO` and `TIME`.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};
use std::sync::atomic::Ordering::Relaxed;

use super::prelude::*;
use super::table;
use crate::engine::saving::{History, Job};
use crate::engine::{Channels, REDIS_VERSION};
use crate::memory;
use crate::persist::Stage;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::new("info", -1, info, "loading stale dangerous all_shards", Keys::NONE).doc("1.0.0", "Describes the server's state."),
    Command::new("time", 1, time, "loading stale fast", Keys::NONE).doc("2.6.0", "Gives the server's time."),
];

type Section = fn(&mut Ctx<'_>, &mut Fields);

/// Each with its title, and whether a bare `INFO` shows it.
const SECTIONS: &[(&str, bool, Section)] = &[
    ("Server", true, server),
    ("Clients", true, clients),
    ("Memory", true, memory),
    ("Persistence", true, persistence),
    ("Stats", true, stats),
    ("Replication", true, replication),
    ("Commandstats", false, commandstats),
    ("Errorstats", true, errorstats),
    ("Cluster", true, |_, fields| fields.add("cluster_enabled", 0)),
    ("Keyspace", true, keyspace),
];

#[derive(Default)]
struct Fields(String);

impl Fields {
    fn add(&mut self, name: impl Display, value: impl Display) {
        let _ = write!(self.0, "{name}:{value}\r\n");
    }

    fn flag(&mut self, name: &str, yes: bool) {
        self.add(name, u8::from(yes));
    }
}

fn time(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    let micros = ctx.now_micros();
    out.array(2);
    out.bulk_integer(micros / 1_000_000);
    out.bulk_integer(micros % 1_000_000);
    Ok(())
}

fn info(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let asks_for = |name: &str| (1..args.len()).any(|at| args.is(at, name));
    let (everything, defaults) =
        (asks_for("all") || asks_for("everything"), args.len() == 1 || asks_for("default"));
    let mut fields = Fields::default();
    for (title, is_default, write) in SECTIONS {
        if everything || (defaults && *is_default) || asks_for(title) {
            let gap = if fields.0.is_empty() { "" } else { "\r\n" };
            let _ = write!(fields.0, "{gap}# {title}\r\n");
            write(ctx, &mut fields);
        }
    }
    out.verbatim(fields.0);
    Ok(())
}

fn server(ctx: &mut Ctx<'_>, fields: &mut Fields) {
    let uptime = (ctx.now() - ctx.engine.started_at) / 1000;
    fields.add("redis_version", REDIS_VERSION);
    fields.add("holdfast_version", env!("CARGO_PKG_VERSION"));
    fields.add("redis_mode", "standalone");
    fields.add("arch_bits", usize::BITS);
    fields.add(
        "multiplexing_api",
        ctx.engine.cores[ctx.local.core].io_backend.get().unwrap_or(&ctx.config().io_backend),
    );
    fields.add("process_id", std::process::id());
    fields.add("run_id", &ctx.engine.run_id);
    fields.add("tcp_port", ctx.config().port);
    fields.add("server_time_usec", ctx.engine.clock.now_micros());
    fields.add("uptime_in_seconds", uptime);
    fields.add("uptime_in_days", uptime / 86400);
    fields.add("hz", ctx.config().hz);
    fields.add("configured_hz", ctx.config().hz);
    fields.add("shards", ctx.engine.shard_count());
}

fn clients(ctx: &mut Ctx<'_>, fields: &mut Fields) {
    fields.add("connected_clients", ctx.engine.clients.lock().len());
    fields.add("maxclients", ctx.config().maxclients);
    fields.add("blocked_clients", ctx.engine.total(|stats| &stats.blocked_clients));
    fields.add("tracking_clients", ctx.hub().tracking.client_count());
    let handles = ctx.engine.client_handles();
    fields.add("pubsub_clients", handles.iter().filter(|handle| handle.profile.is_subscribed()).count());
    fields.add("watching_clients", ctx.engine.total(|stats| &stats.watching_clients));
    fields.add("total_blocking_keys", ctx.shards().map(|shard| shard.blocking_keys().0).sum::<usize>());
    fields.add(
        "total_blocking_keys_on_nokey",
        ctx.shards().map(|shard| shard.blocking_keys().1).sum::<usize>(),
    );
}

fn memory(ctx: &mut Ctx<'_>, fields: &mut Fields) {
    fields.add("used_memory", memory::used());
    let scripts = &ctx.engine.scripts;
    let (eval_heap, function_heap) = (scripts.eval_heap_bytes.get(), scripts.function_heap_bytes.get());
    fields.add("used_memory_lua", eval_heap);
    fields.add("used_memory_vm_eval", eval_heap);
    fields.add("used_memory_vm_functions", function_heap);
    fields.add("used_memory_vm_total", eval_heap + function_heap);
    fields.add("used_memory_scripts_eval", scripts.cached_bytes.get());
    fields.add("number_of_cached_scripts", scripts.cached.get());
    fields.add("number_of_functions", scripts.functions.get());
    fields.add("number_of_libraries", scripts.libraries.lock().len());
    fields.add("maxmemory", ctx.config().maxmemory);
    fields.add("maxmemory_policy", ctx.config().maxmemory_policy);
    fields.add("mem_allocator", "mimalloc");
    fields.add("lazyfree_pending_objects", ctx.shards().map(|shard| shard.keys.garbage()).sum::<usize>());
}

fn persistence(ctx: &mut Ctx<'_>, fields: &mut Fields) {
    let (engine, saving) = (ctx.engine, &ctx.engine.saving);
    let state = saving.state();
    let status = |failed: bool| if failed { "err" } else { "ok" };
    let last_seconds = |history: &History| history.last_millis.map_or(-1, |millis| millis / 1000);
    let running = |job| state.running.as_ref().filter(|running| running.job == job);
    let seconds_running = |job| running(job).map_or(-1, |running| (ctx.now() - running.started_at) / 1000);
    let snapshot = state.running.as_ref().and_then(|running| running.snapshot.as_ref());
    let save_is_imminent = state.save_is_scheduled && state.running.is_none();
    fields.flag("loading", saving.is_loading());
    fields.add("async_loading", 0);
    fields.add("current_cow_peak", snapshot.map_or(0, |snapshot| snapshot.preserved_peak.load(Relaxed)));
    fields.add("current_cow_size", ctx.shards().map(|shard| shard.keys.preserved_bytes()).sum::<usize>());
    let (done, keys) =
        snapshot.map_or((0, 0), |snapshot| (snapshot.keys_done.load(Relaxed), snapshot.cut.keys));
    fields.add("current_cow_size_age", 0);
    fields.add("current_fork_perc", format_args!("{:.2}", 100.0 * done as f64 / keys.max(1) as f64));
    fields.add("current_save_keys_processed", done);
    fields.add("current_save_keys_total", keys);
    fields.add("rdb_changes_since_last_save", engine.unsaved_changes(&state));
    fields.flag("rdb_bgsave_in_progress", running(Job::BackgroundSave).is_some() || save_is_imminent);
    fields.add("rdb_last_save_time", state.last_save_at / 1000);
    fields.add("rdb_last_bgsave_status", status(saving.last_save_failed()));
    fields.add("rdb_last_bgsave_time_sec", last_seconds(&state.saves));
    fields.add("rdb_current_bgsave_time_sec", seconds_running(Job::BackgroundSave));
    fields.add("rdb_saves", state.saves.started);
    fields.add("rdb_last_cow_size", state.saves.last_preserved_bytes);
    fields.add("rdb_last_load_keys_expired", state.keys_expired_at_load);
    fields.add("rdb_last_load_keys_loaded", state.keys_loaded);
    fields.flag("aof_enabled", ctx.config().appendonly);
    fields.flag("aof_rewrite_in_progress", running(Job::Rewrite).is_some());
    fields.flag("aof_rewrite_scheduled", state.rewrite_is_scheduled);
    fields.add("aof_last_rewrite_time_sec", last_seconds(&state.rewrites));
    fields.add("aof_current_rewrite_time_sec", seconds_running(Job::Rewrite));
    fields.add("aof_last_bgrewrite_status", status(state.rewrites.failures_in_a_row > 0));
    fields.add("aof_rewrites", state.rewrites.started);
    fields.add("aof_rewrites_consecutive_failures", state.rewrites.failures_in_a_row);
    fields.add("aof_last_write_status", status(saving.log_is_faulty()));
    fields.add("aof_last_cow_size", state.rewrites.last_preserved_bytes);
    fields.add("module_fork_in_progress", 0);
    fields.add("module_fork_last_cow_size", 0);
    if ctx.config().appendonly {
        fields.add("aof_current_size", saving.log_bytes.load(Relaxed));
        fields.add("aof_base_size", state.log_base_bytes);
        fields.flag("aof_pending_rewrite", state.rewrite_is_scheduled);
        fields.add("aof_buffer_length", engine.total(|stats| &stats.log_backlog_bytes));
        fields.add("aof_pending_bio_fsync", engine.total(|stats| &stats.log_syncs_in_flight));
        fields.add("aof_delayed_fsync", engine.total(|stats| &stats.log_stalls));
        fields.add("aof_issued_sequence", engine.watermarks.issued());
        fields.add("aof_written_sequence", engine.watermarks.reached(Stage::Written));
        fields.add("aof_synced_sequence", engine.watermarks.reached(Stage::Synced));
    }
    if saving.is_loading() {
        let [loaded, total] = saving.load_progress.each_ref().map(|bytes| bytes.load(Relaxed));
        fields.add("loading_start_time", state.loading_started_at / 1000);
        fields.add("loading_total_bytes", total);
        fields.add("loading_loaded_bytes", loaded);
        fields.add("loading_loaded_perc", format_args!("{:.2}", 100.0 * loaded as f64 / total.max(1) as f64));
        let seconds = (ctx.now() - state.loading_started_at) as f64 / 1000.0;
        let left =
            if loaded == 0 { 1.0 } else { seconds * total.saturating_sub(loaded) as f64 / loaded as f64 };
        fields.add("loading_eta_seconds", left as u64);
    }
}

fn stats(ctx: &mut Ctx<'_>, fields: &mut Fields) {
    let engine = ctx.engine;
    let commands = engine.cores.iter().flat_map(|core| &core.stats.commands).map(|row| row.calls.get());
    fields.add("total_connections_received", engine.total(|stats| &stats.connections));
    fields.add("total_commands_processed", commands.sum::<u64>());
    fields.add("total_commands_posted", engine.total(|stats| &stats.posted_commands));
    fields.add("total_net_input_bytes", engine.total(|stats| &stats.input_bytes));
    fields.add("total_net_output_bytes", engine.total(|stats| &stats.output_bytes));
    fields.add("rejected_connections", engine.total(|stats| &stats.rejected_connections));
    fields.add("expired_subkeys", engine.total(|stats| &stats.expired_fields));
    fields.add("expired_keys", engine.total(|stats| &stats.expired_keys));
    fields.add("evicted_scripts", engine.total(|stats| &stats.evicted_scripts));
    fields.add("evicted_keys", engine.total(|stats| &stats.evicted_keys));
    fields.add("keyspace_hits", engine.total(|stats| &stats.hits));
    fields.add("keyspace_misses", engine.total(|stats| &stats.misses));
    fields.add("pubsub_channels", ctx.hub().channels(Channels::Plain).len());
    fields.add("pubsub_patterns", ctx.hub().channels(Channels::Patterns).len());
    fields.add("pubsubshard_channels", ctx.hub().channels(Channels::Sharded).len());
    // Nothing forks. The pause that these fields stand for is that of a snapshot's cut.
    let (pause, cuts) = {
        let state = engine.saving.state();
        (state.last_cut_micros, state.saves.started + state.rewrites.started)
    };
    fields.add("latest_fork_usec", pause);
    fields.add("total_forks", cuts);
    for (name, size) in ["keys", "items", "prefixes"].iter().zip(ctx.hub().tracking.sizes()) {
        fields.add(format_args!("tracking_total_{name}"), size);
    }
    fields.add("total_error_replies", engine.total(|stats| &stats.error_replies));
    fields.add(
        "client_query_buffer_limit_disconnections",
        engine.total(|stats| &stats.input_limit_disconnections),
    );
    fields.add(
        "client_output_buffer_limit_disconnections",
        engine.total(|stats| &stats.output_limit_disconnections),
    );
}

fn replication(_: &mut Ctx<'_>, fields: &mut Fields) {
    fields.add("role", "master");
    fields.add("connected_slaves", 0);
}

fn commandstats(ctx: &mut Ctx<'_>, fields: &mut Fields) {
    for row in table::rows() {
        let calls = ctx.engine.total(|stats| &stats.commands[row.id].calls);
        let micros = ctx.engine.total(|stats| &stats.commands[row.id].nanos) / 1000;
        let rejected = ctx.engine.total(|stats| &stats.commands[row.id].rejected);
        let failed = ctx.engine.total(|stats| &stats.commands[row.id].failed);
        if calls + rejected + failed > 0 {
            let each = micros as f64 / calls.max(1) as f64;
            fields.add(
                format_args!("cmdstat_{}", row.name),
                format_args!("calls={calls},usec={micros},usec_per_call={each:.2},rejected_calls={rejected},failed_calls={failed}"),
            );
        }
    }
}

fn errorstats(ctx: &mut Ctx<'_>, fields: &mut Fields) {
    let mut totals = BTreeMap::<String, u64>::new();
    for (code, count) in ctx.engine.cores.iter().flat_map(|core| core.stats.errors.lock().clone()) {
        *totals.entry(code).or_default() += count;
    }
    for (code, count) in totals {
        fields.add(format_args!("errorstat_{code}"), format_args!("count={count}"));
    }
}

fn keyspace(ctx: &mut Ctx<'_>, fields: &mut Fields) {
    for db in 0..ctx.config().databases {
        let (mut keys, mut volatile, mut deadline_sum) = (0, 0, 0);
        for table in ctx.shards().map(|shard| shard.keys.table(db)) {
            let (count, sum) = table.deadlines();
            (keys, volatile, deadline_sum) = (keys + table.len(), volatile + count, deadline_sum + sum);
        }
        let mean_ttl = deadline_sum
            .checked_div(volatile as i128)
            .map_or(0, |mean| (mean - i128::from(ctx.now())).max(0));
        if keys > 0 {
            fields.add(
                format_args!("db{db}"),
                format_args!("keys={keys},expires={volatile},avg_ttl={mean_ttl}"),
            );
        }
    }
}
