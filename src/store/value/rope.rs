//! A sequence kept as a counted B-tree of shared chunks.
//!
//! - Finding an index, or the boundary of a sorted predicate, takes O(log n).
//! - A clone shares the root. A write copies only what is still shared on one path to one chunk.
//! - No chunk and no branch is empty.

use std::ops::Range;
use std::sync::Arc;

use super::ledger::{Ledger, Tally};

/// Children per branch: few enough to add up their counts one by one.
const FANOUT_MAX: usize = 32;

pub(super) trait Chunk: Clone + Default {
    /// A summary of a chunk's first element that branches keep, so that searches seldom touch chunks.
    type Hint: Copy;
    /// The weight of a full chunk. Neighbours well below it are merged.
    const WEIGHT_MAX: usize;

    fn len(&self) -> usize;
    fn weight(&self) -> usize;
    fn heap_bytes(&self) -> usize;
    /// Called on chunks that are not empty.
    fn hint(&self) -> Self::Hint;
    fn append(&mut self, next: &Self);
    fn remove(&mut self, range: Range<usize>);
}

#[derive(Clone)]
enum Link<C: Chunk> {
    Chunk(Arc<C>),
    Branch(Arc<Vec<Node<C>>>),
}

#[derive(Clone)]
struct Node<C: Chunk> {
    len: usize,
    hint: C::Hint,
    link: Link<C>,
}

/// What an edit keeps up to date besides the tree.
#[derive(Clone, Default)]
struct Books {
    /// The heap bytes of all chunks.
    bytes: usize,
    ledger: Ledger,
}

/// The child that holds `index` and the index within it. The end of the sequence belongs to the last child.
#[inline]
fn locate<C: Chunk>(children: &[Node<C>], len: usize, index: usize) -> (usize, usize) {
    let (mut position, mut start);
    if index < len / 2 {
        (position, start) = (0, 0);
        while start + children[position].len <= index {
            start += children[position].len;
            position += 1;
        }
    } else {
        position = children.len() - 1;
        start = len - children[position].len;
        while start > index {
            position -= 1;
            start -= children[position].len;
        }
    }
    (position, index - start)
}

impl<C: Chunk> Node<C> {
    fn chunk(chunk: Arc<C>) -> Self {
        Self { len: chunk.len(), hint: chunk.hint(), link: Link::Chunk(chunk) }
    }

    fn branch(children: Vec<Self>) -> Self {
        let len = children.iter().map(|child| child.len).sum();
        Self { len, hint: children[0].hint, link: Link::Branch(Arc::new(children)) }
    }

    fn find(&self, mut index: usize) -> (&C, usize) {
        let mut node = self;
        loop {
            match &node.link {
                Link::Chunk(chunk) => return (chunk, index),
                Link::Branch(children) => {
                    let (position, inner) = locate(children, node.len, index);
                    (node, index) = (&children[position], inner);
                }
            }
        }
    }

    /// Edits one chunk below this node. New right siblings of this node are left in `siblings`.
    fn edit<R>(
        &mut self,
        index: usize,
        books: &mut Books,
        siblings: &mut Vec<Self>,
        edit: impl FnOnce(&mut Arc<C>, usize, &mut Vec<Arc<C>>) -> R,
    ) -> R {
        match &mut self.link {
            Link::Chunk(chunk) => {
                let bytes = chunk.heap_bytes();
                let shared = (Arc::strong_count(chunk) > 1).then_some(Arc::as_ptr(chunk));
                let mut added = Vec::new();
                let result = edit(chunk, index, &mut added);
                if let Some(original) = shared
                    && !added.iter().chain([&*chunk]).any(|kept| Arc::as_ptr(kept) == original)
                {
                    books.ledger.displace(bytes, None);
                }
                let kept = added.iter().chain([&*chunk]).filter(|kept| kept.len() > 0);
                books.bytes = books.bytes + kept.map(|kept| kept.heap_bytes()).sum::<usize>() - bytes;
                self.len = chunk.len();
                if self.len > 0 {
                    self.hint = chunk.hint();
                }
                if !added.is_empty() {
                    siblings.extend(added.into_iter().filter(|chunk| chunk.len() > 0).map(Self::chunk));
                }
                result
            }
            Link::Branch(children) => {
                let children = Arc::make_mut(children);
                let (position, inner) = locate(children, self.len, index);
                let len_before = children[position].len;
                let result = children[position].edit(inner, books, siblings, edit);
                let len_after = children[position].len;
                self.len = self.len - len_before + len_after;
                if !siblings.is_empty() {
                    self.len += siblings.iter().map(|sibling| sibling.len).sum::<usize>();
                    children.splice(position + 1..position + 1, siblings.drain(..));
                }
                if len_after == 0 {
                    children.remove(position);
                } else if len_after < len_before {
                    Self::merge_if_sparse(children, position, books);
                }
                if children.len() > FANOUT_MAX {
                    let right = Self::branch(children.split_off(children.len() / 2));
                    self.len -= right.len;
                    siblings.push(right);
                }
                if let Some(first) = children.first() {
                    self.hint = first.hint;
                }
                result
            }
        }
    }

    /// How full the node is, and how full it may be.
    fn load(&self) -> (usize, usize) {
        match &self.link {
            Link::Chunk(chunk) => (chunk.weight(), C::WEIGHT_MAX),
            Link::Branch(children) => (children.len(), FANOUT_MAX),
        }
    }

    fn merge_if_sparse(children: &mut Vec<Self>, position: usize, books: &mut Books) {
        let (load, load_max) = children[position].load();
        if load > load_max / 4 {
            return;
        }
        let fits =
            |other: &usize| children.get(*other).is_some_and(|n| load + n.load().0 <= load_max * 3 / 4);
        let Some(other) = [position.wrapping_sub(1), position + 1].into_iter().find(fits) else { return };
        let right = children.remove(position.max(other));
        let left = &mut children[position.min(other)];
        left.len += right.len;
        match (&mut left.link, &right.link) {
            (Link::Chunk(left), Link::Chunk(right)) => {
                books.bytes -= left.heap_bytes() + right.heap_bytes();
                if Arc::strong_count(right) > 1 {
                    books.ledger.displace(right.heap_bytes(), None);
                }
                books.ledger.unshare(left, C::heap_bytes).append(right);
                books.bytes += left.heap_bytes();
            }
            (Link::Branch(left), Link::Branch(right)) => Arc::make_mut(left).extend_from_slice(right),
            _ => unreachable!("all chunks are at the same depth"),
        }
    }

    /// Frees the last branch of chunks, or lets go of a shared subtree, copying nothing.
    fn shed(&mut self) {
        if let Link::Branch(children) = &mut self.link
            && let Some(children) = Arc::get_mut(children)
            && let Some(last @ Node { link: Link::Branch(_), .. }) = children.last_mut()
        {
            self.len -= last.len;
            last.shed();
            self.len += last.len;
            children.pop_if(|last| last.len == 0);
        } else {
            self.len = 0;
        }
    }
}

#[derive(Clone, Default)]
pub(super) struct Rope<C: Chunk> {
    root: Option<Node<C>>,
    books: Books,
    /// The chunk that a drain gave out last.
    drained: Option<Arc<C>>,
}

impl<C: Chunk> Rope<C> {
    pub fn len(&self) -> usize {
        self.root.as_ref().map_or(0, |root| root.len)
    }

    /// The chunk that holds `index` and the index within it.
    pub fn find(&self, index: usize) -> Option<(&C, usize)> {
        self.root.as_ref().filter(|root| index < root.len).map(|root| root.find(index))
    }

    /// The chunks that `range` touches, each with its part of the range.
    pub fn pieces(&self, range: Range<usize>) -> Pieces<'_, C> {
        Pieces { rope: self, range }
    }

    /// In a sorted rope, the last chunk whose first element is before some boundary (or else the first
    /// chunk), with its starting index. `by_hint` answers for an element if it can, else `by_chunk` is asked.
    pub fn search(
        &self,
        by_hint: impl Fn(C::Hint) -> Option<bool>,
        by_chunk: impl Fn(&C) -> bool,
    ) -> Option<(&C, usize)> {
        let (mut node, mut start) = (self.root.as_ref()?, 0);
        loop {
            match &node.link {
                Link::Chunk(chunk) => return Some((chunk, start)),
                Link::Branch(children) => {
                    let position = children[1..].partition_point(|child| {
                        by_hint(child.hint).unwrap_or_else(|| by_chunk(child.find(0).0))
                    });
                    start += children[..position].iter().map(|child| child.len).sum::<usize>();
                    node = &children[position];
                }
            }
        }
    }

    /// Hands `edit` the chunk that holds `index` (the last one for the end), the index within it, and a place
    /// for a few new chunks to follow it. The chunk may be shared, and may be left empty.
    pub fn edit<R>(
        &mut self,
        index: usize,
        edit: impl FnOnce(&mut Arc<C>, usize, &mut Vec<Arc<C>>) -> R,
    ) -> R {
        let mut nodes = Vec::new();
        let result = match &mut self.root {
            Some(root) => root.edit(index, &mut self.books, &mut nodes, edit),
            None => {
                let mut chunks = Vec::new();
                let mut first = Arc::default();
                let result = edit(&mut first, 0, &mut chunks);
                let kept = [first].into_iter().chain(chunks).filter(|chunk| chunk.len() > 0);
                nodes.extend(kept.inspect(|chunk| self.books.bytes += chunk.heap_bytes()).map(Node::chunk));
                result
            }
        };
        self.root.take_if(|root| root.len == 0);
        if !nodes.is_empty() {
            nodes.splice(0..0, self.root.take());
            self.root = Some(Node::branch(nodes));
        }
        while let Some(Node { link: Link::Branch(children), .. }) = &self.root
            && let [only] = &children[..]
        {
            self.root = Some(only.clone());
        }
        result
    }

    /// Removes `range`, which must lie within the rope.
    pub fn remove(&mut self, range: Range<usize>) {
        let mut left = range.len();
        while left > 0 {
            left -= self.edit(range.start, |chunk, start, _| {
                let count = left.min(chunk.len() - start);
                if count == chunk.len() {
                    *chunk = Arc::default();
                } else {
                    Arc::make_mut(chunk).remove(start..start + count);
                }
                count
            });
        }
    }

    pub fn freeze(&mut self, tally: &Tally) -> Self {
        let bytes = self.books.bytes;
        let books = Books { bytes, ledger: self.books.ledger.open(tally, bytes) };
        Self { root: self.root.clone(), books, drained: None }
    }

    pub fn disown(&mut self) {
        self.books.ledger.disown();
    }

    pub fn displaced_bytes(&self) -> usize {
        self.books.ledger.bytes()
    }

    /// Removes and returns the first chunk, for a frozen copy on its way to disk.
    pub fn drain_chunk(&mut self) -> Option<&Arc<C>> {
        if let Some(written) = self.drained.take() {
            self.books.ledger.settle_chunk(written, C::heap_bytes);
        }
        self.drained = (self.len() > 0).then(|| self.edit(0, |chunk, _, _| std::mem::take(chunk)));
        self.drained.as_ref()
    }

    /// Frees a bounded piece from the end; true when the rope is empty.
    pub fn release_some(&mut self) -> bool {
        if let Some(root) = &mut self.root {
            root.shed();
        }
        self.root.take_if(|root| root.len == 0);
        if self.root.is_none() {
            self.books = Books::default();
        }
        self.root.is_none()
    }

    /// An estimate, from the chunks at a few evenly spaced indices.
    pub fn heap_bytes(&self) -> usize {
        const SAMPLES: usize = 8;
        let chunks = (0..SAMPLES).filter_map(|sample| self.find(self.len() * sample / SAMPLES));
        let overhead = size_of::<Node<C>>() + size_of::<C>();
        chunks.map(|(chunk, _)| (chunk.heap_bytes() + overhead) * self.len() / chunk.len()).sum::<usize>()
            / SAMPLES
    }
}

pub(super) struct Pieces<'a, C: Chunk> {
    rope: &'a Rope<C>,
    range: Range<usize>,
}

impl<'a, C: Chunk> Iterator for Pieces<'a, C> {
    type Item = (&'a C, Range<usize>);

    fn next(&mut self) -> Option<Self::Item> {
        let (chunk, start) = self.rope.find(self.range.clone().next()?)?;
        let count = self.range.len().min(chunk.len() - start);
        self.range.start += count;
        Some((chunk, start..start + count))
    }
}

impl<C: Chunk> DoubleEndedIterator for Pieces<'_, C> {
    fn next_back(&mut self) -> Option<Self::Item> {
        let (chunk, last) = self.rope.find(self.range.clone().next_back()?)?;
        let count = self.range.len().min(last + 1);
        self.range.end -= count;
        Some((chunk, last + 1 - count..last + 1))
    }
}
