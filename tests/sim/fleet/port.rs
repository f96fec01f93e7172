//! A core's simulated `Io`, which records what it is asked to do.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use holdfast::internals::client::{Client, Peer};
use holdfast::internals::config::Endpoint;
use holdfast::internals::connection::{DiskUser, Io, IoEvent, Received, Token};
use holdfast::internals::order::BlockingJob;
use holdfast::internals::persist::DiskOp;
use holdfast::internals::resp::Outgoing;

use super::history::{Recorder, Write};
use super::network::Socket;

pub enum Request {
    Adopt(Token, Socket),
    Connect(Token, u16),
    Receive(Token, bool),
    Send(Token, Vec<u8>),
    Close(Token),
    Disk(DiskUser, DiskOp),
    Offload(BlockingJob),
    /// The client on this socket has run commands that may write.
    Wrote(Socket, Write),
}

pub struct Port {
    pub events: VecDeque<IoEvent>,
    pub requests: Vec<Request>,
    /// Whether the latest poll would have slept.
    pub has_slept: bool,
    recorder: Arc<Recorder>,
}

impl Port {
    pub fn new(recorder: Arc<Recorder>) -> Self {
        Self { events: VecDeque::new(), requests: Vec::new(), has_slept: false, recorder }
    }
}

impl Io for Port {
    fn poll(&mut self, wait: Duration, events: &mut VecDeque<IoEvent>) {
        self.has_slept = !wait.is_zero() && self.events.is_empty();
        self.recorder.history().latest_write = None;
        events.append(&mut self.events);
    }

    fn adopt(&mut self, token: Token, peer: &Peer, _: u32) {
        self.requests.push(Request::Adopt(token, Socket(peer.socket as usize)));
    }

    fn connect(&mut self, token: Token, target: &Endpoint, _: bool) {
        self.requests.push(Request::Connect(token, target.port));
    }

    fn set_receiving(&mut self, token: Token, receiving: bool) {
        self.requests.push(Request::Receive(token, receiving));
    }

    fn recycle(&mut self, _: Received) {}

    fn send(&mut self, token: Token, outgoing: Outgoing) {
        self.requests.push(Request::Send(token, outgoing.pieces().collect::<Vec<_>>().concat()));
    }

    fn close(&mut self, token: Token) {
        self.requests.push(Request::Close(token));
    }

    fn disk(&mut self, user: DiskUser, op: DiskOp) {
        self.requests.push(Request::Disk(user, op));
    }

    fn offload(&mut self, job: BlockingJob) {
        self.requests.push(Request::Offload(job));
    }

    fn note_order(&mut self, client: &Client, _: i64, requests: &[u8]) {
        crate::trace!("socket {} runs {:.300}", client.handle.peer.socket, super::workload::shown(requests));

        // A posted ticket is shared, and this client may only have read under it.
        let write = self.recorder.history().latest_write.filter(|_| super::workload::may_write(requests));
        self.requests
            .extend(write.map(|write| Request::Wrote(Socket(client.handle.peer.socket as usize), write)));
    }
}
