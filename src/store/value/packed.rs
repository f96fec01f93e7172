//! A sequence of byte strings in one allocation, walkable from either end.
//!
//! ```text
//! count: u32 LE | item | item | ...       (no bytes at all until the first item)
//! item = length as a varint | bytes | the same varint, mirrored
//! ```
//! Edits address items by *span*: the byte range that a run of whole items occupies.

use std::ops::Range;

const HEADER_BYTES: usize = 4;

pub(super) type Span = Range<usize>;

#[derive(Clone, Debug, Default)]
pub(super) struct Packed(Vec<u8>);

#[inline]
fn varint_bytes(value: usize) -> usize {
    (value | 1).ilog2() as usize / 7 + 1
}

/// The value and width of the varint that `bytes` yields first.
#[inline]
fn read_varint<'a>(bytes: impl Iterator<Item = &'a u8>) -> Option<(usize, usize)> {
    let mut value = 0;
    for (index, &byte) in bytes.enumerate() {
        value |= usize::from(byte & 0x7f) << (7 * index);
        if byte < 0x80 {
            return Some((value, index + 1));
        }
    }
    None
}

/// The room that `item` takes once packed.
#[inline]
pub(super) fn packed_size(item: &[u8]) -> usize {
    item.len() + 2 * varint_bytes(item.len())
}

fn write_item(target: &mut [u8], item: &[u8]) {
    let width = varint_bytes(item.len());
    for index in 0..width {
        let more = if index + 1 < width { 0x80 } else { 0 };
        let byte = (item.len() >> (7 * index)) as u8 & 0x7f | more;
        target[index] = byte;
        target[target.len() - 1 - index] = byte;
    }
    target[width..width + item.len()].copy_from_slice(item);
}

impl Packed {
    #[inline]
    pub fn len(&self) -> usize {
        self.0.first_chunk().map_or(0, |count| u32::from_le_bytes(*count) as usize)
    }

    /// The bytes that the items take.
    #[inline]
    pub fn size(&self) -> usize {
        self.0.len().saturating_sub(HEADER_BYTES)
    }

    pub fn heap_bytes(&self) -> usize {
        self.0.capacity()
    }

    #[inline]
    fn items_in(&self, span: Span) -> Items<'_> {
        Items { start: span.start, rest: &self.0.get(HEADER_BYTES..).unwrap_or_default()[span] }
    }

    #[inline]
    pub fn iter(&self) -> Items<'_> {
        self.items_in(0..self.size())
    }

    /// The items whose indices are in `range`, which must lie within the sequence.
    pub fn range(&self, range: Range<usize>) -> Items<'_> {
        let (mut items, after) = (self.iter(), self.len() - range.end);
        if range.start <= after {
            items.by_ref().take(range.start).count();
            let mut beyond = items.clone();
            if range.len() < after {
                beyond.by_ref().take(range.len()).count();
                return self.items_in(items.start..beyond.start);
            }
            items.by_ref().rev().take(after).count();
            return items;
        }
        items.by_ref().rev().take(after).count();
        let mut before = items.clone();
        before.by_ref().rev().take(range.len()).count();
        self.items_in(before.span().end..items.span().end)
    }

    /// Reads the items as rows of `N`, and finds the first row that `wanted` accepts.
    #[inline]
    pub fn find_row<const N: usize>(
        &self,
        mut wanted: impl FnMut(&[&[u8]; N]) -> bool,
    ) -> Option<(Span, [&[u8]; N])> {
        let mut rows = self.iter().rows();
        loop {
            let start = rows.0.start;
            let row = rows.next()?;
            if wanted(&row) {
                return Some((start..rows.0.start, row));
            }
        }
    }

    /// The empty span after the last item.
    pub fn end(&self) -> Span {
        self.size()..self.size()
    }

    pub fn push(&mut self, items: &[&[u8]]) {
        self.splice(self.end(), items);
    }

    /// Replaces the items in `span`.
    pub fn splice(&mut self, span: Span, items: &[&[u8]]) {
        let count = self.len() - self.items_in(span.clone()).count() + items.len();
        let added: usize = items.iter().map(|item| packed_size(item)).sum();
        let old_end = HEADER_BYTES + self.size();
        let new_end = old_end - span.len() + added;
        if new_end > old_end {
            self.grow_to(new_end);
        }
        if count == 0 {
            self.0 = Vec::new();
            return;
        }
        let mut at = HEADER_BYTES + span.start;
        self.0.copy_within(HEADER_BYTES + span.end..old_end, at + added);
        self.0.truncate(new_end);
        for item in items {
            let end = at + packed_size(item);
            write_item(&mut self.0[at..end], item);
            at = end;
        }
        self.set_len(count);
        if new_end < self.0.capacity() / 2 {
            self.0.shrink_to(size_class(new_end));
        }
    }

    /// Adds all of `items` at the end.
    pub fn extend(&mut self, items: Items<'_>) {
        let (count, end) = (self.len() + items.clone().count(), HEADER_BYTES + self.size());
        self.grow_to(end + items.rest.len());
        self.0[end..].copy_from_slice(items.rest);
        self.set_len(count);
    }

    fn grow_to(&mut self, bytes: usize) {
        if bytes > self.0.capacity() {
            self.0.reserve_exact(size_class(bytes) - self.0.len());
        }
        self.0.resize(bytes, 0);
    }

    fn set_len(&mut self, count: usize) {
        self.0[..HEADER_BYTES].copy_from_slice(&(count as u32).to_le_bytes());
    }
}

/// Rounds up as the allocator would (four sizes per doubling), so that the slack is usable instead of lost.
fn size_class(bytes: usize) -> usize {
    bytes.next_multiple_of((bytes.next_power_of_two() / 8).clamp(16, 4096))
}

impl AsRef<[u8]> for Packed {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl From<Items<'_>> for Packed {
    fn from(items: Items<'_>) -> Self {
        let mut packed = Self::default();
        packed.extend(items);
        packed
    }
}

#[derive(Clone)]
pub(super) struct Items<'a> {
    start: usize,
    rest: &'a [u8],
}

impl<'a> Items<'a> {
    /// The span of the items not yet yielded.
    pub fn span(&self) -> Span {
        self.start..self.start + self.rest.len()
    }

    pub fn rows<const N: usize>(self) -> Rows<'a, N> {
        Rows(self)
    }
}

impl<'a> Iterator for Items<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let (len, width) = read_varint(self.rest.iter())?;
        let (item, rest) = self.rest.split_at(len + 2 * width);
        self.start += item.len();
        self.rest = rest;
        Some(&item[width..width + len])
    }
}

impl DoubleEndedIterator for Items<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let (len, width) = read_varint(self.rest.iter().rev())?;
        let (rest, item) = self.rest.split_at(self.rest.len() - len - 2 * width);
        self.rest = rest;
        Some(&item[width..width + len])
    }
}

/// Items taken `N` at a time.
pub(super) struct Rows<'a, const N: usize>(Items<'a>);

impl<'a, const N: usize> Iterator for Rows<'a, N> {
    type Item = [&'a [u8]; N];

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let mut row = [&[][..]; N];
        for cell in &mut row {
            *cell = self.0.next()?;
        }
        Some(row)
    }
}

impl<const N: usize> DoubleEndedIterator for Rows<'_, N> {
    fn next_back(&mut self) -> Option<Self::Item> {
        let mut row = [&[][..]; N];
        for cell in row.iter_mut().rev() {
            *cell = self.0.next_back()?;
        }
        Some(row)
    }
}

/// The fewest low bytes from which [`widen`] restores `value`.
pub(super) fn narrow_width(value: i64) -> usize {
    let magnitude = if value < 0 { !value } else { value };
    (64 - magnitude.leading_zeros() as usize) / 8 + 1
}

/// Sign-extends one to eight little-endian bytes.
#[inline]
pub(super) fn widen(bytes: &[u8]) -> i64 {
    let bits = bytes.iter().fold(0, |bits: u64, &byte| bits >> 8 | u64::from(byte) << 56);
    bits as i64 >> (64 - 8 * bytes.len())
}
