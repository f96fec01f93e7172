//! Turns that a core takes from inside a long command, such as a busy script, so that other clients are answered.

use std::sync::Arc;
use std::time::Duration;

use super::journals::Journals;
use super::lifecycle::WAITING_INPUT_BYTES_MAX;
use super::state::{CoreState, Postponed, Turn};
use super::turn::RETRY;
use crate::connection::{Connection, Io, IoEvent};
use crate::order::{Engine, Host, Runner};

/// The core as seen from inside a command. Its turns never wait for a latch, which that command may hold.
pub(super) struct Nested<'a> {
    pub engine: &'a Arc<Engine>,
    pub index: usize,
    pub journals: &'a mut Journals,
    pub core: &'a mut CoreState,
    pub io: &'a mut dyn Io,
    pub runner: &'a mut Option<Box<Runner>>,
}

impl Host for Nested<'_> {
    fn take_turn(&mut self, may_sleep: bool) {
        let runner = self.runner.get_or_insert_with(|| Box::new(Runner::new(self.engine, self.index)));
        runner.may_wait = false;
        let mut turn =
            Turn { engine: self.engine, runner, journals: self.journals, core: self.core, io: self.io };
        turn.poll(if may_sleep { turn.time_to_next_turn().min(RETRY) } else { Duration::ZERO });
        turn.work();
    }
}

impl Turn<'_> {
    #[cold]
    pub(super) fn postpone(&mut self, event: IoEvent) {
        let postponed = &mut self.core.postponed;
        let IoEvent::Received(token, received) = event else { return postponed.events.push(event) };
        postponed.input_bytes += received.len;
        if postponed.input_bytes >= WAITING_INPUT_BYTES_MAX {
            self.io.set_receiving(token, false);
        }
        postponed.events.push(IoEvent::Received(token, received.into_copy(self.io)));
    }

    /// Follows a command of `connection` during which turns were taken.
    #[cold]
    pub(super) fn end_nested_turns(&mut self, nested: Runner, connection: &mut Connection) {
        self.runner.follow_ups.extend(nested.follow_ups);
        let Postponed { events, input_bytes } = std::mem::take(&mut self.core.postponed);
        events.into_iter().rev().for_each(|event| self.core.events.push_front(event));
        if input_bytes >= WAITING_INPUT_BYTES_MAX {
            self.io.set_receiving(connection.token, connection.is_receiving);
        }
        // They have dropped this connection from the core's lists.
        (connection.is_unflushed, connection.is_gated) = (false, false);
    }
}
