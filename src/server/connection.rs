//! A connection's state, and a core's table of connections.

use super::Token;
use super::outbound::Outbound;
use super::output::Output;
use crate::config::OutputLimit;
use crate::engine::Client;
use crate::resp::Parser;
use crate::time::Moment;

/// A length that a client only claims may take this much memory.
const FORESEEN_BYTES_MAX: usize = 256 << 10;
/// What may arrive together with the end of a request.
const FOLLOWING_BYTES: usize = 16 << 10;

/// One command takes about as long as moving this many bytes.
const BYTES_PER_COMMAND: usize = 128;
/// Bounds how long one deep pipeline keeps a core from its other clients: 1,024 short commands, or 128 KiB.
pub const TURN_BYTES_MAX: usize = 1024 * BYTES_PER_COMMAND;

/// The work that a connection has had done in one turn of its core.
#[derive(Default)]
pub struct Share {
    turn: u64,
    bytes: usize,
}

impl Share {
    /// `bytes` are those of the requests and of their replies.
    #[inline]
    pub fn charge(&mut self, commands: usize, bytes: usize) {
        self.bytes += (commands * BYTES_PER_COMMAND).max(bytes);
    }

    #[inline]
    pub fn is_used_up(&mut self, turn: u64) -> bool {
        if self.turn != turn {
            *self = Self { turn, bytes: 0 };
        }
        self.bytes >= TURN_BYTES_MAX
    }

    pub fn has_run_in(&self, turn: u64) -> bool {
        self.turn == turn && self.bytes > 0
    }
}

pub struct Connection {
    pub token: Token,
    pub client: Client,
    /// Received bytes that could not run at once. Those before `input_start` have since.
    pub input: Vec<u8>,
    pub input_start: usize,
    pub parser: Parser,
    pub output: Output,
    /// Its commands are in a batch, and later ones must wait for them.
    pub is_in_batch: bool,
    /// Its last batch could not be posted.
    pub must_borrow: bool,
    /// Whether it is in the core's lists.
    pub is_stalled: bool,
    pub is_unflushed: bool,
    pub is_gated: bool,
    pub is_receiving: bool,
    pub input_has_ended: bool,
    pub share: Share,
    /// The core has more for it than is in its output, so the end of a send must bring another turn.
    pub has_more_to_send: bool,
    pub last_active_at: Moment,
    pub last_input_at: Moment,
    pub over_soft_limit_since: Option<Moment>,
}

impl Connection {
    pub fn new(client: Client) -> Self {
        Self {
            token: client.handle.token,
            last_active_at: client.handle.connected_at,
            last_input_at: client.handle.connected_at,
            has_more_to_send: false,
            client,
            input: Vec::new(),
            input_start: 0,
            parser: Parser::default(),
            output: Output::default(),
            share: Share::default(),
            is_in_batch: false,
            must_borrow: false,
            is_stalled: false,
            is_unflushed: false,
            is_gated: false,
            is_receiving: true,
            input_has_ended: false,
            over_soft_limit_since: None,
        }
    }

    #[inline]
    pub fn pending_input(&self) -> usize {
        self.input.len() - self.input_start
    }

    /// Makes room for the rest of a long request at once, which spares copying it as it grows.
    #[inline]
    pub fn expect_input(&mut self) {
        let missing = self.parser.expected_len().saturating_sub(self.pending_input());
        if (1..=FORESEEN_BYTES_MAX).contains(&missing) && self.input.capacity() - self.input.len() < missing {
            self.input.reserve(missing + FOLLOWING_BYTES);
        }
    }

    pub fn release_empty_buffers(&mut self) {
        self.output.release_empty_buffers();
        if self.input.is_empty() {
            self.input.shrink_to_fit();
        }
    }

    #[inline]
    pub fn show_traffic(&self) {
        self.client.handle.profile.note_traffic(self.last_active_at, self.pending_input(), self.output.len());
    }

    #[inline]
    pub fn list_as_unflushed(&mut self, list: &mut Vec<Token>) {
        if !std::mem::replace(&mut self.is_unflushed, true) {
            list.push(self.token);
        }
    }

    /// Whether being this many bytes behind is too much, at once or because it has lasted.
    #[inline]
    pub fn exceeds(&mut self, limit: OutputLimit, behind: u64, now: Moment) -> bool {
        let reaches = |bytes: u64| bytes > 0 && behind >= bytes;
        let since = reaches(limit.soft).then(|| self.over_soft_limit_since.unwrap_or(now));
        self.over_soft_limit_since = since;
        reaches(limit.hard) || since.is_some_and(|at| (now - at) / 1000 > limit.soft_seconds as i64)
    }

    /// Whether its next command waits for the server, rather than for the client or for other clients.
    #[inline]
    pub fn is_waiting(&self) -> bool {
        self.is_in_batch || self.is_stalled
    }

    #[inline]
    pub fn can_run(&self) -> bool {
        !self.is_waiting() && self.client.parked.is_none() && !self.client.quitting
    }

    /// Moves what other clients have delivered into the output. Returns whether that ended a wait.
    #[inline]
    pub fn take_delivery(&mut self) -> bool {
        take_delivery(&self.client, &mut self.output)
    }
}

#[inline]
pub fn take_delivery(client: &Client, output: &mut Output) -> bool {
    client.handle.take_delivery().is_some_and(|delivery| {
        output.hold(delivery.gate, delivery.resumes);
        output.reply.raw(&delivery.bytes);
        delivery.resumes
    })
}

#[derive(Default)]
enum Slot {
    /// Free, or waiting for its socket to close.
    #[default]
    Empty,
    Open(Box<Connection>),
    /// Taken out while its commands run.
    Running,
    Outbound(Outbound),
}

#[derive(Default)]
pub struct Connections {
    slots: Vec<Slot>,
    free: Vec<Token>,
}

impl Connections {
    pub fn reserve(&mut self) -> Token {
        self.free.pop().unwrap_or_else(|| {
            self.slots.push(Slot::Empty);
            self.slots.len() - 1
        })
    }

    pub(super) fn reserve_outbound(&mut self, outbound: Outbound) -> Token {
        let token = self.reserve();
        self.slots[token] = Slot::Outbound(outbound);
        token
    }

    #[inline]
    pub(super) fn outbound(&self, token: Token) -> Option<&Outbound> {
        if let Slot::Outbound(outbound) = &self.slots[token] { Some(outbound) } else { None }
    }

    pub fn free(&mut self, token: Token) {
        self.free.push(token);
    }

    pub fn tokens(&self) -> std::ops::Range<Token> {
        0..self.slots.len()
    }

    #[inline]
    pub fn get(&mut self, token: Token) -> Option<&mut Connection> {
        match self.slots.get_mut(token)? {
            Slot::Open(connection) => Some(connection),
            _ => None,
        }
    }

    /// As `get`, for a token that may have gone to a later connection.
    #[inline]
    pub fn get_client(&mut self, token: Token, client_id: u64) -> Option<&mut Connection> {
        self.get(token).filter(|connection| connection.client.handle.id == client_id)
    }

    #[inline]
    pub fn is_running(&self, token: Token) -> bool {
        matches!(self.slots[token], Slot::Running)
    }

    /// Takes a connection out, until `put` or `forget`.
    #[inline]
    pub fn take(&mut self, token: Token) -> Option<Box<Connection>> {
        self.get(token)?;
        match std::mem::replace(&mut self.slots[token], Slot::Running) {
            Slot::Open(connection) => Some(connection),
            _ => None,
        }
    }

    #[inline]
    pub fn put(&mut self, connection: Box<Connection>) {
        let token = connection.token;
        self.slots[token] = Slot::Open(connection);
    }

    pub fn forget(&mut self, token: Token) {
        self.slots[token] = Slot::Empty;
    }
}
