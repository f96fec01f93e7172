//! Connections that the server itself opens: to its primary, and for `MIGRATE`.
//!
//! Each is used by one `async` task, which reads as blocking code would. The core polls the task on every turn and
//! does its I/O through [`Io`], so a silent peer delays nothing else.

use std::cell::RefCell;
use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use super::{Io, IoEvent, Token, Turn};
use crate::config::Endpoint;
use crate::engine::Peer;
use crate::persist::until;
use crate::time::{Clock, Moment};

/// With this much input that the task has yet to take, TCP makes the peer wait.
const INPUT_BYTES_MAX: usize = 1 << 20;
/// A long send goes in pieces of this size, so that a timeout can tell a slow peer from a silent one.
const SEND_PIECE_BYTES: usize = 256 << 10;

#[derive(Default)]
struct Socket {
    peer: Option<Box<Peer>>,
    input: Vec<u8>,
    /// What the task wants sent next.
    output: Option<Vec<u8>>,
    is_sending: bool,
    has_stopped_receiving: bool,
    /// Why nothing more will happen on it.
    failure: Option<io::Error>,
    /// When the task's present wait times out.
    deadline: Option<Moment>,
}

/// The task's end of its connection. Each wait fails with `TimedOut` after its number of milliseconds.
#[derive(Clone)]
pub(super) struct Outbound {
    socket: Rc<RefCell<Socket>>,
    clock: Clock,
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

pub(super) struct OutboundTask<T> {
    pub token: Token,
    pub connection: Outbound,
    future: Pin<Box<dyn Future<Output = T>>>,
}

impl Turn<'_> {
    /// Once the task has ended, its token must be given to `close_outbound`, or to a connection.
    pub(super) fn open_outbound<T, F: Future<Output = T> + 'static>(
        &mut self,
        target: &Endpoint,
        is_encrypted: bool,
        task: impl FnOnce(Outbound) -> F,
    ) -> OutboundTask<T> {
        let connection = Outbound { socket: Rc::default(), clock: self.engine.clock.clone() };
        let token = self.core.connections.reserve_outbound(connection.clone());
        self.io.connect(token, target, is_encrypted);
        OutboundTask { token, future: Box::pin(task(connection.clone())), connection }
    }

    /// Lets a task go as far as it can, and starts the I/O that it asks for.
    pub(super) fn poll_outbound<T>(&mut self, task: &mut OutboundTask<T>) -> Option<T> {
        let progress = task.future.as_mut().poll(&mut Context::from_waker(Waker::noop()));
        let socket = &mut *task.connection.socket.borrow_mut();
        if socket.peer.is_some() && socket.failure.is_none() {
            let is_full = socket.input.len() >= INPUT_BYTES_MAX;
            if std::mem::replace(&mut socket.has_stopped_receiving, is_full) != is_full {
                self.io.set_receiving(task.token, !is_full);
            }
            if let Some(bytes) = socket.output.take_if(|_| progress.is_pending()) {
                socket.is_sending = true;
                self.io.send(task.token, bytes.into());
                // A send that ends at once wakes nobody.
                self.core.wake_at = self.local.now;
            }
        }
        self.core.wake_at = self.core.wake_at.min(socket.deadline.map_or(Moment::NEVER, |at| at + 1));
        if let Poll::Ready(outcome) = progress { Some(outcome) } else { None }
    }

    pub(super) fn close_outbound(&mut self, token: Token) {
        self.core.connections.forget(token);
        self.io.close(token);
    }
}
