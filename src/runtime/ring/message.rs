//! The description of a send in several pieces, in memory that stays put while the kernel uses it.

use crate::resp::Outgoing;
use crate::runtime::SEND_PIECES_MAX;

pub struct Message {
    header: libc::msghdr,
    pieces: [libc::iovec; SEND_PIECES_MAX],
}

impl Message {
    pub fn new() -> Box<Self> {
        // SAFETY: both parts are C structures of numbers and raw pointers, for which zeros are valid.
        Box::new(unsafe { std::mem::zeroed() })
    }

    /// Points at the first pieces of `outgoing`. Returns the header, and the bytes that it covers.
    pub fn describe(&mut self, outgoing: &Outgoing) -> (*const libc::msghdr, usize) {
        let (mut count, mut bytes) = (0, 0);
        for (slot, piece) in self.pieces.iter_mut().zip(outgoing.pieces()) {
            *slot = libc::iovec { iov_base: piece.as_ptr().cast_mut().cast(), iov_len: piece.len() };
            (count, bytes) = (count + 1, bytes + piece.len());
        }
        (self.header.msg_iov, self.header.msg_iovlen) = (self.pieces.as_mut_ptr(), count as _);
        (&raw const self.header, bytes)
    }
}
