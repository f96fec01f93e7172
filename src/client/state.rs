//! The part of a client that its own core keeps.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use hashbrown::HashSet;

use super::handle::{Handle, Replies, Waiter};
use super::profile::Traits;
use crate::access::{Acl, User};
use crate::request::{Args, Command, Denial, Flags, Plan};
use crate::resp::Reply;

/// The three kinds of subscription.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Channels {
    Plain,
    Patterns,
    Sharded,
}

/// One client's subscriptions, by [`Channels`].
pub type Subscriptions = [HashSet<Box<[u8]>, ahash::RandomState>; 3];

/// What a client has said of itself with `REPLCONF`, before it asks to sync.
#[derive(Clone, Default)]
pub struct Announcement {
    pub host: Option<String>,
    pub port: u16,
    /// It can take a new replication id in `+CONTINUE`.
    pub knows_psync2: bool,
    pub wants_only_snapshot: bool,
    /// It wants a snapshot without keys. The value says whether it wants the functions.
    pub wants_no_keys: Option<bool>,
}

pub struct Queued {
    pub command: &'static Command,
    pub words: Vec<Box<[u8]>>,
}

/// The commands that a client has queued since `MULTI`.
pub struct Multi {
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

pub struct Client {
    pub handle: Arc<Handle>,
    pub db: usize,
    pub authenticated: bool,
    pub admission_version: u64,
    /// Its user, unless that user may do everything.
    pub restrictions: Option<Arc<User>>,
    pub traits: Traits,
    pub replies: Replies,
    /// Whether its reads leave the access time of keys alone.
    pub no_touch: bool,
    /// Close the connection once its replies are sent.
    pub quitting: bool,
    pub parked: Option<Parked>,
    pub transaction: Option<Box<Multi>>,
    pub subscriptions: Option<Box<Subscriptions>>,
    pub announced: Option<Box<Announcement>>,
    /// The place of its last write in the replication stream, which `WAIT` asks about.
    pub last_feed_number: u64,
    pub watched: Vec<(usize, Box<[u8]>)>,
    pub watch_generation: u64,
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
            last_feed_number: 0,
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

    pub fn standing_in_for(waiter: &Waiter) -> Self {
        let Waiter { db, no_touch, replies, admission_version, .. } = *waiter;
        Self { db, no_touch, replies, admission_version, ..Self::new(waiter.handle.clone()) }
    }

    /// Whether it may do nothing but authenticate.
    #[inline]
    pub fn must_log_in(&self, acl: &Acl) -> bool {
        !self.authenticated && acl.requires_login()
    }

    #[inline]
    pub fn check_permission(&self, command: &Command, args: Args<'_>) -> Result<(), Box<Denial>> {
        self.restrictions.as_ref().map_or(Ok(()), |user| user.check(command, args))
    }

    pub fn watches_are_spoiled(&self) -> bool {
        self.handle.spoiled_watches.load(Acquire) == self.watch_generation
    }

    /// Brings the profile up to date.
    #[inline]
    pub fn show(&self) {
        let (profile, mut traits) = (&self.handle.profile, self.traits);
        traits.set(Traits::NO_TOUCH, self.no_touch);
        if let Some(transaction) = &self.transaction {
            traits |= Traits::IN_MULTI;
            profile.queued.store(transaction.queue.len(), Relaxed);
            profile.queued_bytes.store(transaction.queued_bytes, Relaxed);
        }
        profile.traits.store(traits.bits(), Relaxed);
        profile.db.store(self.db, Relaxed);
        profile.watched.store(self.watched.len(), Relaxed);
        profile.is_quitting.store(self.quitting, Relaxed);
    }

    /// What each of its commands needs beyond its row. A client that receives pushes runs under the push registry's
    /// latch, which puts its replies and its pushes in ticket order.
    #[inline]
    pub fn standing_flags(&self) -> Flags {
        let receives_pushes =
            self.subscriptions.is_some() || self.traits.intersects(Traits::TRACKING | Traits::MONITOR);
        if receives_pushes { Flags::PUSHES } else { Flags::empty() }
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

    /// Whether a closed connection leaves something behind in a shard or the push registry.
    pub fn is_registered(&self) -> bool {
        !self.watched.is_empty() || self.parked.is_some() || !self.standing_flags().is_empty()
    }
}
