//! What other cores may know of a connection.
//!
//! The connection's own core copies the facts here after each burst of commands and before their replies leave.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU64, AtomicUsize};

use parking_lot::Mutex;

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
    pub(super) traits: AtomicU16,
    pub(super) db: AtomicUsize,
    /// The id of its latest command, plus one.
    pub(super) command: AtomicUsize,
    pub(super) active_at: AtomicMoment,
    pub(super) input_bytes: AtomicUsize,
    pub(super) output_bytes: AtomicUsize,
    pub(super) queued: AtomicUsize,
    pub(super) queued_bytes: AtomicUsize,
    pub(super) watched: AtomicUsize,
    pub watch_generation: AtomicU64,
    pub subscriptions: [AtomicUsize; 3],
    pub redirect: AtomicU64,
    pub redirect_is_broken: AtomicBool,
    pub(super) is_quitting: AtomicBool,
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
