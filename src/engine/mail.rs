//! Messages between cores, and the waking of one that sleeps.

use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use parking_lot::Mutex;

use super::{Command, CommandError, Peer};
use crate::persist::aof::LogOrder;

pub enum Mail {
    /// A new connection for this core.
    Adopt(Box<Peer>),
    /// This connection's [`Handle`](super::Handle) has something for it.
    Attend {
        token: usize,
        client_id: u64,
    },
    /// This connection has become a replica.
    Feed {
        token: usize,
        client_id: u64,
    },
    /// A command of one of its clients has failed on a helper thread, which may not write the core's counters.
    CountFailure(&'static Command, CommandError),
    Log(LogOrder),
    /// The log has stopped without some writes, whose clients must never be told that they succeeded.
    DropUnlogged,
}

#[derive(Default)]
pub struct Mailbox {
    letters: Mutex<Vec<Mail>>,
    poked: AtomicBool,
    sleeping: AtomicBool,
    /// Whether the core holds replies back for a watermark, and wants a poke when one rises.
    pub awaits_log: AtomicBool,
    waker: OnceLock<Box<dyn Fn() + Send + Sync>>,
}

impl Mailbox {
    pub fn set_waker(&self, waker: Box<dyn Fn() + Send + Sync>) {
        assert!(self.waker.set(waker).is_ok(), "a mailbox has one core");
    }

    pub fn send(&self, mail: Mail) {
        self.leave(mail);
        self.poke();
    }

    /// A poke must follow.
    pub fn leave(&self, mail: Mail) {
        self.letters.lock().push(mail);
    }

    /// Makes the core take another turn. It costs a system call only if the core sleeps.
    pub fn poke(&self) {
        self.poked.store(true, SeqCst);
        if self.sleeping.load(SeqCst)
            && self.sleeping.swap(false, SeqCst)
            && let Some(wake) = self.waker.get()
        {
            wake();
        }
    }

    #[inline]
    pub fn is_poked(&self) -> bool {
        self.poked.load(SeqCst)
    }

    #[inline]
    pub fn is_sleeping(&self) -> bool {
        self.sleeping.load(Relaxed)
    }

    /// Announces a wait. Returns false if there is a poke to deal with instead.
    #[inline]
    pub fn begin_sleep(&self) -> bool {
        self.sleeping.store(true, SeqCst);
        !self.is_poked()
    }

    #[inline]
    pub fn end_sleep(&self) {
        self.sleeping.store(false, Relaxed);
    }

    #[inline]
    pub fn take(&self) -> Vec<Mail> {
        if !self.is_poked() {
            return Vec::new();
        }
        self.poked.store(false, SeqCst);
        std::mem::take(&mut self.letters.lock())
    }
}
