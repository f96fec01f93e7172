//! The sections that count keys, by database and by shard.

use std::sync::atomic::Ordering::Relaxed;

use super::Fields;
use crate::order::Ctx;
use crate::store::Table;

pub fn keyspace(ctx: &mut Ctx<'_>, fields: &mut Fields) {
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
            let timed_hashes: usize = ctx.shards().map(|shard| shard.keys.table(db).timed_hashes()).sum();
            fields.add(
                format_args!("db{db}"),
                format_args!("keys={keys},expires={volatile},avg_ttl={mean_ttl},subexpiry={timed_hashes}"),
            );
        }
    }
}

pub fn shards(ctx: &mut Ctx<'_>, fields: &mut Fields) {
    for (shard, core) in ctx.shards().zip(&ctx.engine.cores) {
        let keys: usize = shard.keys.tables().map(Table::len).sum();
        let (commands, backlog) = (core.stats.commands_run(), core.stats.log_backlog_bytes.get());
        let connections = core.connections.load(Relaxed);
        fields.add(
            format_args!("shard{}", shard.index),
            format_args!(
                "keys={keys},commands={commands},connections={connections},log_backlog_bytes={backlog}"
            ),
        );
    }
}
