//! The `Persistence` section.

use std::sync::atomic::Ordering::{Acquire, Relaxed};

use super::job::Job;
use super::state::{HasDurability, History, unsaved_changes};
use crate::order::{Ctx, Stage};
use crate::stats::Fields;
use crate::status::LogState;

pub fn persistence(ctx: &mut Ctx<'_>, fields: &mut Fields) {
    let (engine, saving) = (ctx.engine, ctx.engine.durability());
    let state = saving.state();
    let status = |failed: bool| if failed { "err" } else { "ok" };
    let last_seconds = |history: &History| history.last_millis.map_or(-1, |millis| millis / 1000);
    let running = |job| state.current.running().filter(|running| running.job == job);
    let seconds_running = |job| running(job).map_or(-1, |running| (ctx.moment() - running.started_at) / 1000);
    let snapshot = state.current.snapshot();
    let save_is_imminent = state.save_is_scheduled && state.current.is_idle();
    fields.flag("loading", engine.status.is_loading());
    fields.add("async_loading", 0);
    fields.add("current_cow_peak", snapshot.map_or(0, |snapshot| snapshot.preserved_peak.load(Relaxed)));
    fields.add("current_cow_size", ctx.shards().map(|shard| shard.keys.held_bytes()).sum::<usize>());
    let (done, keys) =
        snapshot.map_or((0, 0), |snapshot| (snapshot.keys_done.load(Relaxed), snapshot.cut.keys));
    fields.add("current_cow_size_age", 0);
    fields.add("current_fork_perc", format_args!("{:.2}", 100.0 * done as f64 / keys.max(1) as f64));
    fields.add("current_save_keys_processed", done);
    fields.add("current_save_keys_total", keys);
    fields.add("rdb_changes_since_last_save", unsaved_changes(engine, &state));
    fields.flag("rdb_bgsave_in_progress", running(Job::BackgroundSave).is_some() || save_is_imminent);
    fields.add("rdb_last_save_time", state.last_save_at_unix / 1000);
    fields.add("rdb_last_bgsave_status", status(engine.status.save_has_failed.load(Acquire)));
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
    fields.add("aof_last_write_status", status(engine.status.log.refusal().is_some()));
    let log_state = match engine.status.log.get() {
        LogState::Off => "off",
        LogState::Starting => "starting",
        LogState::On => "on",
        LogState::Failed => "failed",
    };
    fields.add("aof_state", log_state);
    fields.add("aof_last_load_writes_skipped", state.writes_skipped_at_load);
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
        fields.add("aof_issued_sequence", engine.sequencer.watermarks.issued());
        fields.add("aof_written_sequence", engine.sequencer.watermarks.reached(Stage::Written));
        fields.add("aof_synced_sequence", engine.sequencer.watermarks.reached(Stage::Synced));
    }
    if engine.status.is_loading() {
        let [loaded, total] = saving.load_progress.each_ref().map(|bytes| bytes.load(Relaxed));
        fields.add("loading_start_time", (ctx.now() - (ctx.moment() - state.loading_started_at)) / 1000);
        fields.add("loading_total_bytes", total);
        fields.add("loading_loaded_bytes", loaded);
        fields.add("loading_loaded_perc", format_args!("{:.2}", 100.0 * loaded as f64 / total.max(1) as f64));
        let seconds = (ctx.moment() - state.loading_started_at) as f64 / 1000.0;
        let left =
            if loaded == 0 { 1.0 } else { seconds * total.saturating_sub(loaded) as f64 / loaded as f64 };
        fields.add("loading_eta_seconds", left as u64);
    }
}
