//! Whose receive is armed next, when receive buffers are scarce.
//!
//! A multishot receive takes every buffer that it can fill, and ends when none is left. Left alone, the first
//! connections to be armed again would take them all each time. So connections wait in line, the one that was
//! served longest ago first, and while several are in line those that stream get one buffer a turn.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::connection::Token;
use crate::runtime::RECEIVE_BYTES;

/// One poll reports at most this many receives of a connection. The rest are kept for the next.
pub const RECEIVES_PER_POLL_MAX: u8 = 16;
/// Even a stream that never pauses has short receives, when TCP's window has just been emptied.
const STREAM_SHORT_RECEIVES_MAX: u8 = 4;

/// What a connection has had lately.
pub struct Share {
    /// The last poll that gave it anything, and how many receives.
    poll: u64,
    receives: u8,
    /// Receives since the last that filled its buffer.
    short_receives: u8,
    is_in_line: bool,
}

#[derive(Default)]
pub struct Turns {
    poll: u64,
    line: BinaryHeap<Reverse<(u64, Token)>>,
    /// Some connection has been held to one buffer in this poll.
    pub is_rationing: bool,
}

impl Turns {
    #[inline]
    pub fn begin_poll(&mut self) {
        self.poll += 1;
        self.is_rationing = false;
    }

    /// A newcomer goes behind those who wait already, or a stream of newcomers could keep them waiting.
    pub fn new_share(&self) -> Share {
        Share { poll: self.poll, receives: 0, short_receives: u8::MAX, is_in_line: false }
    }

    /// Counts a receive of `len` bytes, unless the connection has had its share of this poll.
    #[inline]
    pub fn admit(&self, share: &mut Share, len: usize) -> bool {
        let receives = if share.poll == self.poll { share.receives } else { 0 };
        let is_admitted = receives < RECEIVES_PER_POLL_MAX;
        if is_admitted && len > 0 {
            share.short_receives =
                if len == RECEIVE_BYTES { 0 } else { share.short_receives.saturating_add(1) };
            (share.poll, share.receives) = (self.poll, receives + 1);
        }
        is_admitted
    }

    /// Whether the receive just admitted is the first beyond what others are held to.
    #[inline]
    pub fn has_just_overdrawn(&self, share: &Share) -> bool {
        self.is_rationing && share.is_streaming() && share.receives == 2
    }

    pub fn join(&mut self, token: Token, share: &mut Share) {
        if !std::mem::replace(&mut share.is_in_line, true) {
            self.line.push(Reverse((share.poll, token)));
        }
    }

    #[inline]
    pub fn waiting(&self) -> usize {
        self.line.len()
    }

    /// The token may have been closed since it joined, or even have gone to another connection.
    pub fn call_next(&mut self) -> Option<Token> {
        self.line.pop().map(|Reverse((_, token))| token)
    }
}

impl Share {
    /// Whether it probably has more input than a buffer holds.
    pub fn is_streaming(&self) -> bool {
        self.short_receives <= STREAM_SHORT_RECEIVES_MAX
    }

    /// Returns whether it was in line.
    pub fn leave_line(&mut self) -> bool {
        std::mem::take(&mut self.is_in_line)
    }
}
