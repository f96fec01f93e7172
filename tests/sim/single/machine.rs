//! A server process: the real workers, each with a simulated `Io` that records what it is asked to do.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use holdfast::internals::client::{Client, Peer};
use holdfast::internals::config::Endpoint;
use holdfast::internals::connection::{DiskUser, Io, IoEvent, Received, Token};
use holdfast::internals::durability::{Handover, Recovered};
use holdfast::internals::order::{BlockingJob, Engine};
use holdfast::internals::persist::DiskOp;
use holdfast::internals::resp::Outgoing;
use holdfast::internals::worker::Worker;

use super::clients::CLIENTS;
use super::model::State;

/// Requests of one client that took one place in the order.
pub struct Run {
    pub client: usize,
    pub time: i64,
    pub requests: Vec<u8>,
    /// Whether its open transaction had a command refused.
    pub is_doomed: bool,
}

pub enum Output {
    Ran(Run),
    Closed(usize),
    Send(usize, Token, Vec<u8>),
    Disk(DiskUser, DiskOp),
}

#[derive(Default)]
pub struct Port {
    pub events: VecDeque<IoEvent>,
    pub outputs: Vec<Output>,
    /// How long the latest poll would have slept.
    pub wait: Duration,
    /// The client behind each token. A client's socket number is its index.
    clients: BTreeMap<Token, usize>,
}

impl Io for Port {
    fn poll(&mut self, wait: Duration, events: &mut VecDeque<IoEvent>) {
        self.wait = wait;
        events.append(&mut self.events);
    }

    fn adopt(&mut self, token: Token, peer: &Peer, _: u32) {
        self.clients.insert(token, peer.socket as usize);
    }

    fn set_receiving(&mut self, _: Token, receiving: bool) {
        assert!(receiving, "no client sends enough to be throttled");
    }

    fn connect(&mut self, _: Token, target: &Endpoint, _: bool) {
        panic!("nothing here names {target}");
    }

    fn offload(&mut self, _: BlockingJob) {
        panic!("nothing here needs a helper thread");
    }

    fn recycle(&mut self, _: Received) {}

    fn send(&mut self, token: Token, outgoing: Outgoing) {
        let bytes = outgoing.pieces().flatten().copied().collect();
        self.outputs.push(Output::Send(self.clients[&token], token, bytes));
    }

    fn close(&mut self, token: Token) {
        self.outputs.push(Output::Closed(self.clients[&token]));
    }

    fn disk(&mut self, user: DiskUser, op: DiskOp) {
        self.outputs.push(Output::Disk(user, op));
    }

    fn note_order(&mut self, client: &Client, time: i64, requests: &[u8]) {
        self.outputs.push(Output::Ran(Run {
            client: client.handle.peer.socket as usize,
            time,
            requests: requests.into(),
            is_doomed: client.transaction.as_ref().is_some_and(|transaction| transaction.is_doomed),
        }));
    }
}

pub struct Machine {
    pub engine: Arc<Engine>,
    pub cores: Vec<(Worker, Port)>,
}

impl Machine {
    pub fn new(engine: Arc<Engine>, recovered: Recovered) -> Self {
        let handover = Handover::new(Some(recovered).into());
        let core = |index| (Worker::new(engine.clone(), index, handover.clone()), Port::default());
        let mut cores: Vec<_> = (0..engine.shard_count()).map(core).collect();
        let peers = (0..CLIENTS as i32).map(|socket| Box::new(Peer { socket, ..Peer::default() }));
        cores[0].1.events.extend(peers.map(IoEvent::Accepted));
        Self { engine, cores }
    }

    /// Hands over some of a client's bytes, if its connection has been accepted.
    pub fn deliver(&mut self, client: usize, bytes: &mut VecDeque<u8>, len: usize) {
        for (_, port) in &mut self.cores {
            if let Some((&token, _)) = port.clients.iter().find(|(_, other)| **other == client) {
                let buffer = bytes.drain(..len).collect();
                port.events.push_back(IoEvent::Received(token, Received { buffer, len, id: 0 }));
            }
        }
    }

    pub fn has_work(&self, core: usize) -> bool {
        let (worker, port) = &self.cores[core];
        !port.events.is_empty() || worker.is_woken() || worker.has_background_work()
    }
}

pub fn state_of(engine: &Engine) -> State {
    let mut state = State::default();
    for index in 0..engine.shard_count() {
        let shard = engine.latch_shard(index, false).expect("nothing is running");
        for (db, table) in shard.keys.tables().enumerate() {
            table
                .iter()
                .for_each(|entry| assert!(state.add(db, entry.key(), entry.content(), entry.deadline())));
        }
    }
    state
}
