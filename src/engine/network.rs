//! Connections that the server itself opens, with blocking calls: to its primary, and for `MIGRATE`.

use std::io::{self, Read, Write};
use std::time::Duration;

use super::{Engine, Peer};

pub trait Network: Send + Sync {
    fn connect(&self, host: &str, port: u16, timeout: Duration, encrypted: bool)
    -> io::Result<Box<dyn Link>>;
}

/// A read or write that runs out of time fails with `WouldBlock`, and may be tried again.
pub trait Link: Read + Write {
    fn set_timeout(&mut self, timeout: Duration) -> io::Result<()>;
    /// Gives the socket up for a core to adopt, with any input that has been taken from it but not read.
    fn into_peer(self: Box<Self>) -> io::Result<(Peer, Vec<u8>)>;
}

impl Engine {
    /// `timeout` bounds the connecting, and then each read and write.
    pub fn dial(
        &self,
        host: &str,
        port: u16,
        timeout: Duration,
        encrypted: bool,
    ) -> io::Result<Box<dyn Link>> {
        self.network.get().ok_or(io::ErrorKind::Unsupported)?.connect(host, port, timeout, encrypted)
    }
}
