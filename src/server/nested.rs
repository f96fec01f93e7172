//! Turns that a core takes from inside a long command, such as a busy script, so that other clients are answered.

use std::sync::Arc;

use super::connection::Connection;
use super::lifecycle::WAITING_INPUT_BYTES_MAX;
use super::{Core, Io, IoEvent, RETRY, Turn};
use crate::engine::{Arrivals, Engine, Host, Local, Shipment};

/// The core as seen from inside a command. Its turns never wait for a latch, which that command may hold.
pub(super) struct Nested<'a> {
    pub engine: &'a Arc<Engine>,
    pub index: usize,
    pub core: &'a mut Core,
    pub io: &'a mut dyn Io,
    pub local: Option<Box<Local>>,
}

/// Events for a connection whose command is running.
#[derive(Default)]
pub(super) struct Postponed {
    events: Vec<IoEvent>,
    input_bytes: usize,
}

impl Nested<'_> {
    fn turn(&mut self) -> Turn<'_> {
        let local = self.local.get_or_insert_with(|| Box::new(Local::new(self.engine, self.index)));
        local.patient = false;
        Turn { engine: self.engine, local, core: self.core, io: self.io }
    }
}

impl Host for Nested<'_> {
    fn take_turn(&mut self) {
        let mut turn = self.turn();
        turn.poll(Default::default());
        turn.work();
    }

    fn ship(&mut self, shipment: Shipment) -> Arrivals {
        let mut turn = self.turn();
        let mut task = turn.start_shipping(shipment);
        loop {
            if let Some(arrivals) = turn.poll_outbound(&mut task) {
                turn.close_outbound(task.token);
                return arrivals;
            }
            turn.poll(turn.time_to_next_turn().min(RETRY));
            turn.work();
        }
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
    pub(super) fn end_nested_turns(&mut self, nested: Local, connection: &mut Connection) {
        self.local.chores.extend(nested.chores);
        let Postponed { events, input_bytes } = std::mem::take(&mut self.core.postponed);
        events.into_iter().rev().for_each(|event| self.core.events.push_front(event));
        if input_bytes >= WAITING_INPUT_BYTES_MAX {
            self.io.set_receiving(connection.token, connection.is_receiving);
        }
        // They have dropped this connection from the core's lists.
        (connection.is_unflushed, connection.is_gated) = (false, false);
    }
}
