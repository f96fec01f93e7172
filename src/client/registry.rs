//! Every open connection, by id.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use parking_lot::Mutex;

use super::handle::Handle;
use super::messages::MessageQueue;
use super::peer::Peer;
use crate::access::DEFAULT_USER;
use crate::time::Moment;

#[derive(Default)]
pub struct Clients {
    pub open: Mutex<BTreeMap<u64, Arc<Handle>>>,
    last_id: AtomicU64,
    /// Commands are admitted before they have latches. A change to the rules of admission raises this under the
    /// latches that it concerns, and whatever was admitted under an older version must be admitted again.
    admission_version: AtomicU64,
}

impl Clients {
    pub fn new_handle(
        &self,
        (core, messages): (usize, Arc<MessageQueue>),
        token: usize,
        peer: Peer,
        now: Moment,
    ) -> Arc<Handle> {
        let (id, user) = (self.last_id.fetch_add(1, Relaxed) + 1, Mutex::new(DEFAULT_USER.into()));
        Arc::new(Handle { id, core, messages, token, peer, connected_at: now, user, ..Handle::default() })
    }

    pub fn get(&self, id: i64) -> Option<Arc<Handle>> {
        self.open.lock().get(&u64::try_from(id).ok()?).cloned()
    }

    /// In the order of their ids.
    pub fn all(&self) -> Vec<Arc<Handle>> {
        self.open.lock().values().cloned().collect()
    }

    /// A new client has version 0, and so is never current.
    #[inline]
    pub fn admission_version(&self) -> u64 {
        self.admission_version.load(Acquire) + 1
    }

    /// Sends back the commands that were admitted before the caller's ticket.
    pub fn readmit(&self) {
        self.admission_version.fetch_add(1, Release);
    }
}
