//! Long strings, kept in shared chunks so that a snapshot copies none of one and a write copies one chunk.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::ledger::{Ledger, Tally};

/// Chunks freed by one step of lazy release.
const RELEASE_CHUNKS: usize = 64;
/// Padding up to this long takes its memory at once, so that `maxmemory` sees it. More would be a pause.
const OWNED_PADDING_BYTES_MAX: usize = 1 << 20;

/// Every chunk but the last holds exactly [`Text::CHUNK_BYTES`], and none is empty.
#[derive(Clone, Default)]
pub struct Text {
    chunks: Arc<VecDeque<Arc<Vec<u8>>>>,
    ledger: Ledger,
}

impl Text {
    /// The most that one write copies on behalf of a snapshot, per chunk it touches.
    pub const CHUNK_BYTES: usize = 64 << 10;

    pub fn len(&self) -> usize {
        self.chunks.back().map_or(0, |last| (self.chunks.len() - 1) * Self::CHUNK_BYTES + last.len())
    }

    pub fn is_empty(&self) -> bool {
        self.chunks.is_empty()
    }

    pub fn chunks(&self) -> impl DoubleEndedIterator<Item = &[u8]> + Clone {
        self.chunks.iter().map(|chunk| chunk.as_slice())
    }

    /// A later write leaves a chunk as it was for whoever keeps a reference to it.
    pub fn shared_chunks(&self) -> impl Iterator<Item = &Arc<Vec<u8>>> {
        self.chunks.iter()
    }

    /// The part of `range` that lies within the string; borrowed unless it spans chunks.
    pub fn slice(&self, range: Range<usize>) -> Cow<'_, [u8]> {
        let (mut at, end) = (range.start, range.end.min(self.len()));
        let mut bytes = Vec::new();
        while at < end {
            let rest = &self.chunks[at / Self::CHUNK_BYTES][at % Self::CHUNK_BYTES..];
            let part = &rest[..rest.len().min(end - at)];
            if part.len() == end - range.start {
                return Cow::Borrowed(part);
            }
            bytes.reserve_exact(end - at);
            bytes.extend_from_slice(part);
            at += part.len();
        }
        Cow::Owned(bytes)
    }

    pub fn byte(&self, index: usize) -> Option<u8> {
        self.chunks.get(index / Self::CHUNK_BYTES)?.get(index % Self::CHUNK_BYTES).copied()
    }

    /// Overwrites from `offset` on, first padding with zeros up to it. The caller bounds the resulting length.
    pub fn write(&mut self, mut offset: usize, mut bytes: &[u8]) {
        self.pad_to(offset);
        while !bytes.is_empty() {
            let start = offset % Self::CHUNK_BYTES;
            let (part, rest) = bytes.split_at(bytes.len().min(Self::CHUNK_BYTES - start));
            let chunk = self.chunk_mut(offset / Self::CHUNK_BYTES, start + part.len());
            let (over, beyond) = part.split_at(part.len().min(chunk.len() - start));
            chunk[start..start + over.len()].copy_from_slice(over);
            chunk.extend_from_slice(beyond);
            (offset, bytes) = (offset + part.len(), rest);
        }
    }

    pub fn append(&mut self, bytes: &[u8]) {
        self.write(self.len(), bytes);
    }

    /// The whole chunks of a long padding share one allocation until they are written.
    fn pad_to(&mut self, len: usize) {
        let (mut zeros, is_long) = (None, len > self.len() + OWNED_PADDING_BYTES_MAX);
        while self.len() < len {
            let index = self.len() / Self::CHUNK_BYTES;
            let chunk_len = Self::CHUNK_BYTES.min(len - index * Self::CHUNK_BYTES);
            if is_long && index == self.chunks.len() && chunk_len == Self::CHUNK_BYTES {
                let zeros = zeros.get_or_insert_with(|| Arc::new(vec![0; Self::CHUNK_BYTES]));
                Arc::make_mut(&mut self.chunks).push_back(Arc::clone(zeros));
            } else {
                self.chunk_mut(index, chunk_len).resize(chunk_len, 0);
            }
        }
    }

    /// The chunk at `index`, which may be a new last one, unshared and with room for `capacity` bytes.
    fn chunk_mut(&mut self, index: usize, capacity: usize) -> &mut Vec<u8> {
        let chunks = Arc::make_mut(&mut self.chunks);
        if index == chunks.len() {
            chunks.push_back(Arc::new(Vec::with_capacity(capacity)));
        }
        let chunk = self.ledger.unshare(&mut chunks[index], Vec::len);
        if chunk.capacity() < capacity {
            chunk.reserve_exact(capacity.next_power_of_two() - chunk.len());
        }
        chunk
    }

    /// Visits and drops the first chunk; true when nothing is left.
    pub fn drain_chunk(&mut self, mut visit: impl FnMut(&[u8])) -> bool {
        if let Some(chunk) = Arc::make_mut(&mut self.chunks).pop_front() {
            visit(&chunk);
            self.ledger.settle_chunk(chunk, Vec::len);
        }
        self.is_empty()
    }

    pub(super) fn freeze(&mut self, tally: &Tally) -> Self {
        Self { chunks: Arc::clone(&self.chunks), ledger: self.ledger.open(tally, self.len()) }
    }

    pub(super) fn disown(&mut self) {
        self.ledger.disown();
    }

    pub fn displaced_bytes(&self) -> usize {
        self.ledger.bytes()
    }

    pub(super) fn release_some(&mut self) -> bool {
        Arc::get_mut(&mut self.chunks).is_none_or(|chunks| {
            chunks.truncate(chunks.len().saturating_sub(RELEASE_CHUNKS));
            chunks.is_empty()
        })
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.len() + self.chunks.len() * (size_of::<Vec<u8>>() + 3 * size_of::<usize>())
    }
}

impl From<&[u8]> for Text {
    fn from(bytes: &[u8]) -> Self {
        let mut text = Self::default();
        text.append(bytes);
        text
    }
}

/// A view of a string value, whichever way it is stored.
#[derive(Clone, Copy)]
pub enum Str<'a> {
    Flat(&'a [u8]),
    Text(&'a Text),
}

impl<'a> Str<'a> {
    #[inline]
    pub fn len(self) -> usize {
        match self {
            Self::Flat(bytes) => bytes.len(),
            Self::Text(text) => text.len(),
        }
    }

    /// The part of `range` that lies within the string.
    pub fn slice(self, range: Range<usize>) -> Cow<'a, [u8]> {
        match self {
            Self::Flat(bytes) => {
                bytes.get(range.start..range.end.min(bytes.len())).unwrap_or_default().into()
            }
            Self::Text(text) => text.slice(range),
        }
    }

    pub fn byte(self, index: usize) -> Option<u8> {
        match self {
            Self::Flat(bytes) => bytes.get(index).copied(),
            Self::Text(text) => text.byte(index),
        }
    }

    pub fn to_cow(self) -> Cow<'a, [u8]> {
        self.slice(0..self.len())
    }
}
