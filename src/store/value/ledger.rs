//! Tells a frozen copy which of its chunks the live value has let go of.
//!
//! Those chunks are the extra memory that a snapshot costs, so the snapshot wants to know how much they
//! hold, to write them first, and to pace the writers. The figures are hints: correctness never depends on them.

use std::cell::Cell;
use std::sync::Arc;

use parking_lot::Mutex;

thread_local! {
    /// A value does not know its shard, so whoever holds the shard's latch collects this.
    static BALANCE: Cell<isize> = const { Cell::new(0) };
}

/// The bytes that this thread has displaced since the last call, less those that it has settled.
#[inline]
pub fn take_displaced() -> isize {
    BALANCE.take()
}

/// As [`Arc::make_mut`], for a value that keeps no ledger.
pub(super) fn unshare<T: Clone>(chunk: &mut Arc<T>, bytes: impl FnOnce(&T) -> usize) -> &mut T {
    if Arc::strong_count(chunk) > 1 {
        BALANCE.set(BALANCE.get() + bytes(chunk) as isize);
    }
    Arc::make_mut(chunk)
}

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
            BALANCE.set(BALANCE.get() + bytes as isize);
            displaced.positions.extend(position);
        }
    }

    /// Notes that the frozen copy freed a chunk.
    pub fn settle(&self, bytes: usize) {
        if let Some(shared) = &self.0 {
            let mut displaced = shared.lock();
            let bytes = bytes.min(displaced.bytes);
            displaced.bytes -= bytes;
            BALANCE.set(BALANCE.get() - bytes as isize);
        }
    }

    pub fn take_position(&self) -> Option<usize> {
        self.0.as_ref()?.lock().positions.pop()
    }

    pub fn bytes(&self) -> usize {
        self.0.as_ref().map_or(0, |shared| shared.lock().bytes)
    }
}
