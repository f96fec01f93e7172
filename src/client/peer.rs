//! The socket behind a connection.

use std::net::SocketAddr;

use crate::config::Config;

/// A connected socket.
#[derive(Clone, Debug, Default)]
pub struct Peer {
    pub socket: i32,
    /// The client's address and ours. `None` on a Unix socket.
    pub addresses: Option<(SocketAddr, SocketAddr)>,
    pub is_encrypted: bool,
    /// The host that was asked for, if this server opened the connection.
    pub dialed_host: Option<String>,
}

impl Peer {
    pub fn is_local(&self) -> bool {
        self.addresses.is_none_or(|(remote, _)| remote.ip().to_canonical().is_loopback())
    }

    /// The client's address and ours, as Redis prints them.
    pub fn address_texts(&self, config: &Config) -> [String; 2] {
        let text = |address: SocketAddr| SocketAddr::new(address.ip(), address.port()).to_string();
        let path = || format!("{}:0", config.unixsocket.clone().unwrap_or_default().display());
        self.addresses.map_or_else(|| [path(), path()], |(remote, local)| [text(remote), text(local)])
    }
}
