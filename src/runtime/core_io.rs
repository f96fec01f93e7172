//! A core's [`Io`]: a back end, with outgoing connections and helper threads added to it.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use super::connector::Connector;
use super::{Backend, spawn};
use crate::client::Peer;
use crate::config::Endpoint;
use crate::connection::{DiskUser, Io, IoEvent, Received, Token};
use crate::order::{BlockingJob, Engine};
use crate::persist::DiskOp;
use crate::resp::Outgoing;

pub struct CoreIo<B> {
    backend: B,
    engine: Arc<Engine>,
    connector: Connector,
    /// Events that arose outside a poll.
    early: Vec<IoEvent>,
}

impl<B: Backend> CoreIo<B> {
    pub fn new(backend: B, engine: Arc<Engine>) -> Self {
        Self { backend, engine, connector: Connector::default(), early: Vec::new() }
    }

    /// Whether a poll might do anything. It makes no system call.
    pub fn has_events(&mut self) -> bool {
        self.backend.has_events()
    }

    /// Returns how long the poll that follows may wait.
    #[cold]
    fn advance_connects(&mut self, wait: Duration, events: &mut VecDeque<IoEvent>) -> Duration {
        for (token, outcome) in self.connector.take_finished() {
            if let Ok(peer) = &outcome {
                self.backend.adopt(token, peer, self.engine.config().tcp_keepalive);
            }
            self.early.push(IoEvent::Connected(token, outcome));
        }
        let wait =
            if self.early.is_empty() { wait.min(self.connector.time_to_next_look()) } else { Duration::ZERO };
        events.extend(self.early.drain(..));
        wait
    }
}

impl<B: Backend> Io for CoreIo<B> {
    #[inline]
    fn poll(&mut self, mut wait: Duration, events: &mut VecDeque<IoEvent>) {
        if !(self.connector.is_idle() && self.early.is_empty()) {
            wait = self.advance_connects(wait, events);
        }
        self.backend.poll(wait, events);
    }

    fn adopt(&mut self, token: Token, peer: &Peer, keepalive_seconds: u32) {
        self.backend.adopt(token, peer, keepalive_seconds);
    }

    fn connect(&mut self, token: Token, target: &Endpoint, is_encrypted: bool) {
        if is_encrypted && !self.backend.can_connect_with_tls() {
            let reason =
                io::Error::new(ErrorKind::Unsupported, "TLS was not set up for replication at start-up");
            return self.connector.refuse(token, reason);
        }
        self.connector.start(token, target, is_encrypted);
    }

    fn set_receiving(&mut self, token: Token, receiving: bool) {
        self.backend.set_receiving(token, receiving);
    }

    #[inline]
    fn recycle(&mut self, received: Received) {
        self.backend.recycle(received);
    }

    #[inline]
    fn send(&mut self, token: Token, outgoing: Outgoing) {
        self.backend.send(token, outgoing);
    }

    fn close(&mut self, token: Token) {
        if self.connector.cancel(token) {
            self.early.push(IoEvent::Closed(token));
        } else {
            self.backend.close(token);
        }
    }

    fn disk(&mut self, user: DiskUser, op: DiskOp) {
        self.backend.disk(user, op);
    }

    /// Each job has a thread that ends with it. Cores can reuse the pages of data that it has loaded only once the
    /// thread that allocated them is gone.
    fn offload(&mut self, job: BlockingJob) {
        let (engine, (sender, receiver)) = (self.engine.clone(), mpsc::channel::<BlockingJob>());
        let spawned = spawn("helper", move || {
            receiver.into_iter().for_each(|job| job(&engine));
            crate::memory::report_before_exit();
        });
        if let Err(error) = spawned {
            tracing::warn!("Cannot start a thread, so a core does its work: {error}");
        }
        if let Err(mpsc::SendError(job)) = sender.send(job) {
            job(&self.engine);
        }
    }
}
