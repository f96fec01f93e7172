//! What a feature that has connections of its own, such as replication, gets from the core that it runs on.

use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use super::io::{Io, Token};
use super::outbound::{INPUT_BYTES_MAX, Outbound, OutboundTask};
use super::queues::Queues;
use super::table::Connections;
use crate::config::Endpoint;
use crate::order::{Engine, Runner};
use crate::stats::Stats;
use crate::time::Moment;

pub struct Core<'a> {
    pub engine: &'a Arc<Engine>,
    pub runner: &'a mut Runner,
    pub connections: &'a mut Connections,
    pub queues: &'a mut Queues,
    pub io: &'a mut dyn Io,
}

impl Core<'_> {
    pub fn stats(&self) -> &Stats {
        &self.engine.cores[self.runner.core].stats
    }

    /// Once the task has ended, its token must be given to `close_outbound`, or to a connection.
    pub fn open_outbound<T, F: Future<Output = T> + 'static>(
        &mut self,
        target: &Endpoint,
        is_encrypted: bool,
        task: impl FnOnce(Outbound) -> F,
    ) -> OutboundTask<T> {
        let connection = Outbound { socket: Rc::default(), clock: self.engine.clock.clone() };
        let token = self.connections.reserve_outbound(connection.clone());
        self.io.connect(token, target, is_encrypted);
        OutboundTask { token, future: Box::pin(task(connection.clone())), connection }
    }

    /// Lets a task go as far as it can, and starts the I/O that it asks for.
    pub fn poll_outbound<T>(&mut self, task: &mut OutboundTask<T>) -> Option<T> {
        let progress = task.future.as_mut().poll(&mut Context::from_waker(Waker::noop()));
        let socket = &mut *task.connection.socket.borrow_mut();
        if socket.peer.is_some() && socket.failure.is_none() {
            let is_full = socket.input.len() >= INPUT_BYTES_MAX;
            if std::mem::replace(&mut socket.has_stopped_receiving, is_full) != is_full {
                self.io.set_receiving(task.token, !is_full);
            }
            if let Some(bytes) = socket.output.take_if(|_| progress.is_pending()) {
                socket.is_sending = true;
                self.io.send(task.token, bytes.into());
                // A send that ends at once wakes nobody.
                self.queues.wake_at(self.runner.now);
            }
        }
        self.queues.wake_at(socket.deadline.map_or(Moment::NEVER, |at| at + 1));
        if let Poll::Ready(outcome) = progress { Some(outcome) } else { None }
    }

    pub fn close_outbound(&mut self, token: Token) {
        self.connections.forget(token);
        self.io.close(token);
    }
}
