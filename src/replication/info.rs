//! The `Replication` section, which is also how Sentinel learns of replicas.

use std::sync::atomic::Ordering::Relaxed;

use super::feed::Feed;
use super::replica::SyncStage;
use super::state::{FailoverStage, HasReplication, LinkState, Upstream};
use crate::config::Endpoint;
use crate::order::Ctx;
use crate::stats::Fields;
use crate::time::Moment;

pub fn replication(ctx: &mut Ctx<'_>, fields: &mut Fields) {
    let (config, replication) = (ctx.config(), ctx.engine.replication());
    let (upstream, feed) = (replication.upstream.lock(), replication.feed.lock());
    fields.add("role", if config.replicaof.is_some() { "slave" } else { "master" });
    if let Some(primary) = &config.replicaof {
        link(ctx, primary, (&upstream, &feed), fields);
    }
    fields.add("connected_slaves", feed.replicas.len());
    if config.min_replicas_to_write > 0 && config.min_replicas_max_lag > 0 {
        fields.add("min_slaves_good_slaves", ctx.engine.status.good_replicas.load(Relaxed));
    }
    for (index, replica) in feed.replicas.values().enumerate() {
        let (Endpoint { host, port }, offset) = (replica.endpoint(), replica.acknowledged_offset);
        let (state, lag) = match replica.stage {
            SyncStage::Online => ("online", replica.lag_seconds(ctx.moment())),
            SyncStage::Sending(_) => ("send_bulk", 0),
            _ => ("wait_bgsave", 0),
        };
        fields.add(
            format_args!("slave{index}"),
            format_args!("ip={host},port={port},state={state},offset={offset},lag={lag}"),
        );
    }
    let failover = match upstream.failover.as_ref().map(|failover| failover.stage) {
        None => "no-failover",
        Some(FailoverStage::WaitingForSync) => "waiting-for-sync",
        Some(_) => "failover-in-progress",
    };
    fields.add("master_failover_state", failover);
    fields.add("master_replid", &feed.id);
    fields.add("master_replid2", feed.former.as_ref().map_or("0".repeat(40), |(id, _)| id.clone()));
    fields.add("master_repl_offset", feed.offset());
    fields.add("second_repl_offset", feed.former.as_ref().map_or(-1, |(_, end)| *end as i64 + 1));
    fields.flag("repl_backlog_active", feed.is_active());
    fields.add("repl_backlog_size", config.repl_backlog_size);
    let start = feed.backlog().start();
    fields.add("repl_backlog_first_byte_offset", if feed.is_active() { start + 1 } else { 0 });
    fields.add("repl_backlog_histlen", feed.offset() - start);
}

fn link(ctx: &Ctx<'_>, primary: &Endpoint, (upstream, feed): (&Upstream, &Feed), fields: &mut Fields) {
    let (is_up, seconds_since) =
        (upstream.state == LinkState::Up, |time: Moment| (ctx.moment() - time).max(0) / 1000);
    fields.add("master_host", &primary.host);
    fields.add("master_port", primary.port);
    fields.add("master_link_status", if is_up { "up" } else { "down" });
    fields.add("master_last_io_seconds_ago", if is_up { seconds_since(upstream.heard_at) } else { -1 });
    fields.flag("master_sync_in_progress", upstream.state == LinkState::Syncing);
    let unapplied = upstream.handle.as_ref().map_or(0, |handle| handle.profile.buffer_bytes()[0]);
    fields.add("slave_read_repl_offset", feed.offset() + unapplied as u64);
    fields.add("slave_repl_offset", feed.offset());
    if upstream.state == LinkState::Syncing {
        let (read, total) = (upstream.transfer.0, upstream.transfer.1.unwrap_or(0));
        fields.add("master_sync_total_bytes", total);
        fields.add("master_sync_read_bytes", read);
        fields.add("master_sync_left_bytes", total.saturating_sub(read));
        let share = if total == 0 { 0.0 } else { read as f64 / total as f64 };
        fields.add("master_sync_perc", format_args!("{:.2}", 100.0 * share));
        fields.add("master_sync_last_io_seconds_ago", seconds_since(upstream.heard_at));
    }
    if !is_up {
        fields.add("master_link_down_since_seconds", upstream.down_since.map_or(-1, seconds_since));
    }
    if let Some(error) = &upstream.error {
        fields.add("master_link_last_error", error.replace(char::is_control, " "));
    }
    fields.flag("slave_in_sync", is_up && !upstream.has_diverged);
    fields.add("slave_failed_writes", ctx.engine.total(|stats| &stats.failed_primary_writes));
    fields.add("slave_priority", ctx.config().replica_priority);
    fields.flag("slave_read_only", ctx.config().replica_read_only);
    fields.flag("replica_announced", ctx.config().replica_announced);
}
