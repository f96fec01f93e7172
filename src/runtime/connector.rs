//! Outgoing connections, until they are established. Nothing here blocks: a thread looks names up, and a socket
//! that is connecting is looked at ever less often, which works the same over every back end.

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::os::fd::IntoRawFd;
use std::sync::mpsc::{self, Receiver, TryRecvError};
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};

use crate::client::Peer;
use crate::config::Endpoint;
use crate::connection::Token;

const LOOK_GAP_MIN: Duration = Duration::from_micros(100);
/// The next look comes after this part of the time that has passed, which is the most that it adds to a connect.
const LOOK_GAP_DIVISOR: u32 = 8;

enum Stage {
    LookingUp(Receiver<io::Result<VecDeque<SocketAddr>>>),
    /// With the addresses to try if this one fails.
    Connecting(Socket, VecDeque<SocketAddr>),
    Failed(io::Error),
    /// The failure has been reported, and the token has yet to be closed.
    Over,
}

struct Attempt {
    stage: Stage,
    host: String,
    is_encrypted: bool,
    started: Instant,
    next_look: Instant,
}

#[derive(Default)]
pub struct Connector(BTreeMap<Token, Attempt>);

impl Connector {
    #[inline]
    pub fn is_idle(&self) -> bool {
        self.0.is_empty()
    }

    pub fn start(&mut self, token: Token, target: &Endpoint, is_encrypted: bool) {
        let stage = match target.host.parse::<IpAddr>() {
            Ok(address) => connect_to_first([(address, target.port).into()].into(), None),
            Err(_) => look_up(target.clone()),
        };
        self.add(token, stage, target.host.clone(), is_encrypted);
    }

    /// An attempt that fails before it has begun.
    pub fn refuse(&mut self, token: Token, reason: io::Error) {
        self.add(token, Stage::Failed(reason), String::new(), false);
    }

    fn add(&mut self, token: Token, stage: Stage, host: String, is_encrypted: bool) {
        let now = Instant::now();
        self.0.insert(token, Attempt { stage, host, is_encrypted, started: now, next_look: now });
    }

    /// Returns whether the token's connection was never established.
    pub fn cancel(&mut self, token: Token) -> bool {
        self.0.remove(&token).is_some()
    }

    pub fn time_to_next_look(&self) -> Duration {
        let next = self.0.values().map(|attempt| attempt.next_look).min();
        next.map_or(Duration::MAX, |at| at.saturating_duration_since(Instant::now()))
    }

    pub fn take_finished(&mut self) -> Vec<(Token, io::Result<Box<Peer>>)> {
        let (now, mut finished) = (Instant::now(), Vec::new());
        self.0.retain(|&token, attempt| {
            let outcome = if attempt.next_look <= now { attempt.look(now) } else { None };
            let is_established = matches!(outcome, Some(Ok(_)));
            finished.extend(outcome.map(|outcome| (token, outcome)));
            !is_established
        });
        finished
    }
}

impl Attempt {
    fn look(&mut self, now: Instant) -> Option<io::Result<Box<Peer>>> {
        self.next_look = now + ((now - self.started) / LOOK_GAP_DIVISOR).max(LOOK_GAP_MIN);
        self.stage = match std::mem::replace(&mut self.stage, Stage::Over) {
            Stage::LookingUp(answer) => match answer.try_recv() {
                Ok(Ok(addresses)) => connect_to_first(addresses, None),
                Ok(Err(error)) => Stage::Failed(error),
                Err(TryRecvError::Empty) => Stage::LookingUp(answer),
                Err(TryRecvError::Disconnected) => Stage::Failed(io::Error::other("cannot look the name up")),
            },
            Stage::Connecting(socket, others) => match socket.take_error() {
                Ok(Some(error)) | Err(error) => connect_to_first(others, Some(error)),
                Ok(None) if socket.peer_addr().is_ok() => return Some(self.describe(socket)),
                Ok(None) => Stage::Connecting(socket, others),
            },
            Stage::Failed(error) => return Some(Err(error)),
            Stage::Over => Stage::Over,
        };
        None
    }

    fn describe(&mut self, socket: Socket) -> io::Result<Box<Peer>> {
        // Back ends get it as they would an accepted socket.
        socket.set_nonblocking(false)?;
        Ok(Box::new(Peer {
            addresses: socket.peer_addr()?.as_socket().zip(socket.local_addr()?.as_socket()),
            socket: socket.into_raw_fd(),
            is_encrypted: self.is_encrypted,
            dialed_host: Some(std::mem::take(&mut self.host)),
        }))
    }
}

fn look_up(target: Endpoint) -> Stage {
    let (sender, answer) = mpsc::channel();
    let work = move || _ = sender.send((&*target.host, target.port).to_socket_addrs().map(Iterator::collect));
    super::spawn("lookup", work).map_or_else(Stage::Failed, |()| Stage::LookingUp(answer))
}

/// Begins with the first address that is not refused at once.
fn connect_to_first(mut addresses: VecDeque<SocketAddr>, mut last_error: Option<io::Error>) -> Stage {
    while let Some(address) = addresses.pop_front() {
        match begin_connect(address) {
            Ok(socket) => return Stage::Connecting(socket, addresses),
            Err(error) => last_error = Some(error),
        }
    }
    Stage::Failed(last_error.unwrap_or(ErrorKind::AddrNotAvailable.into()))
}

fn begin_connect(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    socket.set_tcp_nodelay(true)?;
    match socket.connect(&address.into()) {
        Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => Err(error),
        _ => Ok(socket),
    }
}
