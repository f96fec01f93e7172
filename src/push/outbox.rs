//! What a transaction has for other clients: pushes, and the replies that end their waits. They are delivered when it commits.

use std::ops::Range;
use std::sync::Arc;

use crate::client::Handle;
use crate::request::ShardSet;

#[derive(Default)]
pub struct Outbox {
    bytes: Vec<u8>,
    /// Each with its bytes, and whether they end the client's wait.
    items: Vec<(Arc<Handle>, Range<usize>, bool)>,
    /// How many items `take_for` has looked at.
    looked_at: usize,
}

/// A buffer that grew past this is not kept for reuse.
const KEPT_BYTES_MAX: usize = 64 << 10;

impl Outbox {
    /// Keeps bytes that several clients are to get.
    pub fn store(&mut self, bytes: &[u8]) -> Range<usize> {
        self.bytes.extend_from_slice(bytes);
        self.bytes.len() - bytes.len()..self.bytes.len()
    }

    pub fn send_stored(&mut self, handle: &Arc<Handle>, bytes: Range<usize>) {
        self.items.push((handle.clone(), bytes, false));
    }

    pub fn send(&mut self, handle: &Arc<Handle>, bytes: &[u8], resumes: bool) {
        let bytes = self.store(bytes);
        self.items.push((handle.clone(), bytes, resumes));
    }

    /// For the transaction's own client, whose pushes go right after the reply of the command that caused them.
    #[inline]
    pub fn take_for(&mut self, client_id: u64, out: &mut Vec<u8>) {
        let new = std::mem::replace(&mut self.looked_at, self.items.len())..;
        for (_, bytes, _) in self.items[new].iter_mut().filter(|(handle, ..)| handle.id == client_id) {
            out.extend_from_slice(&self.bytes[std::mem::take(bytes)]);
        }
    }

    /// The latches must still be held, since they put deliveries in order. Returns the cores to wake.
    #[inline]
    pub fn deliver(&mut self, gate: u64) -> ShardSet {
        let mut cores = ShardSet::EMPTY;
        if self.items.is_empty() {
            return cores;
        }
        for (handle, bytes, resumes) in self.items.drain(..) {
            if resumes {
                handle.deliver(&self.bytes[bytes], gate, true);
            } else if !bytes.is_empty() && handle.deliver_quietly(&self.bytes[bytes], gate, false) {
                cores |= ShardSet::of(handle.core);
            }
        }
        self.bytes.clear();
        self.bytes.shrink_to(KEPT_BYTES_MAX);
        self.looked_at = 0;
        cores
    }
}
