//! Blocking talk with the primary, which ends promptly when the server is given another.

use std::io::{self, ErrorKind};
use std::time::Duration;

use crate::config::Endpoint;
use crate::engine::replication::{LinkState, Stream, Upstream};
use crate::engine::{Engine, Link};
use crate::resp::write_command;
use crate::time::Moment;

/// A change of primary waits for a connect, so it gets less than `repl-timeout` and is simply tried again.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(100);
const READ_BYTES: usize = 256 << 10;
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
        Self::Link(crate::config::system_reason(&error))
    }
}

pub struct Wire<'a> {
    pub engine: &'a Engine,
    pub generation: u64,
    link: Box<dyn Link>,
    /// Received, and not yet taken.
    pub input: Vec<u8>,
    kept_alive_at: Moment,
}

impl<'a> Wire<'a> {
    pub fn connect(engine: &'a Engine, primary: &Endpoint, generation: u64) -> Result<Self, Failure> {
        let mut link =
            engine.dial(&primary.host, primary.port, CONNECT_TIMEOUT, engine.config().tls_replication)?;
        link.set_timeout(POLL)?;
        Ok(Self { engine, generation, link, input: Vec::new(), kept_alive_at: engine.clock.moment() })
    }

    /// Changes the shared state, unless that now belongs to another primary.
    pub fn update<R>(&self, change: impl FnOnce(&mut Upstream) -> R) -> Result<R, Failure> {
        let mut upstream = self.engine.replication.upstream.lock();
        if upstream.generation == self.generation {
            Ok(change(&mut upstream))
        } else {
            Err(Failure::Superseded)
        }
    }

    pub fn enter(&self, state: LinkState) -> Result<(), Failure> {
        self.update(|upstream| {
            self.engine.replication.set_link_state(upstream, state, self.engine.clock.moment())
        })
    }

    fn patiently<R>(&mut self, mut call: impl FnMut(&mut dyn Link) -> io::Result<R>) -> Result<R, Failure> {
        let started = self.engine.clock.stamp();
        loop {
            self.update(|_| ())?;
            match call(&mut *self.link) {
                Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
                outcome => return Ok(outcome?),
            }
            if self.engine.clock.micros_since(started) / 1_000_000 >= self.engine.config().repl_timeout as u64
            {
                return Err(Failure::Link("the primary has been silent for longer than repl-timeout".into()));
            }
        }
    }

    /// Adds at least one byte to the input.
    pub fn receive(&mut self) -> Result<(), Failure> {
        let (start, mut input) = (self.input.len(), std::mem::take(&mut self.input));
        input.resize(start + READ_BYTES, 0);
        let count = self.patiently(|link| link.read(&mut input[start..]))?;
        input.truncate(start + count);
        self.input = input;
        if count == 0 { Err(Failure::Link("the primary closed the connection".into())) } else { Ok(()) }
    }

    /// The next line that is not a keep-alive, as printable text.
    pub fn line(&mut self) -> Result<String, Failure> {
        loop {
            match memchr::memchr(b'\n', &self.input) {
                Some(end) => {
                    let line: Vec<u8> = self.input.drain(..=end).collect();
                    if let text @ [_, ..] = line.trim_ascii_end() {
                        return Ok(String::from_utf8_lossy(text).replace(char::is_control, " "));
                    }
                    self.update(|upstream| upstream.heard_at = self.engine.clock.moment())?;
                }
                None if self.input.len() > LINE_BYTES_MAX => {
                    return Err(Failure::Link("the primary does not speak Redis's protocol".into()));
                }
                None => self.receive()?,
            }
        }
    }

    /// Sends a command, and returns the line of its reply.
    pub fn ask(&mut self, words: &[&str]) -> Result<String, Failure> {
        let (mut bytes, mut sent) = (Vec::new(), 0);
        write_command(&mut bytes, words);
        while sent < bytes.len() {
            sent += self.patiently(|link| link.write(&bytes[sent..]))?;
        }
        self.patiently(|link| link.flush())?;
        self.line()
    }

    /// Tells the primary now and then that this replica is at work. A broken link shows later by itself.
    pub fn keep_alive(&mut self) {
        let now = self.engine.clock.moment();
        if !(0..KEEPALIVE_MS).contains(&(now - self.kept_alive_at)) {
            self.kept_alive_at = now;
            let _ = self.link.write(b"\n");
        }
    }

    pub fn into_stream(mut self) -> Result<Stream, Failure> {
        let (peer, unread) = self.link.into_peer()?;
        self.input.extend(unread);
        Ok(Stream { peer, unread: self.input, generation: self.generation })
    }
}
