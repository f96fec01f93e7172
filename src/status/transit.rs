//! The keys that `MIGRATE` is moving to another server.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Release};

use hashbrown::HashSet;
use parking_lot::Mutex;

use crate::request::{Args, Command, Flags};

/// By name, whatever the database.
#[derive(Default)]
pub struct KeysInTransit {
    keys: Mutex<HashSet<Box<[u8]>, ahash::RandomState>>,
    count: AtomicUsize,
}

impl KeysInTransit {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.count.load(Acquire) == 0
    }

    /// Whether a command names one of them, or may change keys that it does not name.
    pub fn concerns(&self, command: &Command, args: Args<'_>) -> bool {
        if self.is_empty() {
            return false;
        }
        let keys = self.keys.lock();
        let mut is_concerned = command.is(Flags::ALL_SHARDS) && command.is(Flags::WRITE | Flags::MAY_WRITE);
        command.find_keys(args, |index, _| is_concerned |= keys.contains(args[index]));
        is_concerned
    }

    pub fn concerns_words(&self, command: &Command, words: &[Box<[u8]>]) -> bool {
        !self.is_empty() && Args::with(words, |args| self.concerns(command, args))
    }

    pub fn change(&self, change: impl FnOnce(&mut HashSet<Box<[u8]>, ahash::RandomState>)) {
        let mut keys = self.keys.lock();
        change(&mut keys);
        keys.shrink_to_fit();
        self.count.store(keys.len(), Release);
    }
}
