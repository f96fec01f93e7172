//! Connections from accept to close: input, output and the limits on both.

use std::sync::atomic::Ordering::Relaxed;

use super::state::Turn;
use crate::client::{Client, CoreMessage, Parked, Peer, Traits};
use crate::config::OutputLimit;
use crate::connection::{Connection, Token};
use crate::order::FollowUp;
use crate::request::Flags;

/// While the server keeps a client waiting, it buffers this much of its input; then TCP makes it wait too.
pub(super) const WAITING_INPUT_BYTES_MAX: usize = 1 << 20;
const KEPT_INPUT_BYTES_MAX: usize = 64 << 10;
/// After this long without traffic, a connection keeps no empty buffer.
const IDLE_MS: i64 = 2000;
const UNAUTHENTICATED_INPUT_BYTES_MAX: usize = 1 << 20;
/// Redis does not count a connection's first buffer, so that a tiny limit still lets ordinary replies through.
const UNCOUNTED_OUTPUT_BYTES: usize = 16 << 10;

const TOO_MANY_CLIENTS: &str = "ERR max number of clients reached";
const PROTECTED_MODE: &str = "DENIED Redis is running in protected mode: no password is set, so only clients on \
    this machine may connect. Set requirepass, or on a trusted network set protected-mode to no.";

#[inline]
fn counted_output(connection: &Connection) -> u64 {
    connection.output.len().saturating_sub(UNCOUNTED_OUTPUT_BYTES) as u64
}

impl Turn<'_> {
    /// Gives a new connection to the core that has fewest.
    pub(super) fn assign(&mut self, peer: Box<Peer>) {
        let cores = self.engine.cores.iter();
        let core = cores.min_by_key(|core| core.connections.load(Relaxed)).expect("there is a core");
        core.connections.fetch_add(1, Relaxed);
        core.messages.send(CoreMessage::Adopt(peer));
    }

    pub(super) fn adopt(&mut self, peer: Peer) {
        let (token, config) = (self.core.connections.reserve(), &self.runner.config);
        self.io.adopt(token, &peer, config.tcp_keepalive);
        let is_exposed = config.protected_mode && !self.engine.acl.default_has_password() && !peer.is_local();
        let handle = self.engine.new_handle(self.runner.core, token, peer);
        let mut connection = Box::new(Connection::new(Client::new(handle.clone())));
        connection.client.authenticated = !self.engine.acl.requires_login();
        let mut clients = self.engine.clients.open.lock();
        if is_exposed || clients.len() >= config.maxclients {
            connection.output.reply.error(if is_exposed { PROTECTED_MODE } else { TOO_MANY_CLIENTS });
            connection.client.quitting = true;
            self.stats().rejected_connections.add(1);
        } else {
            clients.insert(handle.id, handle);
            self.stats().connections.add(1);
        }
        drop(clients);
        self.settle(connection);
    }

    #[inline]
    pub(super) fn receive(&mut self, token: Token, bytes: &[u8]) {
        let Some(mut connection) = self.core.connections.take(token) else { return };
        self.stats().input_bytes.add(bytes.len() as u64);
        (connection.last_active_at, connection.last_input_at) = (self.runner.now, self.runner.now);
        if connection.pending_input() == 0 && connection.can_run() {
            let consumed = self.run_requests(&mut connection, bytes);
            if consumed < bytes.len() {
                connection.expect_input();
                connection.input.extend_from_slice(&bytes[consumed..]);
            }
        } else if !connection.client.quitting {
            connection.input.extend_from_slice(bytes);
            // A request over the limit must not run, even if this was its last piece.
            let is_within = connection.pending_input() <= self.runner.config.client_query_buffer_limit;
            if is_within || connection.client.traits.contains(Traits::MASTER) {
                self.run_pending_input(&mut connection);
            }
        }
        self.settle(connection);
    }

    /// Lets connections go on after they were set aside, or after their batch.
    #[inline]
    pub(super) fn resume_connections(&mut self) {
        self.core.queues.take_queued().into_iter().for_each(|token| self.resume(token));
        self.core.queues.put_served_last(&mut self.core.connections);
    }

    fn resume(&mut self, token: Token) {
        if let Some(mut connection) = self.core.connections.take(token) {
            self.core.queues.resume(&mut connection);
            self.run_pending_input(&mut connection);
            self.settle(connection);
        }
    }

    /// Deals with what other clients have left in a connection's handle.
    pub(super) fn attend(&mut self, token: Token, client_id: u64) {
        if self.core.connections.get_client(token, client_id).is_some()
            && let Some(connection) = self.core.connections.take(token)
        {
            self.settle(connection);
        }
    }

    pub(super) fn end_input(&mut self, token: Token) {
        if let Some(mut connection) = self.core.connections.take(token) {
            connection.input_has_ended = true;
            self.settle(connection);
        }
    }

    fn run_pending_input(&mut self, connection: &mut Connection) {
        if !connection.can_run() || connection.pending_input() == 0 {
            return;
        }
        let mut input = std::mem::take(&mut connection.input);
        let mut start = connection.input_start;
        start += self.run_requests(connection, &input[start..]);
        // Moving the rest only once it is the smaller part keeps a deep pipeline linear.
        if start >= input.len() - start {
            let is_oversized = input.capacity() > KEPT_INPUT_BYTES_MAX.max(2 * (input.len() - start));
            if is_oversized && start > 0 {
                input = input[start..].to_vec();
            } else {
                input.drain(..start);
            }
            start = 0;
        }
        (connection.input, connection.input_start) = (input, start);
        connection.expect_input();
    }

    /// Puts a connection back after any change to it, and sees to what follows from that.
    #[inline]
    fn settle(&mut self, mut connection: Box<Connection>) {
        let token = connection.token;
        if connection.take_delivery() {
            self.forget_timeout(&connection);
            // Another ticket may have run its command.
            if connection.client.parked.take().is_some_and(
                |parked| !matches!(parked, Parked::OnKeys(waiter) if !waiter.command.is(Flags::WRITE)),
            ) {
                connection.client.last_feed_number = self.engine.sequencer.last_feed_number();
            }
            connection.last_active_at = self.runner.now;
            self.core.queues.make_ready(&mut connection);
        }
        connection.client.show();
        connection.show_traffic();
        let wants_input = !connection.is_waiting() || connection.pending_input() < WAITING_INPUT_BYTES_MAX;
        if std::mem::replace(&mut connection.is_receiving, wants_input) != wants_input {
            self.io.set_receiving(token, wants_input);
        }
        // A client that has gone must not be handed an element.
        let has_left = connection.input_has_ended
            && (matches!(connection.client.parked, Some(Parked::OnKeys(_)))
                || connection.client.traits.contains(Traits::PAUSED));
        let must_close =
            has_left || connection.client.handle.is_closed() || self.is_over_limit(&mut connection);
        self.core.queues.flush_later(&mut connection);
        self.core.connections.put(connection);
        if must_close {
            self.close(token);
        }
    }

    /// Such a connection is about to be closed, so running more of its requests would only take memory.
    #[inline]
    pub(super) fn output_is_over_hard_limit(&self, connection: &Connection) -> bool {
        let limit = self.output_limit(connection).hard;
        limit > 0
            && counted_output(connection) >= limit
            && !connection.client.traits.contains(Traits::REPLICA)
    }

    #[inline]
    fn output_limit(&self, connection: &Connection) -> &OutputLimit {
        let limits = &self.runner.config.client_output_buffer_limit;
        if connection.client.subscriptions.is_some() { &limits.pubsub } else { &limits.normal }
    }

    #[inline]
    fn is_over_limit(&self, connection: &mut Connection) -> bool {
        let (config, client) = (&self.runner.config, &connection.client);
        if client.traits.contains(Traits::MASTER) {
            return false;
        }
        let input =
            connection.pending_input() + client.transaction.as_ref().map_or(0, |open| open.queued_bytes);
        let is_stranger = client.must_log_in(&self.engine.acl);
        let input_max =
            if is_stranger { UNAUTHENTICATED_INPUT_BYTES_MAX } else { config.client_query_buffer_limit };
        if input > input_max && !connection.is_waiting() {
            tracing::warn!("Closing client {}, which is over client-query-buffer-limit", client.handle.id);
            self.stats().input_limit_disconnections.add(1);
            return true;
        }
        let (limit, id) = (*self.output_limit(connection), client.handle.id);
        // A replica is measured by how far it is behind the stream.
        let is_over = !client.traits.contains(Traits::REPLICA)
            && connection.exceeds(limit, counted_output(connection), self.runner.now);
        if is_over {
            tracing::warn!("Closing client {}, which is over client-output-buffer-limit", id);
            self.stats().output_limit_disconnections.add(1);
        }
        is_over
    }

    /// Closes connections that have been idle, or over a soft limit, for too long.
    pub(super) fn sweep_connections(&mut self) {
        let (now, timeout) = (self.runner.now, i64::from(self.runner.config.timeout) * 1000);
        for token in self.core.connections.tokens() {
            let Some(connection) = self.core.connections.get(token) else { continue };
            if now - connection.last_active_at > IDLE_MS {
                connection.release_empty_buffers();
            }
            let listens = connection.client.subscriptions.is_some()
                || connection.client.traits.intersects(Traits::MONITOR | Traits::REPLICA | Traits::MASTER);
            let may_time_out = timeout > 0 && connection.can_run() && !listens;
            if may_time_out && now - connection.last_active_at > timeout && !connection.output.is_held() {
                self.close(token);
            } else if connection.over_soft_limit_since.is_some() {
                let client_id = connection.client.handle.id;
                self.attend(token, client_id);
            }
        }
    }

    fn forget_timeout(&mut self, connection: &Connection) {
        if let Some(Parked::OnKeys(waiter)) = &connection.client.parked
            && let Some(deadline) = waiter.deadline
        {
            self.core.timeouts.remove(&(deadline, connection.token));
        }
    }

    pub(super) fn close(&mut self, token: Token) {
        let Some(connection) = self.core.connections.take(token) else { return };
        self.core.connections.forget(token);
        self.forget_timeout(&connection);
        self.io.close(token);
        let mut client = connection.client;
        self.mark_paused(&mut client, false);
        client.handle.close();
        self.engine.clients.open.lock().remove(&client.handle.id);
        self.engine.cores[self.runner.core].connections.fetch_sub(1, Relaxed);
        if client.traits.contains(Traits::MASTER) {
            self.core.links.lose_primary(self.engine, self.runner.now);
        }
        if client.is_registered() {
            self.runner.follow_ups.push(FollowUp::Forget(Box::new(client)));
        }
    }
}
