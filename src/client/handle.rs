//! The part of a client that other cores can reach: its output, its closing, and the wait that it is blocked in.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::Mutex;

use super::messages::{CoreMessage, MessageQueue};
use super::peer::Peer;
use super::profile::Profile;
use super::wait::{Acknowledgements, WaitFor};
use crate::request::{Command, ShardSet};
use crate::resp::Protocol;
use crate::time::Moment;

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
    pub(super) messages: Arc<MessageQueue>,
    pub peer: Peer,
    pub connected_at: Moment,
    pub name: Mutex<Vec<u8>>,
    /// The name of its ACL user.
    pub user: Mutex<Box<[u8]>>,
    pub profile: Profile,
    pub speaks_resp3: AtomicBool,
    /// Set when the connection has ended, or must.
    pub(super) closed: AtomicBool,
    pub(super) delivery: Mutex<Delivery>,
    pub(super) has_delivery: AtomicBool,
    pub waiter: Mutex<Option<Arc<Waiter>>>,
    /// The latest generation of watches in which a watched key changed.
    pub(super) spoiled_watches: AtomicU64,
}

impl Handle {
    pub fn protocol(&self) -> Protocol {
        if self.speaks_resp3.load(Relaxed) { Protocol::Resp3 } else { Protocol::Resp2 }
    }

    /// Queues output for the client, from any core. Calls made under one latch arrive in their order.
    pub fn deliver(&self, bytes: &[u8], gate: u64, resumes: bool) {
        if self.deliver_quietly(bytes, gate, resumes) || resumes {
            self.messages.wake();
        }
    }

    /// As `deliver`, but returns whether the caller must wake the client's core.
    pub fn deliver_quietly(&self, bytes: &[u8], gate: u64, resumes: bool) -> bool {
        let mut delivery = self.delivery.lock();
        delivery.bytes.extend_from_slice(bytes);
        delivery.gate = delivery.gate.max(gate);
        delivery.resumes |= resumes;
        let is_first = !self.has_delivery.swap(true, Release);
        if is_first {
            self.messages.push(self.call_for_attention());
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
    pub fn close(&self) {
        if !self.closed.swap(true, Release) {
            self.messages.send(self.call_for_attention());
        }
    }

    #[inline]
    pub fn is_closed(&self) -> bool {
        self.closed.load(Acquire)
    }

    /// A client can read its last reply, and act on another core, before its own core has closed the connection.
    #[inline]
    pub fn has_left(&self) -> bool {
        self.is_closed() || self.profile.is_quitting.load(Relaxed)
    }

    fn call_for_attention(&self) -> CoreMessage {
        CoreMessage::Attend { token: self.token, client_id: self.id }
    }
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

/// A blocked command, with enough of its client to run it again on any core.
pub struct Waiter {
    pub handle: Arc<Handle>,
    pub db: usize,
    pub no_touch: bool,
    pub replies: Replies,
    pub admission_version: u64,
    pub command: &'static Command,
    pub words: Vec<Box<[u8]>>,
    pub keys: Vec<Box<[u8]>>,
    pub kind: WaitFor,
    pub deadline: Option<Moment>,
    pub span: ShardSet,
}

impl Waiter {
    pub fn acknowledgements(&self) -> Option<Acknowledgements> {
        if let WaitFor::Acknowledgements(wanted) = self.kind { Some(wanted) } else { None }
    }

    pub fn is_waiting(self: &Arc<Self>) -> bool {
        self.handle.waiter.lock().as_ref().is_some_and(|current| Arc::ptr_eq(current, self))
    }
}
