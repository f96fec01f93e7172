//! A run of stream entries packed into one allocation.
//!
//! ```text
//! node   shared names, entry*
//! entry  ms - base ms, seq, field count * 2 + (1 if it has its own names), body size, body
//! body   a value per shared name, or (name, value)*
//! ```
//! Numbers are base-128 varints and each string is preceded by its size. The shared names are those of the
//! node's first entry. An entry depends on no other, so removing one is a move of the bytes behind it.

use std::ops::Range;
use std::sync::Arc;

use super::StreamId;
use crate::store::value::element::{Element, SHORT_BYTES_MAX, span_within};

#[derive(Clone, Debug)]
pub struct Node {
    bytes: Vec<u8>,
    names_size: usize,
    base_ms: u64,
    len: usize,
    /// Removals lower neither of these two, so that nodes fill and are trimmed where Redis's are.
    appended: usize,
    top: StreamId,
}

fn put_number(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

fn take_number(bytes: &mut &[u8]) -> Option<u64> {
    let (mut number, mut shift) = (0, 0);
    loop {
        let byte = *bytes.split_off_first()?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
        shift += 7;
    }
}

fn put_string(out: &mut Vec<u8>, string: &[u8]) {
    put_number(out, string.len() as u64);
    out.extend_from_slice(string);
}

fn string_size(string: &[u8]) -> usize {
    (string.len().max(1).ilog2() / 7 + 1) as usize + string.len()
}

fn take_string<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let size = take_number(bytes)?;
    bytes.split_off(..size as usize)
}

impl Node {
    /// A node that holds one entry. `fields` alternates names and values.
    pub(super) fn new<'a>(id: StreamId, fields: impl Iterator<Item = &'a [u8]> + Clone) -> Self {
        let mut bytes = Vec::new();
        fields.clone().step_by(2).for_each(|name| put_string(&mut bytes, name));
        let mut node = Self { names_size: bytes.len(), bytes, base_ms: id.ms, len: 0, appended: 0, top: id };
        node.push(id, fields);
        node
    }

    pub(super) fn push<'a>(&mut self, id: StreamId, fields: impl Iterator<Item = &'a [u8]> + Clone) {
        let own_names = !fields.clone().step_by(2).eq(self.shared_names().map(|name| -> &[u8] { name }));
        let count = fields.clone().count() as u64 / 2;
        let body = fields.skip(usize::from(!own_names)).step_by(if own_names { 1 } else { 2 });
        let size: usize = body.clone().map(string_size).sum();
        for number in [id.ms - self.base_ms, id.seq, count * 2 + u64::from(own_names), size as u64] {
            put_number(&mut self.bytes, number);
        }
        self.bytes.reserve(size);
        body.for_each(|string| put_string(&mut self.bytes, string));
        self.len += 1;
        self.appended += 1;
        self.top = id;
    }

    /// Removes the entries at `positions`, counted from the node's first.
    pub(super) fn remove(&mut self, positions: Range<usize>) {
        let mut entries = self.entries();
        let mut offset_after = |count| {
            entries.by_ref().take(count).for_each(drop);
            self.bytes.len() - entries.rest.len()
        };
        let span = offset_after(positions.start)..offset_after(positions.len());
        self.bytes.drain(span);
        self.len -= positions.len();
    }

    /// Gives back the room kept for appends.
    pub(super) fn seal(&mut self) {
        self.bytes.shrink_to_fit();
    }

    pub(super) fn appended(&self) -> usize {
        self.appended
    }

    /// The ID appended last, whether or not it is still here.
    pub(super) fn top(&self) -> StreamId {
        self.top
    }

    pub(super) fn packed_bytes(&self) -> usize {
        self.bytes.len()
    }

    pub(super) fn heap_bytes(&self) -> usize {
        size_of::<Self>() + self.bytes.len()
    }

    pub fn entry_count(&self) -> usize {
        self.len
    }

    pub fn shared_names(&self) -> impl Iterator<Item = &[u8]> + Clone {
        let mut names = &self.bytes[..self.names_size];
        std::iter::from_fn(move || take_string(&mut names))
    }

    pub fn entries(&self) -> Entries<'_> {
        let (names, rest) = self.bytes.split_at(self.names_size);
        Entries { names, rest, base_ms: self.base_ms }
    }
}

impl AsRef<[u8]> for Node {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// An entry too long to be written in one step, and a place among its names and values.
#[derive(Clone)]
pub struct LongEntry {
    pub id: StreamId,
    pub field_count: usize,
    node: Arc<Node>,
    shared_names: Option<Range<usize>>,
    body: Range<usize>,
    is_at_name: bool,
}

impl LongEntry {
    /// A node with several entries is never very long.
    pub fn filling(node: &Arc<Node>) -> Option<Self> {
        let entry = node.entries().next().filter(|_| node.len == 1 && node.bytes.len() > SHORT_BYTES_MAX)?;
        Some(Self {
            id: entry.id,
            field_count: entry.field_count,
            node: node.clone(),
            shared_names: entry.shared_names.map(|names| span_within(&node.bytes, names)),
            body: span_within(&node.bytes, entry.body),
            is_at_name: true,
        })
    }

    /// Names and values come in turn.
    pub fn next_string(&mut self) -> Option<Element<'_>> {
        let span = self.shared_names.as_mut().filter(|_| self.is_at_name).unwrap_or(&mut self.body);
        let mut rest = &self.node.bytes[span.clone()];
        let string = take_string(&mut rest)?;
        (span.start, self.is_at_name) = (span.end - rest.len(), !self.is_at_name);
        Some(Element::within(&self.node, string))
    }
}

pub struct Entries<'a> {
    names: &'a [u8],
    rest: &'a [u8],
    base_ms: u64,
}

impl<'a> Iterator for Entries<'a> {
    type Item = Entry<'a>;

    fn next(&mut self) -> Option<Entry<'a>> {
        let id = StreamId::new(self.base_ms + take_number(&mut self.rest)?, take_number(&mut self.rest)?);
        let shape = take_number(&mut self.rest)?;
        let shared_names = (shape % 2 == 0).then_some(self.names);
        Some(Entry { id, field_count: shape as usize / 2, shared_names, body: take_string(&mut self.rest)? })
    }
}

#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub id: StreamId,
    pub field_count: usize,
    shared_names: Option<&'a [u8]>,
    body: &'a [u8],
}

impl<'a> Entry<'a> {
    pub fn has_shared_names(&self) -> bool {
        self.shared_names.is_some()
    }

    /// Each field's name and value, in the order they were added.
    pub fn fields(&self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> + use<'a> {
        let (mut names, mut body) = (self.shared_names, self.body);
        std::iter::from_fn(move || {
            let name = take_string(names.as_mut().unwrap_or(&mut body))?;
            Some((name, take_string(&mut body)?))
        })
    }
}
