//! Outgoing connections, plain or over TLS.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::os::fd::IntoRawFd;
use std::time::Duration;

use rustls::pki_types::ServerName;
use rustls::{ClientConnection, StreamOwned};

use super::certificates::TlsSettings;
use crate::engine::{Link, Network, Peer};

pub struct Dialer(pub Option<TlsSettings>);

impl Network for Dialer {
    fn connect(
        &self,
        host: &str,
        port: u16,
        timeout: Duration,
        encrypted: bool,
    ) -> io::Result<Box<dyn Link>> {
        let mut socket = Err(ErrorKind::AddrNotAvailable.into());
        for address in (host, port).to_socket_addrs()? {
            socket = socket.or_else(|_| TcpStream::connect_timeout(&address, timeout));
        }
        let mut socket: TcpStream = socket?;
        socket.set_nodelay(true)?;
        socket.set_timeout(timeout)?;
        if !encrypted {
            return Ok(Box::new(socket));
        }
        let settings = self.0.clone().ok_or(ErrorKind::Unsupported)?;
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        let client = settings.client.clone().ok_or(ErrorKind::Unsupported)?;
        let session = ClientConnection::new(client, name).map_err(io::Error::other)?;
        Ok(Box::new(Encrypted { stream: StreamOwned::new(session, socket), settings }))
    }
}

fn give_up(socket: TcpStream, is_encrypted: bool) -> io::Result<Peer> {
    let addresses = Some((socket.peer_addr()?, socket.local_addr()?));
    Ok(Peer { socket: socket.into_raw_fd(), addresses, is_encrypted, dialed_host: None })
}

impl Link for TcpStream {
    fn set_timeout(&mut self, timeout: Duration) -> io::Result<()> {
        self.set_read_timeout(Some(timeout))?;
        self.set_write_timeout(Some(timeout))
    }

    fn into_peer(self: Box<Self>) -> io::Result<(Peer, Vec<u8>)> {
        Ok((give_up(*self, false)?, Vec::new()))
    }
}

struct Encrypted {
    stream: StreamOwned<ClientConnection, TcpStream>,
    settings: TlsSettings,
}

impl Read for Encrypted {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.stream.read(into)
    }
}

impl Write for Encrypted {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.stream.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.stream.flush()
    }
}

impl Link for Encrypted {
    fn set_timeout(&mut self, timeout: Duration) -> io::Result<()> {
        self.stream.sock.set_timeout(timeout)
    }

    fn into_peer(self: Box<Self>) -> io::Result<(Peer, Vec<u8>)> {
        let (mut session, socket) = self.stream.into_parts();
        let mut unread =
            vec![0; session.process_new_packets().map_err(io::Error::other)?.plaintext_bytes_to_read()];
        session.reader().read_exact(&mut unread)?;
        let peer = give_up(socket, true)?;
        self.settings.dialed.lock().insert(peer.socket, session);
        Ok((peer, unread))
    }
}
