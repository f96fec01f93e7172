//! Receive buffers that the kernel picks from, so that an idle connection holds none.
#![allow(unsafe_code)]

use std::io;
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::Release;

use io_uring::IoUring;
use io_uring::types::BufRingEntry;

use crate::connection::Received;
use crate::runtime::{RECEIVE_BUFFERS as COUNT, RECEIVE_BYTES as BYTES};

pub const GROUP: u16 = 0;

#[repr(C, align(65536))]
struct Entries([BufRingEntry; COUNT]);

pub struct Buffers {
    /// Never freed: the kernel may use it until some time after the ring is closed.
    entries: *mut BufRingEntry,
    tail: u16,
    /// The buffers that the kernel has, by id.
    lent: Vec<Option<Box<[u8]>>>,
    lent_count: usize,
}

impl Buffers {
    /// `count` is at most `COUNT`.
    pub fn register(ring: &IoUring, count: usize) -> io::Result<Self> {
        let entries = Box::into_raw(Box::<Entries>::new_zeroed()).cast::<BufRingEntry>();
        // SAFETY: the memory is zeroed, aligned to a page, holds `COUNT` entries and is never freed.
        unsafe { ring.submitter().register_buf_ring_with_flags(entries as u64, COUNT as u16, GROUP, 0)? };
        let mut buffers = Self { entries, tail: 0, lent: vec![None; COUNT], lent_count: 0 };
        (0..count as u16).for_each(|id| buffers.lend(Received { buffer: vec![0; BYTES].into(), len: 0, id }));
        Ok(buffers)
    }

    /// How many are lent. The kernel may have filled some of them already.
    #[inline]
    pub fn lent_count(&self) -> usize {
        self.lent_count
    }

    /// The buffer that a completion names.
    #[inline]
    pub fn take(&mut self, id: u16, len: usize) -> Received {
        self.lent_count -= 1;
        Received {
            buffer: self.lent[usize::from(id)].take().expect("the kernel fills only lent buffers"),
            len,
            id,
        }
    }

    /// The kernel sees the buffer after the next `publish`.
    #[inline]
    pub fn lend(&mut self, Received { buffer, id, .. }: Received) {
        let buffer = self.lent[usize::from(id)].insert(buffer);
        // SAFETY: there are no fewer entries than buffers, so the one at the tail is not in use. The buffer
        // stays in `lent`, untouched, until the kernel reports it.
        unsafe {
            let entry = &mut *self.entries.add(usize::from(self.tail) % COUNT);
            entry.set_addr(buffer.as_mut_ptr() as u64);
            entry.set_len(buffer.len() as u32);
            entry.set_bid(id);
        }
        self.tail = self.tail.wrapping_add(1);
        self.lent_count += 1;
    }

    #[inline]
    pub fn publish(&mut self) {
        // SAFETY: the tail lies in the entries, which are never freed. The kernel reads it, hence the atomic.
        unsafe { AtomicU16::from_ptr(BufRingEntry::tail(self.entries).cast_mut()) }.store(self.tail, Release);
    }
}
