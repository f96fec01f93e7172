//! `MEMORY`, and the breakdown of memory that it shares with `INFO`.

use crate::command::prelude::*;
use crate::config::EvictionPolicy;
use crate::memory;
use crate::replication::HasReplication;
use crate::script::HasScripts;
use crate::store::Table;
use crate::store::value::Value;

const KEY: &[Keys] = &[Keys::At(2, Access::empty())];
/// A key's place in a bucket, with the share of free places that a table has on average.
const TABLE_BYTES_PER_KEY: usize = 16;
/// `MEMORY DOCTOR` does not mention less than this.
const NOTABLE_BYTES: usize = 32 << 20;

#[rustfmt::skip]
pub const COMMANDS: &[Row] = &[
    Row::container("memory").doc("4.0.0", "Reports on the use of memory."),
    Row::new("memory|usage", -3, usage, "readonly", KEY).doc("4.0.0", "Estimates the bytes that a key and its value take."),
    Row::new("memory|stats", 2, stats, "all_shards", Keys::NONE).doc("4.0.0", "Breaks down the memory in use."),
    Row::new("memory|doctor", 2, doctor, "all_shards", Keys::NONE).doc("4.0.0", "Points out problems with memory."),
    Row::new("memory|purge", 2, purge, "", Keys::NONE).doc("4.0.0", "Returns free memory to the system."),
    Row::new("memory|malloc-stats", 2, malloc_stats, "", Keys::NONE).doc("4.0.0", "Gives the allocator's own statistics."),
    help::row("memory|help", "4.0.0"),
];

/// In bytes.
pub struct Breakdown {
    pub used: usize,
    pub peak: usize,
    pub resident: usize,
    pub startup: usize,
    pub clients: usize,
    pub log: usize,
    /// The replication backlog, and what replicas hold beyond it.
    pub stream: [usize; 2],
    /// What the log, a snapshot and slow replicas hold.
    pub exempt: usize,
    pub scripts: usize,
    pub tables: usize,
}

pub fn percentage(part: usize, whole: usize) -> f64 {
    100.0 * part as f64 / whole.max(1) as f64
}

impl Breakdown {
    /// Needs all the shards.
    pub fn new(ctx: &Ctx<'_>) -> Self {
        let engine = ctx.engine;
        let stream = engine.replication().feed.lock().backlog().allocated_bytes();
        let backlog = stream.min(ctx.config().repl_backlog_size);
        Self {
            stream: [backlog, stream - backlog],
            used: memory::used(),
            peak: memory::peak(),
            resident: memory::resident().unwrap_or(0),
            startup: memory::at_startup(),
            clients: engine
                .clients
                .open
                .lock()
                .values()
                .map(|handle| handle.profile.buffer_bytes().iter().sum::<usize>())
                .sum(),
            log: engine.total(|stats| &stats.log_buffer_bytes) as usize,
            exempt: engine.memory.exempt.bytes(),
            scripts: engine.scripts().cached_bytes.get() as usize,
            tables: ctx.shards().flat_map(|shard| shard.keys.tables()).map(Table::overhead_bytes).sum(),
        }
    }

    pub fn overhead(&self) -> usize {
        self.used.min(self.startup + self.stream[0] + self.clients + self.exempt + self.scripts + self.tables)
    }

    pub fn dataset(&self) -> usize {
        self.used - self.overhead()
    }

    pub fn since_startup(&self) -> usize {
        self.used.saturating_sub(self.startup)
    }

    /// Resident memory against memory in use: the ratio and the difference.
    pub fn fragmentation(&self) -> (f64, i64) {
        (self.resident as f64 / self.used.max(1) as f64, self.resident as i64 - self.used as i64)
    }
}

/// `SAMPLES` is checked and has no effect: a large value is always estimated from a few of its chunks.
fn usage(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    for at in (3..args.len()).step_by(2) {
        if !args.is(at, "SAMPLES") || at + 1 == args.len() || args.integer(at + 1)? < 0 {
            return Err(CommandError::Syntax);
        }
    }
    match ctx.inspect(args[2]) {
        Some(entry) => {
            let elsewhere = entry.as_value().map_or(0, |value| value.memory_usage() - size_of::<Value>());
            out.count(TABLE_BYTES_PER_KEY + entry.allocated_bytes() + elsewhere);
        }
        None => out.null(),
    }
    Ok(())
}

fn stats(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    let memory = Breakdown::new(ctx);
    let sum = |db, of: fn(&Table) -> usize| ctx.shards().map(|shard| of(shard.keys.table(db))).sum::<usize>();
    let databases: Vec<_> = (0..ctx.config().databases).filter(|&db| sum(db, Table::len) > 0).collect();
    let keys = databases.iter().map(|&db| sum(db, Table::len)).sum();
    let sizes = [
        ("peak.allocated", memory.peak),
        ("total.allocated", memory.used),
        ("startup.allocated", memory.startup),
        ("replication.backlog", memory.stream[0]),
        ("clients.slaves", memory.stream[1]),
        ("clients.normal", memory.clients),
        ("cluster.links", 0),
        ("aof.buffer", memory.log),
        ("lua.caches", memory.scripts),
        ("overhead.total", memory.overhead()),
        ("keys.count", keys),
        ("keys.bytes-per-key", memory.since_startup().checked_div(keys).unwrap_or(0)),
        ("dataset.bytes", memory.dataset()),
    ];
    let ratios = [
        ("dataset.percentage", percentage(memory.dataset(), memory.since_startup())),
        ("peak.percentage", percentage(memory.used, memory.peak)),
        ("fragmentation", memory.fragmentation().0),
    ];
    out.map(sizes.len() + databases.len() + ratios.len() + 1);
    for (name, bytes) in sizes {
        out.field(name).count(bytes);
    }
    for db in databases {
        out.field(format!("db.{db}")).map(2);
        out.field("overhead.hashtable.main").count(sum(db, Table::overhead_bytes));
        // A deadline is a part of its key's entry.
        out.field("overhead.hashtable.expires").count(0);
    }
    for (name, ratio) in ratios {
        out.field(name).double(ratio);
    }
    out.field("fragmentation.bytes").integer(memory.fragmentation().1);
    Ok(())
}

fn doctor(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    let (memory, limit) = (Breakdown::new(ctx), ctx.config().maxmemory as usize);
    let is_far_above = |bytes: usize| bytes > memory.used + NOTABLE_BYTES.max(memory.used / 2);
    let is_nearly_full = limit > 0 && memory.used > limit / 10 * 9;
    let findings = [
        (
            is_far_above(memory.peak),
            "Use has been far higher than it is now. Allow for the peak when you size the machine.",
        ),
        (
            is_far_above(memory.resident),
            "Resident memory is far above use: deleted keys have left pages part empty. New keys of like sizes fill them.",
        ),
        (
            memory.clients > NOTABLE_BYTES.max(memory.used / 10),
            "Clients' buffers are large. CLIENT LIST shows whose, and client-output-buffer-limit bounds them.",
        ),
        (
            is_nearly_full && ctx.config().maxmemory_policy == EvictionPolicy::NoEviction,
            "Use is near or past maxmemory, and under noeviction writes are refused there.",
        ),
        (
            limit > 0 && memory.startup > limit / 2,
            "The server's own buffers take over half of maxmemory. Raise it, or use fewer shards.",
        ),
    ];
    let found: Vec<_> = findings.iter().filter(|(applies, _)| *applies).map(|(_, text)| *text).collect();
    out.verbatim(
        if found.is_empty() { "No problem with memory was found.".into() } else { found.join("\n") } + "\n",
    );
    Ok(())
}

fn purge(_: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    memory::purge();
    out.ok();
    Ok(())
}

fn malloc_stats(_: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    out.verbatim(memory::allocator_report());
    Ok(())
}
