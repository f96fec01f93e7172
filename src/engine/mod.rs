//! What the cores share, and the rules that give all commands one order.
//!
//! Each shard has a latch and an owning core. A short global section hands out tickets, and ticket order
//! is the order that clients see. Work reaches a shard in one of two ways:
//!
//! - [`borrow`]: take the latches in ascending order, take a ticket, finish older posted work, run in place.
//! - [`post`]: take one ticket for a batch of single-shard commands, which the shards' owners then run.
//!
//! Either way a command sees only a [`Ctx`]. Nothing here does I/O or waits for long.

pub mod acl;
mod args;
mod blocking;
pub mod borrow;
mod busy;
mod category;
mod client;

mod command;
mod context;
mod cut;
mod durability;
mod effects;
mod error;
mod eviction;
mod hub;
mod late_reply;
mod latency;
mod local;
mod log_state;
mod mail;
mod migration;
mod monitoring;
mod pause;
pub mod post;
mod profile;
mod rates;
pub mod replication;
pub mod saving;
mod scripts;
mod sequencer;
mod shard;
mod stats;
mod tracking;
mod watch;
mod witness;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

pub use args::Args;
pub use blocking::{Wait, WaitFor, Waiter};
pub use borrow::Plan;
pub use busy::{Busy, BusyWith};
pub use category::Categories;
pub use client::{Client, Handle, Parked, Peer, Queued, Replies, Transaction};

pub use command::{Access, Command, Flags, Group, Keys, Outcome};
pub use context::{Ctx, Event, Host, Ttl};
pub use durability::Acknowledgements;
pub use effects::Effects;
pub use error::CommandError;
pub use eviction::{Exempt, Relief, Victims, reserve_for};
pub use hub::{Channels, Hub};
pub use latency::{Durations, Spikes, Timings};
pub use local::{Chore, Local};
pub use log_state::{LogEvent, LogState, LogStatus};
pub use mail::{Mail, Mailbox};
pub use migration::{Arrivals, KeysInTransit, Migration, Shipment};
pub use monitoring::SlowLog;
pub use pause::Pause;
pub use profile::{ClientKind, Profile, Traits};
pub use scripts::{LongScript, Scripts};
pub use sequencer::Ticket;
pub use shard::{Place, Shard, ShardSet};
pub use stats::{CommandStats, Counter, Stats};
pub use tracking::{Tracker, TrackingOptions};
pub use witness::Witness;

use crate::config::{Config, IoBackend};
use crate::persist::{FileSystem, Watermarks};
use crate::store::{KeyHasher, shard_of};
use crate::time::{Clock, Moment};
use replication::Replication;
use saving::Saving;
use sequencer::{Bulletin, Mode, Sequencer};

/// The Redis release whose commands and replies Holdfast gives.
pub const REDIS_VERSION: &str = "7.4.0";

/// Work that may block, and so is done on a helper thread.
pub type BlockingJob = Box<dyn FnOnce(&Engine) + Send>;

pub struct Engine {
    shards: Box<[CachePadded<Mutex<Shard>>]>,
    hub: CachePadded<Mutex<Hub>>,
    sequencer: CachePadded<Mutex<Sequencer>>,
    floor: CachePadded<Mutex<()>>,
    bulletin: CachePadded<Bulletin>,
    hasher: KeyHasher,
    config: Mutex<Arc<Config>>,
    config_version: AtomicU64,
    /// Whether commands have side effects in the hub. It turns on only under all the latches.
    observed: AtomicBool,
    /// Whether some blocked client waits on more than one shard.
    has_spanning_waiters: AtomicBool,
    /// While there are any, writes borrow, since only a borrower can be made to wait.
    shards_behind_snapshot: AtomicUsize,
    next_client_id: AtomicU64,
    admission_version: AtomicU64,
    /// Every row of the command table, by id.
    pub commands: Box<[&'static Command]>,
    pub pause: Pause,
    pub acl: acl::Acl,
    pub slow_log: Mutex<SlowLog>,
    pub clock: Clock,
    pub files: Arc<dyn FileSystem>,
    pub log: LogStatus,
    pub in_transit: KeysInTransit,
    pub saving: Saving,
    pub replication: Replication,
    pub busy: Busy,
    pub spikes: Mutex<latency::SpikesByEvent>,
    pub rates: Mutex<rates::Rates>,
    pub exempt: CachePadded<Exempt>,
    /// Bytes of `maxmemory` that are held back; see [`reserve_for`].
    pub reserve: AtomicUsize,
    pub watermarks: Watermarks,
    pub cores: Box<[CachePadded<CoreShared>]>,
    pub clients: Mutex<BTreeMap<u64, Arc<Handle>>>,
    pub scripts: Scripts,
    pub active_expiry: AtomicBool,
    pub started_at: Moment,
    pub started_at_unix: i64,
    pub run_id: String,
    /// Set at start-up in cluster mode.
    pub node_id: OnceLock<String>,
    pub seed: u64,
    pub witness: OnceLock<Arc<dyn Witness>>,
}

/// What other cores may see of a core.
pub struct CoreShared {
    pub mailbox: Mailbox,
    pub stats: Stats,
    /// The kernel interface that it serves through.
    pub io_backend: OnceLock<IoBackend>,
    pub connections: AtomicUsize,
}

impl Engine {
    /// `config.shards` must be resolved. `seed` decides every random choice.
    pub fn new(
        config: Config,
        mut commands: Box<[&'static Command]>,
        clock: Clock,
        files: Arc<dyn FileSystem>,
        seed: u64,
    ) -> Self {
        commands.sort_unstable_by_key(|command| command.id);
        let mut random = fastrand::Rng::with_seed(seed);
        let hasher = KeyHasher::new(&mut random);
        let sequencer = Sequencer::default();
        let shard = |index| Shard::new(index, config.databases, hasher.clone(), sequencer.newest_post());
        let core = |_| {
            CoreShared {
                mailbox: Mailbox::default(),
                stats: Stats::new(commands.len()),
                connections: 0.into(),
                io_backend: OnceLock::new(),
            }
            .into()
        };
        Self {
            shards: (0..config.shards).map(|index| Mutex::new(shard(index)).into()).collect(),
            cores: (0..config.shards).map(core).collect(),
            watermarks: Watermarks::new(config.shards),
            hub: CachePadded::default(),
            sequencer: Mutex::new(sequencer).into(),
            floor: Default::default(),
            bulletin: CachePadded::default(),
            hasher,
            observed: Hub::default().observes(&config).into(),
            acl: acl::Acl::new(acl::User::initial(commands.len(), config.requirepass.as_deref())),
            replication: Replication::new(&config),
            log: LogStatus::new(&config),
            in_transit: KeysInTransit::default(),
            config: Mutex::new(Arc::new(config)),
            config_version: AtomicU64::new(0),
            has_spanning_waiters: AtomicBool::new(false),
            shards_behind_snapshot: AtomicUsize::new(0),
            next_client_id: AtomicU64::new(1),
            clients: Mutex::default(),
            admission_version: AtomicU64::new(1),
            commands,
            pause: Pause::default(),
            slow_log: Mutex::default(),
            scripts: Scripts::default(),
            active_expiry: AtomicBool::new(true),
            started_at: clock.moment(),
            started_at_unix: clock.unix_millis(),
            saving: Saving::new(&clock),
            busy: Busy::default(),
            spikes: Mutex::default(),
            rates: Mutex::default(),
            exempt: CachePadded::default(),
            reserve: AtomicUsize::new(0),
            files,

            clock,
            run_id: (0..40).map(|_| random.digit(16)).collect(),
            node_id: OnceLock::new(),
            seed: random.u64(..),
            witness: OnceLock::new(),
        }
    }

    #[inline]
    pub fn shard_count(&self) -> usize {
        self.shards.len()
    }

    #[inline]
    pub fn all_shards(&self) -> ShardSet {
        ShardSet::first(self.shards.len())
    }

    #[inline]
    pub fn shard_of(&self, key: &[u8]) -> usize {
        shard_of(key, self.shards.len())
    }

    #[inline]
    pub fn place_of(&self, key: &[u8]) -> Place {
        Place { shard: self.shard_of(key), hash: self.hasher.hash(key) }
    }

    pub fn config(&self) -> Arc<Config> {
        self.config.lock().clone()
    }

    pub fn next_client_id(&self) -> u64 {
        self.next_client_id.fetch_add(1, Ordering::Relaxed)
    }

    /// A row by its full name, such as `config|get`, in any case.
    pub fn command_named(&self, name: &[u8]) -> Option<&'static Command> {
        self.commands.iter().copied().find(|command| command.name.as_bytes().eq_ignore_ascii_case(name))
    }

    pub fn client_handle(&self, id: i64) -> Option<Arc<Handle>> {
        self.clients.lock().get(&u64::try_from(id).ok()?).cloned()
    }

    /// In the order of their ids.
    pub fn client_handles(&self) -> Vec<Arc<Handle>> {
        self.clients.lock().values().cloned().collect()
    }

    /// The sum of one counter over all cores.
    pub fn total(&self, counter: impl Fn(&Stats) -> &Counter) -> u64 {
        self.cores.iter().fold(0, |sum, core| sum.wrapping_add(counter(&core.stats).get()))
    }

    /// Gives every core a turn soon.
    pub fn poke_all(&self) {
        self.cores.iter().for_each(|core| core.mailbox.poke());
    }
}
