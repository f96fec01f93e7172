//! Lists: one packed run while small, then a rope of packed chunks.
//!
//! An element too long for a chunk gets one to itself, so that no write to its neighbours copies it.

use std::ops::Range;
use std::sync::Arc;

use either::Either;

use super::packed::{Packed, packed_size};
use super::rope::{Chunk, Rope};
use super::{Element, Limits, large_form};

/// A push or pop at the head moves the bytes of one chunk, and a snapshot may make a write copy one.
const CHUNK_BYTES_MAX: usize = 4088;
/// The most that a packed list holds when its limit is a count of elements.
const COUNTED_BYTES_MAX: usize = 8 << 10;

impl Chunk for Packed {
    type Hint = ();
    const WEIGHT_MAX: usize = CHUNK_BYTES_MAX;

    fn len(&self) -> usize {
        self.len()
    }

    fn weight(&self) -> usize {
        self.size()
    }

    fn heap_bytes(&self) -> usize {
        self.heap_bytes()
    }

    fn hint(&self) {}

    fn append(&mut self, next: &Self) {
        self.extend(next.iter());
    }

    fn remove(&mut self, range: Range<usize>) {
        self.splice(self.range(range).span(), &[]);
    }
}

/// One end of a list, or of a sorted set, whose head is its lowest score.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Head,
    Tail,
}

impl End {
    pub const fn head_if(is_head: bool) -> Self {
        if is_head { Self::Head } else { Self::Tail }
    }

    /// The `count` positions nearest to this end of a sequence of `len`.
    pub fn range(self, count: usize, len: usize) -> Range<usize> {
        if self == Self::Head { 0..count } else { len - count..len }
    }

    /// Yields `items` starting from this end.
    pub fn walk<I: DoubleEndedIterator>(self, mut items: I) -> impl Iterator<Item = I::Item> {
        std::iter::from_fn(move || if self == Self::Head { items.next() } else { items.next_back() })
    }
}

#[derive(Clone)]
enum Form {
    Packed(Packed),
    Rope(Box<Rope<Packed>>),
}

#[derive(Clone)]
pub struct List(Form);

impl Default for List {
    fn default() -> Self {
        Self(Form::Packed(Packed::default()))
    }
}

fn fits_packed(len: usize, bytes: usize, limits: &Limits) -> bool {
    match limits.list_max_listpack_size {
        size @ ..0 => bytes <= 2048 << size.unsigned_abs().min(5),
        count => len as i64 <= count.max(1) && bytes <= COUNTED_BYTES_MAX,
    }
}

fn insert_in_rope(rope: &mut Rope<Packed>, index: usize, element: &[u8]) {
    rope.edit(index, |chunk, index, following| {
        let len = chunk.len();
        if chunk.size() + packed_size(element) <= CHUNK_BYTES_MAX {
            let span = chunk.range(index..index).span();
            return Arc::make_mut(chunk).splice(span, &[element]);
        }
        let mut new = Packed::default();
        new.push(&[element]);
        if index == len {
            following.push(Arc::new(new));
        } else if index == 0 {
            following.push(std::mem::replace(chunk, Arc::new(new)));
        } else {
            let (mut before, after) = (Packed::from(chunk.range(0..index)), chunk.range(index..len));
            if before.size() + new.size() <= CHUNK_BYTES_MAX {
                before.extend(new.iter());
                following.push(Arc::new(after.into()));
            } else if after.span().len() + new.size() <= CHUNK_BYTES_MAX {
                new.extend(after);
                following.push(Arc::new(new));
            } else {
                following.extend([Arc::new(new), Arc::new(after.into())]);
            }
            *chunk = Arc::new(before);
        }
    });
}

impl List {
    large_form!(Rope);

    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Packed(packed) => packed.len(),
            Form::Rope(rope) => rope.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &[u8]> {
        self.range(0..self.len())
    }

    /// The elements at those indices of `range` that exist.
    pub fn range(&self, range: Range<usize>) -> impl DoubleEndedIterator<Item = &[u8]> {
        let range = super::clamp(range, self.len());
        match &self.0 {
            Form::Packed(packed) => Either::Left(packed.range(range)),
            Form::Rope(rope) => Either::Right(rope.pieces(range).flat_map(|(chunk, part)| chunk.range(part))),
        }
    }

    pub fn get(&self, index: usize) -> Option<&[u8]> {
        self.range(index..index.saturating_add(1)).next()
    }

    pub fn push(&mut self, end: End, element: &[u8], limits: &Limits) {
        self.insert(if end == End::Head { 0 } else { self.len() }, element, limits);
    }

    pub fn push_back(&mut self, element: &[u8], limits: &Limits) {
        self.push(End::Tail, element, limits);
    }

    /// Inserts before `index`, which is at most the length.
    pub fn insert(&mut self, index: usize, element: &[u8], limits: &Limits) {
        match &mut self.0 {
            Form::Rope(rope) => insert_in_rope(rope, index, element),
            Form::Packed(packed)
                if fits_packed(packed.len() + 1, packed.size() + packed_size(element), limits) =>
            {
                packed.splice(packed.range(index..index).span(), &[element]);
            }
            Form::Packed(packed) => {
                let mut rope = Box::<Rope<Packed>>::default();
                packed.iter().enumerate().for_each(|(index, old)| insert_in_rope(&mut rope, index, old));
                insert_in_rope(&mut rope, index, element);
                self.0 = Form::Rope(rope);
            }
        }
    }

    /// Replaces the element at `index`, which must exist.
    pub fn set(&mut self, index: usize, element: &[u8], limits: &Limits) {
        self.cut(index..index + 1);
        self.insert(index, element, limits);
        self.repack_if_small(limits);
    }

    /// Removes the elements at those indices of `range` that exist.
    pub fn remove_range(&mut self, range: Range<usize>, limits: &Limits) {
        self.cut(super::clamp(range, self.len()));
        self.repack_if_small(limits);
    }

    /// Removes up to `count_max` copies of `element`, those nearest to `from` first, and returns how many.
    pub fn remove_matching(&mut self, element: &[u8], from: End, count_max: usize, limits: &Limits) -> usize {
        let (mut unsearched, mut removed) = (0..self.len(), 0);
        while removed < count_max {
            let mut matches = from.walk(self.range(unsearched.clone())).map(|candidate| candidate == element);
            let Some(skipped) = matches.position(|is_match| is_match) else { break };
            let run = 1 + matches.take(count_max - removed - 1).take_while(|&is_match| is_match).count();
            let start =
                if from == End::Head { unsearched.start + skipped } else { unsearched.end - skipped - run };
            self.cut(start..start + run);
            unsearched = if from == End::Head { start..self.len() } else { 0..start };
            removed += run;
        }
        self.repack_if_small(limits);
        removed
    }

    fn cut(&mut self, range: Range<usize>) {
        match &mut self.0 {
            Form::Packed(packed) => packed.remove(range),
            Form::Rope(rope) => rope.remove(range),
        }
    }

    /// Only at half the limit, so that a list hovering at the limit is not converted back and forth.
    fn repack_if_small(&mut self, limits: &Limits) {
        if let Form::Rope(rope) = &mut self.0
            && rope.len() <= CHUNK_BYTES_MAX
            && let Some((chunk, _)) = rope.find(0)
            && chunk.len() == rope.len()
            && fits_packed(2 * chunk.len(), 2 * chunk.size(), limits)
        {
            let packed = chunk.clone();
            rope.disown();
            self.0 = Form::Packed(packed);
        }
    }

    /// Visits and drops a bounded run of elements from the head; true when nothing is left.
    pub fn drain_chunk(&mut self, mut visit: impl FnMut(Element<'_>)) -> bool {
        match &mut self.0 {
            Form::Packed(packed) => std::mem::take(packed).iter().map(Element::from).for_each(visit),
            Form::Rope(rope) => {
                if let Some(chunk) = rope.drain_chunk() {
                    chunk.iter().for_each(|element| visit(Element::within(chunk, element)));
                }
            }
        }
        self.is_empty()
    }

    pub fn encoding(&self) -> &'static str {
        if self.is_large() { "quicklist" } else { "listpack" }
    }

    pub(super) fn heap_bytes(&self) -> usize {
        match &self.0 {
            Form::Packed(packed) => packed.heap_bytes(),
            Form::Rope(rope) => rope.heap_bytes(),
        }
    }
}
