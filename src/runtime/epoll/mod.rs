//! The back end for hosts that deny io_uring: edge-triggered epoll, and a system call per read and write.

mod disk;

use std::collections::VecDeque;
use std::io::{self, ErrorKind, IoSlice, Read};
use std::net::Shutdown;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll};
use socket2::Socket;

use super::host::Doorbell;
use super::sockets::{self, ACCEPT_PAUSE, Listener};
use super::{Backend, RECEIVE_BYTES, SEND_PIECES_MAX};
use crate::client::Peer;
use crate::connection::{DiskUser, IoEvent, Received, Token};
use crate::persist::{DiskOp, FileSystem};
use crate::resp::Outgoing;
use disk::DiskThreads;

const DOORBELL: mio::Token = mio::Token(usize::MAX);
const LISTENERS: mio::Token = mio::Token(usize::MAX - 1);
/// So that a storm of connections does not keep the core from its clients.
const ACCEPTS_PER_TURN: usize = 64;

struct Link {
    socket: Socket,
    wants_input: bool,
    /// No read has yet shown that the socket is drained.
    may_have_input: bool,
    /// The peer has shut its side, so a short read is not the last.
    is_ending: bool,
    is_listed: bool,
    /// The send that waits for room.
    sending: Option<Outgoing>,
}

pub struct Epoll {
    poll: Poll,
    ready: Events,
    listeners: Arc<[Listener]>,
    /// When to look at the listeners next.
    accept_at: Option<Instant>,
    links: Vec<Option<Link>>,
    /// Each gets one read in its turn, and then goes to the back.
    readable: VecDeque<Token>,
    reads_per_poll: usize,
    buffers: Vec<Box<[u8]>>,
    disk: DiskThreads,
    /// Events that arose outside a poll, and whether any is more than a send that ended at once.
    early: Vec<IoEvent>,
    has_news: bool,
}

impl Epoll {
    pub fn new(
        listeners: Arc<[Listener]>,
        doorbell: &Arc<Doorbell>,
        files: &Arc<dyn FileSystem>,
        buffers: usize,
    ) -> io::Result<Self> {
        let poll = Poll::new()?;
        let watch =
            |source, token| poll.registry().register(&mut SourceFd(&source), token, Interest::READABLE);
        // Each ring is an edge, so the count is never read.
        watch(doorbell.0.as_raw_fd(), DOORBELL)?;
        for listener in listeners.iter() {
            listener.socket.set_nonblocking(true)?;
            watch(listener.socket.as_raw_fd(), LISTENERS)?;
        }
        Ok(Self {
            poll,
            ready: Events::with_capacity(1024),
            listeners,
            accept_at: None,
            links: Vec::new(),
            readable: VecDeque::new(),
            reads_per_poll: buffers,
            buffers: Vec::new(),
            disk: DiskThreads::start(files, doorbell)?,
            early: Vec::new(),
            has_news: false,
        })
    }

    fn report(&mut self, event: IoEvent) {
        self.early.push(event);
        self.has_news = true;
    }

    fn accept(&mut self, events: &mut VecDeque<IoEvent>) {
        for listener in self.listeners.iter() {
            for turn in 1..=ACCEPTS_PER_TURN {
                match listener.socket.accept() {
                    Ok((socket, _)) => events.extend(listener.describe(socket).map(IoEvent::Accepted)),
                    Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                    Err(error) => {
                        sockets::report_failed_accept(&error);
                        self.accept_at = Some(Instant::now() + ACCEPT_PAUSE);
                        break;
                    }
                }
                self.accept_at = self.accept_at.or((turn == ACCEPTS_PER_TURN).then(Instant::now));
            }
        }
    }

    fn list_if_readable(&mut self, token: Token) {
        if let Some(link) = &mut self.links[token]
            && link.wants_input
            && link.may_have_input
            && !std::mem::replace(&mut link.is_listed, true)
        {
            self.readable.push_back(token);
        }
    }

    fn receive(&mut self, token: Token, events: &mut VecDeque<IoEvent>) {
        let Some(link) = &mut self.links[token] else { return };
        link.is_listed = false;
        if !link.wants_input {
            return;
        }
        let mut buffer = self.buffers.pop().unwrap_or_else(|| vec![0; RECEIVE_BYTES].into());
        let outcome = (&link.socket).read(&mut buffer);
        link.may_have_input = match outcome {
            Ok(len @ 1..) => len == buffer.len() || link.is_ending,
            Err(ref error) => error.kind() == ErrorKind::Interrupted,
            Ok(0) => false,
        };
        match outcome {
            Ok(len @ 1..) => events.push_back(IoEvent::Received(token, Received { buffer, len, id: 0 })),
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
                self.buffers.push(buffer)
            }
            end => {
                link.wants_input = false;
                events.push_back(if end.is_ok() {
                    IoEvent::InputEnded(token)
                } else {
                    IoEvent::Failed(token)
                });
            }
        }
        self.list_if_readable(token);
    }

    /// Returns the event that ends the send, if it has ended.
    fn continue_send(&mut self, token: Token) -> Option<IoEvent> {
        let link = self.links[token].as_mut()?;
        let mut outgoing = link.sending.take()?;
        while outgoing.left() > 0 {
            let sent = if let Some(rest) = outgoing.as_one_piece() {
                link.socket.send_with_flags(rest, libc::MSG_NOSIGNAL)
            } else {
                let pieces: Vec<_> = outgoing.pieces().take(SEND_PIECES_MAX).map(IoSlice::new).collect();
                link.socket.send_vectored_with_flags(&pieces, libc::MSG_NOSIGNAL)
            };
            match sent {
                Ok(count) => outgoing.advance(count),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    link.sending = Some(outgoing);
                    return None;
                }
                Err(_) => return Some(IoEvent::Failed(token)),
            }
        }
        Some(IoEvent::Sent(token, outgoing.into_buffer()))
    }
}

impl Backend for Epoll {
    fn has_events(&mut self) -> bool {
        true
    }

    fn poll(&mut self, mut wait: Duration, events: &mut VecDeque<IoEvent>) {
        events.extend(self.early.drain(..));
        if std::mem::take(&mut self.has_news) || !self.readable.is_empty() {
            wait = Duration::ZERO;
        } else if let Some(at) = self.accept_at {
            wait = wait.min(at.saturating_duration_since(Instant::now()));
        }
        let mut ready = std::mem::replace(&mut self.ready, Events::with_capacity(0));
        if let Err(error) = self.poll.poll(&mut ready, Some(wait)) {
            assert!(error.kind() == ErrorKind::Interrupted, "epoll_wait failed: {error}");
        }
        for event in &ready {
            match event.token() {
                DOORBELL => events.extend(self.disk.completed()),
                LISTENERS => self.accept_at = self.accept_at.or_else(|| Some(Instant::now())),
                mio::Token(token) => {
                    let Some(link) = &mut self.links[token] else { continue };
                    link.is_ending |= event.is_read_closed() || event.is_error();
                    link.may_have_input |= event.is_readable() || link.is_ending;
                    self.list_if_readable(token);
                    events.extend(self.continue_send(token));
                }
            }
        }
        self.ready = ready;
        if self.accept_at.take_if(|at| *at <= Instant::now()).is_some() {
            self.accept(events);
        }
        for _ in 0..self.readable.len().min(self.reads_per_poll) {
            self.readable.pop_front().into_iter().for_each(|token| self.receive(token, events));
        }
    }

    fn adopt(&mut self, token: Token, peer: &Peer, keepalive_seconds: u32) {
        let socket = sockets::adopt(peer, keepalive_seconds);
        let interest = Interest::READABLE | Interest::WRITABLE;
        let watch =
            |()| self.poll.registry().register(&mut SourceFd(&peer.socket), mio::Token(token), interest);
        if socket.set_nonblocking(true).and_then(watch).is_err() {
            self.report(IoEvent::Failed(token));
        }
        self.links.resize_with(self.links.len().max(token + 1), || None);
        self.links[token] = Some(Link {
            socket,
            wants_input: true,
            may_have_input: false,
            is_ending: false,
            is_listed: false,
            sending: None,
        });
    }

    fn set_receiving(&mut self, token: Token, receiving: bool) {
        self.links[token].iter_mut().for_each(|link| link.wants_input = receiving);
        self.list_if_readable(token);
    }

    fn recycle(&mut self, received: Received) {
        self.buffers.push(received.buffer);
    }

    fn send(&mut self, token: Token, outgoing: Outgoing) {
        let Some(link) = &mut self.links[token] else { return };
        link.sending = Some(outgoing);
        match self.continue_send(token) {
            Some(sent @ IoEvent::Sent(..)) => self.early.push(sent),
            Some(failed) => self.report(failed),
            None => {}
        }
    }

    fn close(&mut self, token: Token) {
        // Without the shutdown, unread input would turn the close into a reset that discards the last reply.
        let _ = self.links[token].take().map(|link| link.socket.shutdown(Shutdown::Both));
        self.report(IoEvent::Closed(token));
    }

    fn disk(&mut self, user: DiskUser, op: DiskOp) {
        self.disk.submit(user, op);
    }
}
