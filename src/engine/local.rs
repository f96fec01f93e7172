//! What a core keeps to itself while it runs commands.

use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;

use super::{
    Arrivals, BlockingJob, Client, Ctx, Effects, Engine, Flags, Handle, Migration, Plan, ShardSet, Shipment,
    Victims, Waiter,
};
use crate::config::Config;
use crate::store::value::Limits;
use crate::time::Moment;

pub struct Local {
    pub core: usize,
    /// The core's last readings of the monotonic clock, and of the system clock in Unix milliseconds.
    pub now: Moment,
    pub unix_now: i64,
    /// Whether to wait a moment for a latch. Once one wait has failed, the rest of the turn does not.
    pub patient: bool,
    /// A copy of the settings, so that reading them costs no shared write.
    pub config: Arc<Config>,
    config_version: u64,
    pub limits: Limits,
    pub random: fastrand::Rng,
    pub effects: Effects,
    pub chores: Vec<Chore>,
    /// What commands have begun, for the core to carry on once their latches are free.
    pub blocking_jobs: Vec<BlockingJob>,
    pub migrations: Vec<(Migration, Shipment)>,
    /// Cores that this one has left work for. Poking them once, at the end of the turn, spares wake-ups.
    pub unpoked: ShardSet,
    pub victims: Victims,
    /// Whether, when the running command began, memory was over `maxmemory` and no key could be evicted.
    pub is_out_of_memory: bool,
}

impl Local {
    pub fn new(engine: &Engine, core: usize) -> Self {
        let config_version = engine.config_version.load(Acquire);
        let config = engine.config();
        Self {
            core,
            now: engine.clock.moment(),
            unix_now: engine.clock.unix_millis(),
            patient: true,
            limits: limits(&config),
            config,
            config_version,
            random: fastrand::Rng::with_seed(engine.seed.wrapping_add(core as u64) ^ engine.clock.stamp()),
            effects: Effects::default(),
            chores: Vec::new(),
            blocking_jobs: Vec::new(),
            migrations: Vec::new(),
            unpoked: ShardSet::EMPTY,
            victims: Victims::default(),
            is_out_of_memory: false,
        }
    }

    #[inline]
    pub fn read_clocks(&mut self, engine: &Engine) {
        (self.now, self.unix_now) = (engine.clock.moment(), engine.clock.unix_millis());
    }

    #[inline]
    pub fn refresh_config(&mut self, engine: &Engine) {
        let version = engine.config_version.load(Acquire);
        if version != self.config_version {
            (self.config_version, self.config) = (version, engine.config());
            self.limits = limits(&self.config);
            self.victims.forget();
        }
    }
}

fn limits(config: &Config) -> Limits {
    Limits {
        hash_max_listpack_entries: config.hash_max_listpack_entries,
        hash_max_listpack_value: config.hash_max_listpack_value,
        set_max_intset_entries: config.set_max_intset_entries,
        set_max_listpack_entries: config.set_max_listpack_entries,
        set_max_listpack_value: config.set_max_listpack_value,
        zset_max_listpack_entries: config.zset_max_listpack_entries,
        zset_max_listpack_value: config.zset_max_listpack_value,
        list_max_listpack_size: config.list_max_listpack_size.into(),
        stream_node_max_bytes: config.stream_node_max_bytes,
        stream_node_max_entries: config.stream_node_max_entries,
        hll_sparse_max_bytes: config.hll_sparse_max_bytes,
    }
}

/// Work that needs latches which were not held when it arose. The core borrows them in a later turn.
pub enum Chore {
    /// A change to this key may concern a blocked client.
    Serve {
        db: usize,
        key: Box<[u8]>,
        /// The client that is next, if it needs a key that is in transit.
        held_up: Option<Arc<Waiter>>,
    },
    TimeOut(Arc<Waiter>),
    Unwatch {
        handle: Arc<Handle>,
        key: Box<[u8]>,
        generation: u64,
    },
    /// Take a closed connection out of every registry.
    Forget(Box<Client>),
    EndMigration(Box<(Migration, Arrivals)>),
}

impl Chore {
    pub fn plan(&self, engine: &Engine) -> Plan {
        match self {
            Self::Serve { .. } => Plan::new(engine.all_shards(), Flags::MAY_WRITE),
            Self::EndMigration(ended) => Plan::new(ended.0.shards, Flags::MAY_WRITE),
            Self::TimeOut(waiter) => Plan::new(waiter.span, Flags::empty()),
            Self::Unwatch { key, .. } => Plan::new(ShardSet::of(engine.shard_of(key)), Flags::empty()),
            Self::Forget(client) => {
                let waiting =
                    client.handle.waiter.lock().as_ref().map_or(ShardSet::EMPTY, |waiter| waiter.span);
                let mut plan = client.transaction_plan(engine);
                plan.shards |= waiting;
                Plan::new(plan.shards, client.standing_flags())
            }
        }
    }

    /// Whether a ticket for it would be wasted.
    pub fn must_wait(&self, engine: &Engine, now: Moment) -> bool {
        match self {
            Self::Serve { held_up: Some(waiter), .. } => {
                waiter.is_waiting() && waiter.needs_key_in_transit(engine)
            }
            Self::EndMigration(ended) => ended.0.is_paused(engine, now),
            _ => false,
        }
    }

    pub fn run(self, ctx: &mut Ctx<'_>) {
        match self {
            Self::Serve { db, key, .. } => ctx.serve_waiters_of(db, key),
            Self::EndMigration(ended) => ctx.end_migration(ended),
            Self::TimeOut(waiter) => drop(ctx.time_out(&waiter)),
            Self::Unwatch { handle, key, generation } => ctx.remove_watcher(&handle, &key, generation),
            Self::Forget(mut client) => {
                std::mem::swap(ctx.client, &mut client);
                let waiter = ctx.client.handle.waiter.lock().clone();
                if let Some(waiter) = waiter {
                    ctx.unblock(&waiter, |_| {});
                }
                ctx.unwatch_all();
                ctx.leave_hub();
                std::mem::swap(ctx.client, &mut client);
            }
        }
    }
}
