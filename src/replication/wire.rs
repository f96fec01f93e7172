//! A replica's conversation with its primary, before the stream begins.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::state::{HasReplication, LinkState, Upstream};
use crate::connection::Outbound;
use crate::order::Engine;
use crate::persist::until;
use crate::resp::write_command;
use crate::time::Moment;

const LINE_BYTES_MAX: usize = 4096;
const KEEPALIVE_MS: i64 = 1000;

pub enum Failure {
    /// The server has been given another primary, or none.
    Superseded,
    Link(String),
    /// What the primary sent cannot be used, so asking again at once would only burden it.
    Data(String),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Link(match error.kind() {
            ErrorKind::TimedOut => "the primary has been silent for longer than repl-timeout".into(),
            _ => crate::config::system_reason(&error),
        })
    }
}

pub struct Wire {
    pub engine: Arc<Engine>,
    pub generation: u64,
    pub(super) connection: Outbound,
    /// Received, and not yet taken.
    pub input: Vec<u8>,
    kept_alive_at: Moment,
}

impl Wire {
    pub(super) fn new(engine: Arc<Engine>, generation: u64, connection: Outbound) -> Self {
        Self { kept_alive_at: engine.clock.moment(), engine, generation, connection, input: Vec::new() }
    }

    pub fn timeout_millis(&self) -> i64 {
        self.engine.config().repl_timeout * 1000
    }

    /// Changes the shared state, unless that now belongs to another primary.
    pub fn update<R>(&self, change: impl FnOnce(&mut Upstream) -> R) -> Result<R, Failure> {
        let mut upstream = self.engine.replication().upstream.lock();
        if self.engine.status.role.changes() == self.generation {
            Ok(change(&mut upstream))
        } else {
            Err(Failure::Superseded)
        }
    }

    pub fn enter(&self, state: LinkState) -> Result<(), Failure> {
        self.update(|upstream| upstream.set_link_state(&self.engine, state))
    }

    /// Adds at least one byte to the input.
    pub async fn receive(&mut self) -> Result<(), Failure> {
        let timeout = self.timeout_millis();
        self.connection.receive(&mut self.input, timeout).await?;
        self.update(|upstream| upstream.heard_at = self.engine.clock.moment())
    }

    /// The next line that is not a keep-alive, as printable text.
    pub async fn line(&mut self) -> Result<String, Failure> {
        loop {
            match memchr::memchr(b'\n', &self.input) {
                Some(end) => {
                    if let text @ [_, ..] = self.input.drain(..=end).as_slice().trim_ascii_end() {
                        return Ok(String::from_utf8_lossy(text).replace(char::is_control, " "));
                    }
                }
                None if self.input.len() > LINE_BYTES_MAX => {
                    return Err(Failure::Link("the primary does not speak Redis's protocol".into()));
                }
                None => self.receive().await?,
            }
        }
    }

    /// Sends a command, and returns the line of its reply.
    pub async fn ask(&mut self, words: &[&str]) -> Result<String, Failure> {
        let mut bytes = Vec::new();
        write_command(&mut bytes, words);
        self.connection.send(&bytes, self.timeout_millis()).await?;
        self.line().await
    }

    /// Waits for this server's own work, and tells the primary now and then that it is alive. A broken link shows
    /// later by itself.
    pub async fn keep_alive_until<T>(&mut self, mut check: impl FnMut(&Engine) -> Option<T>) -> T {
        until(|| {
            let now = self.engine.clock.moment();
            if now - self.kept_alive_at >= KEEPALIVE_MS {
                self.kept_alive_at = now;
                self.connection.send_if_idle(b"\n");
            }
            check(&self.engine)
        })
        .await
    }
}
