//! TLS, as a layer over either back end. The server above it sees only plain text.

use std::collections::VecDeque;
use std::io::{IoSlice, Read, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use rustls::pki_types::ServerName;
use rustls::{ClientConnection, Connection, ServerConnection};
use smallvec::SmallVec;

use super::certificates::TlsSettings;
use super::{Backend, handshakes, throttle};
use crate::client::Peer;
use crate::connection::{DiskUser, IoEvent, Received, Token};
use crate::persist::DiskOp;
use crate::resp::Outgoing;

/// The id of a buffer of plain text, which belongs to no back end.
const DECRYPTED: u16 = u16::MAX;

struct Session {
    tls: Connection,
    /// What is left to encrypt of the server's send.
    plain: Option<Outgoing>,
    is_sending: bool,
    /// A failure or a close has been decided, and only the last alert is still to go.
    is_ending: bool,
    address: Option<SocketAddr>,
    /// Whether the peer has sent anything, and any plain text.
    has_begun: bool,
    has_spoken: bool,
}

impl Session {
    fn new(tls: Connection, peer: &Peer) -> Self {
        let address = peer.addresses.map(|(address, _)| address);
        Self {
            tls,
            plain: None,
            is_sending: false,
            is_ending: false,
            address,
            has_begun: false,
            has_spoken: false,
        }
    }

    /// In TLS 1.3 a client learns that its certificate was refused only when its own part is over.
    fn may_yet_be_refused(&self) -> bool {
        self.tls.is_handshaking() || !self.has_spoken
    }

    fn report_failure(&self, cause: &str) {
        let is_outgoing = matches!(self.tls, Connection::Client(_));
        let (way, address) = (if is_outgoing { "to" } else { "from" }, self.address);
        let peer = address.map_or("an unknown address".into(), |address| address.to_string());
        // A check that the port is open sends nothing, and so has begun no handshake.
        if self.may_yet_be_refused() && (is_outgoing || self.has_begun) {
            throttle::warn(format_args!("The TLS handshake on a connection {way} {peer} failed"), cause);
        } else {
            tracing::debug!("Closing the TLS connection {way} {peer}: {cause:?}");
        }
    }

    /// Returns whether that cuts the handshake short.
    fn note_end(&mut self, cause: &str) -> bool {
        if self.tls.is_handshaking() && !std::mem::replace(&mut self.is_ending, true) {
            self.report_failure(cause);
        }
        self.tls.is_handshaking()
    }

    /// Returns the plain text, and whether the client has said that it is the last.
    fn decrypt(&mut self, mut bytes: &[u8]) -> Result<(Vec<u8>, bool), String> {
        let (mut plain, mut has_ended) = (Vec::new(), false);
        self.has_begun = true;
        while !bytes.is_empty() && !has_ended {
            self.tls.read_tls(&mut bytes).map_err(|error| error.to_string())?;
            let state = self.tls.process_new_packets().map_err(|error| handshakes::explain(&error))?;
            let start = plain.len();
            plain.resize(start + state.plaintext_bytes_to_read(), 0);
            self.tls.reader().read_exact(&mut plain[start..]).map_err(|error| error.to_string())?;
            has_ended = state.peer_has_closed();
        }
        self.has_spoken |= !plain.is_empty();
        Ok((plain, has_ended))
    }

    /// The next records to send. rustls limits what it takes at once, so a huge reply is not held twice.
    fn encrypt(&mut self) -> Vec<u8> {
        if let Some(plain) = self.plain.as_mut().filter(|_| !self.is_ending) {
            let pieces: SmallVec<[_; 4]> = plain.pieces().take(4).map(IoSlice::new).collect();
            let taken = self.tls.writer().write_vectored(&pieces).unwrap_or(0);
            drop(pieces);
            plain.advance(taken);
        }
        let mut records = Vec::new();
        while self.tls.wants_write() && self.tls.write_tls(&mut records).is_ok() {}
        records
    }
}

pub struct Tls<B> {
    inner: B,
    settings: TlsSettings,
    sessions: Vec<Option<Box<Session>>>,
    arrived: VecDeque<IoEvent>,
    /// To close after the next submission, which gives their last alert its one chance.
    closing: Vec<Token>,
    early: Vec<IoEvent>,
    /// Whether some reply is partly encrypted, and so needs a turn as soon as its last send has ended.
    has_more_to_send: bool,
}

impl<B: Backend> Tls<B> {
    pub fn new(inner: B, settings: TlsSettings) -> Self {
        let (sessions, arrived, closing, early) = Default::default();
        Self { inner, settings, sessions, arrived, closing, early, has_more_to_send: false }
    }

    fn session(&mut self, token: Token) -> Option<&mut Session> {
        self.sessions.get_mut(token)?.as_deref_mut()
    }

    /// Sends what is waiting. Returns the event that ends the server's send, once all of it has gone.
    fn pump(&mut self, token: Token) -> Option<IoEvent> {
        let session = self.session(token).filter(|session| !session.is_sending)?;
        let records = session.encrypt();
        if records.is_empty() {
            let is_open = !session.tls.is_handshaking() && !session.is_ending;
            let plain = session.plain.take_if(|plain| is_open && plain.left() == 0)?;
            return Some(IoEvent::Sent(token, plain.into_buffer()));
        }
        session.is_sending = true;
        self.has_more_to_send |= session.plain.as_ref().is_some_and(|plain| plain.left() > 0);
        self.inner.send(token, records.into());
        None
    }

    fn receive(&mut self, token: Token, received: Received, events: &mut VecDeque<IoEvent>) {
        let Some(session) = self.session(token) else {
            return events.push_back(IoEvent::Received(token, received));
        };
        if session.is_ending {
            return self.inner.recycle(received);
        }
        match session.decrypt(received.bytes()) {
            Ok((plain, has_ended)) => {
                let (len, buffer) = (plain.len(), plain.into());
                events.extend(
                    (len > 0).then_some(IoEvent::Received(token, Received { buffer, len, id: DECRYPTED })),
                );
                events.extend(has_ended.then_some(IoEvent::InputEnded(token)));
            }
            Err(reason) => {
                session.report_failure(&reason);
                session.is_ending = true;
                events.push_back(IoEvent::TlsFailed(token, reason));
            }
        }
        self.inner.recycle(received);
        events.extend(self.pump(token));
    }
}

impl<B: Backend> Backend for Tls<B> {
    fn has_events(&mut self) -> bool {
        self.inner.has_events()
    }

    fn can_connect_with_tls(&self) -> bool {
        self.settings.client.is_some()
    }

    fn poll(&mut self, wait: Duration, events: &mut VecDeque<IoEvent>) {
        let has_news =
            std::mem::take(&mut self.has_more_to_send) || !self.closing.is_empty() || !self.early.is_empty();
        self.inner.poll(if has_news { Duration::ZERO } else { wait }, &mut self.arrived);
        events.extend(self.early.drain(..));
        self.closing.drain(..).for_each(|token| self.inner.close(token));
        while let Some(event) = self.arrived.pop_front() {
            match event {
                IoEvent::Received(token, received) => self.receive(token, received, events),
                IoEvent::Sent(token, _) if self.session(token).is_some() => {
                    self.session(token).into_iter().for_each(|session| session.is_sending = false);
                    if self.session(token).is_some_and(|session| !session.is_ending) {
                        events.extend(self.pump(token));
                    }
                }
                // A peer that goes during the handshake will never take what waits for it.
                IoEvent::InputEnded(token) | IoEvent::Failed(token)
                    if self
                        .session(token)
                        .is_some_and(|it| it.note_end("the peer closed the connection")) =>
                {
                    events.push_back(IoEvent::Failed(token));
                }
                IoEvent::Closed(token) => {
                    self.sessions.get_mut(token).map(Option::take);
                    events.push_back(event);
                }
                event => events.push_back(event),
            }
        }
    }

    fn adopt(&mut self, token: Token, peer: &Peer, keepalive_seconds: u32) {
        self.inner.adopt(token, peer, keepalive_seconds);
        if peer.is_encrypted {
            let accepted = || ServerConnection::new(self.settings.server.clone()?).ok().map(Connection::from);
            let dialed = || {
                // No name is checked, so one that TLS cannot carry is simply not sent.
                let name =
                    ServerName::try_from(peer.dialed_host.clone()?).unwrap_or(Ipv4Addr::UNSPECIFIED.into());
                ClientConnection::new(self.settings.client.clone()?, name).ok().map(Connection::from)
            };
            let tls = dialed().or_else(accepted).expect("the settings were checked at start-up");
            self.sessions.resize_with(self.sessions.len().max(token + 1), || None);
            self.sessions[token] = Some(Box::new(Session::new(tls, peer)));
        }
    }

    fn set_receiving(&mut self, token: Token, receiving: bool) {
        self.inner.set_receiving(token, receiving);
    }

    fn recycle(&mut self, received: Received) {
        if received.id != DECRYPTED {
            self.inner.recycle(received);
        }
    }

    fn send(&mut self, token: Token, outgoing: Outgoing) {
        let Some(session) = self.session(token) else { return self.inner.send(token, outgoing) };
        session.plain = Some(outgoing);
        // Behind a send in flight, this one starts only when the end of that is seen.
        self.has_more_to_send |= session.is_sending;
        let sent = self.pump(token);
        self.early.extend(sent);
    }

    fn close(&mut self, token: Token) {
        let Some(session) = self.session(token) else { return self.inner.close(token) };
        session.note_end("this server closed the connection first, as it does after a timeout");
        session.is_ending = true;
        session.tls.send_close_notify();
        self.pump(token);
        self.closing.push(token);
    }

    fn disk(&mut self, user: DiskUser, op: DiskOp) {
        self.inner.disk(user, op);
    }
}
