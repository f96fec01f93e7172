//! An ordered map whose clones share their pages: a B+ tree with path copying.
//!
//! A clone takes constant time, and a write after it copies one page per level. Pages are never empty.
//! Streams add at the high end and remove at the low end, so a page split by an append stays full.

use std::borrow::Borrow;
use std::slice;
use std::sync::Arc;

use smallvec::SmallVec;

use crate::store::value::ledger::Ledger;

/// Bounds what a write to a shared page copies.
const PAGE_SLOTS_MAX: usize = 32;

/// A child and a lower bound of its keys. The first child of a branch also takes any key below its bound.
type Child<K, V> = (K, Arc<Page<K, V>>);

#[derive(Clone, Debug)]
enum Page<K, V> {
    Leaf(Vec<(K, V)>),
    Branch(Vec<Child<K, V>>),
}

#[derive(Clone, Debug)]
pub struct Tree<K, V> {
    root: Option<Arc<Page<K, V>>>,
    len: usize,
    ledger: Ledger,
}

impl<K, V> Default for Tree<K, V> {
    fn default() -> Self {
        Self { root: None, len: 0, ledger: Ledger::Closed }
    }
}

fn search<K: Borrow<Q>, Q: Ord + ?Sized, T>(slots: &[(K, T)], key: &Q) -> Result<usize, usize> {
    slots.binary_search_by(|(candidate, _)| candidate.borrow().cmp(key))
}

/// The index of the child that holds `key`, or would.
fn route<K: Borrow<Q>, Q: Ord + ?Sized, V>(children: &[Child<K, V>], key: &Q) -> usize {
    children[1..].partition_point(|(bound, _)| bound.borrow() <= key)
}

/// Inserts `slot`, and returns the upper part of the page if it had to be split.
fn insert_slot<T>(slots: &mut Vec<T>, index: usize, slot: T) -> Option<Vec<T>> {
    if slots.len() < PAGE_SLOTS_MAX {
        slots.insert(index, slot);
        return None;
    }
    if index == slots.len() {
        return Some(vec![slot]);
    }
    let mut upper = slots.split_off(PAGE_SLOTS_MAX / 2);
    match index.checked_sub(slots.len()) {
        Some(index @ 1..) => upper.insert(index, slot),
        _ => slots.insert(index, slot),
    }
    Some(upper)
}

impl<K: Ord + Clone, V: Clone> Page<K, V> {
    fn slots(&self) -> usize {
        match self {
            Self::Leaf(entries) => entries.len(),
            Self::Branch(children) => children.len(),
        }
    }

    fn bytes(&self) -> usize {
        match self {
            Self::Leaf(entries) => size_of_val(&entries[..]),
            Self::Branch(children) => size_of_val(&children[..]),
        }
    }

    fn into_child(page: Arc<Self>) -> Child<K, V> {
        let bound = match &*page {
            Self::Leaf(entries) => entries[0].0.clone(),
            Self::Branch(children) => children[0].0.clone(),
        };
        (bound, page)
    }

    fn last(&self) -> Option<&(K, V)> {
        match self {
            Self::Leaf(entries) => entries.last(),
            Self::Branch(children) => children.last()?.1.last(),
        }
    }

    fn floor(&self, key: &K) -> Option<&(K, V)> {
        match self {
            Self::Leaf(entries) => entries[..entries.partition_point(|entry| entry.0 <= *key)].last(),
            Self::Branch(children) => {
                let index = route(children, key);
                children[index].1.floor(key).or_else(|| children[..index].last()?.1.last())
            }
        }
    }

    /// Returns the value replaced, and the new page to the right of this one if it was split.
    fn insert(&mut self, key: K, value: V, ledger: &Ledger) -> (Option<V>, Option<Self>) {
        match self {
            Self::Leaf(entries) => match search(entries, &key) {
                Ok(index) => (Some(std::mem::replace(&mut entries[index].1, value)), None),
                Err(index) => (None, insert_slot(entries, index, (key, value)).map(Self::Leaf)),
            },
            Self::Branch(children) => {
                let index = route(children, &key);
                let (replaced, upper) =
                    ledger.unshare(&mut children[index].1, Self::bytes).insert(key, value, ledger);
                let upper = upper.map(|page| Self::into_child(Arc::new(page)));
                (replaced, upper.and_then(|child| insert_slot(children, index + 1, child)).map(Self::Branch))
            }
        }
    }

    fn remove<Q: Ord + ?Sized>(&mut self, key: &Q, ledger: &Ledger) -> Option<(K, V)>
    where
        K: Borrow<Q>,
    {
        match self {
            Self::Leaf(entries) => search(entries, key).ok().map(|index| entries.remove(index)),
            Self::Branch(children) => {
                let index = route(children, key);
                let removed = ledger.unshare(&mut children[index].1, Self::bytes).remove(key, ledger);
                Self::tidy(children, index, ledger);
                removed
            }
        }
    }

    /// Drops the child at `index` if it is empty, or folds it into its left neighbour if both are sparse.
    fn tidy(children: &mut Vec<Child<K, V>>, index: usize, ledger: &Ledger) {
        let slots = children[index].1.slots();
        if slots == 0 {
            children.remove(index);
        } else if index > 0 && children[index - 1].1.slots() + slots <= PAGE_SLOTS_MAX / 2 {
            let (bound, page) = children.remove(index);
            match (ledger.unshare(&mut children[index - 1].1, Self::bytes), Arc::unwrap_or_clone(page)) {
                (Self::Leaf(left), Self::Leaf(right)) => left.extend(right),
                (Self::Branch(left), Self::Branch(mut right)) => {
                    right[0].0 = bound;
                    left.extend(right);
                }
                _ => unreachable!("all leaves lie at one depth"),
            }
        }
    }
}

impl<K: Ord + Clone, V: Clone> Tree<K, V> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn get<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        self.entry(key).map(|(_, value)| value)
    }

    pub fn entry<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&(K, V)>
    where
        K: Borrow<Q>,
    {
        let mut page = self.root.as_deref()?;
        loop {
            match page {
                Page::Leaf(entries) => return search(entries, key).ok().map(|index| &entries[index]),
                Page::Branch(children) => page = &children[route(children, key)].1,
            }
        }
    }

    pub fn get_mut<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<&mut V>
    where
        K: Borrow<Q>,
    {
        let mut page = self.root.as_mut()?;
        loop {
            match self.ledger.unshare(page, Page::bytes) {
                Page::Leaf(entries) => return search(entries, key).ok().map(|index| &mut entries[index].1),
                Page::Branch(children) => {
                    let index = route(children, key);
                    page = &mut children[index].1;
                }
            }
        }
    }

    pub fn first(&self) -> Option<&(K, V)> {
        self.iter().next()
    }

    pub fn last(&self) -> Option<&(K, V)> {
        self.root.as_ref()?.last()
    }

    /// The entry with the greatest key that is at most `key`.
    pub fn floor(&self, key: &K) -> Option<&(K, V)> {
        self.root.as_ref()?.floor(key)
    }

    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        let root = self.root.get_or_insert_with(|| Arc::new(Page::Leaf(Vec::with_capacity(1))));
        let (replaced, upper) = self.ledger.unshare(root, Page::bytes).insert(key, value, &self.ledger);
        if let Some(upper) = upper {
            let halves = [Arc::clone(root), Arc::new(upper)].map(Page::into_child);
            *root = Arc::new(Page::Branch(halves.into()));
        }
        self.len += usize::from(replaced.is_none());
        replaced
    }

    pub fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<(K, V)>
    where
        K: Borrow<Q>,
    {
        let removed = self.ledger.unshare(self.root.as_mut()?, Page::bytes).remove(key, &self.ledger)?;
        self.len -= 1;
        while let Some(Page::Branch(children)) = self.root.as_deref()
            && let [(_, only)] = &children[..]
        {
            self.root = Some(Arc::clone(only));
        }
        if self.len == 0 {
            self.root = None;
        }
        Some(removed)
    }

    pub fn pop_first(&mut self) -> Option<(K, V)> {
        let key = self.first()?.0.clone();
        self.remove(&key)
    }

    pub fn iter(&self) -> Iter<'_, K, V> {
        self.seek(None)
    }

    /// The entries whose keys are at least `key`, in order.
    pub fn iter_from(&self, key: &K) -> Iter<'_, K, V> {
        self.seek(Some(key))
    }

    fn seek(&self, key: Option<&K>) -> Iter<'_, K, V> {
        let mut iter = Iter { branches: SmallVec::new(), leaf: [].iter() };
        if let Some(root) = &self.root {
            iter.descend(root, key);
        }
        iter
    }

    /// From now on, the pages that writes copy are noted in `ledger`.
    pub(super) fn report_to(&mut self, ledger: &Ledger) {
        self.ledger = ledger.for_part();
    }

    pub(super) fn ledger(&self) -> &Ledger {
        &self.ledger
    }
}

pub struct Iter<'a, K, V> {
    branches: SmallVec<[slice::Iter<'a, Child<K, V>>; 6]>,
    leaf: slice::Iter<'a, (K, V)>,
}

impl<'a, K: Ord, V> Iter<'a, K, V> {
    fn descend(&mut self, page: &'a Page<K, V>, key: Option<&K>) {
        match page {
            Page::Leaf(entries) => {
                let index = key.map_or(0, |key| entries.partition_point(|entry| entry.0 < *key));
                self.leaf = entries[index..].iter();
            }
            Page::Branch(children) => {
                let index = key.map_or(0, |key| route(children, key));
                self.branches.push(children[index + 1..].iter());
                self.descend(&children[index].1, key);
            }
        }
    }
}

impl<'a, K: Ord, V> Iterator for Iter<'a, K, V> {
    type Item = &'a (K, V);

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some(entry) = self.leaf.next() {
                return Some(entry);
            }
            match self.branches.last_mut()?.next() {
                Some((_, page)) => self.descend(page, None),
                None => drop(self.branches.pop()),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    fn assert_same(tree: &Tree<u32, u32>, model: &BTreeMap<u32, u32>) {
        assert_eq!(tree.len(), model.len());
        assert!(tree.iter().copied().eq(model.clone()));
        assert_eq!(tree.last().map(|entry| entry.0), model.keys().next_back().copied());
    }

    #[test]
    fn behaves_as_an_ordered_map_and_leaves_its_clones_alone() {
        let mut rng = fastrand::Rng::with_seed(7);
        let (mut tree, mut model) = (Tree::default(), BTreeMap::new());
        for insert_share in [90, 50, 5, 70, 0, 0] {
            let before = (tree.clone(), model.clone());
            for step in 0..12_000 {
                let key = rng.u32(..6000);
                if rng.u8(..100) < insert_share {
                    assert_eq!(tree.insert(key, step), model.insert(key, step));
                } else if step % 16 == 0 {
                    assert_eq!(tree.pop_first(), model.pop_first());
                } else {
                    assert_eq!(tree.remove(&key), model.remove_entry(&key));
                }
                let probe = rng.u32(..6000);
                assert_eq!(tree.get_mut(&probe), model.get_mut(&probe));
                assert_eq!(tree.floor(&probe).map(|e| &e.0), model.range(..=probe).next_back().map(|e| e.0));
                assert_eq!(
                    tree.iter_from(&probe).next().map(|e| &e.0),
                    model.range(probe..).next().map(|e| e.0)
                );
            }
            assert_same(&tree, &model);
            assert_same(&before.0, &before.1);
        }
    }

    #[test]
    fn a_write_after_a_clone_copies_one_path() {
        let mut tree = Tree::default();
        for key in 0..20_000u32 {
            tree.insert(key, key);
        }
        let (clone, frozen) = (tree.clone(), tree.ledger.open(&Default::default(), usize::MAX));
        tree.insert(777, 0);
        let (leaf, branch) = (size_of::<(u32, u32)>(), size_of::<Child<u32, u32>>());
        assert!((PAGE_SLOTS_MAX * leaf..PAGE_SLOTS_MAX * (leaf + 2 * branch)).contains(&frozen.bytes()));
        assert_eq!(clone.get(&777), Some(&777));
    }
}
