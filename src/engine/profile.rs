//! What other cores may know of a connection, and its line in `CLIENT LIST`.
//!
//! The connection's own core copies the facts here after each burst of commands and before their replies leave.

use std::fmt::Write;
use std::net::SocketAddr;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU64, AtomicUsize};

use parking_lot::Mutex;

use super::{Client, Engine, Handle, Peer};
use crate::config::Config;
use crate::time::{AtomicMoment, Moment};

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Traits: u16 {
        const MONITOR = 1;
        const REPLICA = 1 << 1;
        const MASTER = 1 << 2;
        /// Its next command waits for the end of a `CLIENT PAUSE`.
        const PAUSED = 1 << 3;
        const TRACKING = 1 << 4;
        const BROADCAST = 1 << 5;
        const NO_EVICT = 1 << 6;
        // These two are only ever in a profile.
        const NO_TOUCH = 1 << 7;
        const IN_MULTI = 1 << 8;
    }
}

/// The classes that `CLIENT LIST` and `CLIENT KILL` select by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientKind {
    Normal,
    Subscriber,
    Replica,
    Master,
}

#[derive(Default)]
pub struct Library {
    pub name: String,
    pub version: String,
}

#[derive(Default)]
pub struct Profile {
    traits: AtomicU16,
    db: AtomicUsize,
    /// The id of its latest command, plus one.
    command: AtomicUsize,
    active_at: AtomicMoment,
    input_bytes: AtomicUsize,
    output_bytes: AtomicUsize,
    queued: AtomicUsize,
    queued_bytes: AtomicUsize,
    watched: AtomicUsize,
    pub(super) watch_generation: AtomicU64,
    pub(super) subscriptions: [AtomicUsize; 3],
    pub(super) redirect: AtomicU64,
    pub(super) redirect_is_broken: AtomicBool,
    is_quitting: AtomicBool,
    pub library: Mutex<Library>,
}

impl Profile {
    #[inline]
    pub fn note_command(&self, id: usize) {
        self.command.store(id + 1, Relaxed);
    }

    #[inline]
    pub fn note_traffic(&self, active_at: Moment, input_bytes: usize, output_bytes: usize) {
        self.active_at.set(active_at);
        self.input_bytes.store(input_bytes, Relaxed);
        self.output_bytes.store(output_bytes, Relaxed);
    }

    /// Its input and its output.
    pub fn buffer_bytes(&self) -> [usize; 2] {
        [self.input_bytes.load(Relaxed), self.output_bytes.load(Relaxed)]
    }

    pub fn traits(&self) -> Traits {
        Traits::from_bits_retain(self.traits.load(Relaxed))
    }

    pub fn is_subscribed(&self) -> bool {
        self.subscriptions.iter().any(|count| count.load(Relaxed) > 0)
    }

    pub fn kind(&self) -> ClientKind {
        match self.traits() {
            traits if traits.contains(Traits::MASTER) => ClientKind::Master,
            traits if traits.contains(Traits::REPLICA) => ClientKind::Replica,
            _ if self.is_subscribed() => ClientKind::Subscriber,
            _ => ClientKind::Normal,
        }
    }
}

impl Client {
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
}

impl Peer {
    /// The client's address and ours, as Redis prints them.
    pub fn address_texts(&self, config: &Config) -> [String; 2] {
        let text = |address: SocketAddr| SocketAddr::new(address.ip(), address.port()).to_string();
        let path = || format!("{}:0", config.unixsocket.clone().unwrap_or_default().display());
        self.addresses.map_or_else(|| [path(), path()], |(remote, local)| [text(remote), text(local)])
    }
}

impl Handle {
    /// A client can read its last reply, and act on another core, before its own core has closed the connection.
    #[inline]
    pub(super) fn has_left(&self) -> bool {
        self.is_closed() || self.profile.is_quitting.load(Relaxed)
    }

    fn flag_letters(&self) -> String {
        let (profile, traits) = (&self.profile, self.profile.traits());
        let is_spoiled = self.spoiled_watches.load(Acquire) == profile.watch_generation.load(Relaxed);
        let letters = [
            ('O', traits.contains(Traits::MONITOR)),
            ('S', traits.contains(Traits::REPLICA)),
            ('M', traits.contains(Traits::MASTER)),
            ('P', profile.is_subscribed()),
            ('x', traits.contains(Traits::IN_MULTI)),
            ('b', traits.contains(Traits::PAUSED) || self.waiter.lock().is_some()),
            ('t', traits.contains(Traits::TRACKING)),
            ('R', profile.redirect_is_broken.load(Relaxed)),
            ('B', traits.contains(Traits::BROADCAST)),
            ('d', is_spoiled && profile.watched.load(Relaxed) > 0),
            ('U', self.peer.addresses.is_none()),
            ('e', traits.contains(Traits::NO_EVICT)),
            ('T', traits.contains(Traits::NO_TOUCH)),
        ];
        let shown: String =
            letters.iter().filter(|(_, applies)| *applies).map(|(letter, _)| letter).collect();
        if shown.is_empty() { "N".into() } else { shown }
    }

    /// Its line in `CLIENT LIST`, without the line end. Buffers that only Redis has are shown as empty.
    pub fn describe(&self, engine: &Engine, config: &Config) -> String {
        let (profile, traits) = (&self.profile, self.profile.traits());
        let get = |field: &AtomicUsize| field.load(Relaxed);
        let seconds_since = |time: Moment| (engine.clock.moment() - time).max(0) / 1000;
        let [address, local_address] = self.peer.address_texts(config);
        let [channels, patterns, shard_channels] = profile.subscriptions.each_ref().map(get);
        let (input, output) = (get(&profile.input_bytes), get(&profile.output_bytes));
        let (queued, queued_bytes) = match traits.contains(Traits::IN_MULTI) {
            true => (get(&profile.queued) as i64, get(&profile.queued_bytes)),
            false => (-1, 0),
        };
        let command = get(&profile.command).checked_sub(1).map_or("NULL", |id| engine.commands[id].name);
        let redirect =
            if traits.contains(Traits::TRACKING) { profile.redirect.load(Relaxed) as i64 } else { -1 };

        let mut line = format!("id={}", self.id);
        let mut add = |name: &str, value: &dyn std::fmt::Display| {
            let _ = write!(line, " {name}={value}");
        };
        add("addr", &address);
        add("laddr", &local_address);
        add("fd", &self.peer.socket);
        add("name", &String::from_utf8_lossy(&self.name.lock()));
        add("age", &seconds_since(self.connected_at));
        add("idle", &seconds_since(profile.active_at.get().max(self.connected_at)));
        add("flags", &self.flag_letters());
        add("db", &get(&profile.db));
        add("sub", &channels);
        add("psub", &patterns);
        add("ssub", &shard_channels);
        add("multi", &queued);
        add("watch", &get(&profile.watched));
        add("qbuf", &input);
        add("qbuf-free", &0);
        add("argv-mem", &0);
        add("multi-mem", &queued_bytes);
        ["rbs", "rbp", "obl"].iter().for_each(|name| add(name, &0));
        add("oll", &u8::from(output > 0));
        add("omem", &output);
        add("tot-mem", &(size_of::<Self>() + size_of::<Client>() + input + queued_bytes + output));
        add("events", &if output > 0 { "rw" } else { "r" });
        add("cmd", &command);
        add("user", &String::from_utf8_lossy(&self.user.lock()));
        add("redir", &redirect);
        add("resp", &if self.speaks_resp3.load(Relaxed) { 3 } else { 2 });
        let library = profile.library.lock();
        add("lib-name", &library.name);
        add("lib-ver", &library.version);
        line
    }
}
