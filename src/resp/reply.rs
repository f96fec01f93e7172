//! Writes replies. A command states what it means (a map, a double); the protocol picks the bytes.

use std::sync::Arc;

use super::outgoing::{Loans, Outgoing};
use crate::number::format_f64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

#[derive(Default)]
pub struct Reply {
    /// All of the replies but the loans. Only `truncate` may shorten it if there can be any.
    pub bytes: Vec<u8>,
    pub protocol: Protocol,
    loans: Loans,
    takes_loans: bool,
}

/// The place of a header whose count is known only after its elements are written.
#[must_use]
pub struct Deferred(usize);

impl Reply {
    pub fn new(protocol: Protocol) -> Self {
        Self { protocol, ..Self::default() }
    }

    /// For replies that go to a socket, and that nothing reads back.
    pub fn taking_loans() -> Self {
        Self { takes_loans: true, ..Self::default() }
    }

    #[inline]
    pub fn total_bytes(&self) -> usize {
        self.bytes.len() + self.loans.bytes()
    }

    /// Drops the replies that begin at `offset` in `bytes` or later.
    pub fn truncate(&mut self, offset: usize) {
        self.bytes.truncate(offset);
        self.loans.split_off(offset);
    }

    /// Takes the replies that end by `offset` in `bytes`. The rest move to `spare`, which must be empty.
    #[inline]
    pub fn take_until(&mut self, offset: usize, spare: Vec<u8>) -> Outgoing {
        let (mut bytes, mut loans) =
            (std::mem::replace(&mut self.bytes, spare), std::mem::take(&mut self.loans));
        if offset < bytes.len() {
            self.bytes.extend_from_slice(&bytes[offset..]);
            self.loans = loans.split_off(offset);
            bytes.truncate(offset);
        }
        Outgoing::new(bytes, loans)
    }

    #[inline]
    pub fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }

    /// Appends bytes that are already in the protocol.
    #[inline]
    pub fn raw(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    #[inline]
    pub fn ok(&mut self) {
        self.raw(b"+OK\r\n");
    }

    pub fn status(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'+', text.as_ref());
    }

    /// `text` starts with its code, such as `ERR`.
    pub fn error(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'-', text.as_ref());
    }

    /// A newline in a user's text would end the reply early and forge another.
    fn line(&mut self, marker: u8, text: &[u8]) {
        self.bytes.push(marker);
        self.bytes.extend(text.iter().map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }));
        self.raw(b"\r\n");
    }

    #[inline]
    pub fn integer(&mut self, number: i64) {
        match usize::try_from(number) {
            Ok(count) => self.count(count),
            Err(_) => self.line(b':', itoa::Buffer::new().format(number).as_bytes()),
        }
    }

    /// An integer reply from a length or a count.
    #[inline]
    pub fn count(&mut self, count: usize) {
        header(&mut self.bytes, b':', count);
    }

    /// The integer 1 or 0 in both protocols, which is how commands say yes and no.
    #[inline]
    pub fn flag(&mut self, yes: bool) {
        self.count(usize::from(yes));
    }

    /// RESP3's boolean.
    pub fn boolean(&mut self, yes: bool) {
        if self.is_resp3() { self.raw(if yes { b"#t\r\n" } else { b"#f\r\n" }) } else { self.flag(yes) }
    }

    #[inline]
    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        bulk(&mut self.bytes, bytes.as_ref());
    }

    /// One bulk string of `len` bytes that is stored in pieces, none of them empty.
    pub fn bulk_chunks<'a>(&mut self, len: usize, chunks: impl IntoIterator<Item = &'a Arc<Vec<u8>>>) {
        header(&mut self.bytes, b'$', len);
        if self.takes_loans {
            chunks.into_iter().for_each(|chunk| self.loans.push(self.bytes.len(), chunk.clone()));
        } else {
            self.bytes.reserve(len + 2);
            chunks.into_iter().for_each(|chunk| self.raw(chunk));
        }
        self.raw(b"\r\n");
    }

    pub fn bulk_integer(&mut self, number: impl itoa::Integer) {
        self.bulk(itoa::Buffer::new().format(number));
    }

    #[inline]
    pub fn bulk_or_null(&mut self, bytes: Option<impl AsRef<[u8]>>) {
        match bytes {
            Some(bytes) => self.bulk(bytes),
            None => self.null(),
        }
    }

    /// An array of bulk strings.
    pub fn bulks(&mut self, items: impl IntoIterator<Item: AsRef<[u8]>, IntoIter: ExactSizeIterator>) {
        let items = items.into_iter();
        self.array(items.len());
        items.for_each(|item| self.bulk(item));
    }

    /// Writes a name in a map. Its value must follow: `out.field("length").count(len)`.
    pub fn field(&mut self, name: impl AsRef<[u8]>) -> &mut Self {
        self.bulk(name);
        self
    }

    /// Text for people, as `INFO` gives.
    pub fn verbatim(&mut self, text: impl AsRef<[u8]>) {
        let text = text.as_ref();
        if !self.is_resp3() {
            return self.bulk(text);
        }
        header(&mut self.bytes, b'=', text.len() + 4);
        [b"txt:", text, b"\r\n"].iter().for_each(|part| self.raw(part));
    }

    pub fn double(&mut self, number: f64) {
        let text = format_f64(number);
        if self.is_resp3() { self.line(b',', &text) } else { self.bulk(&*text) }
    }

    pub fn big_number(&mut self, digits: &[u8]) {
        if self.is_resp3() { self.line(b'(', digits) } else { self.bulk(digits) }
    }

    #[inline]
    pub fn null(&mut self) {
        if self.is_resp3() { self.raw(b"_\r\n") } else { self.raw(b"$-1\r\n") }
    }

    pub fn null_array(&mut self) {
        self.raw(if self.is_resp3() { b"_\r\n" } else { b"*-1\r\n" });
    }

    #[inline]
    pub fn array(&mut self, len: usize) {
        header(&mut self.bytes, b'*', len);
    }

    pub fn map(&mut self, pairs: usize) {
        if self.is_resp3() { header(&mut self.bytes, b'%', pairs) } else { self.array(pairs * 2) }
    }

    pub fn set(&mut self, len: usize) {
        if self.is_resp3() { header(&mut self.bytes, b'~', len) } else { self.array(len) }
    }

    pub fn push(&mut self, len: usize) {
        if self.is_resp3() { header(&mut self.bytes, b'>', len) } else { self.array(len) }
    }

    pub fn defer(&self) -> Deferred {
        Deferred(self.bytes.len())
    }

    /// Puts a header in its place: `out.fill(place, |out| out.array(count))`.
    pub fn fill(&mut self, place: Deferred, write_header: impl FnOnce(&mut Self)) {
        let end = self.bytes.len();
        write_header(self);
        let header_len = self.bytes.len() - end;
        self.bytes[place.0..].rotate_right(header_len);
        self.loans.shift(place.0, header_len);
    }
}

/// Appends a command as a client would send it.
#[inline]
pub fn write_command(out: &mut Vec<u8>, arguments: &[impl AsRef<[u8]>]) {
    header(out, b'*', arguments.len());
    for argument in arguments {
        bulk(out, argument.as_ref());
    }
}

#[inline]
fn bulk(out: &mut Vec<u8>, bytes: &[u8]) {
    out.reserve(bytes.len() + 32);
    header(out, b'$', bytes.len());
    out.extend_from_slice(bytes);
    out.extend_from_slice(b"\r\n");
}

#[inline(always)]
fn header(out: &mut Vec<u8>, marker: u8, number: usize) {
    let digit = |place: usize| b'0' + (number / place % 10) as u8;
    match number {
        0..10 => out.extend_from_slice(&[marker, digit(1), b'\r', b'\n']),
        10..100 => out.extend_from_slice(&[marker, digit(10), digit(1), b'\r', b'\n']),
        _ => write_header(out, marker, number),
    }
}

/// Opens an array or a bulk string, whose contents the caller writes.
pub fn write_header(out: &mut Vec<u8>, marker: u8, number: usize) {
    out.push(marker);
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
    out.extend_from_slice(b"\r\n");
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_protocol_gets_its_own_form() {
        for (protocol, expected) in [
            (Protocol::Resp2, "*4\r\n$1\r\na\r\n$3\r\n1.5\r\n:-120\r\n$-1\r\n"),
            (Protocol::Resp3, "%2\r\n$1\r\na\r\n,1.5\r\n:-120\r\n_\r\n"),
        ] {
            let mut out = Reply::new(protocol);
            let place = out.defer();
            out.bulk("a");
            out.double(1.5);
            out.integer(-120);
            out.null();
            out.fill(place, |out| out.map(2));
            assert_eq!(out.bytes, expected.as_bytes());
        }
    }

    #[test]
    fn an_error_stays_on_one_line() {
        let mut out = Reply::default();
        out.error("ERR no\r\n+OK");
        assert_eq!(out.bytes, b"-ERR no  +OK\r\n");
    }

    fn drain(mut outgoing: Outgoing, random: &mut fastrand::Rng) -> Vec<u8> {
        let mut sent = Vec::new();
        while outgoing.left() > 0 {
            let count = random.usize(..=outgoing.left().min(9));
            assert_eq!(outgoing.pieces().map(<[u8]>::len).sum::<usize>(), outgoing.left());
            sent.extend(outgoing.pieces().flatten().take(count));
            outgoing.advance(count);
        }
        sent
    }

    #[test]
    fn lending_changes_no_byte_however_replies_are_edited_and_sent() {
        for seed in 0..500 {
            let sent = [Reply::default(), Reply::taking_loans()].map(|mut out| {
                let (mut random, mut sent) = (fastrand::Rng::with_seed(seed), Vec::new());
                let mut boundary = 0;
                for _ in 0..12 {
                    let (start, place) = (out.bytes.len(), out.defer());
                    for _ in 0..random.usize(..3) {
                        let chunks = [(); 2].map(|()| Arc::new(vec![random.u8(..); random.usize(1..8)]));
                        out.bulk_chunks(chunks.iter().map(|chunk| chunk.len()).sum(), &chunks);
                    }
                    out.fill(place, |out| out.array(random.usize(..200)));
                    match random.u8(..4) {
                        0 => out.truncate(start),
                        1 => boundary = out.bytes.len(),
                        2 => {
                            let outgoing = out.take_until(std::mem::take(&mut boundary), Vec::new());
                            sent.push(drain(outgoing, &mut random.fork()));
                        }
                        _ => {}
                    }
                }
                let len = out.total_bytes();
                sent.push(drain(out.take_until(out.bytes.len(), Vec::new()), &mut random));
                (len, sent)
            });
            assert_eq!(sent[0], sent[1], "seed {seed}");
        }
    }
}
