//! The seam between a core's loop and the operating system: requests go in, and events come out.

use std::collections::VecDeque;
use std::io;
use std::time::Duration;

use crate::client::{Client, Peer};
use crate::config::Endpoint;
use crate::order::BlockingJob;
use crate::persist::{Completion, DiskOp};
use crate::resp::Outgoing;

/// A small number that names a connection on its core, from `adopt` or `connect` until `Closed`.
pub type Token = usize;

/// Bytes from a socket, in a buffer that must go back through `recycle`.
pub struct Received {
    pub buffer: Box<[u8]>,
    pub len: usize,
    pub id: u16,
}

impl Received {
    /// The id of a buffer that no back end has lent.
    const COPY: u16 = u16::MAX - 1;

    pub fn bytes(&self) -> &[u8] {
        &self.buffer[..self.len]
    }

    #[inline]
    pub fn give_back(self, io: &mut dyn Io) {
        if self.id != Self::COPY {
            io.recycle(self);
        }
    }

    /// For input that must wait. Back ends have few buffers, and no connection is heard without one.
    pub fn into_copy(self, io: &mut dyn Io) -> Self {
        let copy = Self { buffer: self.bytes().into(), len: self.len, id: Self::COPY };
        self.give_back(io);
        copy
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DiskUser {
    Log,
    Coordinator,
    /// A replica that stores the snapshot of its primary.
    Download,
    /// The replica with this client id, which is being sent a snapshot.
    Replica(u64),
}

pub enum IoEvent {
    Accepted(Box<Peer>),
    /// How a `connect` has ended. After a failure too, the token must be closed.
    Connected(Token, io::Result<Box<Peer>>),
    Received(Token, Received),
    /// The client will send no more, but may still be reading.
    InputEnded(Token),
    /// The whole send has gone, and here is its buffer again.
    Sent(Token, Vec<u8>),
    Failed(Token),
    /// As `Failed`, with the reason that TLS gives.
    TlsFailed(Token, String),
    /// The last event for this token.
    Closed(Token),
    Disk(DiskUser, Box<Completion>),
}

impl IoEvent {
    pub fn token(&self) -> Option<Token> {
        match *self {
            Self::Connected(token, _) | Self::Received(token, _) | Self::Sent(token, _) => Some(token),
            Self::InputEnded(token) | Self::Closed(token) => Some(token),
            Self::Failed(token) | Self::TlsFailed(token, _) => Some(token),
            Self::Accepted(_) | Self::Disk(..) => None,
        }
    }
}

pub trait Io {
    /// Submits what is queued and appends what has happened. With nothing to report it waits, at most for
    /// `wait`, or until another core wakes this one. A send that ends at once does not count as news.
    fn poll(&mut self, wait: Duration, events: &mut VecDeque<IoEvent>);
    /// Takes over a socket and starts receiving from it.
    fn adopt(&mut self, token: Token, peer: &Peer, keepalive_seconds: u32);
    /// Opens a connection. After `Connected` it is like an adopted one; until then it can only be closed.
    fn connect(&mut self, token: Token, target: &Endpoint, is_encrypted: bool);

    /// Some more may arrive after a stop.
    fn set_receiving(&mut self, token: Token, receiving: bool);
    fn recycle(&mut self, received: Received);
    /// One send at a time for each connection.
    fn send(&mut self, token: Token, outgoing: Outgoing);
    /// Abandons whatever is in flight.
    fn close(&mut self, token: Token);
    fn disk(&mut self, user: DiskUser, op: DiskOp);
    /// Runs a job away from the core. The job itself must tell whoever waits for it.
    fn offload(&mut self, job: BlockingJob);

    /// These requests have just taken their place in the one order, at this time. Only a simulation cares.
    fn note_order(&mut self, _client: &Client, _time: i64, _requests: &[u8]) {}
}
