//! Listening sockets, and the options of accepted ones.
#![allow(unsafe_code)]

use std::io::{self, ErrorKind};
use std::net::{Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::os::fd::{FromRawFd, IntoRawFd};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use socket2::{Domain, SockAddr, Socket, TcpKeepalive, Type};

use crate::client::Peer;
use crate::config::{BindAddress, Config, system_reason};

/// After a failed accept, as when descriptors run out, trying again at once would spin.
pub const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub struct Listener {
    pub socket: Socket,
    is_encrypted: bool,
}

impl Listener {
    /// `None` if the client has already gone.
    pub fn describe(&self, accepted: Socket) -> Option<Box<Peer>> {
        let addresses = accepted.peer_addr().ok()?.as_socket().zip(accepted.local_addr().ok()?.as_socket());
        Some(Box::new(Peer {
            socket: accepted.into_raw_fd(),
            addresses,
            is_encrypted: self.is_encrypted,
            dialed_host: None,
        }))
    }
}

/// A socket for each address of `bind`, or none if `port` is 0.
pub fn listen_on_port(port: u16, config: &Config) -> Result<Vec<Socket>, String> {
    let mut sockets = Vec::new();
    for address in config.bind.iter().filter(|_| port != 0) {
        match listen_tcp(address, port, config) {
            Ok(socket) => sockets.push(socket),
            Err(error) if address.optional && error.kind() != ErrorKind::AddrInUse => {
                tracing::debug!("Not listening on {}: {error}", address.host);
            }
            Err(error) if shows_no_ipv6(address, &error) => {
                tracing::warn!("Not listening on {}:{port}, since this host has no IPv6", address.host);
            }
            Err(error) => {
                return Err(format!("cannot listen on {}:{}: {}", address.host, port, system_reason(&error)));
            }
        }
    }
    Ok(sockets)
}

/// A kernel without IPv6 refuses the socket. One that has it turned off lacks even the loopback address.
fn shows_no_ipv6(address: &BindAddress, error: &io::Error) -> bool {
    match error.raw_os_error() {
        Some(libc::EAFNOSUPPORT | libc::EPFNOSUPPORT | libc::EPROTONOSUPPORT | libc::ENOPROTOOPT) => true,
        Some(libc::EADDRNOTAVAIL) => address.host.parse() == Ok(Ipv6Addr::LOCALHOST),
        _ => false,
    }
}

pub fn report_failed_accept(error: &io::Error) {
    super::throttle::warn(format_args!("Cannot accept a client"), &system_reason(error));
}

pub fn listen(config: &Config) -> Result<Vec<Listener>, String> {
    let mut listeners = Vec::new();
    for (port, is_encrypted) in [(config.port, false), (config.tls_port, true)] {
        listeners.extend(
            listen_on_port(port, config)?.into_iter().map(|socket| Listener { socket, is_encrypted }),
        );
    }
    if let Some(path) = &config.unixsocket {
        let refusal = |error| format!("cannot listen on {}: {}", path.display(), system_reason(&error));
        listeners.push(Listener { socket: listen_unix(path, config).map_err(refusal)?, is_encrypted: false });
    }
    match (listeners.is_empty(), config.port, config.tls_port) {
        (true, 0, 0) => Err("there is nothing to listen on: set port, tls-port or unixsocket".into()),
        (true, ..) => Err("there is nothing to listen on: this host has no address of bind".into()),
        (false, ..) => Ok(listeners),
    }
}

fn listen_tcp(address: &BindAddress, port: u16, config: &Config) -> io::Result<Socket> {
    let resolved = (address.resolvable_host(), port).to_socket_addrs()?.min_by_key(SocketAddr::is_ipv6);
    let address = resolved.ok_or(ErrorKind::AddrNotAvailable)?;
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    // Accepted sockets inherit it.
    socket.set_tcp_nodelay(true)?;
    bind_when_free(&socket, &address.into())?;
    socket.listen(config.tcp_backlog)?;
    Ok(socket)
}

/// The kernel tears a ring down after its process has gone, so a killed server holds its port a moment longer.
fn bind_when_free(socket: &Socket, address: &SockAddr) -> io::Result<()> {
    const TRIES: u32 = 100;
    const PAUSE: Duration = Duration::from_millis(10);
    for _ in 1..TRIES {
        match socket.bind(address) {
            Err(error) if error.kind() == ErrorKind::AddrInUse => std::thread::sleep(PAUSE),
            outcome => return outcome,
        }
    }
    socket.bind(address)
}

fn listen_unix(path: &Path, config: &Config) -> io::Result<Socket> {
    let is_socket = path.symlink_metadata().is_ok_and(|metadata| metadata.file_type().is_socket());
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    // A socket that nobody answers on was left by a crash.
    if is_socket
        && (0..100).any(|_| {
            UnixStream::connect(path).map(|_| std::thread::sleep(Duration::from_millis(10))).is_err()
        })
    {
        std::fs::remove_file(path)?;
    }
    socket.bind(&SockAddr::unix(path)?)?;
    if config.unixsocketperm != 0 {
        std::fs::set_permissions(path, PermissionsExt::from_mode(config.unixsocketperm))?;
    }
    socket.listen(config.tcp_backlog)?;
    Ok(socket)
}

/// Takes over the socket of a peer that a listener described.
pub fn adopt(peer: &Peer, keepalive_seconds: u32) -> Socket {
    // SAFETY: `describe` gave the descriptor up, and a peer is adopted once.
    let socket = unsafe { Socket::from_raw_fd(peer.socket) };
    if peer.addresses.is_some() {
        keep_alive(&socket, keepalive_seconds);
    }
    socket
}

fn keep_alive(socket: &Socket, seconds: u32) {
    /// The most that Linux takes.
    const SECONDS_MAX: u32 = 32767;
    let time = |seconds: u32| Duration::from_secs(seconds.clamp(1, SECONDS_MAX).into());
    let probes =
        TcpKeepalive::new().with_time(time(seconds)).with_interval(time(seconds / 3)).with_retries(3);
    if seconds > 0
        && let Err(error) = socket.set_tcp_keepalive(&probes)
    {
        tracing::debug!("Cannot set tcp-keepalive: {error}");
    }
}
