//! What all cores share.

use std::any::Any;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use parking_lot::{Mutex, MutexGuard};

use super::memory::MemoryBudget;
use super::sequencer::Sequencer;
use super::shard::Shard;
use crate::access::{Acl, User};
use crate::client::{Client, Clients, MessageQueue};
use crate::config::{Config, IoBackend};
use crate::memory;
use crate::persist::FileSystem;
use crate::persist::snapshot::{Capture, Step};
use crate::push::PushRegistry;
use crate::request::{Args, Command, Flags, Keys, Place, Plan, ShardSet, Table};
use crate::stats::{Rates, SlowLog, SpikesByEvent, Stats};
use crate::status::Status;
use crate::store::{KeyHasher, shard_of};
use crate::time::{Clock, Moment};

/// The Redis release whose commands and replies Holdfast gives.
pub const REDIS_VERSION: &str = "7.4.0";

/// Work that may block, and so is done on a helper thread.
pub type BlockingJob = Box<dyn FnOnce(&Engine) + Send>;

/// The core whose loop runs the coordinator.
pub const COORDINATING_CORE: usize = 0;

/// The state of something that is built on the engine, such as replication. The engine only keeps it.
pub type Feature = Box<dyn Any + Send + Sync>;

pub struct Engine {
    pub(super) shards: Box<[CachePadded<Mutex<Shard>>]>,
    pub(super) pushes: CachePadded<Mutex<PushRegistry>>,
    push_pipeline: CachePadded<Mutex<()>>,
    pub sequencer: Sequencer,
    pub(super) posting: PostingObstacles,
    hasher: KeyHasher,
    /// The settings, and how often they have changed.
    pub(super) config: (Mutex<Arc<Config>>, AtomicU64),
    pub commands: &'static Table,
    pub status: Status,
    pub acl: Acl,
    pub clients: Clients,
    pub cores: Box<[CachePadded<CoreShared>]>,
    pub memory: MemoryBudget,
    pub diagnostics: Diagnostics,
    pub identity: Identity,
    pub clock: Clock,
    pub files: Arc<dyn FileSystem>,
    features: Vec<Feature>,
    pub witness: OnceLock<Arc<dyn Witness>>,
}

/// While either is set, commands borrow rather than post.
pub(super) struct PostingObstacles {
    /// Whether ordinary commands have side effects in the push registry. It turns on only under all the latches.
    pub is_observed: AtomicBool,
    /// Only a transaction can be made to wait for a snapshot.
    pub shards_behind_snapshot: AtomicUsize,
}

#[derive(Default)]
pub struct Diagnostics {
    pub slow_log: Mutex<SlowLog>,
    pub spikes: Mutex<SpikesByEvent>,
    pub rates: Mutex<Rates>,
}

/// What tells this run of the server from others.
pub struct Identity {
    pub started_at: Moment,
    pub started_at_unix: i64,
    pub run_id: String,
    /// Set at start-up in cluster mode.
    pub node_id: OnceLock<String>,
    pub(super) seed: u64,
}

/// What other cores may see of a core.
pub struct CoreShared {
    pub messages: Arc<MessageQueue>,
    pub stats: Stats,
    /// The kernel interface that it serves through.
    pub io_backend: OnceLock<IoBackend>,
    pub connections: AtomicUsize,
}

/// How the simulator watches the one order from inside. Only the `unstable-internals` feature calls one.
pub trait Witness: Send + Sync {
    /// A ticket has been taken, by a borrower or for the posted batch with this number.
    fn took_ticket(&self, engine: &Engine, may_write: bool, post: Option<u64>);

    /// A ticket that may write has finished with this shard.
    fn wrote(&self, engine: &Engine, shard: &Shard, post: Option<u64>);

    /// Stands in for the allocator's count, which all the servers of a simulation share.
    fn counted_memory(&self) -> usize;
}

/// A core that would wait longer than this for a latch sets the work aside and serves its sockets.
const LATCH_WAIT: Duration = Duration::from_millis(1);

#[inline]
pub(super) fn latch<T>(mutex: &Mutex<T>, may_wait: bool) -> Option<MutexGuard<'_, T>> {
    mutex.try_lock().or_else(|| may_wait.then(|| mutex.try_lock_for(LATCH_WAIT))?)
}

impl Engine {
    /// `config.shards` must be resolved. `seed` decides every random choice.
    pub fn new(
        config: Config,
        commands: &'static Table,
        features: Vec<Feature>,
        clock: Clock,
        files: Arc<dyn FileSystem>,
        seed: u64,
    ) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let (hasher, sequencer) = (KeyHasher::new(&mut random), Sequencer::new(config.shards, clock.clone()));
        let first_post = sequencer.section.lock().newest_post.clone();
        let shard = |index| {
            Mutex::new(Shard::new(index, config.databases, hasher.clone(), first_post.clone())).into()
        };
        let core = |_| {
            let (messages, connections, io_backend) = Default::default();
            CoreShared { messages, stats: Stats::new(commands.len()), connections, io_backend }.into()
        };
        let (pushes, push_pipeline, clients, memory, diagnostics, witness) = Default::default();
        Self {
            shards: (0..config.shards).map(shard).collect(),
            cores: (0..config.shards).map(core).collect(),
            posting: PostingObstacles {
                is_observed: PushRegistry::default().observes(&config).into(),
                shards_behind_snapshot: 0.into(),
            },
            status: Status::new(&config),
            acl: Acl::new(User::initial(commands.len(), config.requirepass.as_deref())),
            config: (Mutex::new(config.into()), 0.into()),
            identity: Identity {
                started_at: clock.moment(),
                started_at_unix: clock.unix_millis(),
                run_id: (0..40).map(|_| random.digit(16)).collect(),
                node_id: OnceLock::new(),
                seed: random.u64(..),
            },
            pushes,
            push_pipeline,
            sequencer,
            hasher,
            commands,
            clients,
            memory,
            diagnostics,
            clock,
            files,
            features,
            witness,
        }
    }

    #[inline]
    pub fn feature<T: Any>(&self) -> &T {
        self.features
            .iter()
            .find_map(|feature| feature.downcast_ref())
            .expect("the engine was made with every feature")
    }

    pub fn config(&self) -> Arc<Config> {
        self.config.0.lock().clone()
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

    /// What one command needs, and the place of its key if it has exactly one, as its first argument.
    #[inline]
    pub fn plan(&self, command: &Command, args: Args<'_>) -> (Plan, Option<Place>) {
        let flags = command.flags;
        if let ([Keys::At(1, _)], [_, key, ..], false) = (command.keys, args.0, command.is(Flags::ALL_SHARDS))
        {
            let place = self.place_of(key);
            return (Plan { shards: ShardSet::of(place.shard), flags }, Some(place));
        }
        let mut shards = ShardSet::EMPTY;
        let known = !command.is(Flags::ALL_SHARDS)
            && command.find_keys(args, |index, _| shards |= ShardSet::of(self.shard_of(args[index])));
        (Plan { shards: if known { shards } else { self.all_shards() }, flags }, None)
    }

    /// The plan of work that needs the whole server to itself.
    pub fn plan_for_all(&self, flags: Flags) -> Plan {
        Plan::new(self.all_shards(), Flags::ALL_SHARDS | flags)
    }

    /// What `EXEC` needs: the watched keys and the queued commands.
    pub fn plan_for_exec(&self, client: &Client) -> Plan {
        let mut plan = client.transaction.as_ref().map_or(Plan::NOTHING, |transaction| transaction.plan);
        client.watched.iter().for_each(|(_, key)| plan.shards |= ShardSet::of(self.shard_of(key)));
        plan
    }

    /// One shard's latch without a ticket, for work that no client can observe.
    pub fn latch_shard(&self, shard: usize, may_wait: bool) -> Option<MutexGuard<'_, Shard>> {
        latch(&self.shards[shard], may_wait)
    }

    /// For a pipeline of commands that each need the push registry. While it is held other such pipelines wait, which
    /// spares passing the latches and the Lua state between cores at every command. Order does not depend on it.
    #[inline]
    pub fn reserve_push_pipeline(&self, first: Plan, may_wait: bool) -> Option<MutexGuard<'_, ()>> {
        let is_worthwhile =
            first.needs_pushes() && self.shard_count() > 1 && !first.flags.contains(Flags::ALLOW_BUSY);
        is_worthwhile.then(|| latch(&self.push_pipeline, may_wait))?
    }

    /// Follows each ticket's work on a shard.
    #[inline]
    pub(super) fn finish_with(&self, shard: &mut Shard, may_write: bool, post: Option<u64>) {
        if shard.capture.is_some() {
            self.note_snapshot_backlog(shard);
        }
        self.witness().filter(|_| may_write).inspect(|witness| witness.wrote(self, shard, post));
    }

    /// One step of a shard's part in the running snapshot.
    pub fn capture_step(&self, shard: &mut Shard) -> Step {
        let step = shard.capture.as_mut().map_or(Step::Waiting, |capture| capture.step(&mut shard.keys));
        shard.capture.take_if(|_| step == Step::Done);
        self.note_snapshot_backlog(shard);
        step
    }

    pub fn note_snapshot_backlog(&self, shard: &mut Shard) {
        let held = shard.keys.preserved_bytes() + shard.capture.as_ref().map_or(0, Capture::buffer_bytes);
        self.memory.exempt.report(&mut shard.exempt_bytes, held);
        let is_behind = shard.snapshot_is_behind();
        if std::mem::replace(&mut shard.is_counted_as_behind, is_behind) != is_behind {
            self.posting.shards_behind_snapshot.fetch_add(if is_behind { 1 } else { usize::MAX }, Release);
        }
    }

    /// The bytes that count towards `maxmemory`.
    #[inline]
    pub fn counted_memory(&self) -> usize {
        if let Some(witness) = self.witness() {
            return witness.counted_memory();
        }
        memory::used().saturating_sub(self.memory.exempt.bytes()) + self.memory.reserve.load(Relaxed)
    }

    #[inline]
    pub(super) fn witness(&self) -> Option<&dyn Witness> {
        if cfg!(feature = "unstable-internals") { self.witness.get().map(|witness| &**witness) } else { None }
    }

    pub fn wake(&self, cores: ShardSet) {
        cores.iter().for_each(|core| self.cores[core].messages.wake());
    }

    /// Gives every core a turn soon.
    pub fn wake_all(&self) {
        self.wake(self.all_shards());
    }
}
