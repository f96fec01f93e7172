//! Connections that keep the order of their bytes, and that the scheduler delays, cuts and partitions.

use std::collections::{BTreeMap, VecDeque};
use std::io::ErrorKind;
use std::net::SocketAddr;

use fastrand::Rng;
use holdfast::internals::client::Peer;
use holdfast::internals::connection::{IoEvent, Received, Token};

pub const FIRST_PORT: u16 = 7000;

/// One end of a connection. The two ends have neighbouring numbers, and the even one has connected.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Socket(pub usize);

impl Socket {
    pub fn other_end(self) -> Self {
        Self(self.0 ^ 1)
    }

    fn peer(self) -> Box<Peer> {
        let address = SocketAddr::from(([127, 0, 0, 1], 1));
        Box::new(Peer { socket: self.0 as i32, addresses: Some((address, address)), ..Peer::default() })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Holder {
    pub node: usize,
    pub core: usize,
    pub token: Token,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Owner {
    Client(usize),
    Server(Holder),
    /// A node that has yet to answer the connect, or to adopt the socket.
    Called,
    Accepted,
    Closed,
    /// Its machine has lost power. The other end learns of that only when it sends.
    Vanished,
}

struct End {
    owner: Owner,
    /// `None` for a client.
    node: Option<usize>,
    /// On its way to this end.
    incoming: VecDeque<u8>,
    is_receiving: bool,
    is_sending: bool,
    is_connecting: bool,
    has_seen_the_end: bool,
}

pub enum Delivery {
    ToCore { node: usize, core: usize, event: IoEvent },
    ToClient(usize, Vec<u8>),
    ClientIsCutOff(usize),
}

#[derive(Default)]
pub struct Network {
    ends: BTreeMap<Socket, End>,
    sockets: BTreeMap<Holder, Socket>,
    count: usize,
    /// A node that no other node can reach.
    pub isolated: Option<usize>,
    /// A send ends only once no more than this many of its bytes are still on their way.
    pub window: usize,
}

fn to_core(Holder { node, core, .. }: Holder, event: IoEvent) -> Delivery {
    Delivery::ToCore { node, core, event }
}

impl Network {
    fn open(&mut self, owner: Owner, from: Option<usize>, to: usize) -> Socket {
        let socket = Socket(self.count);
        self.count += 2;
        for (socket, owner, node) in [(socket, owner, from), (socket.other_end(), Owner::Called, Some(to))] {
            let is_connecting = owner != Owner::Called;
            let end = End {
                owner,
                node,
                incoming: VecDeque::new(),
                is_receiving: true,
                is_sending: false,
                is_connecting,
                has_seen_the_end: false,
            };
            self.ends.insert(socket, end);
        }
        socket
    }

    pub fn connect_client(&mut self, client: usize, node: usize) -> Socket {
        self.open(Owner::Client(client), None, node)
    }

    pub fn connect(&mut self, holder: Holder, port: u16) {
        let socket =
            self.open(Owner::Server(holder), Some(holder.node), port.wrapping_sub(FIRST_PORT).into());
        assert!(self.sockets.insert(holder, socket).is_none(), "a token is in use twice");
    }

    fn end(&mut self, socket: Socket) -> &mut End {
        self.ends.get_mut(&socket).expect("one end is still open")
    }

    pub fn adopt(&mut self, holder: Holder, socket: Socket) {
        self.end(socket).owner = Owner::Server(holder);
        assert!(self.sockets.insert(holder, socket).is_none(), "a token is in use twice");
    }

    pub fn socket_of(&self, holder: Holder) -> Socket {
        self.sockets[&holder]
    }

    pub fn set_receiving(&mut self, holder: Holder, is_receiving: bool) {
        self.end(self.socket_of(holder)).is_receiving = is_receiving;
    }

    pub fn send(&mut self, holder: Holder, bytes: &[u8]) {
        let socket = self.socket_of(holder);
        let end = self.end(socket);
        assert!(
            !end.is_connecting && !std::mem::replace(&mut end.is_sending, true),
            "the socket cannot send now"
        );
        self.put(socket.other_end(), bytes);
    }

    /// Adds to what is on its way to a socket.
    pub fn put(&mut self, socket: Socket, bytes: &[u8]) {
        self.ends.get_mut(&socket).into_iter().for_each(|end| end.incoming.extend(bytes));
    }

    /// Whether a socket is open, and has been given all that was sent to it.
    pub fn is_drained(&self, socket: Socket) -> bool {
        self.ends.get(&socket).is_some_and(|end| {
            end.incoming.is_empty() && matches!(end.owner, Owner::Server(_)) && !end.has_seen_the_end
        })
    }

    /// Whether a server still has a socket whose client has gone.
    pub fn is_abandoned(&self, socket: Socket) -> bool {
        let other = &self.ends[&socket.other_end()];
        other.node.is_none() && other.owner == Owner::Closed
    }

    pub fn close(&mut self, holder: Holder) {
        let socket = self.sockets.remove(&holder).expect("a token is closed once");
        self.abandon(socket, Owner::Closed);
    }

    pub fn close_client(&mut self, socket: Socket) {
        self.abandon(socket, Owner::Closed);
    }

    fn abandon(&mut self, socket: Socket, owner: Owner) {
        self.end(socket).owner = owner;
        if matches!(self.end(socket.other_end()).owner, Owner::Closed | Owner::Vanished | Owner::Called) {
            self.ends.remove(&socket);
            self.ends.remove(&socket.other_end());
        }
    }

    pub fn lose_node(&mut self, node: usize, loses_power: bool) {
        self.sockets.retain(|holder, _| holder.node != node);
        let is_open = |end: &End| matches!(end.owner, Owner::Server(_) | Owner::Accepted);
        let own: Vec<_> = self
            .ends
            .iter()
            .filter(|(_, end)| end.node == Some(node) && is_open(end))
            .map(|(socket, _)| *socket)
            .collect();
        for socket in own {
            let other = self.end(socket.other_end());
            // Clients have timeouts of their own.
            let is_silent = loses_power && other.node.is_some();
            other.incoming.truncate(if loses_power { 0 } else { usize::MAX });
            self.abandon(socket, if is_silent { Owner::Vanished } else { Owner::Closed });
        }
    }

    pub fn sockets(&self) -> Vec<Socket> {
        self.ends.keys().copied().collect()
    }

    /// Resets a connection, losing what is on its way.
    pub fn cut(&mut self, socket: Socket) -> Vec<Delivery> {
        let ends = [socket, socket.other_end()];
        if ends.iter().any(|end| matches!(self.ends[end].owner, Owner::Called | Owner::Accepted)) {
            return Vec::new();
        }
        ends.into_iter().filter_map(|end| self.fail(end)).collect()
    }

    fn fail(&mut self, socket: Socket) -> Option<Delivery> {
        let end = self.ends.get_mut(&socket)?;
        (end.has_seen_the_end, end.is_receiving, end.is_sending) = (true, false, false);
        match end.owner {
            Owner::Server(holder) => Some(to_core(holder, IoEvent::Failed(holder.token))),
            Owner::Client(client) => Some(Delivery::ClientIsCutOff(client)),
            _ => None,
        }
    }

    /// The next thing that happens at a socket, if anything can. With `random`, bytes may arrive in part.
    pub fn advance(
        &mut self,
        socket: Socket,
        is_up: impl Fn(usize) -> bool,
        random: Option<&mut Rng>,
    ) -> Option<Delivery> {
        let (own, other) = (self.ends.get(&socket)?, self.ends.get(&socket.other_end())?);
        let is_parted = own
            .node
            .zip(other.node)
            .is_some_and(|(a, b)| a != b && [Some(a), Some(b)].contains(&self.isolated));
        if is_parted {
            return None;
        }
        let (other_owner, other_node, backlog) = (other.owner, other.node, other.incoming.len());
        let (window, own) = (self.window, self.end(socket));
        match (own.owner, other_owner) {
            (Owner::Called, _) if is_up(own.node?) => {
                own.owner = Owner::Accepted;
                Some(Delivery::ToCore { node: own.node?, core: 0, event: IoEvent::Accepted(socket.peer()) })
            }
            (Owner::Called | Owner::Accepted | Owner::Closed | Owner::Vanished, _) => None,
            (_, Owner::Called) if is_up(other_node?) => None,
            (owner, Owner::Called) => {
                self.end(socket.other_end()).owner = Owner::Closed;
                let Owner::Server(holder) = owner else { return self.fail(socket) };
                (self.end(socket).is_connecting, self.end(socket).has_seen_the_end) = (false, true);
                Some(to_core(
                    holder,
                    IoEvent::Connected(holder.token, Err(ErrorKind::ConnectionRefused.into())),
                ))
            }
            (Owner::Server(holder), _) if std::mem::take(&mut own.is_connecting) => {
                Some(to_core(holder, IoEvent::Connected(holder.token, Ok(socket.peer()))))
            }
            (owner, _) if own.is_receiving && !own.incoming.is_empty() => {
                let all = own.incoming.len().min(64 << 10);
                let len = random
                    .filter(|_| all > 1)
                    .map_or(all, |random| if random.u8(..4) == 0 { random.usize(1..all) } else { all });
                let bytes: Vec<u8> = own.incoming.drain(..len).collect();
                Some(match owner {
                    Owner::Server(holder) => to_core(
                        holder,
                        IoEvent::Received(holder.token, Received { buffer: bytes.into(), len, id: 0 }),
                    ),
                    Owner::Client(client) => Delivery::ToClient(client, bytes),
                    _ => unreachable!("it is open"),
                })
            }
            (_, Owner::Closed | Owner::Vanished) if own.is_sending => self.fail(socket),
            (Owner::Server(holder), _) if own.is_sending && backlog <= window => {
                own.is_sending = false;
                Some(to_core(holder, IoEvent::Sent(holder.token, Vec::new())))
            }
            (Owner::Server(holder), Owner::Closed)
                if own.is_receiving && !std::mem::replace(&mut own.has_seen_the_end, true) =>
            {
                Some(to_core(holder, IoEvent::InputEnded(holder.token)))
            }
            (Owner::Client(_), Owner::Closed) => self.fail(socket),
            _ => None,
        }
    }
}
