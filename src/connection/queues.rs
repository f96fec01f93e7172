//! The lists of a core's connections that wait for something, and every change of a connection's activity.

use super::io::Token;
use super::state::{Activity, Connection};
use super::table::Connections;
use crate::time::Moment;

#[derive(Default)]
pub struct Queues {
    /// Counts the core's turns.
    turn: u64,
    /// Connections with input that they can run in the next turn.
    ready: Vec<Token>,
    /// Connections whose work was set aside, for a latch, the disk or a pause.
    set_aside: Vec<Token>,
    /// Connections that may have something to send.
    pub unflushed: Vec<Token>,
    /// Connections whose output waits for a watermark.
    pub gated: Vec<Token>,
    /// When something other than an event next needs a turn.
    wake_at: Option<Moment>,
}

impl Queues {
    pub fn begin_turn(&mut self) {
        (self.turn, self.wake_at) = (self.turn + 1, None);
    }

    #[inline]
    pub fn wake_at(&mut self, moment: Moment) {
        self.wake_at = Some(self.wake_at.map_or(moment, |at| at.min(moment)));
    }

    /// When the next turn is needed, apart from the work that was set aside.
    pub fn next_wake(&self) -> Moment {
        if self.ready.is_empty() { self.wake_at.unwrap_or(Moment::NEVER) } else { Moment::default() }
    }

    pub fn has_set_aside(&self) -> bool {
        !self.set_aside.is_empty()
    }

    #[inline]
    pub fn make_ready(&mut self, connection: &mut Connection) {
        connection.activity = Activity::Queued;
        self.ready.push(connection.token);
    }

    pub fn set_aside(&mut self, connection: &mut Connection) {
        connection.activity = Activity::Queued;
        self.set_aside.push(connection.token);
    }

    #[inline]
    pub fn enter_batch(&self, connection: &mut Connection) {
        connection.activity = Activity::InBatch;
    }

    #[inline]
    pub fn leave_batch(&mut self, connection: &mut Connection) {
        if connection.is_in_batch() {
            self.make_ready(connection);
        }
    }

    /// If so, it goes on in the next turn.
    #[inline]
    pub fn has_had_its_share(&mut self, connection: &mut Connection) -> bool {
        let has_had_it = connection.share.is_used_up(self.turn);
        if has_had_it && !connection.is_waiting() {
            self.make_ready(connection);
        }
        has_had_it
    }

    /// Each must be given to `resume`.
    #[inline]
    pub fn take_queued(&mut self) -> Vec<Token> {
        self.ready.append(&mut self.set_aside);
        std::mem::take(&mut self.ready)
    }

    #[inline]
    pub fn resume(&self, connection: &mut Connection) {
        connection.activity = Activity::Reading;
    }

    /// Where writers wait for the disk or a snapshot, the first in line must not take all that is allowed each time.
    #[inline]
    pub fn put_served_last(&mut self, connections: &mut Connections) {
        self.set_aside
            .sort_by_key(|&token| connections.get(token).is_some_and(|it| it.share.has_run_in(self.turn)));
    }

    #[inline]
    pub fn flush_later(&mut self, connection: &mut Connection) {
        if !std::mem::replace(&mut connection.is_unflushed, true) {
            self.unflushed.push(connection.token);
        }
    }
}
