//! The sections about the process and its clients.

use std::sync::{Arc, LazyLock};
use std::{env, fs};

use super::Fields;
use crate::client::Handle;
use crate::order::{Ctx, REDIS_VERSION};
use crate::replication::HasReplication;
use crate::usage;

static SYSTEM: LazyLock<String> = LazyLock::new(|| {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    format!("Linux {} {}", release.trim(), env::consts::ARCH)
});

pub fn server(ctx: &mut Ctx<'_>, fields: &mut Fields) {
    let uptime = (ctx.moment() - ctx.engine.identity.started_at) / 1000;
    fields.add("redis_version", REDIS_VERSION);
    fields.add("holdfast_version", env!("CARGO_PKG_VERSION"));
    fields.add("redis_mode", ctx.config().mode());
    fields.add("os", &*SYSTEM);
    fields.add("arch_bits", usize::BITS);
    fields.add(
        "multiplexing_api",
        ctx.engine.cores[ctx.runner.core].io_backend.get().unwrap_or(&ctx.config().io_backend),
    );
    fields.add("process_id", std::process::id());
    fields.add("run_id", &ctx.engine.identity.run_id);
    fields.add("tcp_port", ctx.config().port);
    fields.add("server_time_usec", ctx.engine.clock.unix_micros());
    fields.add("uptime_in_seconds", uptime);
    fields.add("uptime_in_days", uptime / 86400);
    fields.add("hz", ctx.config().hz);
    fields.add("configured_hz", ctx.config().hz);
    fields.add("shards", ctx.engine.shard_count());
    fields.add("process_supervised", ctx.config().supervised);
    fields.add("lru_clock", ctx.now() / 1000 % (1 << 24));
    fields.add("executable", env::current_exe().unwrap_or_default().display());
    let file = ctx.config().origin.as_ref().map(|origin| origin.file.to_string_lossy());
    fields.add("config_file", file.unwrap_or_default());
}

pub fn clients(ctx: &mut Ctx<'_>, fields: &mut Fields) {
    let replicas = ctx.engine.replication().feed.lock().replicas.len();
    let clients = ctx.engine.clients.open.lock().len();
    fields.add("connected_clients", clients.saturating_sub(replicas));
    fields.add("maxclients", ctx.config().maxclients);
    fields.add("blocked_clients", ctx.engine.total(|stats| &stats.blocked_clients));
    fields.add("tracking_clients", ctx.pushes().tracking.client_count());
    let handles = ctx.engine.clients.all();
    fields.add("pubsub_clients", handles.iter().filter(|handle| handle.profile.is_subscribed()).count());
    fields.add("watching_clients", ctx.engine.total(|stats| &stats.watching_clients));
    fields.add("total_blocking_keys", ctx.shards().map(|shard| shard.waiters.counts().0).sum::<usize>());
    fields.add(
        "total_blocking_keys_on_nokey",
        ctx.shards().map(|shard| shard.waiters.counts().1).sum::<usize>(),
    );
    fields.add("total_watched_keys", ctx.shards().map(|shard| shard.watchers.keys().len()).sum::<usize>());
    for (at, name) in ["input", "output"].into_iter().enumerate() {
        let largest = handles.iter().map(|handle| handle.profile.buffer_bytes()[at]).max();
        fields.add(format_args!("client_recent_max_{name}_buffer"), largest.unwrap_or(0));
    }
    let has_timeout =
        |handle: &&Arc<Handle>| handle.waiter.lock().as_ref().is_some_and(|waiter| waiter.deadline.is_some());
    fields.add("clients_in_timeout_table", handles.iter().filter(has_timeout).count());
}

pub fn cpu(_: &mut Ctx<'_>, fields: &mut Fields) {
    let [system, user] = usage::cpu_times().map(|time| time.as_secs_f64());
    // Holdfast starts no child process.
    for (name, seconds) in [("sys", system), ("user", user), ("sys_children", 0.0), ("user_children", 0.0)] {
        fields.add(format_args!("used_cpu_{name}"), format_args!("{seconds:.6}"));
    }
}
