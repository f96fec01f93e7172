//! Sends each of a core's replicas its snapshot and then the stream, as fast as its socket takes them.
//!
//! Writers never wait for a replica. What it has yet to take stays in the backlog, up to its output limit.

use std::sync::Arc;

use super::feed::Feed;
use super::replica::{Replica, SyncFile, SyncStage};
use super::state::HasReplication;
use crate::connection::{Connection, Core, DiskUser, Token};
use crate::persist::{Completion, DiskOp};
use crate::time::Moment;

/// As much as a core can receive in one turn, so that a replica can keep up.
const BUFFERED_BYTES_MAX: usize = 4 << 20;
const READ_BYTES: usize = 1 << 20;
const KEEPALIVE_MS: i64 = 1000;

pub struct Feeding {
    token: Token,
    pub client_id: u64,
    /// Bytes of the snapshot that have gone into the output, once its length has.
    sent: Option<u64>,
    /// The file that a read is in flight on, which must stay open for it.
    reading: Option<Arc<SyncFile>>,
    kept_alive_at: Moment,
}

impl Feeding {
    pub fn new(token: Token, client_id: u64, now: Moment) -> Self {
        Self { token, client_id, sent: None, reading: None, kept_alive_at: now }
    }

    /// Runs on each turn. Returns false once the replica has gone and nothing is in flight for it.
    pub fn advance(&mut self, core: &mut Core<'_>) -> bool {
        let mut feed = core.engine.replication().feed.lock();
        if core.connections.get_client(self.token, self.client_id).is_some()
            && let Some(mut connection) = core.connections.take(self.token)
        {
            if let Err(reason) = self.feed(core, &mut connection, &mut feed) {
                let name = feed.replicas.get(&self.client_id).map(Replica::name).unwrap_or_default();
                tracing::warn!("Dropping replica {name}: {reason}");
                connection.client.handle.close();
            }
            if connection.output.len() > 0 || connection.client.quitting {
                core.queues.flush_later(&mut connection);
            }
            core.connections.put(connection);
            return true;
        }
        if let Some(replica) = feed.replicas.remove(&self.client_id) {
            tracing::info!("The connection with replica {} has ended", replica.name());
            feed.count_good_replicas(core.engine, &core.runner.config, core.runner.now);
        }
        self.reading.is_some()
    }

    fn feed(
        &mut self,
        core: &mut Core<'_>,
        connection: &mut Connection,
        feed: &mut Feed,
    ) -> Result<(), &'static str> {
        let (gate, now) = (feed.gate, core.runner.now);
        let replica = feed.replicas.get_mut(&self.client_id);
        let Some(replica) = replica.filter(|replica| !replica.handle.is_closed()) else { return Ok(()) };
        if let Some(line) = replica.greeting.take() {
            connection.output.hold(gate, true);
            connection.output.reply.status(line);
        }
        replica.heard_at = replica.heard_at.max(connection.last_input_at);
        self.send_snapshot(core, connection, replica);
        let is_online = replica.is_online();
        let last_sign = match replica.stage {
            SyncStage::Online if replica.speaks_psync => replica.heard_at,
            SyncStage::Sending(_) => connection.last_active_at.max(self.kept_alive_at),
            _ => now,
        };
        if (now - last_sign) / 1000 > core.runner.config.repl_timeout {
            return Err("it has been silent for longer than repl-timeout");
        }

        let output = &mut connection.output;
        let has_news = is_online && replica.cursor.is_some_and(|cursor| cursor < feed.offset());
        let limit = if has_news { BUFFERED_BYTES_MAX.saturating_sub(output.len()) } else { 0 };
        if limit > 0 {
            output.hold(gate, true);
        }
        let left = feed.pull(self.client_id, limit, &mut output.reply.bytes);
        connection.has_more_to_send |= is_online && left > 0;
        let behind = left + if is_online { output.len() as u64 } else { 0 };
        // A lower limit would drop a replica for the very bytes that it came back for.
        let (mut limit, backlog) =
            (core.runner.config.client_output_buffer_limit.replica, &core.runner.config.repl_backlog_size);
        limit.hard = if limit.hard == 0 { 0 } else { limit.hard.max(*backlog as u64) };
        if connection.exceeds(limit, behind, now) {
            core.stats().output_limit_disconnections.add(1);
            return Err("it is over client-output-buffer-limit");
        }
        Ok(())
    }

    fn send_snapshot(&mut self, core: &mut Core<'_>, connection: &mut Connection, replica: &mut Replica) {
        let (out, now) = (&mut connection.output, core.runner.now);
        connection.has_more_to_send = false;
        let snapshot = match &replica.stage {
            SyncStage::Online => return,
            SyncStage::Sending(snapshot) => snapshot,
            _ => {
                if now - self.kept_alive_at >= KEEPALIVE_MS {
                    self.kept_alive_at = now;
                    out.reply.raw(b"\n");
                }
                return;
            }
        };
        let offset = *self.sent.get_or_insert_with(|| {
            out.reply.raw(format!("${}\r\n", snapshot.len).as_bytes());
            0
        });
        connection.has_more_to_send = true;
        if offset == snapshot.len && out.len() == 0 {
            tracing::info!("Replica {} has been sent its snapshot", replica.name());
            (replica.stage, replica.heard_at) = (SyncStage::Online, now);
            connection.client.quitting |= replica.announced.wants_only_snapshot;
        } else if offset < snapshot.len && self.reading.is_none() && out.len() <= READ_BYTES {
            self.reading = Some(snapshot.clone());
            let buffer = vec![0; READ_BYTES.min((snapshot.len - offset) as usize)];
            let read = DiskOp::Read { file: snapshot.file, offset, buffer };
            core.io.disk(DiskUser::Replica(self.client_id), read);
        }
    }

    pub fn complete_read(&mut self, core: &mut Core<'_>, completion: Completion) {
        self.reading = None;
        let Some(connection) = core.connections.get_client(self.token, self.client_id) else { return };
        match completion.result {
            Ok(count @ 1..) => {
                self.sent = self.sent.map(|sent| sent + count);
                connection.output.reply.raw(&completion.op.into_buffer()[..count as usize]);
            }
            failure => {
                let reason = failure.err().unwrap_or(std::io::ErrorKind::UnexpectedEof.into());
                tracing::warn!("Cannot read the snapshot for a replica: {reason}");
                connection.client.handle.close();
            }
        }
    }
}
