//! A key, its metadata and its value in one allocation, behind one word.
//!
//! The word's top 16 bits hold flags and the key's length, so that a walk over the table can pick
//! entries without loading them. The allocation is:
//!
//! ```text
//! [Value]            if VALUE
//! u32                access (24 bits) and the length of a short string (8 bits)
//! [u32] [u64]        if LONG: the lengths of the string and the key
//! [i64]              if DEADLINE
//! key bytes
//! [string bytes]     unless VALUE
//! ```
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::ptr::NonNull;

use super::value::{Str, Tally, Value, ValueRef};
use crate::memory;

/// Longer strings are chunked values, so that a snapshot never copies more than this for one write.
pub const INLINE_BYTES_MAX: usize = 64 << 10;

const ADDRESS: usize = (1 << 48) - 1;
const EPOCH: usize = 1 << 48;
const DEADLINE: usize = 1 << 49;
const VALUE: usize = 1 << 50;
const LONG: usize = 1 << 51;
const TIMED_FIELDS: usize = 1 << 52;
const KEY_LEN_SHIFT: u32 = 56;
const SHORT_MAX: usize = u8::MAX as usize;
const ALIGN: usize = 8;
const _: () = assert!(align_of::<Value>() <= ALIGN && usize::BITS == 64);

pub struct Entry(NonNull<u8>);

// SAFETY: an entry owns its allocation as a `Box` would, and a `Value` is `Send` and `Sync`.
unsafe impl Send for Entry where Value: Send {}
// SAFETY: as above; nothing changes through a shared reference.
unsafe impl Sync for Entry where Value: Sync {}

/// What an entry holds.
pub type Content<'a> = ValueRef<'a>;

/// Where the parts of an allocation are.
#[derive(Clone, Copy)]
struct Shape {
    key_at: usize,
    key_len: usize,
    string_len: usize,
}

impl Shape {
    #[inline]
    fn new(flags: usize, key_len: usize, string_len: usize) -> Self {
        let optional = |flag: usize, size: usize| if flags & flag == 0 { 0 } else { size };
        Self {
            key_at: header_at(flags) + 4 + optional(LONG, 12) + optional(DEADLINE, 8),
            key_len,
            string_len,
        }
    }

    #[inline]
    fn string_at(self) -> usize {
        self.key_at + self.key_len
    }

    #[inline]
    fn layout(self) -> Layout {
        Layout::from_size_align(self.string_at() + self.string_len, ALIGN).expect("its parts fit in memory")
    }
}

#[inline]
fn header_at(flags: usize) -> usize {
    if flags & VALUE == 0 { 0 } else { size_of::<Value>() }
}

fn tagged(block: *mut u8, layout: Layout, tags: usize) -> NonNull<u8> {
    let Some(block) = NonNull::new(block) else { alloc::handle_alloc_error(layout) };
    assert!(block.addr().get() <= ADDRESS, "Linux maps nothing above 48 bits unless asked to");
    block.map_addr(|address| address | tags)
}

impl Entry {
    #[inline]
    pub fn string(key: &[u8], bytes: &[u8], deadline: Option<i64>) -> Self {
        if bytes.len() > INLINE_BYTES_MAX {
            return Self::value(key, Value::Text(bytes.into()), deadline);
        }
        Self::build(key, bytes, None, deadline)
    }

    pub fn value(key: &[u8], value: Value, deadline: Option<i64>) -> Self {
        Self::build(key, &[], Some(value), deadline)
    }

    #[inline]
    fn build(key: &[u8], string: &[u8], value: Option<Value>, deadline: Option<i64>) -> Self {
        let long = key.len().max(string.len()) > SHORT_MAX;
        let flags = if long { LONG } else { key.len() << KEY_LEN_SHIFT }
            | deadline.map_or(0, |_| DEADLINE)
            | value.as_ref().map_or(0, |_| VALUE);
        let shape = Shape::new(flags, key.len(), string.len());
        // SAFETY: the layout is never empty. The writes fill exactly the parts that `shape` counts, and
        // the value goes at the start, which is aligned for it.
        unsafe {
            let block = alloc::alloc(shape.layout());
            let entry = Self(tagged(block, shape.layout(), flags));
            if let Some(value) = value {
                block.cast::<Value>().write(value);
            }
            let header = block.add(header_at(flags));
            header.cast::<u32>().write_unaligned(if long { 0 } else { string.len() as u32 });
            if long {
                header.add(4).cast::<u32>().write_unaligned(string.len() as u32);
                header.add(8).cast::<usize>().write_unaligned(key.len());
            }
            if let Some(deadline) = deadline {
                block.add(shape.key_at - 8).cast::<i64>().write_unaligned(deadline);
            }
            block.add(shape.key_at).copy_from_nonoverlapping(key.as_ptr(), key.len());
            block.add(shape.string_at()).copy_from_nonoverlapping(string.as_ptr(), string.len());
            entry
        }
    }

    #[inline]
    fn tags(&self) -> usize {
        self.0.addr().get() & !ADDRESS
    }

    #[inline]
    fn at(&self, offset: usize) -> *mut u8 {
        self.0.as_ptr().map_addr(|address| address & ADDRESS).wrapping_add(offset)
    }

    #[inline]
    fn header(&self) -> u32 {
        // SAFETY: every entry has a header there.
        unsafe { self.at(header_at(self.tags())).cast::<u32>().read_unaligned() }
    }

    #[inline]
    fn shape(&self) -> Shape {
        let tags = self.tags();
        if tags & LONG == 0 {
            return Shape::new(tags, tags >> KEY_LEN_SHIFT, self.header() as usize & SHORT_MAX);
        }
        // SAFETY: a long entry has both lengths after its header.
        unsafe {
            let string_len = self.at(header_at(tags) + 4).cast::<u32>().read_unaligned();
            Shape::new(
                tags,
                self.at(header_at(tags) + 8).cast::<usize>().read_unaligned(),
                string_len as usize,
            )
        }
    }

    #[inline]
    pub fn key(&self) -> &[u8] {
        let shape = self.shape();
        // SAFETY: `shape` describes this allocation, all of which is initialised.
        unsafe { std::slice::from_raw_parts(self.at(shape.key_at), shape.key_len) }
    }

    #[inline]
    pub fn content(&self) -> Content<'_> {
        let shape = self.shape();
        // SAFETY: the flag says which of the two the allocation holds.
        unsafe {
            if self.holds_value() {
                Content::Value(&*self.at(0).cast::<Value>())
            } else {
                Content::Str(std::slice::from_raw_parts(self.at(shape.string_at()), shape.string_len))
            }
        }
    }

    #[inline]
    pub fn value_mut(&mut self) -> Option<&mut Value> {
        // SAFETY: the flag says that a value is at the start, and `self` is borrowed exclusively.
        self.holds_value().then(|| unsafe { &mut *self.at(0).cast::<Value>() })
    }

    /// The bytes of an inline string.
    #[inline]
    pub fn string_mut(&mut self) -> Option<&mut [u8]> {
        let shape = self.shape();
        // SAFETY: as in `content`, and `self` is borrowed exclusively.
        (!self.holds_value())
            .then(|| unsafe { std::slice::from_raw_parts_mut(self.at(shape.string_at()), shape.string_len) })
    }

    /// Pads an inline string with zeros up to `len` bytes.
    pub(super) fn grow_string(&mut self, len: usize) {
        let shape = self.shape();
        assert!(!self.holds_value() && (shape.string_len..=INLINE_BYTES_MAX).contains(&len));
        if self.tags() & LONG == 0 {
            let mut padded = self.string_mut().map_or_else(Vec::new, |bytes| bytes.to_vec());
            padded.resize(len, 0);
            return self.replace_with(Self::build(self.key(), &padded, None, self.deadline()));
        }
        let grown = Shape { string_len: len, ..shape }.layout();
        // SAFETY: the block was allocated with this layout. The string comes last, so the other parts
        // keep their places; its new bytes and its length are written before anything reads them.
        unsafe {
            self.0 = tagged(alloc::realloc(self.at(0), shape.layout(), grown.size()), grown, self.tags());
            self.at(shape.layout().size()).write_bytes(0, len - shape.string_len);
            self.at(4).cast::<u32>().write_unaligned(len as u32);
        }
    }

    /// Unix milliseconds after which the key is gone.
    #[inline]
    pub fn deadline(&self) -> Option<i64> {
        // SAFETY: the flag says that a deadline precedes the key.
        self.is_volatile().then(|| unsafe { self.at(self.shape().key_at - 8).cast::<i64>().read_unaligned() })
    }

    #[inline]
    pub fn set_deadline(&mut self, deadline: Option<i64>) {
        match (self.is_volatile(), deadline) {
            (false, None) => {}
            // SAFETY: as in `deadline`, and `self` is borrowed exclusively.
            (true, Some(time)) => unsafe {
                self.at(self.shape().key_at - 8).cast::<i64>().write_unaligned(time)
            },
            _ => {
                let value = self.take_value();
                self.replace_with(Self::build(self.key(), self.inline_bytes(), value, deadline));
            }
        }
    }

    /// Makes it hold a string, in place if the length is the same. Returns the value that it held.
    #[inline]
    pub fn overwrite(&mut self, bytes: &[u8], deadline: Option<i64>) -> Option<Value> {
        if let Some(old) = self.string_mut().filter(|old| old.len() == bytes.len()) {
            old.copy_from_slice(bytes);
            self.set_deadline(deadline);
            return None;
        }
        let value = self.take_value();
        self.replace_with(Self::string(self.key(), bytes, deadline));
        value
    }

    /// The same value, deadline and access under another key.
    pub fn renamed(mut self, key: &[u8]) -> Self {
        let value = self.take_value();
        self.replace_with(Self::build(key, self.inline_bytes(), value, self.deadline()));
        self
    }

    /// A copy that later writes to this entry do not change. It shares a large value's chunks.
    pub fn freeze(&mut self, tally: &Tally) -> Self {
        let value = self.value_mut().map(|value| value.freeze(tally));
        let mut copy = Self::build(self.key(), self.inline_bytes(), value, self.deadline());
        copy.set_access(self.access());
        copy
    }

    /// Moves the value out, and leaves an empty one.
    pub fn take_value(&mut self) -> Option<Value> {
        self.value_mut().map(|value| std::mem::replace(value, Value::List(Default::default())))
    }

    fn inline_bytes(&self) -> &[u8] {
        match self.content() {
            Content::Str(bytes) => bytes,
            Content::Value(_) => &[],
        }
    }

    pub(super) fn replace_with(&mut self, mut successor: Self) {
        successor.set_access(self.access());
        successor.set_epoch(self.epoch());
        *self = successor;
    }

    /// 24 bits that record when, or how often, the key is used.
    #[inline]
    pub fn access(&self) -> u32 {
        self.header() >> 8
    }

    #[inline]
    pub fn set_access(&mut self, access: u32) {
        let header = access << 8 | self.header() & 0xff;
        // Storing an unchanged value would still dirty the cache line.
        if header != self.header() {
            // SAFETY: as in `header`, and `self` is borrowed exclusively.
            unsafe { self.at(header_at(self.tags())).cast::<u32>().write_unaligned(header) }
        }
    }

    #[inline]
    pub(super) fn epoch(&self) -> bool {
        self.tags() & EPOCH != 0
    }

    #[inline]
    pub(super) fn set_epoch(&mut self, epoch: bool) {
        self.set_flag(EPOCH, epoch);
    }

    /// Whether a field had a deadline when its table last looked, which is how the table has counted it.
    #[inline]
    pub(super) fn had_timed_fields(&self) -> bool {
        self.tags() & TIMED_FIELDS != 0
    }

    /// Looks again, and returns the new answer of `had_timed_fields`.
    #[inline]
    pub(super) fn note_timed_fields(&mut self) -> bool {
        let has_some = self.next_field_deadline().is_some();
        if has_some != self.had_timed_fields() {
            self.set_flag(TIMED_FIELDS, has_some);
        }
        has_some
    }

    #[inline]
    fn set_flag(&mut self, flag: usize, on: bool) {
        let address = self.0.as_ptr().map_addr(|word| if on { word | flag } else { word & !flag });
        self.0 = NonNull::new(address).expect("the address bits are unchanged");
    }

    #[inline]
    pub fn is_volatile(&self) -> bool {
        self.tags() & DEADLINE != 0
    }

    #[inline]
    pub fn holds_value(&self) -> bool {
        self.tags() & VALUE != 0
    }

    /// Bytes of this allocation, without what a value holds elsewhere.
    pub fn allocated_bytes(&self) -> usize {
        memory::block_size(self.shape().layout().size())
    }

    #[inline]
    pub fn prefetch(&self) {
        memory::prefetch(self.at(0));
        memory::prefetch(self.at(64));
    }

    #[inline]
    pub fn as_value(&self) -> Option<&Value> {
        match self.content() {
            Content::Value(value) => Some(value),
            Content::Str(_) => None,
        }
    }

    /// The value, if it is a string of either form.
    #[inline]
    pub fn as_str(&self) -> Option<Str<'_>> {
        match self.content() {
            Content::Str(bytes) => Some(Str::Flat(bytes)),
            Content::Value(Value::Text(text)) => Some(Str::Text(text)),
            Content::Value(_) => None,
        }
    }

    pub fn type_name(&self) -> &'static str {
        self.as_value().map_or("string", Value::type_name)
    }

    /// The earliest time at which the key, or a field of it, expires.
    #[inline]
    pub fn next_expiry(&self) -> Option<i64> {
        self.deadline().into_iter().chain(self.next_field_deadline()).min()
    }

    #[inline]
    fn next_field_deadline(&self) -> Option<i64> {
        if self.holds_value() { self.as_value().and_then(Value::next_field_deadline) } else { None }
    }

    /// Whether its table must hear of a change to its value, since field deadlines may have come or gone.
    #[inline]
    pub fn involves_timed_fields(&self) -> bool {
        self.had_timed_fields() || self.next_field_deadline().is_some()
    }
}

impl Drop for Entry {
    #[inline]
    fn drop(&mut self) {
        let layout = self.shape().layout();
        // SAFETY: the value is dropped once, and the block was allocated with this layout.
        unsafe {
            if let Some(value) = self.value_mut() {
                std::ptr::drop_in_place(value);
            }
            alloc::dealloc(self.at(0), layout);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_shape_keeps_its_parts_through_every_change() {
        for (key_len, len) in [0, 1, 255, 256].into_iter().flat_map(|k| [0, 255, 256, 70_000].map(|v| (k, v)))
        {
            let (key, mut bytes) = (vec![b'k'; key_len], vec![b'v'; len]);
            let mut entry = Entry::string(&key, &bytes, None);
            entry.set_access(0xab_cdef);
            entry.set_epoch(true);
            for deadline in [Some(5), Some(-7), None, Some(9)] {
                entry.set_deadline(deadline);
                if !entry.holds_value() {
                    bytes.resize(bytes.len() + 100, 0);
                    entry.grow_string(bytes.len());
                }
                assert_eq!((entry.key(), entry.deadline(), entry.epoch()), (&key[..], deadline, true));
                let copy = entry.freeze(&Tally::default()).renamed(b"other");
                assert_eq!(
                    (copy.key(), copy.deadline(), copy.access()),
                    (&b"other"[..], deadline, 0xab_cdef)
                );
                assert_eq!(copy.as_str().unwrap().to_cow(), bytes);
            }
        }
    }
}
