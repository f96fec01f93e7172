//! A client's state: the part that its own core keeps, and the handle through which others reach it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::Mutex;

use super::acl::{DEFAULT_USER, User};
use super::hub::Subscriptions;
use super::replication::Announcement;
use super::{Command, Ctx, Engine, Flags, Mail, Plan, Profile, ShardSet, Traits, Waiter};
use crate::resp::{Protocol, Reply};
use crate::time::Moment;

/// A connected socket.
#[derive(Clone, Debug, Default)]
pub struct Peer {
    pub socket: i32,
    /// The client's address and ours. `None` on a Unix socket.
    pub addresses: Option<(SocketAddr, SocketAddr)>,
    pub is_encrypted: bool,
    /// The host that was asked for, if this server opened the connection.
    pub dialed_host: Option<String>,
}

impl Peer {
    pub fn is_local(&self) -> bool {
        self.addresses.is_none_or(|(remote, _)| remote.ip().to_canonical().is_loopback())
    }
}

/// Output that others have produced for a client.
#[derive(Default)]
pub struct Delivery {
    pub bytes: Vec<u8>,
    /// The sequence number that the log must reach before the bytes may leave.
    pub gate: u64,
    /// Whether the bytes include the reply that the client is parked for.
    pub resumes: bool,
}

#[derive(Default)]
pub struct Handle {
    /// 0 for the server's own work.
    pub id: u64,
    pub core: usize,
    pub token: usize,
    pub peer: Peer,
    pub connected_at: Moment,
    pub name: Mutex<Vec<u8>>,
    /// The name of its ACL user.
    pub user: Mutex<Box<[u8]>>,
    pub profile: Profile,
    pub speaks_resp3: AtomicBool,
    /// Set when the connection has ended, or must.
    closed: AtomicBool,
    delivery: Mutex<Delivery>,
    has_delivery: AtomicBool,
    pub waiter: Mutex<Option<Arc<Waiter>>>,
    /// The latest generation of watches in which a watched key changed.
    pub(super) spoiled_watches: AtomicU64,
}

impl Handle {
    pub fn new(engine: &Engine, core: usize, token: usize, peer: Peer) -> Self {
        Self {
            id: engine.next_client_id(),
            core,
            token,
            peer,
            connected_at: engine.clock.moment(),
            user: Mutex::new(DEFAULT_USER.into()),
            ..Self::default()
        }
    }

    pub fn protocol(&self) -> Protocol {
        if self.speaks_resp3.load(Relaxed) { Protocol::Resp3 } else { Protocol::Resp2 }
    }

    /// Queues output for the client, from any core. Calls made under one latch arrive in their order.
    pub fn deliver(&self, engine: &Engine, bytes: &[u8], gate: u64, resumes: bool) {
        if self.deliver_quietly(engine, bytes, gate, resumes) || resumes {
            engine.cores[self.core].mailbox.poke();
        }
    }

    /// As `deliver`, but returns whether the caller must poke the client's core.
    pub fn deliver_quietly(&self, engine: &Engine, bytes: &[u8], gate: u64, resumes: bool) -> bool {
        let mut delivery = self.delivery.lock();
        delivery.bytes.extend_from_slice(bytes);
        delivery.gate = delivery.gate.max(gate);
        delivery.resumes |= resumes;
        let is_first = !self.has_delivery.swap(true, Release);
        if is_first {
            engine.cores[self.core].mailbox.leave(self.call_for_attention());
        }
        is_first
    }

    #[inline]
    pub fn take_delivery(&self) -> Option<Delivery> {
        self.has_delivery.load(Acquire).then(|| {
            let mut delivery = self.delivery.lock();
            self.has_delivery.store(false, Relaxed);
            std::mem::take(&mut *delivery)
        })
    }

    /// Ends the connection, from any core. Unsent output is dropped.
    pub fn close(&self, engine: &Engine) {
        if !self.closed.swap(true, Release) {
            engine.cores[self.core].mailbox.send(self.call_for_attention());
        }
    }

    #[inline]
    pub fn is_closed(&self) -> bool {
        self.closed.load(Acquire)
    }

    fn call_for_attention(&self) -> Mail {
        Mail::Attend { token: self.token, client_id: self.id }
    }
}

pub struct Queued {
    pub command: &'static Command,
    pub words: Vec<Box<[u8]>>,
}

pub struct Transaction {
    pub queue: Vec<Queued>,
    pub queued_bytes: usize,
    /// What the queued commands need together.
    pub plan: Plan,
    /// A command was refused, so `EXEC` must be too.
    pub is_doomed: bool,
}

/// Why a client's next commands must wait. A [`Delivery`] that `resumes` ends it.
pub enum Parked {
    OnKeys(Arc<Waiter>),
    OnServer,
}

/// What `CLIENT REPLY` has chosen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Replies {
    On,
    Off,
    SkipOne,
    /// Its own reply and the next.
    SkipTwo,
}

pub struct Client {
    pub handle: Arc<Handle>,
    pub db: usize,
    pub authenticated: bool,
    pub(super) admission_version: u64,
    /// Its user, unless that user may do everything.
    pub restrictions: Option<Arc<User>>,
    pub traits: Traits,
    pub replies: Replies,
    /// Whether its reads leave the access time of keys alone.
    pub no_touch: bool,
    /// Close the connection once its replies are sent.
    pub quitting: bool,
    pub parked: Option<Parked>,
    pub transaction: Option<Box<Transaction>>,
    pub subscriptions: Option<Box<Subscriptions>>,
    pub announced: Option<Box<Announcement>>,
    /// The place of its last write in the replication stream, which `WAIT` asks about.
    pub last_fed: u64,
    pub(super) watched: Vec<(usize, Box<[u8]>)>,
    pub(super) watch_generation: u64,
}

impl Client {
    pub fn new(handle: Arc<Handle>) -> Self {
        Self {
            handle,
            db: 0,
            authenticated: true,
            admission_version: 0,
            restrictions: None,
            traits: Traits::empty(),
            replies: Replies::On,
            no_touch: false,
            quitting: false,
            parked: None,
            transaction: None,
            subscriptions: None,
            announced: None,
            last_fed: 0,
            watched: Vec::new(),
            watch_generation: 1,
        }
    }

    /// For the server's own work: expiry, replay, snapshots.
    pub fn internal() -> Self {
        Self::new(Arc::default())
    }

    /// Enough of the client to run a data command for it on another core.
    pub fn stand_in(&self) -> Self {
        Self {
            db: self.db,
            no_touch: self.no_touch,
            replies: self.replies,
            admission_version: self.admission_version,
            ..Self::new(self.handle.clone())
        }
    }

    /// What each of its commands needs beyond its row. A client that receives pushes runs under the hub's
    /// latch, which puts its replies and its pushes in ticket order.
    #[inline]
    pub fn standing_flags(&self) -> Flags {
        let receives_pushes =
            self.subscriptions.is_some() || self.traits.intersects(Traits::TRACKING | Traits::MONITOR);
        if receives_pushes { Flags::HUB } else { Flags::empty() }
    }

    /// Ends a request whose reply begins at `start`, and drops that reply if the client does not want it.
    #[inline]
    pub fn end_request(&mut self, command: Option<&Command>, out: &mut Reply, start: usize) {
        self.replies = match self.replies {
            Replies::On => return,
            Replies::Off => Replies::Off,
            Replies::SkipOne => Replies::On,
            Replies::SkipTwo => Replies::SkipOne,
        };
        // What confirms a subscription is a push rather than a reply.
        if !command.is_some_and(|command| command.flags.contains(Flags::PUBSUB | Flags::SUBSCRIBER)) {
            out.truncate(start);
        }
    }

    /// What `EXEC` needs: the watched keys and the queued commands.
    pub fn transaction_plan(&self, engine: &Engine) -> Plan {
        let mut plan = self.transaction.as_ref().map_or(Plan::NOTHING, |transaction| transaction.plan);
        self.watched.iter().for_each(|(_, key)| plan.shards |= ShardSet::of(engine.shard_of(key)));
        plan
    }

    /// Whether a closed connection leaves something behind in a shard or the hub.
    pub fn is_registered(&self) -> bool {
        !self.watched.is_empty() || self.parked.is_some() || !self.standing_flags().is_empty()
    }
}

impl Ctx<'_> {
    /// Closes a connection. The caller's own closes after its reply.
    pub fn disconnect(&mut self, handle: &Handle) {
        if handle.id == self.client.handle.id {
            self.client.quitting = true;
        } else {
            handle.close(self.engine);
            self.engine.clients.lock().remove(&handle.id);
        }
    }
}
