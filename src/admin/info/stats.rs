//! The sections that add up the cores' counters.

use std::collections::BTreeMap;

use super::Fields;
use crate::client::Channels;
use crate::durability::HasDurability;
use crate::order::Ctx;

pub fn stats(ctx: &mut Ctx<'_>, fields: &mut Fields) {
    let engine = ctx.engine;
    fields.add("total_connections_received", engine.total(|stats| &stats.connections));
    fields.add("total_commands_processed", engine.commands_processed());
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
    fields.add("pubsub_channels", ctx.pushes().channels(Channels::Plain).len());
    fields.add("pubsub_patterns", ctx.pushes().channels(Channels::Patterns).len());
    fields.add("pubsubshard_channels", ctx.pushes().channels(Channels::Sharded).len());
    // Nothing forks. The pause that these fields stand for is that of a snapshot's cut.
    let (pause, cuts) = {
        let state = engine.durability().state();
        (state.last_cut_micros, state.saves.started + state.rewrites.started)
    };
    fields.add("latest_fork_usec", pause);
    fields.add("total_forks", cuts);
    for (name, size) in ["keys", "items", "prefixes"].iter().zip(ctx.pushes().tracking.sizes()) {
        fields.add(format_args!("tracking_total_{name}"), size);
    }
    // `MIGRATE` closes its connection before it replies.
    fields.add("migrate_cached_sockets", 0);
    for (reason, total) in ["auth", "cmd", "key", "channel"].iter().zip(engine.acl.denials.lock().totals) {
        fields.add(format_args!("acl_access_denied_{reason}"), total);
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
    rates(ctx, fields);
    // Holdfast has no `maxmemory-clients`.
    fields.add("evicted_clients", 0);
    fields.add("sync_full", engine.total(|stats| &stats.full_syncs));
    fields.add("sync_partial_ok", engine.total(|stats| &stats.partial_syncs));
    fields.add("sync_partial_err", engine.total(|stats| &stats.refused_partial_syncs));
}

fn rates(ctx: &Ctx<'_>, fields: &mut Fields) {
    let rates = ctx.engine.diagnostics.rates.lock();
    let [commands, input, output] = rates.per_second();
    fields.add("instantaneous_ops_per_sec", commands as u64);
    fields.add("instantaneous_input_kbps", format_args!("{:.2}", input / 1024.0));
    fields.add("instantaneous_output_kbps", format_args!("{:.2}", output / 1024.0));
    fields.add("current_eviction_exceeded_time", rates.over_limit_millis.0);
    fields.add("total_eviction_exceeded_time", rates.over_limit_millis.1);
}

pub fn commandstats(ctx: &mut Ctx<'_>, fields: &mut Fields) {
    for row in ctx.engine.commands.rows() {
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

pub fn errorstats(ctx: &mut Ctx<'_>, fields: &mut Fields) {
    let mut totals = BTreeMap::<Vec<u8>, u64>::new();
    for (code, count) in ctx.engine.cores.iter().flat_map(|core| core.stats.errors.lock().clone()) {
        *totals.entry(code).or_default() += count;
    }
    for (code, count) in totals {
        fields.add_named_by("errorstat_", &code, format_args!("count={count}"));
    }
}

pub fn latencystats(ctx: &mut Ctx<'_>, fields: &mut Fields) {
    let percentiles = &ctx.config().latency_tracking_info_percentiles;
    for row in ctx.engine.commands.rows().filter(|_| ctx.config().latency_tracking && !percentiles.is_empty())
    {
        let Some(histogram) = ctx.engine.merged(|stats| &stats.commands[row.id].durations) else { continue };
        let figure =
            |&rank: &f64| format!("p{rank}={:.3}", histogram.value_at_percentile(rank) as f64 / 1000.0);
        let figures: Vec<_> = percentiles.iter().map(figure).collect();
        fields.add(format_args!("latency_percentiles_usec_{}", row.name), figures.join(","));
    }
}
