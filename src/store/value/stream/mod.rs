//! The stream type: a log of entries in ID order, and the consumer groups that read it.
//!
//! - Entries are packed into nodes. Nodes, groups, consumers and pending lists all sit in trees whose pages
//!   are shared between clones, so a clone and the first write after it are cheap at any size.
//! - No node is empty, and every entry's ID is at most `last_id`.

mod group;
mod id;
mod node;
mod tree;

use std::ops::RangeInclusive;
use std::sync::Arc;

use super::ledger::{Ledger, Tally};
pub use group::{Consumer, Delivery, Group, Name, Pending};
pub use id::StreamId;
pub use node::{Entry, LongEntry, Node};
pub use tree::Tree;

/// Bounds what a write to a shared node copies, whatever the settings say. A larger entry gets its own node.
const NODE_BYTES_MAX: usize = 256 << 10;
/// Above either of these a stream takes too long to save or free in one go.
const SMALL_ELEMENTS_MAX: usize = 512;
const SMALL_BYTES_MAX: usize = 64 << 10;
/// Nodes, pending entries or consumers freed by one step of lazy release.
const RELEASE_PIECES: usize = 128;

/// When a node is full: `stream-node-max-entries` and `stream-node-max-bytes`. Zero means no limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NodeLimits {
    pub entries: usize,
    pub bytes: usize,
}

impl Default for NodeLimits {
    fn default() -> Self {
        Self { entries: 100, bytes: 4096 }
    }
}

/// What a trim keeps.
#[derive(Clone, Copy, Debug)]
pub enum Keep {
    Newest(u64),
    From(StreamId),
}

#[derive(Clone, Debug, Default)]
pub struct Stream {
    /// Keyed by the ID that each node began with.
    nodes: Tree<StreamId, Arc<Node>>,
    len: u64,
    packed_bytes: usize,
    /// Never lower this below the ID of an entry that is present.
    pub last_id: StreamId,
    /// The greatest ID deleted by name; trimming does not count.
    pub max_deleted_id: StreamId,
    pub entries_added: u64,
    /// Change a group through `group_mut` and `remove_group`, so that a snapshot hears of it.
    pub groups: Tree<Name, Group>,
    ledger: Ledger,
    /// The node that a drain gave out last.
    drained: Option<Arc<Node>>,
}

impl Stream {
    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn node_count(&self) -> usize {
        self.nodes.len()
    }

    /// The ID of the oldest entry, or `0-0` if there is none.
    pub fn first_id(&self) -> StreamId {
        self.nodes.first().and_then(|(_, node)| node.entries().next()).map_or(StreamId::MIN, |entry| entry.id)
    }

    pub fn last_entry(&self) -> Option<Entry<'_>> {
        self.nodes.last()?.1.entries().last()
    }

    pub fn get(&self, id: StreamId) -> Option<Entry<'_>> {
        self.nodes.floor(&id)?.1.entries().find(|entry| entry.id >= id).filter(|entry| entry.id == id)
    }

    pub fn iter(&self) -> impl Iterator<Item = Entry<'_>> {
        self.nodes.iter().flat_map(|(_, node)| node.entries())
    }

    /// The entries within `ids`, oldest first.
    pub fn range(&self, ids: RangeInclusive<StreamId>) -> impl Iterator<Item = Entry<'_>> {
        let (start, end) = ids.into_inner();
        let from =
            self.nodes.floor(&start).filter(|(_, node)| node.top() >= start).map_or(start, |node| node.0);
        let entries = self.nodes.iter_from(&from).flat_map(|(_, node)| node.entries());
        entries.skip_while(move |entry| entry.id < start).take_while(move |entry| entry.id <= end)
    }

    /// The entries within `ids`, newest first.
    pub fn range_rev(&self, ids: RangeInclusive<StreamId>) -> impl Iterator<Item = Entry<'_>> {
        let (start, end) = ids.into_inner();
        std::iter::successors(self.nodes.floor(&end), |(base, _)| self.nodes.floor(&base.predecessor()?))
            .flat_map(|(_, node)| node.entries().collect::<Vec<_>>().into_iter().rev())
            .skip_while(move |entry| entry.id > end)
            .take_while(move |entry| entry.id >= start)
    }

    /// Adds an entry whose ID is above `last_id`. `fields` alternates names and values.
    pub fn append<'a>(
        &mut self,
        id: StreamId,
        fields: impl Iterator<Item = &'a [u8]> + Clone,
        limits: NodeLimits,
    ) {
        assert!(id > self.last_id || self.is_empty(), "stream IDs only rise");
        let (count, size) =
            fields.clone().fold((0, 0), |(count, size), field| (count + 1, size + field.len()));
        let bytes_max = if limits.bytes == 0 { NODE_BYTES_MAX } else { limits.bytes.min(NODE_BYTES_MAX) };
        let has_space = |node: &Node| {
            node.packed_bytes() + size < bytes_max
                && count < NODE_BYTES_MAX
                && (limits.entries == 0 || node.appended() < limits.entries)
        };
        let last_base = self.nodes.last().map(|(base, _)| *base);
        match last_base.and_then(|base| self.nodes.get_mut(&base)) {
            Some(node) if has_space(node) => {
                self.packed_bytes -= node.packed_bytes();
                self.ledger.unshare(node, Node::heap_bytes).push(id, fields);
                self.packed_bytes += node.packed_bytes();
            }
            full => {
                if let Some(node) = full.and_then(Arc::get_mut) {
                    node.seal();
                }
                let node = Node::new(id, fields);
                self.packed_bytes += node.packed_bytes();
                self.nodes.insert(id, Arc::new(node));
            }
        }
        self.len += 1;
        self.entries_added = self.entries_added.saturating_add(1);
        self.last_id = id;
    }

    /// Returns whether the entry existed.
    pub fn delete(&mut self, id: StreamId) -> bool {
        let Some((base, node)) = self.nodes.floor(&id) else { return false };
        let Some(position) = node.entries().position(|entry| entry.id == id) else { return false };
        self.remove_from_node(*base, position, 1);
        self.max_deleted_id = self.max_deleted_id.max(id);
        true
    }

    /// Removes the oldest entries and returns how many. With `whole_nodes_up_to`, it removes no part of a
    /// node and no more entries than that.
    pub fn trim(&mut self, keep: Keep, whole_nodes_up_to: Option<u64>) -> u64 {
        let len_before = self.len;
        while let Some((base, node)) = self.nodes.first() {
            let held = node.entry_count();
            let unwanted = match keep {
                Keep::Newest(count) => self.len.saturating_sub(count).min(held as u64) as usize,
                Keep::From(id) if node.top() < id => held,
                Keep::From(_) if whole_nodes_up_to.is_some() => 0,
                Keep::From(id) => node.entries().take_while(|entry| entry.id < id).count(),
            };
            let is_barred = |limit| unwanted < held || len_before - self.len + held as u64 > limit;
            if unwanted == 0 || whole_nodes_up_to.is_some_and(is_barred) {
                break;
            }
            self.remove_from_node(*base, 0, unwanted);
        }
        len_before - self.len
    }

    fn remove_from_node(&mut self, base: StreamId, position: usize, count: usize) {
        let node = self.nodes.get_mut(&base).expect("the caller found the node");
        self.len -= count as u64;
        self.packed_bytes -= node.packed_bytes();
        if count == node.entry_count() {
            if Arc::strong_count(node) > 1 {
                self.ledger.displace(node.heap_bytes(), None);
            }
            self.nodes.remove(&base);
        } else {
            self.ledger.unshare(node, Node::heap_bytes).remove(position..position + count);
            self.packed_bytes += node.packed_bytes();
        }
    }

    pub fn group_mut(&mut self, name: &[u8]) -> Option<&mut Group> {
        let group = self.groups.get_mut(name)?;
        group.report_to(&self.ledger);
        Some(group)
    }

    /// Returns whether the group existed.
    pub fn remove_group(&mut self, name: &[u8]) -> bool {
        let removed = self.groups.remove(name);
        removed.inspect(|(_, group)| self.ledger.displace(name.len() + group.heap_bytes(), None)).is_some()
    }

    /// Removes and returns the oldest node, for a frozen copy on its way to disk.
    pub fn drain_node(&mut self) -> Option<&Arc<Node>> {
        if let Some(written) = self.drained.take() {
            self.ledger.settle_chunk(written, Node::heap_bytes);
        }
        self.drained = self.pop_node();
        self.drained.as_ref()
    }

    fn pop_node(&mut self) -> Option<Arc<Node>> {
        let (_, node) = self.nodes.pop_first()?;
        self.len -= node.entry_count() as u64;
        self.packed_bytes -= node.packed_bytes();
        Some(node)
    }

    /// Whether an entry at or after `id` may have been deleted, which makes counting from there unsound.
    fn has_gap_from(&self, id: StreamId) -> bool {
        !self.is_empty() && self.max_deleted_id >= id && self.has_gap(self.first_id())
    }

    fn has_gap(&self, first_id: StreamId) -> bool {
        self.max_deleted_id != StreamId::MIN && self.max_deleted_id >= first_id
    }

    /// How many entries were ever added up to and including `id`, where the counters alone can tell.
    pub fn entries_added_through(&self, id: StreamId) -> Option<u64> {
        if self.entries_added == 0 || id == self.last_id || (self.is_empty() && id < self.last_id) {
            return Some(self.entries_added);
        }
        let first_id = self.first_id();
        let is_known = id <= first_id && id < self.last_id && !self.has_gap(first_id);
        is_known.then(|| self.entries_added.saturating_sub(self.len) + u64::from(id == first_id))
    }

    /// A group's count of entries read once it has read `id` too.
    pub fn count_read(&self, entries_read: Option<u64>, id: StreamId) -> Option<u64> {
        let counted = entries_read.filter(|_| !self.has_gap_from(id)).map(|count| count.saturating_add(1));
        // The log cannot give a higher count, so it would be unknown after a replay.
        counted.or_else(|| self.entries_added_through(id)).filter(|&count| i64::try_from(count).is_ok())
    }

    /// How many entries `group` has yet to read, if that is known.
    pub fn lag(&self, group: &Group) -> Option<i64> {
        let counted =
            group.entries_read.filter(|_| self.entries_added > 0 && !self.has_gap_from(group.last_delivered));
        let read = counted.or_else(|| self.entries_added_through(group.last_delivered))?;
        Some(self.entries_added.wrapping_sub(read) as i64)
    }

    /// Whether saving or freeing it should be spread over several steps.
    pub fn is_large(&self) -> bool {
        let group_elements =
            self.groups.iter().take(SMALL_ELEMENTS_MAX).map(|(_, group)| group.element_count());
        self.packed_bytes > SMALL_BYTES_MAX || group_elements.sum::<usize>() >= SMALL_ELEMENTS_MAX
    }

    pub(super) fn freeze(&mut self, tally: &Tally) -> Self {
        if !self.is_large() {
            return self.clone();
        }
        let ledger = self.ledger.open(tally, self.heap_bytes());
        self.nodes.report_to(&self.ledger);
        self.groups.report_to(&self.ledger);
        Self { ledger, ..self.clone() }
    }

    pub(super) fn disown(&mut self) {
        self.ledger.disown();
    }

    pub(super) fn release_some(&mut self) -> bool {
        for _ in 0..RELEASE_PIECES {
            if self.pop_node().is_none() {
                let Some(name) = self.groups.first().map(|(name, _)| name.clone()) else { return true };
                if self.groups.get_mut(&name).is_some_and(Group::release_one) {
                    self.groups.remove(&name);
                }
            }
        }
        false
    }

    pub(super) fn heap_bytes(&self) -> usize {
        let nodes =
            self.packed_bytes + self.nodes.len() * (size_of::<Node>() + size_of::<(StreamId, usize)>());
        let groups =
            self.groups.iter().map(|(name, group)| name.len() + size_of::<Group>() + group.heap_bytes());
        size_of::<Self>() + nodes + groups.sum::<usize>()
    }

    /// For a frozen copy: the memory that it alone keeps alive, because the original has since changed.
    pub fn displaced_bytes(&self) -> usize {
        self.ledger.bytes()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    type Model = BTreeMap<StreamId, Vec<Vec<u8>>>;

    fn owned(entry: Entry<'_>) -> (StreamId, Vec<Vec<u8>>) {
        assert_eq!(entry.fields().count(), entry.field_count);
        (entry.id, entry.fields().flat_map(|(name, value)| [name.to_vec(), value.to_vec()]).collect())
    }

    fn numbered(count: u64) -> Stream {
        let mut stream = Stream::default();
        for ms in 1..=count {
            stream.append(StreamId::new(ms, 0), [&b"name"[..], b"value"].into_iter(), NodeLimits::default());
        }
        stream
    }

    #[test]
    fn matches_a_model_under_appends_deletions_and_trims() {
        let mut rng = fastrand::Rng::with_seed(3);
        let (mut stream, mut model) = (Stream::default(), Model::new());
        let mut earlier = (stream.clone(), model.clone());
        for step in 0..4000 {
            let mut near = || StreamId::new(stream.last_id.ms.saturating_sub(rng.u64(..60)), rng.u64(..2));
            let (low, high) = (near(), near());
            match rng.u8(..100) {
                ..65 => {
                    let later = StreamId::new(stream.last_id.ms + 1, 0);
                    let id = if rng.bool() { later } else { stream.last_id.successor().unwrap() };
                    let field = |_| [vec![b'a' + rng.u8(..2)], vec![rng.u8(..); rng.usize(..200)]];
                    let fields: Vec<_> = (0..1 + step % 2).flat_map(field).collect();
                    stream.append(
                        id,
                        fields.iter().map(Vec::as_slice),
                        NodeLimits { entries: 7, bytes: 900 },
                    );
                    model.insert(id, fields);
                }
                65..98 => assert_eq!(stream.delete(low), model.remove(&low).is_some()),
                98 => {
                    let kept = model.split_off(&low);
                    assert_eq!(stream.trim(Keep::From(low), None), model.len() as u64);
                    model = kept;
                }
                _ => {
                    let removed = stream.trim(Keep::Newest(30), None);
                    assert_eq!(removed, model.len().saturating_sub(30) as u64);
                    (0..removed).for_each(|_| drop(model.pop_first()));
                    assert_eq!(earlier.0.iter().map(owned).collect::<Model>(), earlier.1);
                    earlier = (stream.clone(), model.clone());
                }
            }
            let within = model.range(low..).take_while(|(id, _)| **id <= high);
            let within: Vec<_> = within.map(|(id, fields)| (*id, fields.clone())).collect();
            assert_eq!(stream.range(low..=high).map(owned).collect::<Vec<_>>(), within);
            assert!(stream.range_rev(low..=high).map(owned).eq(within.into_iter().rev()));
            assert_eq!(stream.get(low).is_some(), model.contains_key(&low));
            assert_eq!(stream.len(), model.len() as u64);
        }
    }

    #[test]
    fn an_approximate_trim_removes_whole_nodes_within_its_limit() {
        let mut stream = numbered(1000);
        assert_eq!(stream.trim(Keep::Newest(950), Some(u64::MAX)), 0);
        assert_eq!(stream.trim(Keep::Newest(0), Some(250)), 200);
        assert_eq!(stream.trim(Keep::From(StreamId::new(450, 0)), Some(u64::MAX)), 200);
        assert_eq!(stream.first_id(), StreamId::new(401, 0));
    }

    #[test]
    fn writes_after_a_clone_displace_little() {
        let mut stream = numbered(20_000);
        let mut group = Group::new(stream.last_id, None);
        group.add_consumer(b"worker", 0, None);
        stream.iter().for_each(|entry| group.assign(entry.id, b"worker", Delivery { time: 0, count: 1 }));
        stream.groups.insert(b"group"[..].into(), group);

        let clone = stream.freeze(&Tally::default());
        assert_eq!(clone.displaced_bytes(), 0);
        let id = StreamId::new(5000, 0);
        assert!(stream.delete(id) && stream.group_mut(b"group").unwrap().acknowledge(id));
        assert!((1..16_384).contains(&clone.displaced_bytes()));
        assert!(clone.get(id).is_some() && clone.groups.first().unwrap().1.pending().get(&id).is_some());
    }
}
