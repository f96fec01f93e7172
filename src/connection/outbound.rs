//! Connections that the server itself opens: to its primary, and for `MIGRATE`.
//!
//! Each is used by one `async` task, which reads as blocking code would. The core polls the task on every turn and
//! does its I/O through [`Io`], so a silent peer delays nothing else.

use std::cell::RefCell;
use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::rc::Rc;

use super::io::{Io, IoEvent, Token};
use crate::client::Peer;
use crate::persist::until;
use crate::time::{Clock, Moment};

/// With this much input that the task has yet to take, TCP makes the peer wait.
pub(super) const INPUT_BYTES_MAX: usize = 1 << 20;
/// A long send goes in pieces of this size, so that a timeout can tell a slow peer from a silent one.
const SEND_PIECE_BYTES: usize = 256 << 10;

#[derive(Default)]
pub(super) struct Socket {
    pub(super) peer: Option<Box<Peer>>,
    pub(super) input: Vec<u8>,
    /// What the task wants sent next.
    pub(super) output: Option<Vec<u8>>,
    pub(super) is_sending: bool,
    pub(super) has_stopped_receiving: bool,
    /// Why nothing more will happen on it.
    pub(super) failure: Option<io::Error>,
    /// When the task's present wait times out.
    pub(super) deadline: Option<Moment>,
}

/// The task's end of its connection. Each wait fails with `TimedOut` after its number of milliseconds.
#[derive(Clone)]
pub struct Outbound {
    pub(super) socket: Rc<RefCell<Socket>>,
    pub(super) clock: Clock,
}

impl Outbound {
    async fn wait<T>(&self, millis: i64, mut check: impl FnMut(&mut Socket) -> Option<T>) -> io::Result<T> {
        let deadline = self.clock.moment() + millis;
        until(|| {
            let socket = &mut *self.socket.borrow_mut();
            let failure = |socket: &Socket| match &socket.failure {
                Some(error) => Some(io::Error::new(error.kind(), crate::config::system_reason(error))),
                None => (self.clock.moment() > deadline).then(|| ErrorKind::TimedOut.into()),
            };
            let outcome = check(socket).map(Ok).or_else(|| failure(socket).map(Err));
            socket.deadline = outcome.is_none().then_some(deadline);
            outcome
        })
        .await
    }

    pub async fn connected(&self, millis: i64) -> io::Result<Peer> {
        self.wait(millis, |socket| socket.peer.as_deref().cloned()).await
    }

    /// Waits until all that was given to it has been sent.
    pub async fn flushed(&self, millis: i64) -> io::Result<()> {
        let is_idle = |socket: &Socket| socket.output.is_none() && !socket.is_sending;
        self.wait(millis, |socket| is_idle(socket).then_some(())).await
    }

    /// Returns when the last piece is on its way.
    pub async fn send(&self, bytes: &[u8], millis: i64) -> io::Result<()> {
        for piece in bytes.chunks(SEND_PIECE_BYTES) {
            self.flushed(millis).await?;
            self.socket.borrow_mut().output = Some(piece.into());
        }
        Ok(())
    }

    /// Sends a sign of life, unless a send is under way.
    pub fn send_if_idle(&self, bytes: &[u8]) {
        let mut socket = self.socket.borrow_mut();
        if socket.output.is_none() && !socket.is_sending {
            socket.output = Some(bytes.into());
        }
    }

    /// Adds at least one byte to `input`.
    pub async fn receive(&self, input: &mut Vec<u8>, millis: i64) -> io::Result<()> {
        self.wait(millis, |socket| (!socket.input.is_empty()).then(|| input.append(&mut socket.input))).await
    }

    /// For a task that hands the connection on: the input that it has not taken, unless the connection has ended.
    pub fn take_rest(&self) -> io::Result<Vec<u8>> {
        let mut socket = self.socket.borrow_mut();
        socket.failure.take().map_or_else(|| Ok(std::mem::take(&mut socket.input)), Err)
    }

    /// Fails the task's present wait, and every later one.
    pub fn fail(&self, reason: io::Error) {
        self.socket.borrow_mut().failure.get_or_insert(reason);
    }

    pub fn handle(&self, event: IoEvent, io: &mut dyn Io) {
        match event {
            IoEvent::Connected(_, Ok(peer)) => self.socket.borrow_mut().peer = Some(peer),
            IoEvent::Connected(_, Err(error)) => self.fail(error),
            IoEvent::Received(_, received) => {
                self.socket.borrow_mut().input.extend_from_slice(received.bytes());
                received.give_back(io);
            }
            IoEvent::TlsFailed(_, reason) => self.fail(io::Error::other(reason)),
            IoEvent::Sent(..) => self.socket.borrow_mut().is_sending = false,
            IoEvent::InputEnded(_) => self.fail(io::Error::other("the other side closed the connection")),
            _ => self.fail(io::Error::other("the connection broke")),
        }
    }
}

pub struct OutboundTask<T> {
    pub token: Token,
    pub connection: Outbound,
    pub(super) future: Pin<Box<dyn Future<Output = T>>>,
}
