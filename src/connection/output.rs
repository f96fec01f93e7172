//! A connection's replies, and the rule that none leaves before the log holds what it saw.

use std::collections::VecDeque;

use crate::resp::{Outgoing, Reply};

/// A buffer that grew past this is not kept for reuse.
const KEPT_BYTES_MAX: usize = 64 << 10;
const FORESEEN_BYTES_MAX: usize = 1 << 20;

/// The bytes from `offset` on wait for a sequence number.
struct Hold {
    offset: usize,
    gate: u64,
    /// Whether they acknowledge a write, and so must wait even while the disk is faulty.
    acknowledges: bool,
}

pub struct Output {
    pub reply: Reply,
    holds: VecDeque<Hold>,
    spare: Vec<u8>,
    /// The size of the send in flight.
    sending: usize,
    /// The size of the last send, if its buffer was too large to keep.
    foreseen: usize,
}

impl Default for Output {
    fn default() -> Self {
        let (holds, spare) = Default::default();
        Self { reply: Reply::taking_loans(), holds, spare, sending: 0, foreseen: 0 }
    }
}

impl Output {
    /// Whatever is written from now on waits until the log has reached `gate`.
    #[inline]
    pub fn hold(&mut self, gate: u64, acknowledges: bool) {
        let is_covered = |last: &Hold| last.gate >= gate && (last.acknowledges || !acknowledges);
        if gate > 0 && !self.holds.back().is_some_and(is_covered) {
            self.holds.push_back(Hold { offset: self.reply.bytes.len(), gate, acknowledges });
        }
    }

    /// A client that got large replies is likely to get more, and growing the buffer would copy them.
    #[inline]
    pub fn expect_replies(&mut self) {
        if self.foreseen > KEPT_BYTES_MAX && self.reply.bytes.is_empty() {
            self.reply.bytes = Vec::with_capacity(std::mem::take(&mut self.foreseen) + 64);
        }
    }

    #[inline]
    pub fn is_held(&self) -> bool {
        !self.holds.is_empty()
    }

    pub fn acknowledges_beyond(&self, watermark: u64) -> bool {
        self.holds.iter().any(|hold| hold.acknowledges && hold.gate > watermark)
    }

    /// Bytes that the client has yet to get.
    #[inline]
    pub fn len(&self) -> usize {
        self.reply.total_bytes() + self.sending
    }

    /// Ends the holds that `watermark` has passed, and takes what may be sent now.
    #[inline]
    pub fn take_sendable(&mut self, watermark: u64, log_is_faulty: bool) -> Option<Outgoing> {
        let is_over = |hold: &mut Hold| hold.gate <= watermark || (log_is_faulty && !hold.acknowledges);
        while self.holds.pop_front_if(is_over).is_some() {}
        let free = self.holds.front().map_or(self.reply.bytes.len(), |hold| hold.offset);
        if self.sending > 0 || free == 0 {
            return None;
        }
        let outgoing = self.reply.take_until(free, std::mem::take(&mut self.spare));
        self.holds.iter_mut().for_each(|hold| hold.offset -= free);
        self.sending = outgoing.left();
        Some(outgoing)
    }

    pub fn release_empty_buffers(&mut self) {
        self.spare.shrink_to_fit();
        if self.reply.bytes.is_empty() {
            self.reply.bytes.shrink_to_fit();
        }
    }

    /// Returns how many bytes have gone.
    #[inline]
    pub fn finish_send(&mut self, mut buffer: Vec<u8>) -> usize {
        self.foreseen = buffer.len().min(FORESEEN_BYTES_MAX);
        if buffer.capacity() <= KEPT_BYTES_MAX {
            buffer.clear();
            (self.spare, self.foreseen) = (buffer, 0);
        }
        std::mem::take(&mut self.sending)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replies_leave_in_order_as_the_watermark_passes_them() {
        let mut output = Output::default();
        for (gate, acknowledges, text) in [(0, false, "a"), (2, false, "b"), (3, true, "c"), (1, false, "d")]
        {
            output.hold(gate, acknowledges);
            output.reply.raw(text.as_bytes());
        }
        for (watermark, is_faulty, expected) in
            [(1, false, "a"), (1, false, ""), (1, true, "b"), (2, true, ""), (3, false, "cd")]
        {
            let sent = output.take_sendable(watermark, is_faulty).map(Outgoing::into_buffer);
            assert_eq!(sent.unwrap_or_default(), expected.as_bytes());
            output.finish_send(Vec::new());
        }
    }
}
