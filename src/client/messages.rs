//! Messages between cores, and the waking of one that sleeps.

use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use parking_lot::Mutex;

use super::peer::Peer;
use crate::request::{Command, CommandError};

pub enum CoreMessage {
    /// A new connection for this core.
    Adopt(Box<Peer>),
    /// This connection's [`Handle`](super::Handle) has something for it.
    Attend { token: usize, client_id: u64 },
    /// This connection has become a replica.
    Feed { token: usize, client_id: u64 },
    /// A command of one of its clients has failed on a helper thread, which may not write the core's counters.
    CountFailure(&'static Command, CommandError),
}

#[derive(Default)]
#[repr(align(128))]
pub struct MessageQueue {
    queue: Mutex<Vec<CoreMessage>>,
    woken: AtomicBool,
    sleeping: AtomicBool,
    /// Whether the core holds replies back for a watermark, and wants a wake-up when one rises.
    pub awaits_log: AtomicBool,
    waker: OnceLock<Box<dyn Fn() + Send + Sync>>,
}

impl MessageQueue {
    pub fn set_waker(&self, waker: Box<dyn Fn() + Send + Sync>) {
        assert!(self.waker.set(waker).is_ok(), "a queue has one core");
    }

    pub fn send(&self, message: CoreMessage) {
        self.push(message);
        self.wake();
    }

    /// A wake-up must follow.
    pub fn push(&self, message: CoreMessage) {
        self.queue.lock().push(message);
    }

    /// Makes the core take another turn. It costs a system call only if the core sleeps.
    pub fn wake(&self) {
        self.woken.store(true, SeqCst);
        if self.sleeping.load(SeqCst)
            && self.sleeping.swap(false, SeqCst)
            && let Some(wake) = self.waker.get()
        {
            wake();
        }
    }

    #[inline]
    pub fn is_woken(&self) -> bool {
        self.woken.load(SeqCst)
    }

    #[inline]
    pub fn is_sleeping(&self) -> bool {
        self.sleeping.load(Relaxed)
    }

    /// Announces a wait. Returns false if there is a wake-up to deal with instead.
    #[inline]
    pub fn begin_sleep(&self) -> bool {
        self.sleeping.store(true, SeqCst);
        !self.is_woken()
    }

    #[inline]
    pub fn end_sleep(&self) {
        self.sleeping.store(false, Relaxed);
    }

    /// `None` unless the core has been woken.
    #[inline]
    pub fn take(&self) -> Option<Vec<CoreMessage>> {
        if !self.is_woken() {
            return None;
        }
        self.woken.store(false, SeqCst);
        Some(std::mem::take(&mut self.queue.lock()))
    }
}
