//! Sends each reply once the log holds all that it saw.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::state::Turn;
use crate::connection::Token;
use crate::durability::reply_watermark;

impl Turn<'_> {
    #[inline]
    pub(super) fn finish_send(&mut self, token: Token, buffer: Vec<u8>) {
        let stats = self.stats();
        let Some(connection) = self.core.connections.get(token) else { return };
        stats.output_bytes.add(connection.output.finish_send(buffer) as u64);
        connection.last_active_at = self.runner.now;
        connection.show_traffic();
        if connection.output.len() > 0 || connection.client.quitting || connection.input_has_ended {
            self.core.queues.flush_later(&mut *connection);
        }
    }

    /// Sends every reply that the log allows.
    pub(super) fn send_replies(&mut self) {
        loop {
            let gate = reply_watermark(self.engine, &self.runner.config);
            if std::mem::replace(&mut self.core.watermark_seen, gate) != gate {
                for &token in &self.core.queues.gated {
                    if let Some(connection) = self.core.connections.get(token) {
                        connection.is_gated = false;
                    }
                }
                self.core.queues.unflushed.append(&mut self.core.queues.gated);
            }
            let mut tokens = std::mem::take(&mut self.core.queues.unflushed);
            tokens.drain(..).for_each(|token| self.flush(token, gate));
            self.core.queues.unflushed = tokens;
            if !self.await_log(!self.core.queues.gated.is_empty()) {
                return;
            }
        }
    }

    #[inline]
    fn flush(&mut self, token: Token, (watermark, log_is_faulty): (u64, bool)) {
        let Some(connection) = self.core.connections.get(token) else { return };
        connection.is_unflushed = false;
        if let Some(outgoing) = connection.output.take_sendable(watermark, log_is_faulty) {
            // A send that ends at once wakes nobody, and these have something to do after it.
            if connection.has_more_to_send || connection.client.quitting || connection.input_has_ended {
                self.core.queues.wake_at(self.runner.now);
            }
            self.io.send(token, outgoing);
        }
        if connection.output.is_held() && !std::mem::replace(&mut connection.is_gated, true) {
            self.core.queues.gated.push(token);
        }
        let is_finished = connection.client.quitting || (connection.input_has_ended && connection.can_run());
        if is_finished && connection.output.len() == 0 {
            self.close(token);
        }
    }

    /// Asks for a wake-up when a watermark rises, or stops asking. Returns whether one rose just too soon for it.
    #[inline]
    fn await_log(&self, awaits: bool) -> bool {
        let (flag, awaits) =
            (&self.messages().awaits_log, awaits || !self.core.acknowledgement_waiters.is_empty());
        if flag.load(Relaxed) != awaits {
            flag.store(awaits, SeqCst);
        }
        awaits && reply_watermark(self.engine, &self.runner.config) != self.core.watermark_seen
    }

    #[cold]
    pub(super) fn drop_unlogged_clients(&mut self) {
        let (watermark, _) = reply_watermark(self.engine, &self.runner.config);
        for token in self.core.connections.tokens() {
            if self.core.connections.get(token).is_some_and(|it| it.output.acknowledges_beyond(watermark)) {
                self.close(token);
            }
        }
    }
}
