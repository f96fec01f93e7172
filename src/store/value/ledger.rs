//! Tells a frozen copy which of its chunks the live value has let go of.
//!
//! Those chunks are the extra memory that a snapshot costs, so the snapshot wants to know how much they
//! hold and to write them first. The figures are hints: correctness never depends on them.

use std::sync::Arc;

use parking_lot::Mutex;

#[derive(Debug, Default)]
struct Displaced {
    bytes: usize,
    positions: Vec<usize>,
}

#[derive(Debug, Default)]
pub(super) struct Ledger(Option<Arc<Mutex<Displaced>>>);

/// A plain clone is an independent value, which must not report to a snapshot of the original.
impl Clone for Ledger {
    fn clone(&self) -> Self {
        Self(None)
    }
}

impl Ledger {
    /// Starts afresh and returns the frozen copy's end.
    pub fn open(&mut self) -> Self {
        self.0 = Some(Arc::default());
        Self(self.0.clone())
    }

    /// Notes that the live value gave up a shared chunk, with its position if chunks may be saved in any order.
    pub fn displace(&mut self, bytes: usize, position: Option<usize>) {
        self.0.take_if(|shared| Arc::strong_count(shared) == 1);
        if let Some(shared) = &self.0 {
            let mut displaced = shared.lock();
            displaced.bytes += bytes;
            displaced.positions.extend(position);
        }
    }

    /// Notes that the frozen copy freed a chunk.
    pub fn settle(&self, bytes: usize) {
        if let Some(shared) = &self.0 {
            let mut displaced = shared.lock();
            displaced.bytes = displaced.bytes.saturating_sub(bytes);
        }
    }

    pub fn take_position(&self) -> Option<usize> {
        self.0.as_ref()?.lock().positions.pop()
    }

    pub fn bytes(&self) -> usize {
        self.0.as_ref().map_or(0, |shared| shared.lock().bytes)
    }
}
