//! Sends each of a core's replicas its snapshot and then the stream, as fast as its socket takes them.
//!
//! Writers never wait for a replica. What it has yet to take stays in the backlog, up to its output limit.

use std::sync::Arc;

use crate::engine::replication::{Feed, Follower, SyncFile, SyncStage};
use crate::engine::{ShardSet, Ticket};
use crate::persist::{Completion, DiskOp};
use crate::server::connection::Connection;
use crate::server::{DiskUser, Token, Turn};
use crate::time::Moment;

/// As much as a core can receive in one turn, so that a replica can keep up.
const BUFFERED_BYTES_MAX: usize = 4 << 20;
const READ_BYTES: usize = 1 << 20;
const KEEPALIVE_MS: i64 = 1000;

pub struct Feeding {
    token: Token,
    client_id: u64,
    /// Bytes of the snapshot that have gone into the output, once its length has.
    sent: Option<u64>,
    /// The file that a read is in flight on, which must stay open for it.
    reading: Option<Arc<SyncFile>>,
    kept_alive_at: Moment,
}

impl Turn<'_> {
    pub(in crate::server) fn start_feeding(&mut self, token: Token, client_id: u64) {
        let feeding = Feeding { token, client_id, sent: None, reading: None, kept_alive_at: self.local.now };
        self.core.links.replicas.push(feeding);
    }

    /// Hands a ticket's effects to the stream.
    pub(in crate::server) fn feed_effects(&mut self, number: u64, ticket: Ticket) {
        let mut feed = self.engine.replication.feed.lock();
        feed.gate = feed.gate.max(ticket.sequence.unwrap_or(0));
        feed.merge(number, &self.local.effects);
        feed.trim(self.engine, self.local.config.repl_backlog_size);
        self.local.unpoked |= feed.cores() - ShardSet::of(self.local.core);
        self.core.links.has_fed = true;
    }

    pub(super) fn feed_replicas(&mut self) {
        let (mut replicas, replication) =
            (std::mem::take(&mut self.core.links.replicas), &self.engine.replication);
        replicas.retain_mut(|feeding| {
            let mut feed = replication.feed.lock();
            if self.core.connections.get_client(feeding.token, feeding.client_id).is_some()
                && let Some(mut connection) = self.core.connections.take(feeding.token)
            {
                if let Err(reason) = self.feed(feeding, &mut connection, &mut feed) {
                    let name = feed.followers.get(&feeding.client_id).map(Follower::name).unwrap_or_default();
                    tracing::warn!("Dropping replica {name}: {reason}");
                    connection.client.handle.close(self.engine);
                }
                if connection.output.len() > 0 || connection.client.quitting {
                    connection.list_as_unflushed(&mut self.core.unflushed);
                }
                self.core.connections.put(connection);
                return true;
            }
            if let Some(follower) = feed.followers.remove(&feeding.client_id) {
                tracing::info!("The connection with replica {} has ended", follower.name());
                replication.count_good_replicas(&feed, &self.local.config, self.local.now);
            }
            feeding.reading.is_some()
        });
        self.core.links.replicas = replicas;
    }

    fn feed(
        &mut self,
        feeding: &mut Feeding,
        connection: &mut Connection,
        feed: &mut Feed,
    ) -> Result<(), &str> {
        let (gate, now) = (feed.gate, self.local.now);
        let follower = feed.followers.get_mut(&feeding.client_id);
        let Some(follower) = follower.filter(|follower| !follower.handle.is_closed()) else { return Ok(()) };
        if let Some(line) = follower.greeting.take() {
            connection.output.hold(gate, true);
            connection.output.reply.status(line);
        }
        follower.heard_at = follower.heard_at.max(connection.last_input_at);
        self.send_snapshot(feeding, connection, follower);
        let is_online = follower.is_online();
        let last_sign = match follower.stage {
            SyncStage::Online if follower.speaks_psync => follower.heard_at,
            SyncStage::Sending(_) => connection.last_active_at.max(feeding.kept_alive_at),
            _ => now,
        };
        if (now - last_sign) / 1000 > self.local.config.repl_timeout {
            return Err("it has been silent for longer than repl-timeout");
        }

        let output = &mut connection.output;
        let has_news = is_online && follower.cursor.is_some_and(|cursor| cursor < feed.offset());
        let room = if has_news { BUFFERED_BYTES_MAX.saturating_sub(output.len()) } else { 0 };
        if room > 0 {
            output.hold(gate, true);
        }
        let left = feed.pull(feeding.client_id, room, &mut output.reply.bytes);
        connection.has_more_to_send |= is_online && left > 0;
        let behind = left + if is_online { output.len() as u64 } else { 0 };
        // A lower limit would drop a replica for the very bytes that it came back for.
        let (mut limit, backlog) =
            (self.local.config.client_output_buffer_limit.replica, &self.local.config.repl_backlog_size);
        limit.hard = if limit.hard == 0 { 0 } else { limit.hard.max(*backlog as u64) };
        if connection.exceeds(limit, behind, now) {
            self.stats().output_limit_disconnections.add(1);
            return Err("it is over client-output-buffer-limit");
        }
        Ok(())
    }

    fn send_snapshot(&mut self, feeding: &mut Feeding, connection: &mut Connection, follower: &mut Follower) {
        let (out, now) = (&mut connection.output, self.local.now);
        connection.has_more_to_send = false;
        let snapshot = match &follower.stage {
            SyncStage::Online => return,
            SyncStage::Sending(snapshot) => snapshot,
            _ => {
                if now - feeding.kept_alive_at >= KEEPALIVE_MS {
                    feeding.kept_alive_at = now;
                    out.reply.raw(b"\n");
                }
                return;
            }
        };
        let offset = *feeding.sent.get_or_insert_with(|| {
            out.reply.raw(format!("${}\r\n", snapshot.len).as_bytes());
            0
        });
        connection.has_more_to_send = true;
        if offset == snapshot.len && out.len() == 0 {
            tracing::info!("Replica {} has been sent its snapshot", follower.name());
            (follower.stage, follower.heard_at) = (SyncStage::Online, now);
            connection.client.quitting |= follower.announced.wants_only_snapshot;
        } else if offset < snapshot.len && feeding.reading.is_none() && out.len() <= READ_BYTES {
            feeding.reading = Some(snapshot.clone());
            let buffer = vec![0; READ_BYTES.min((snapshot.len - offset) as usize)];
            let read = DiskOp::Read { file: snapshot.file, offset, buffer };
            self.io.disk(DiskUser::Replica(feeding.client_id), read);
        }
    }

    pub(in crate::server) fn complete_snapshot_read(&mut self, client_id: u64, completion: Completion) {
        let Some(feeding) = self.core.links.replicas.iter_mut().find(|it| it.client_id == client_id) else {
            return;
        };
        feeding.reading = None;
        let Some(connection) = self.core.connections.get_client(feeding.token, client_id) else { return };
        match completion.result {
            Ok(count @ 1..) => {
                feeding.sent = feeding.sent.map(|sent| sent + count);
                connection.output.reply.raw(&completion.op.into_buffer()[..count as usize]);
            }
            failure => {
                let reason = failure.err().unwrap_or(std::io::ErrorKind::UnexpectedEof.into());
                tracing::warn!("Cannot read the snapshot for a replica: {reason}");
                connection.client.handle.close(self.engine);
            }
        }
    }
}
