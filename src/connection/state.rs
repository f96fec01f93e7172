//! A connection's state.

use super::io::Token;
use super::output::Output;
use crate::client::Client;
use crate::config::OutputLimit;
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

/// What a connection's next command waits for. Only [`Queues`](super::Queues) changes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Activity {
    /// For the client, or for the reply that the client is parked for.
    Reading,
    /// For its earlier commands, which are in a batch.
    InBatch,
    /// For a later turn.
    Queued,
}

pub struct Connection {
    pub token: Token,
    pub client: Client,
    /// Received bytes that could not run at once. Those before `input_start` have since.
    pub input: Vec<u8>,
    pub input_start: usize,
    pub parser: Parser,
    pub output: Output,
    pub(super) activity: Activity,
    /// Its last batch could not be posted.
    pub must_borrow: bool,
    /// Whether it is in those lists of the core's queues.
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
            activity: Activity::Reading,
            must_borrow: false,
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

    /// Whether being this many bytes behind is too much, at once or because it has lasted.
    #[inline]
    pub fn exceeds(&mut self, limit: OutputLimit, behind: u64, now: Moment) -> bool {
        let reaches = |bytes: u64| bytes > 0 && behind >= bytes;
        let since = reaches(limit.soft).then(|| self.over_soft_limit_since.unwrap_or(now));
        self.over_soft_limit_since = since;
        reaches(limit.hard) || since.is_some_and(|at| (now - at) / 1000 > limit.soft_seconds as i64)
    }

    #[inline]
    pub fn is_in_batch(&self) -> bool {
        self.activity == Activity::InBatch
    }

    /// Whether its next command waits for the server, rather than for the client or for other clients.
    #[inline]
    pub fn is_waiting(&self) -> bool {
        self.activity != Activity::Reading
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
