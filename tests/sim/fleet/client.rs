//! A client sends a pipeline, and its writes count as acknowledged once it has all the replies.

use holdfast::internals::resp::write_command;

use super::history::Write;
use super::network::Socket;
use crate::generator::grammar::Command;
use crate::reply_len;

#[derive(Default)]
pub struct Client {
    /// Its socket, and the node at the other end.
    pub connection: Option<(Socket, usize)>,
    pub burst: Vec<Command>,
    pub replies: Vec<Vec<u8>>,
    received: Vec<u8>,
    pub writes: Vec<Write>,
    /// The replication history of its node when it sent the burst, and the offset in it.
    pub sent_at: Option<(String, u64)>,
}

impl Client {
    pub fn is_idle(&self) -> bool {
        self.replies.len() == self.burst.len()
    }

    /// Returns the bytes to send.
    pub fn begin(&mut self, burst: Vec<Command>) -> Vec<u8> {
        let mut bytes = Vec::new();
        burst.iter().for_each(|command| write_command(&mut bytes, command));
        (self.burst, self.replies, self.writes) = (burst, Vec::new(), Vec::new());
        bytes
    }

    pub fn receive(&mut self, bytes: &[u8]) {
        self.received.extend_from_slice(bytes);
        while let Some(len) = reply_len(&self.received) {
            self.replies.push(self.received.drain(..len).collect());
        }
    }
}
