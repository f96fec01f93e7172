//! Counts the memory that only a snapshot's frozen copies keep alive.
//!
//! A live value and its frozen copy share their chunks. The live one reports each chunk that it lets go of, and
//! the frozen one each that it has written. The snapshot uses the figures to choose what to write first and to make
//! writers wait. A chunk that something else shares too, such as a `COPY`, is counted all the same.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

/// The sum over all the frozen copies of one shard.
#[derive(Clone, Debug, Default)]
pub struct Tally(Arc<AtomicUsize>);

impl Tally {
    #[inline]
    pub fn bytes(&self) -> usize {
        self.0.load(Relaxed)
    }

    /// Whether any frozen copy reports to it.
    pub fn is_in_use(&self) -> bool {
        Arc::strong_count(&self.0) > 1
    }
}

#[derive(Debug)]
struct Balance {
    /// All that the frozen copy still has.
    size: usize,
    /// How much of that the live value has let go of.
    displaced: usize,
    positions: Vec<usize>,
}

impl Balance {
    fn held(&self) -> usize {
        self.displaced.min(self.size)
    }
}

#[derive(Debug)]
pub(super) struct Account {
    balance: Mutex<Balance>,
    tally: Tally,
}

impl Account {
    fn change(&self, change: impl FnOnce(&mut Balance)) {
        let mut balance = self.balance.lock();
        let before = balance.held();
        change(&mut balance);
        self.tally.0.fetch_add(balance.held().wrapping_sub(before), Relaxed);
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        self.change(|balance| balance.size = 0);
    }
}

/// One end of an account. The account lasts as long as the frozen copy.
#[derive(Debug, Default)]
pub(super) enum Ledger {
    #[default]
    Closed,
    Live(Weak<Account>),
    Frozen(Arc<Account>),
}

/// A plain clone is an independent value, which must not report to a snapshot of the original.
impl Clone for Ledger {
    fn clone(&self) -> Self {
        Self::Closed
    }
}

impl Ledger {
    /// Starts afresh for a value of `size` bytes, and returns the frozen copy's end.
    pub fn open(&mut self, tally: &Tally, size: usize) -> Self {
        let balance = Balance { size, displaced: 0, positions: Vec::new() }.into();
        let account = Arc::new(Account { balance, tally: tally.clone() });
        *self = Self::Live(Arc::downgrade(&account));
        Self::Frozen(account)
    }

    /// An end for a part of the live value to report through.
    #[inline]
    pub fn for_part(&self) -> Self {
        match self {
            Self::Live(account) if account.strong_count() > 0 => Self::Live(account.clone()),
            _ => Self::Closed,
        }
    }

    /// Notes that the live value gave up a shared chunk, with its position if chunks may be saved in any order.
    #[inline]
    pub fn displace(&self, bytes: usize, position: Option<usize>) {
        if let Self::Live(account) = self
            && let Some(account) = account.upgrade()
        {
            account.change(|balance| {
                balance.displaced = balance.displaced.saturating_add(bytes);
                balance.positions.extend(position);
            });
        }
    }

    /// As [`Arc::make_mut`], for a chunk that is written in order.
    #[inline]
    pub fn unshare<'a, T: Clone>(&self, chunk: &'a mut Arc<T>, bytes: impl FnOnce(&T) -> usize) -> &'a mut T {
        if Arc::strong_count(chunk) > 1 {
            self.displace(bytes(chunk), None);
        }
        Arc::make_mut(chunk)
    }

    /// Notes that the live value gave up everything.
    pub fn disown(&mut self) {
        std::mem::take(self).displace(usize::MAX, None);
    }

    /// Notes that the frozen copy let go of `bytes`, of which `freed` were its alone.
    pub fn settle(&self, bytes: usize, freed: usize) {
        if let Self::Frozen(account) = self {
            account.change(|balance| {
                balance.size = balance.size.saturating_sub(bytes);
                balance.displaced = balance.displaced.saturating_sub(freed);
            });
        }
    }

    /// As `settle`, for a chunk that shares nothing that it holds.
    pub fn settle_chunk<T>(&self, chunk: Arc<T>, bytes: impl FnOnce(&T) -> usize) {
        let bytes = bytes(&chunk);
        self.settle(bytes, if Arc::strong_count(&chunk) == 1 { bytes } else { 0 });
    }

    pub fn take_position(&self) -> Option<usize> {
        if let Self::Frozen(account) = self { account.balance.lock().positions.pop() } else { None }
    }

    pub fn bytes(&self) -> usize {
        if let Self::Frozen(account) = self { account.balance.lock().held() } else { 0 }
    }
}
