//! A runner: what one thread keeps to itself while it runs commands. Each core has one.

use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;

use super::effects::Effects;
use super::engine::{BlockingJob, Engine};
use crate::client::{Client, Handle, Waiter};
use crate::config::Config;
use crate::push::Outbox;
use crate::request::{CommandError, Flags, Outcome, ShardSet};
use crate::stats::Stats;
use crate::store::value::Limits;
use crate::time::Moment;

pub struct Runner {
    pub core: usize,
    /// The core's last readings of the monotonic clock, and of the system clock in Unix milliseconds.
    pub now: Moment,
    pub unix_now: i64,
    /// Whether to wait a moment for a latch. Once one wait has failed, the rest of the turn does not.
    pub may_wait: bool,
    /// A copy of the settings, so that reading them costs no shared write.
    pub config: Arc<Config>,
    config_version: u64,
    pub limits: Limits,
    pub random: fastrand::Rng,
    /// What the running transaction has done, and what it has for other clients.
    pub(super) effects: Effects,
    pub outbox: Outbox,
    pub follow_ups: Vec<FollowUp>,
    /// What commands have left for helper threads.
    pub blocking_jobs: Vec<BlockingJob>,
    /// Cores that this one has left work for. Waking them once, at the end of the turn, spares wake-ups.
    pub to_wake: ShardSet,
    pub(super) internal_client: Option<Box<Client>>,
    /// Whether, when the running command began, memory was over `maxmemory` and no key could be evicted.
    pub is_out_of_memory: bool,
}

impl Runner {
    pub fn new(engine: &Engine, core: usize) -> Self {
        let config_version = engine.config.1.load(Acquire);
        let config = engine.config();
        Self {
            core,
            now: engine.clock.moment(),
            unix_now: engine.clock.unix_millis(),
            may_wait: true,
            limits: limits(&config),
            config,
            config_version,
            random: fastrand::Rng::with_seed(
                engine.identity.seed.wrapping_add(core as u64) ^ engine.clock.stamp(),
            ),
            effects: Effects::default(),
            outbox: Outbox::default(),
            follow_ups: Vec::new(),
            blocking_jobs: Vec::new(),
            to_wake: ShardSet::EMPTY,
            internal_client: None,
            is_out_of_memory: false,
        }
    }

    #[inline]
    pub fn read_clocks(&mut self, engine: &Engine) {
        (self.now, self.unix_now) = (engine.clock.moment(), engine.clock.unix_millis());
    }

    /// Reused buffers would otherwise stay as large as the largest burst ever made them.
    pub fn release_buffers(&mut self) {
        self.effects.shrink_to_fit();
        self.outbox = Outbox::default();
    }

    /// Cancels a client's watches, and leaves their removal from the shards as follow-ups.
    pub fn cancel_watches(&mut self, client: &mut Client, stats: &Stats) {
        stats.watching_clients.subtract(u64::from(!client.watched.is_empty()));
        let (handle, generation) = (&client.handle, client.watch_generation);
        self.follow_ups.extend(client.watched.drain(..).map(|(_, key)| FollowUp::Unwatch {
            handle: handle.clone(),
            key,
            generation,
        }));
        client.watch_generation += 1;
    }

    /// Refuses a command that may need more memory, when none could be found before it began.
    #[inline]
    pub fn check_memory(&self, flags: Flags) -> Outcome {
        if self.is_out_of_memory && flags.contains(Flags::DENYOOM) {
            return Err(CommandError::line("OOM command not allowed when used memory > 'maxmemory'."));
        }
        Ok(())
    }

    #[inline]
    pub fn refresh_config(&mut self, engine: &Engine) {
        let version = engine.config.1.load(Acquire);
        if version != self.config_version {
            (self.config_version, self.config) = (version, engine.config());
            self.limits = limits(&self.config);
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
pub enum FollowUp {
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
}
