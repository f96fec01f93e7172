//! What must be true of replies, between steps, at rest, and once all faults have ended.

use holdfast::internals::durability::{BACKLOG_BYTES_MAX, HasDurability};
use holdfast::internals::order::{Engine, Mode};
use holdfast::internals::replication::{EARLY_BYTES_MAX, HasReplication};

use super::image::{self, Image, KEY_BYTES};
use super::network::FIRST_PORT;
use super::workload::words;
use super::world::{TICK_MS, World};
use crate::{Broken, Violation, trace};

/// How long service may take to resume. A replica whose syncs have ended badly waits 32 seconds.
const RESUME_MS_MAX: i64 = 45_000;
/// A limit is checked between runs of commands, so one run may pass it.
const RUN_BYTES_MAX: usize = 2 << 20;

/// Its replication history and offset, if those account for all its data.
fn position(engine: &Engine) -> Option<(String, u64)> {
    let feed = engine.replication().feed.lock();
    let is_settled = feed.is_active()
        && feed.merged() == engine.sequencer.last_feed_number()
        && !engine.status.is_loading();
    is_settled.then(|| (feed.id.clone(), feed.offset()))
}

impl World {
    pub fn check_replies(&mut self, index: usize) -> Result<(), Violation> {
        let client = &mut self.clients[index];
        let Some((_, node)) = client.connection.filter(|_| client.replies.len() >= client.burst.len()) else {
            return Ok(());
        };
        if !client.is_idle() {
            return Broken::Order.because("a reply answers nothing");
        }
        if let Some(engine) = self.nodes[node].engine() {
            self.outcome.count("acknowledged writes", client.writes.len() as u64);
            client
                .writes
                .drain(..)
                .for_each(|write| self.nodes[node].recorder.history().acknowledge(write, engine));
        }
        let is_wait = client.burst.last().is_some_and(|command| command[0] == b"WAIT");
        if let ([written, count], Some((id, before)), true) = (&client.replies[..], &client.sent_at, is_wait)
            && let (b':', [b':', count, ..]) = (written[0], &count[..])
        {
            let count = usize::from(count - b'0');
            // The node may have gone on in another history meanwhile, and then nothing can be said.
            let is_same =
                self.nodes[node].engine().is_some_and(|engine| engine.replication().feed.lock().id == *id);
            let past = self.offsets.values().filter(|(history, offset)| history == id && offset > before);
            if is_same && past.count() < count {
                return Broken::Replica
                    .because(format!("WAIT gave {count}, but fewer replicas have the write"));
            }
            self.outcome.count("replicas that WAIT counted", count as u64);
        }
        Ok(())
    }

    pub fn check_buffers(&self, node: usize) -> Result<(), Violation> {
        let Some(engine) = self.nodes[node].engine() else { return Ok(()) };
        let backlog = engine.cores.iter().map(|core| core.stats.log_backlog_bytes.get() as usize).max();
        if backlog > Some(BACKLOG_BYTES_MAX + RUN_BYTES_MAX) {
            return Broken::Memory.because(format!("a core has {backlog:?} bytes for its log"));
        }
        match engine.replication().feed.lock().early_bytes() {
            early if early > EARLY_BYTES_MAX + RUN_BYTES_MAX => {
                Broken::Memory.because(format!("{early} bytes wait for the feed"))
            }
            _ => Ok(()),
        }
    }

    /// Servers at the same offset of one history hold the same data, and none has passed over a write in silence.
    pub fn check_at_rest(&mut self) -> Result<(), Violation> {
        let positions: Vec<_> = self
            .nodes
            .iter()
            .map(|node| node.engine().and_then(|engine| Some((position(engine)?, engine))))
            .collect();
        for (later, own) in positions.iter().enumerate().filter(|_| !self.has_local_writes) {
            let Some((position, engine)) = own else { continue };
            let is_level =
                |other: &Option<((String, u64), _)>| other.as_ref().is_some_and(|(at, _)| at == position);
            let Some(earlier) = positions[..later].iter().position(is_level) else { continue };
            let (left, right) =
                (Image::of_server(self.nodes[earlier].engine().expect("it is up")), Image::of_server(engine));
            if image::fingerprint(&left, self.horizon) != image::fingerprint(&right, self.horizon) {
                let differences = image::differences(&left, &right, self.horizon);
                return Broken::Replica.because(format!(
                    "nodes {earlier} and {later} differ at offset {}{differences}",
                    position.1
                ));
            }
            self.outcome.count("comparisons of replicas", 1);
        }
        self.check_unknown_writes_were_refused()
    }

    pub fn wait_until(
        &mut self,
        what: &str,
        mut is_done: impl FnMut(&mut Self) -> bool,
    ) -> Result<(), Violation> {
        for _ in 0..RESUME_MS_MAX / TICK_MS {
            if is_done(self) {
                return Ok(());
            }
            // One may still be carrying out a `SHUTDOWN`.
            for node in 0..self.nodes.len() {
                if self.nodes[node].process.is_none() {
                    self.start(node)?;
                }
            }
            self.tick()?;
        }
        Broken::Liveness.because(format!("all is healthy, but in vain we wait until {what}"))
    }

    /// Sends a pipeline, again if need be, until none of its replies is an error. Returns them.
    pub fn insist(&mut self, node: usize, lines: &[&str]) -> Result<Vec<Vec<u8>>, Violation> {
        let mut is_sent = false;
        self.wait_until(&format!("node {node} accepts {lines:.80?}"), |world| {
            let client = &world.clients[0];
            let is_done = is_sent
                && client.replies.len() == lines.len()
                && client.replies.iter().all(|reply| reply[0] != b'-');
            if !is_done && client.is_idle() {
                world.send(0, node, lines.iter().copied().map(words).collect());
                is_sent = true;
            }
            is_done
        })?;
        Ok(self.clients[0].replies.clone())
    }

    pub fn replicas_are_level(&self) -> bool {
        let of = |node: usize| self.nodes[node].engine().and_then(|engine| position(engine));
        (1..self.nodes.len())
            .all(|node| self.link_of(node).is_some() && of(node).is_some() && of(node) == of(0))
    }

    /// Every client is served, every node can follow one primary, and a last loss of power keeps what it must.
    pub fn check_recovery_from_faults(&mut self) -> Result<(), Violation> {
        trace!("all faults end");
        self.network.isolated = None;
        for node in &self.nodes {
            let mut storage = node.disk.storage();
            (storage.fault, storage.fails_at) = (None, None);
        }
        self.wait_until("every client is answered", |world| {
            world.clients.iter().all(|client| client.is_idle())
        })?;
        self.wait_until("memory is within maxmemory", |world| {
            world.nodes.iter().filter_map(|node| node.engine()).all(|engine| is_within_maxmemory(engine))
        })?;
        // A client that has left may have sent something that is yet to run.
        self.wait_until("the servers are calm", |world| {
            world.nodes.iter().all(|node| node.engine().is_some_and(|engine| is_calm(engine)))
                && world.network.sockets().iter().all(|&socket| !world.network.is_abandoned(socket))
        })?;
        self.insist(0, &["REPLICAOF NO ONE", "CONFIG SET maxmemory 0 min-replicas-to-write 0"])?;
        for node in 1..self.nodes.len() {
            let primary = FIRST_PORT + self.random.u16(..node as u16);
            self.insist(node, &[&format!("REPLICAOF 127.0.0.1 {primary}")])?;
        }
        self.insist(0, &["APPEND last !"])?;
        self.wait_until("the replicas have caught up", |world| world.replicas_are_level())?;
        self.check_at_rest()?;
        for node in 0..self.nodes.len() {
            self.crash(node, true)?;
            self.start(node)?;
        }
        Ok(())
    }
}

fn is_within_maxmemory(engine: &Engine) -> bool {
    let (config, keys) =
        (engine.config(), || Image::of_server(engine).iter().map(|image| image.keys).sum::<usize>());
    let evicts_any_key =
        format!("{:?}", config.maxmemory_policy).starts_with("Allkeys") && !engine.status.is_replica();
    config.maxmemory == 0 || !evicts_any_key || keys() * KEY_BYTES <= config.maxmemory as usize
}

fn is_calm(engine: &Engine) -> bool {
    let state = engine.durability().state();
    let is_ending = state.shutdown.is_some() || engine.sequencer.mode().contains(Mode::FROZEN);
    !is_ending && !engine.replication().is_failing_over() && engine.status.in_transit.is_empty()
}
