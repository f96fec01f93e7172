//! Replies on their way to a socket. Chunks of long strings are lent by the store, not copied.

use std::collections::VecDeque;
use std::sync::Arc;

/// Chunks that belong between a buffer's own bytes, each with its offset there. The offsets ascend, and lie
/// inside replies, never between two.
#[derive(Default)]
pub struct Loans {
    chunks: VecDeque<(usize, Arc<Vec<u8>>)>,
    bytes: usize,
}

impl Loans {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn push(&mut self, offset: usize, chunk: Arc<Vec<u8>>) {
        self.bytes += chunk.len();
        self.chunks.push_back((offset, chunk));
    }

    /// Takes those beyond `offset`, for a buffer that begins there.
    pub(super) fn split_off(&mut self, offset: usize) -> Self {
        let mut rest = Self::default();
        for (at, chunk) in self.chunks.drain(self.chunks.partition_point(|(at, _)| *at <= offset)..) {
            rest.push(at - offset, chunk);
        }
        self.bytes -= rest.bytes;
        rest
    }

    /// Allows for `count` bytes that were inserted at `offset`.
    pub(super) fn shift(&mut self, offset: usize, count: usize) {
        self.chunks.iter_mut().rev().take_while(|(at, _)| *at > offset).for_each(|(at, _)| *at += count);
    }
}

/// One send, and how far it has got.
pub struct Outgoing {
    bytes: Vec<u8>,
    loans: Loans,
    /// How much of `bytes` has gone, and of the first loan.
    own_done: usize,
    loan_done: usize,
}

impl From<Vec<u8>> for Outgoing {
    fn from(bytes: Vec<u8>) -> Self {
        Self::new(bytes, Loans::default())
    }
}

impl Outgoing {
    #[inline]
    pub(super) fn new(bytes: Vec<u8>, loans: Loans) -> Self {
        Self { bytes, loans, own_done: 0, loan_done: 0 }
    }

    /// The bytes that have yet to go.
    #[inline]
    pub fn left(&self) -> usize {
        self.bytes.len() - self.own_done + self.loans.bytes - self.loan_done
    }

    /// What has yet to go, if it is all in one piece.
    #[inline]
    pub fn as_one_piece(&self) -> Option<&[u8]> {
        self.loans.chunks.is_empty().then(|| &self.bytes[self.own_done..])
    }

    /// What has yet to go, in order. No piece is empty.
    pub fn pieces(&self) -> impl Iterator<Item = &[u8]> {
        let (mut own_start, mut loan_start) = (self.own_done, self.loan_done);
        let end = self.loans.chunks.back().map_or(self.own_done, |(at, _)| *at);
        let pairs = self.loans.chunks.iter().flat_map(move |(at, chunk)| {
            let own = &self.bytes[std::mem::replace(&mut own_start, *at)..*at];
            [own, &chunk[std::mem::take(&mut loan_start)..]]
        });
        pairs.chain([&self.bytes[end..]]).filter(|piece| !piece.is_empty())
    }

    /// Notes that `count` more bytes have gone, and returns the loans among them to the store.
    #[inline]
    pub fn advance(&mut self, mut count: usize) {
        while let Some((at, chunk)) = self.loans.chunks.front() {
            let own = count.min(at - self.own_done);
            let lent = (count - own).min(chunk.len() - self.loan_done);
            (self.own_done, self.loan_done) = (self.own_done + own, self.loan_done + lent);
            count -= own + lent;
            if self.loan_done < chunk.len() {
                return;
            }
            self.loans.bytes -= std::mem::take(&mut self.loan_done);
            self.loans.chunks.pop_front();
        }
        self.own_done += count;
    }

    /// The buffer, for reuse.
    #[inline]
    pub fn into_buffer(self) -> Vec<u8> {
        self.bytes
    }
}
