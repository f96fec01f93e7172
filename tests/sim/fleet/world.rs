//! All that one seed decides, and the moves that the scheduler and the scenarios can make in it.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use fastrand::Rng;
use holdfast::internals::config::{Config, Endpoint};
use holdfast::internals::connection::IoEvent;
use holdfast::internals::durability::HasDurability;
use holdfast::internals::replication::HasReplication;
use holdfast::internals::request::Flags;
use holdfast::internals::status::{LogEvent, LogState};
use holdfast::internals::store::value::seeds;

use super::Outcome;
use super::client::Client;
use super::network::{Delivery, FIRST_PORT, Holder, Network, Socket};
use super::node::Node;
use super::port::Request;
use super::workload::Workload;
use crate::disk::{Disk, ROOT};
use crate::generator::grammar::Command;
use crate::{Broken, Plant, Violation, trace};

pub const CLIENTS: usize = 4;
const FIRST_MILLIS: i64 = 1_800_000_000_000;
/// No core sleeps longer, so time may move this far once nothing is left to do.
pub const TICK_MS: i64 = 100;

pub struct World {
    pub random: Rng,
    pub nodes: Vec<Node>,
    pub network: Network,
    pub clients: [Client; CLIENTS],
    pub workload: Workload,
    pub outcome: Outcome,
    pub plant: Option<Plant>,
    /// The latest time that any system clock has shown. What expired before it may or may not be gone.
    pub horizon: i64,
    /// The sockets of replicas that have been sent a write which they cannot know.
    pub forged: Vec<Socket>,
    /// A client has written to a replica, so replicas may differ by right.
    pub has_local_writes: bool,
    /// The replication history that each link has followed, and how far. A primary counts links, not machines.
    pub offsets: BTreeMap<Socket, (String, u64)>,
}

impl World {
    pub fn new(seed: u64, plant: Option<Plant>, outcome: Outcome) -> Self {
        let mut random = Rng::with_seed(seed);
        let nodes = [1, 2, 2, 2, 3, 3][random.usize(..6)];
        Self::with_nodes(nodes, random, plant, outcome)
    }

    pub fn with_nodes(count: usize, mut random: Rng, plant: Option<Plant>, outcome: Outcome) -> Self {
        seeds::fix(random.u64(..));
        let mut config = Config::default();
        (config.dir, config.databases, config.repl_ping_replica_period) = (ROOT.into(), 3, 1);
        (config.repl_timeout, config.shutdown_timeout, config.proto_max_bulk_len) = (3, 1, 1 << 20);
        let mut node = |index: usize| {
            let primary = (index > 0).then(|| FIRST_PORT + random.u16(..index as u16));
            let mut config = config.clone();
            config.port = FIRST_PORT + index as u16;
            config.replicaof = primary.map(|port| Endpoint { host: "127.0.0.1".into(), port });
            Node::new(Disk::new(random.fork(), plant), config, FIRST_MILLIS)
        };
        let nodes = (0..count).map(&mut node).collect();
        let mut network = Network::default();
        network.window = [0, 100, 1 << 20][random.usize(..3)];
        let workload = Workload::new(random.fork(), count);
        let clients = Default::default();
        let mut world = Self {
            random,
            nodes,
            network,
            clients,
            workload,
            outcome,
            plant,
            horizon: FIRST_MILLIS,
            forged: Vec::new(),
            has_local_writes: false,
            offsets: BTreeMap::new(),
        };
        (0..count).for_each(|node| world.choose_settings(node));
        world
    }

    pub fn choose(&mut self, node: usize, name: &str, values: &[&str]) {
        let value = values[self.random.usize(..values.len())];
        trace!("node {node} has {name} {value}");
        self.nodes[node].config.set(name, value).expect("it is a valid setting");
    }

    pub fn choose_settings(&mut self, node: usize) {
        self.choose(node, "shards", &["1", "2", "2", "3"]);
        self.choose(node, "appendonly", &["yes", "yes", "yes", "yes", "no"]);
        self.choose(node, "appendfsync", &["always", "always", "everysec", "everysec", "no"]);
        self.choose(node, "cross-shard-routing", &["auto", "borrow", "post"]);
        self.choose(node, "aof-inline-write-bytes", &["0", "256kb"]);
        self.choose(node, "save", &["", "", "", "1 5"]);
        self.choose(node, "auto-aof-rewrite-min-size", &["64mb", "64mb", "4kb"]);
        self.choose(node, "aof-use-rdb-preamble", &["yes", "yes", "no"]);
        self.choose(node, "replica-read-only", &["yes", "yes", "yes", "yes", "yes", "yes", "yes", "no"]);
        self.choose(node, "rdbcompression", &["yes", "no"]);
    }

    pub fn start(&mut self, node: usize) -> Result<(), Violation> {
        trace!("node {node} starts");
        self.nodes[node].start(&mut self.random, self.horizon)
    }

    pub fn crash(&mut self, node: usize, loses_power: bool) -> Result<(), Violation> {
        trace!("node {node} ends{}", if loses_power { " and its power fails" } else { "" });
        let engine = self.nodes[node].crash(loses_power, &mut self.random)?;
        self.network.lose_node(node, loses_power);
        // They may have been lost on the way.
        self.forged.clear();
        // Replies that are still on their way were promised by the life that has ended.
        for client in
            self.clients.iter_mut().filter(|client| client.connection.is_some_and(|(_, at)| at == node))
        {
            client.writes.clear();
        }
        for (event, times) in [
            ("crashes", 1),
            ("power losses", loses_power.into()),
            ("full syncs", engine.total(|stats| &stats.full_syncs)),
            ("partial syncs", engine.total(|stats| &stats.partial_syncs)),
            ("writes that a replica refused", engine.total(|stats| &stats.failed_primary_writes)),
            ("evicted keys", engine.total(|stats| &stats.evicted_keys)),
            ("expired keys", engine.total(|stats| &stats.expired_keys)),
            ("expired fields", engine.total(|stats| &stats.expired_fields)),
            ("posted commands", engine.total(|stats| &stats.posted_commands)),
        ] {
            self.outcome.count(event, times);
        }
        let has_succeeded = |id: usize| {
            engine.total(|stats| &stats.commands[id].calls) > engine.total(|stats| &stats.commands[id].failed)
        };
        self.outcome.commands.extend(
            engine
                .commands
                .iter()
                .filter(|row| row.is(Flags::WRITE) && has_succeeded(row.id))
                .map(|row| row.name),
        );
        Ok(())
    }

    pub fn pass_time(&mut self, millis: i64) {
        self.nodes.iter().for_each(|node| _ = node.time.monotonic.fetch_add(millis * 1000, Relaxed));
        self.step_clock(0, 0);
    }

    pub fn step_clock(&mut self, node: usize, millis: i64) {
        self.nodes[node].time.unix_offset.fetch_add(millis * 1000, Relaxed);
        self.horizon = self.nodes.iter().map(|node| node.clock().unix_millis()).fold(self.horizon, i64::max);
    }

    /// One turn of a core, or one step of its background work. Returns whether it had anything to do.
    pub fn run_core(&mut self, node: usize, core: usize, is_background: bool) -> Result<bool, Violation> {
        let link = self.link_of(node);
        let Some(process) = &mut self.nodes[node].process else { return Ok(false) };
        let (core, engine) = (core % process.cores.len(), &process.engine);
        let (worker, port) = &mut process.cores[core];
        let is_busy = if is_background {
            worker.has_background_work().then(|| worker.background_step(port)).is_some()
        } else {
            worker.turn(port) || !port.has_slept
        };
        // The others route differently around a core that sleeps.
        if !is_busy && !is_background && self.random.bool() {
            engine.cores[core].messages.begin_sleep();
        }
        if self.plant == Some(Plant::MissingBase) && engine.status.log.get() == LogState::Failed {
            engine.status.log.note(LogEvent::BaseIsDurable);
        }
        let (requests, has_ended) =
            (std::mem::take(&mut port.requests), engine.durability().ending().is_some());
        let is_busy = is_busy || !requests.is_empty();
        if is_busy {
            self.note_offset(node, link.or(self.link_of(node)));
            self.check_buffers(node)?;
        }
        requests.into_iter().for_each(|request| self.carry_out(node, core, request));
        if has_ended {
            self.crash(node, false)?;
        }
        Ok(is_busy)
    }

    fn carry_out(&mut self, node: usize, core: usize, request: Request) {
        let holder = |token| Holder { node, core, token };
        match request {
            Request::Adopt(token, socket) => self.network.adopt(holder(token), socket),
            Request::Connect(token, port) => self.network.connect(holder(token), port),
            Request::Receive(token, is_receiving) => self.network.set_receiving(holder(token), is_receiving),
            Request::Send(token, mut bytes) => {
                let socket = self.network.socket_of(holder(token));
                trace!("node {node} sends on socket {}: {:.300}", socket.0, bytes.escape_ascii().to_string());
                let is_stream =
                    || (0..self.nodes.len()).any(|node| self.link_of(node) == Some(socket.other_end()));
                if self.plant == Some(Plant::DroppedWrite) && is_stream() && self.random.u8(..8) == 0 {
                    bytes.fill(b'\n');
                }
                self.outcome.note(bytes.len() as u64);
                self.network.send(holder(token), &bytes);
            }
            Request::Close(token) => {
                self.network.close(holder(token));
                self.push_event(node, core, IoEvent::Closed(token));
            }
            Request::Disk(user, op) => self.nodes[node].submit(core, user, op, &mut self.random),
            Request::Offload(job) => self.nodes[node].process.as_mut().expect("it is up").jobs.push(job),
            Request::Wrote(socket, write) => {
                self.has_local_writes |= write.is_on_writable_replica;
                let is_its = |client: &&mut Client| {
                    client.connection.is_some_and(|(own, _)| own == socket.other_end())
                };
                self.clients.iter_mut().filter(is_its).for_each(|client| client.writes.push(write));
            }
        }
    }

    /// The socket on which a replica follows its primary's stream.
    pub fn link_of(&self, node: usize) -> Option<Socket> {
        let upstream = self.nodes[node].engine()?.replication().upstream.lock();
        upstream
            .handle
            .as_ref()
            .filter(|handle| !handle.is_closed())
            .map(|handle| Socket(handle.peer.socket as usize))
    }

    fn note_offset(&mut self, node: usize, link: Option<Socket>) {
        let Some((socket, engine)) = link.zip(self.nodes[node].engine()) else { return };
        let feed = engine.replication().feed.lock();
        self.offsets.entry(socket).or_insert_with(|| (feed.id.clone(), 0)).1 = feed.offset();
    }

    fn push_event(&mut self, node: usize, core: usize, event: IoEvent) {
        self.nodes[node].process.as_mut().expect("it is up").cores[core].1.events.push_back(event);
    }

    pub fn deliver(&mut self, delivery: Delivery) -> Result<(), Violation> {
        match delivery {
            Delivery::ToCore { node, core, event } => self.push_event(node, core, event),
            Delivery::ToClient(client, bytes) => {
                self.clients[client].receive(&bytes);
                self.check_replies(client)?;
            }
            Delivery::ClientIsCutOff(client) => self.disconnect(client),
        }
        Ok(())
    }

    /// Returns whether anything happened there.
    pub fn advance_socket(&mut self, socket: Socket, may_split: bool) -> Result<bool, Violation> {
        let is_up = |node: usize| self.nodes.get(node).is_some_and(|node| node.process.is_some());
        let delivery = self.network.advance(socket, is_up, may_split.then_some(&mut self.random));
        delivery.map_or(Ok(false), |delivery| self.deliver(delivery).map(|()| true))
    }

    pub fn complete_disk_op(&mut self, node: usize) -> bool {
        self.nodes[node]
            .complete_disk_op(&mut self.random)
            .inspect(|&result| self.outcome.note(result))
            .is_some()
    }

    pub fn disconnect(&mut self, client: usize) {
        std::mem::take(&mut self.clients[client])
            .connection
            .inspect(|(socket, _)| self.network.close_client(*socket));
    }

    /// Connects the client to the node first, if it is not there yet.
    pub fn send(&mut self, client: usize, node: usize, burst: Vec<Command>) {
        let socket = match self.clients[client].connection {
            Some((socket, at)) if at == node => socket,
            _ => {
                self.disconnect(client);
                self.network.connect_client(client, node)
            }
        };
        let client = &mut self.clients[client];
        client.connection = Some((socket, node));
        client.sent_at = self.nodes[node].engine().and_then(|engine| {
            let feed = engine.replication().feed.lock();
            (feed.is_active() && !engine.status.is_replica()).then(|| (feed.id.clone(), feed.offset()))
        });
        self.network.put(socket.other_end(), &client.begin(burst));
    }

    /// Does all that can be done now, and lets the cores sleep.
    pub fn tick(&mut self) -> Result<(), Violation> {
        self.settle()?;
        self.check_at_rest()?;
        self.pass_time(TICK_MS);
        Ok(())
    }

    pub fn settle(&mut self) -> Result<(), Violation> {
        for _ in 0..20_000 {
            let mut is_busy = false;
            for socket in self.network.sockets() {
                while self.advance_socket(socket, false)? {
                    is_busy = true;
                }
            }
            for node in 0..self.nodes.len() {
                while self.complete_disk_op(node) || self.nodes[node].run_job() {
                    is_busy = true;
                }
                for core in 0..self.nodes[node].engine().map_or(0, |engine| engine.shard_count()) {
                    is_busy |= self.run_core(node, core, true)? | self.run_core(node, core, false)?;
                }
            }
            let is_woken = |node: &Node| {
                node.process.iter().flat_map(|it| &it.cores).any(|(worker, _)| worker.is_woken())
            };
            if !is_busy && !self.nodes.iter().any(is_woken) {
                return Ok(());
            }
        }
        Broken::Liveness.because("the servers spin")
    }
}
