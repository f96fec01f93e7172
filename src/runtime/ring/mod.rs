//! A core's own io_uring: sockets and files, with one `io_uring_enter` per turn.
//!
//! Every buffer that an entry points to is owned here until that entry has completed. A `Ring` lives as long
//! as its process, so nothing is freed under the kernel.
#![allow(unsafe_code)]

mod buffers;
mod disk;
mod message;
#[cfg(test)]
mod tests;
mod turns;

use std::collections::VecDeque;
use std::io;
use std::net::Shutdown;
use std::os::fd::{AsRawFd, FromRawFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use io_uring::types::{Fd, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, cqueue, opcode, squeue};
use socket2::Socket;

use super::host::{CpuSet, Doorbell};
use super::sockets::{self, ACCEPT_PAUSE, Listener};
use super::{Backend, RECEIVE_BYTES};
use crate::client::Peer;
use crate::connection::{DiskUser, IoEvent, Received, Token};
use crate::persist::{Completion, DiskOp};
use crate::resp::Outgoing;
use buffers::Buffers;
use disk::{InFlight, TRANSFER_BYTES_MAX};
use message::Message;
use turns::{Share, Turns};

const SUBMISSIONS: u32 = 512;
const COMPLETIONS: u32 = 4096;

// The low byte of an entry's user data. The rest is a token or an index.
const ACCEPT: u8 = 0;
const RECEIVE: u8 = 1;
const QUICK_SEND: u8 = 2;
const SEND: u8 = 3;
const DISK: u8 = 4;
const DOORBELL: u8 = 5;
const CANCEL: u8 = 6;

fn user_data(kind: u8, index: usize) -> u64 {
    (index as u64) << 8 | u64::from(kind)
}

struct Link {
    socket: Socket,
    is_armed: bool,
    wants_input: bool,
    is_closing: bool,
    share: Share,
    sending: Option<Outgoing>,
    /// Made for the first send that has several pieces.
    message: Option<Box<Message>>,
    /// The send is one that reports only if it falls short.
    is_quick: bool,
}

pub struct Ring {
    ring: IoUring,
    enter_flags: EnterFlags,
    buffers: Buffers,
    turns: Turns,
    listeners: Arc<[Listener]>,
    paused_listeners: Vec<(usize, Instant)>,
    links: Vec<Option<Link>>,
    quick_sends: Vec<Token>,
    /// Links to look at before the next submission: to arm again, or to finish closing.
    changed: Vec<Token>,
    disk_ops: Vec<Option<InFlight>>,
    doorbell: Arc<Doorbell>,
    doorbell_count: Box<[u8; 8]>,
    completions: Vec<cqueue::Entry>,
    /// Events that arose outside a poll.
    early: Vec<IoEvent>,
}

impl Ring {
    /// Must be called on the thread that will use it.
    pub fn new(
        listeners: Arc<[Listener]>,
        doorbell: Arc<Doorbell>,
        cpus: &CpuSet,
        buffers: usize,
    ) -> io::Result<Self> {
        let mut builder = IoUring::builder();
        builder
            .setup_cqsize(COMPLETIONS)
            .setup_submit_all()
            .setup_single_issuer()
            .setup_coop_taskrun()
            .setup_taskrun_flag();
        let ring = builder.build(SUBMISSIONS)?;
        // Without the flag, an idle server shows as waiting for the disk.
        let enter_flags =
            if ring.params().is_feature_no_iowait() { EnterFlags::NO_IOWAIT } else { EnterFlags::empty() };
        // The kernel's workers, which do the blocking file I/O, would otherwise ignore the affinity mask.
        ring.submitter().register_iowq_aff(&cpus.0)?;
        let mut this = Self {
            buffers: Buffers::register(&ring, buffers)?,
            turns: Turns::default(),
            ring,
            enter_flags,
            listeners,
            paused_listeners: Vec::new(),
            links: Vec::new(),
            quick_sends: Vec::new(),
            changed: Vec::new(),
            disk_ops: Vec::new(),
            doorbell,
            doorbell_count: Box::default(),
            completions: Vec::new(),
            early: Vec::new(),
        };
        (0..this.listeners.len()).for_each(|index| this.accept(index));
        this.listen_to_doorbell();
        Ok(this)
    }

    #[inline]
    fn push(&mut self, entry: squeue::Entry, kind: u8, index: usize) {
        let entry = entry.user_data(user_data(kind, index));
        // SAFETY: what the entry points to is owned by `self` until its completion, as each caller arranges.
        while unsafe { self.ring.submission().push(&entry) }.is_err() {
            self.enter(Duration::ZERO);
        }
    }

    /// Submits, and collects completions.
    fn enter(&mut self, wait: Duration) {
        let timeout = Timespec::from(wait);
        let (want, args) =
            if wait.is_zero() { (0, SubmitArgs::new()) } else { (1, SubmitArgs::new().timespec(&timeout)) };
        if let Err(error) = self.ring.submitter().submit_with_args_and_flags(want, &args, self.enter_flags) {
            let passes = [libc::ETIME, libc::EINTR, libc::EBUSY, libc::EAGAIN, libc::ENOMEM];
            assert!(
                error.raw_os_error().is_some_and(|code| passes.contains(&code)),
                "io_uring_enter failed: {error}"
            );
        }
        self.completions.extend(self.ring.completion());
    }

    fn accept(&mut self, index: usize) {
        let listener = Fd(self.listeners[index].socket.as_raw_fd());
        self.push(opcode::AcceptMulti::new(listener).flags(libc::SOCK_CLOEXEC).build(), ACCEPT, index);
    }

    fn listen_to_doorbell(&mut self) {
        let read = opcode::Read::new(Fd(self.doorbell.0.as_raw_fd()), self.doorbell_count.as_mut_ptr(), 8);
        self.push(read.build(), DOORBELL, 0);
    }

    fn link(&mut self, token: Token) -> &mut Link {
        self.links[token].as_mut().expect("a token is in use until `Closed`")
    }

    /// A quick send never waits, so it has ended by the time its submission returns, and success needs no
    /// completion. That lets the same system call go on to sleep, rather than wake for its own sends.
    #[inline]
    fn start_send(&mut self, token: Token, is_quick: bool) {
        let link = self.link(token);
        let Some(outgoing) = &link.sending else { return };
        let (socket, may_be_quick) =
            (Fd(link.socket.as_raw_fd()), is_quick && outgoing.left() <= TRANSFER_BYTES_MAX);
        let flags =
            |is_quick| libc::MSG_NOSIGNAL | if is_quick { libc::MSG_DONTWAIT | libc::MSG_WAITALL } else { 0 };
        let send = if let Some(rest) = outgoing.as_one_piece() {
            link.is_quick = may_be_quick;
            let len = rest.len().min(TRANSFER_BYTES_MAX) as u32;
            opcode::Send::new(socket, rest.as_ptr(), len).flags(flags(link.is_quick)).build()
        } else {
            let (header, len) = link.message.get_or_insert_with(Message::new).describe(outgoing);
            link.is_quick = may_be_quick && len == outgoing.left();
            opcode::SendMsg::new(socket, header).flags(flags(link.is_quick) as u32).build()
        };
        if link.is_quick {
            self.push(send.flags(squeue::Flags::SKIP_SUCCESS), QUICK_SEND, token);
            self.quick_sends.push(token);
        } else {
            self.push(send, SEND, token);
        }
    }

    fn finish_send(&mut self, token: Token, succeeded: bool, events: &mut VecDeque<IoEvent>) {
        let link = self.link(token);
        match link.sending.take() {
            _ if link.is_closing => self.changed.push(token),
            Some(sent) if succeeded => events.push_back(IoEvent::Sent(token, sent.into_buffer())),
            _ => events.push_back(IoEvent::Failed(token)),
        }
    }

    fn tend_links(&mut self, events: &mut VecDeque<IoEvent>) {
        while let Some(token) = self.changed.pop() {
            let Some(link) = self.links[token].as_mut().filter(|link| !link.is_armed) else { continue };
            if link.is_closing && link.sending.is_none() {
                self.links[token] = None;
                events.push_back(IoEvent::Closed(token));
            } else if link.wants_input && !link.is_closing {
                self.turns.join(token, &mut link.share);
            }
        }
    }

    /// Arms the receives of those first in line, no more than there are buffers for. Returns whether the next poll
    /// could arm more.
    fn arm_receives(&mut self) -> bool {
        let is_contended = self.turns.waiting() > 1;
        // The completions that are left from the last poll have their buffers.
        let free = self.buffers.lent_count().saturating_sub(self.completions.len());
        for _ in 0..free {
            let Some(token) = self.turns.call_next() else { break };
            let Some(link) = &mut self.links[token] else { continue };
            if !(link.share.leave_line() && link.wants_input) || link.is_closing {
                continue;
            }
            link.is_armed = true;
            let socket = Fd(link.socket.as_raw_fd());
            let receive = if is_contended && link.share.is_streaming() {
                self.turns.is_rationing = true;
                let once = opcode::Recv::new(socket, std::ptr::null_mut(), RECEIVE_BYTES as u32);
                once.buf_group(buffers::GROUP).build().flags(squeue::Flags::BUFFER_SELECT)
            } else {
                opcode::RecvMulti::new(socket, buffers::GROUP).build()
            };
            self.push(receive, RECEIVE, token);
        }
        free > 0 && self.turns.waiting() > 0
    }

    /// A connection that still wants input then joins the line.
    fn cancel_receive(&mut self, token: Token) {
        self.push(opcode::AsyncCancel::new(user_data(RECEIVE, token)).build(), CANCEL, 0);
    }

    /// Whether the kernel has something to take or to report.
    fn is_worth_entering(&mut self) -> bool {
        let has_queued = {
            let submission = self.ring.submission();
            submission.taskrun() || !submission.is_empty()
        };
        has_queued || !self.ring.completion().is_empty()
    }

    /// Returns false if the completion must wait for the next poll.
    #[inline]
    fn complete(&mut self, completion: &cqueue::Entry, events: &mut VecDeque<IoEvent>) -> bool {
        let (kind, index) = (completion.user_data() as u8, (completion.user_data() >> 8) as usize);
        let (result, flags) = (completion.result(), completion.flags());
        match kind {
            RECEIVE => {
                let link = self.links[index].as_mut().expect("an armed link stays");
                if !self.turns.admit(&mut link.share, result.max(0) as usize) {
                    return false;
                }
                if cqueue::more(flags) && self.turns.has_just_overdrawn(&link.share) {
                    self.cancel_receive(index);
                }
                self.complete_receive(index, result, flags, events);
            }
            QUICK_SEND | SEND => {
                let link = self.link(index);
                link.is_quick = false;
                let Some(outgoing) = &mut link.sending else { return true };
                outgoing.advance(result.max(0) as usize);
                let is_whole = outgoing.left() == 0;
                if !is_whole
                    && !link.is_closing
                    && (result > 0 || [-libc::EAGAIN, -libc::EINTR].contains(&result))
                {
                    self.start_send(index, false);
                } else {
                    self.finish_send(index, is_whole, events);
                }
            }
            DISK => {
                let InFlight { user, op, .. } = self.disk_ops[index].take().expect("it completes once");
                let result = u64::try_from(result).map_err(|_| io::Error::from_raw_os_error(-result));
                events.push_back(IoEvent::Disk(user, Box::new(Completion { op, result })));
            }
            ACCEPT => self.complete_accept(index, result, flags, events),
            DOORBELL => self.listen_to_doorbell(),
            _ => {}
        }
        true
    }

    #[inline]
    fn complete_receive(&mut self, token: Token, result: i32, flags: u32, events: &mut VecDeque<IoEvent>) {
        match cqueue::buffer_select(flags).map(|id| self.buffers.take(id, result.max(0) as usize)) {
            Some(received) if received.len > 0 => events.push_back(IoEvent::Received(token, received)),
            Some(empty) => self.buffers.lend(empty),
            None => {}
        }
        if cqueue::more(flags) {
            return;
        }
        self.changed.push(token);
        let link = self.link(token);
        link.is_armed = false;
        if result <= 0 && ![-libc::ENOBUFS, -libc::ECANCELED, -libc::EINTR, -libc::EAGAIN].contains(&result) {
            link.wants_input = false;
            events.push_back(if result == 0 { IoEvent::InputEnded(token) } else { IoEvent::Failed(token) });
        }
    }

    fn complete_accept(&mut self, index: usize, result: i32, flags: u32, events: &mut VecDeque<IoEvent>) {
        if result >= 0 {
            // SAFETY: the kernel has just made this descriptor for us.
            let socket = unsafe { Socket::from_raw_fd(result) };
            events.extend(self.listeners[index].describe(socket).map(IoEvent::Accepted));
        }
        match (cqueue::more(flags), result) {
            (true, _) => {}
            (false, 0..) => self.accept(index),
            // An armed accept keeps the limit on open files that it began with, which may have been raised since.
            (false, _) if result == -libc::EMFILE && self.listeners[index].socket.try_clone().is_ok() => {
                self.accept(index);
            }
            (false, _) => {
                sockets::report_failed_accept(&io::Error::from_raw_os_error(-result));
                self.paused_listeners.push((index, Instant::now() + ACCEPT_PAUSE));
            }
        }
    }
}

impl Backend for Ring {
    fn has_events(&mut self) -> bool {
        let has_leftovers =
            !self.completions.is_empty() || !self.changed.is_empty() || self.turns.waiting() > 0;
        has_leftovers || self.is_worth_entering()
    }

    fn poll(&mut self, wait: Duration, events: &mut VecDeque<IoEvent>) {
        events.extend(self.early.drain(..));
        self.turns.begin_poll();
        self.tend_links(events);
        self.buffers.publish();
        let has_more_to_arm = self.turns.waiting() > 0 && self.arm_receives();
        while let Some((index, _)) = self.paused_listeners.pop_if(|(_, until)| *until <= Instant::now()) {
            self.accept(index);
        }
        let has_news =
            !events.is_empty() || !self.completions.is_empty() || !self.ring.completion().is_empty();
        if !(has_news || has_more_to_arm || wait.is_zero()) {
            self.enter(wait);
        } else if self.is_worth_entering() {
            self.enter(Duration::ZERO);
        }
        // A quick send is known to have succeeded only when it was submitted and no report is still to come.
        while {
            let queue = self.ring.submission();
            !queue.is_empty() || queue.cq_overflow()
        } {
            self.enter(Duration::ZERO);
        }
        let mut completions = std::mem::take(&mut self.completions);
        for completion in completions.iter().filter(|completion| completion.user_data() as u8 == QUICK_SEND) {
            self.link((completion.user_data() >> 8) as usize).is_quick = false;
        }
        let mut quick_sends = std::mem::take(&mut self.quick_sends);
        for token in quick_sends.drain(..) {
            if std::mem::take(&mut self.link(token).is_quick) {
                self.finish_send(token, true, events);
            }
        }
        self.quick_sends = quick_sends;
        completions.retain(|completion| !self.complete(completion, events));
        completions.append(&mut self.completions);
        self.completions = completions;
    }

    fn adopt(&mut self, token: Token, peer: &Peer, keepalive_seconds: u32) {
        let socket = sockets::adopt(peer, keepalive_seconds);
        if self.links.len() <= token {
            self.links.resize_with(token + 1, || None);
        }
        self.links[token] = Some(Link {
            socket,
            is_armed: false,
            wants_input: true,
            is_closing: false,
            share: self.turns.new_share(),
            sending: None,
            message: None,
            is_quick: false,
        });
        self.changed.push(token);
    }

    fn set_receiving(&mut self, token: Token, receiving: bool) {
        self.link(token).wants_input = receiving;
        self.changed.push(token);
        if !receiving {
            self.cancel_receive(token);
        }
    }

    #[inline]
    fn recycle(&mut self, received: Received) {
        self.buffers.lend(received);
        // While some wait to be armed, a receive that still is must not get the buffer before them.
        if self.turns.waiting() == 0 && self.changed.is_empty() {
            self.buffers.publish();
        }
    }

    #[inline]
    fn send(&mut self, token: Token, outgoing: Outgoing) {
        let link = self.link(token);
        assert!(link.sending.is_none(), "the kernel may be reading the last buffer");
        link.sending = Some(outgoing);
        self.start_send(token, true);
    }

    fn close(&mut self, token: Token) {
        let link = self.link(token);
        link.is_closing = true;
        // This ends the receive and any waiting send. It fails only if the peer has ended them already.
        let _ = link.socket.shutdown(Shutdown::Both);
        self.changed.push(token);
    }

    fn disk(&mut self, user: DiskUser, op: DiskOp) {
        let mut in_flight = InFlight::new(user, op);
        match in_flight.entry() {
            Ok(entry) => {
                let index = self.disk_ops.iter().position(Option::is_none).unwrap_or(self.disk_ops.len());
                self.disk_ops.resize_with(self.disk_ops.len().max(index + 1), || None);
                self.disk_ops[index] = Some(in_flight);
                self.push(entry, DISK, index);
            }
            Err(error) => self
                .early
                .push(IoEvent::Disk(user, Box::new(Completion { op: in_flight.op, result: Err(error) }))),
        }
    }
}
