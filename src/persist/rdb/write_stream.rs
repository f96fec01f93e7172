//! Encodes a stream a piece at a time, letting go of each piece once it is written.
//!
//! ```text
//! stream    count, (base ID, node)*, length, last ID, [first ID, greatest deleted ID, entries added], count, group*
//! node      a listpack of: live count, deleted count, name count, shared names, 0, entry*
//! entry     flags, ms - base ms, seq - base seq, values or (field count, (name, value)*), its element count
//! group     name, last delivered ID, [entries read], count, (ID, time, deliveries)*, count, consumer*
//! consumer  name, seen time, count, ID*
//! ```
//! The parts in brackets need version 10. A consumer's active time would need version 11, which Redis 7.0
//! refuses, so it is not written and loads as the seen time.

use super::blob::ListpackWriter;
use super::format::{entry_flag, kind};
use super::sink::{StringWriter, put_length, put_time};
use super::spool::Spool;
use super::write_long_entry::LongEntryWriter;
use crate::store::value::stream::{Consumer, LongEntry, Name, Node, Pending, Stream, StreamId, Tree};

/// The oldest type that holds `stream`: the counters can be left out while a loader would work them out.
pub fn kind_for(stream: &Stream) -> u8 {
    let is_plain = stream.groups.is_empty()
        && stream.entries_added == stream.len()
        && stream.max_deleted_id == StreamId::MIN;
    if is_plain { kind::STREAM } else { kind::STREAM_COUNTERS }
}

/// Each field holds what is still to be written; those further down come first in the output.
pub struct StreamWriter {
    stream: Stream,
    consumers: Tree<Name, Consumer>,
    consumer_ids: Tree<StreamId, ()>,
    pending: Tree<StreamId, Pending>,
    /// What goes between the nodes and the groups.
    summary: Vec<u8>,
    listpack: Vec<u8>,
    long_entry: Option<LongEntryWriter>,
}

impl StreamWriter {
    pub fn begin(out: &mut Vec<u8>, stream: Stream) -> Self {
        put_length(out, stream.node_count() as u64);
        let mut summary = Vec::new();
        put_length(&mut summary, stream.len());
        put_id(&mut summary, stream.last_id);
        if kind_for(&stream) == kind::STREAM_COUNTERS {
            put_id(&mut summary, stream.first_id());
            put_id(&mut summary, stream.max_deleted_id);
            put_length(&mut summary, stream.entries_added);
        }
        put_length(&mut summary, stream.groups.len() as u64);
        let (consumers, consumer_ids, pending) = Default::default();
        Self { stream, consumers, consumer_ids, pending, summary, listpack: Vec::new(), long_entry: None }
    }

    /// Writes one node or one record, and returns roughly how many bytes it went through; `None` at the end.
    /// The spool must be empty.
    pub fn write_piece(
        &mut self,
        strings: &mut StringWriter,
        spool: &mut Spool,
        out: &mut Vec<u8>,
    ) -> Option<usize> {
        let start = out.len();
        if let Some(writer) = &mut self.long_entry {
            match writer.write_piece(spool, out) {
                None => self.long_entry = None,
                bytes => return bytes,
            }
        } else if let Some(node) = self.stream.drain_node() {
            let base = node.entries().next().map_or(StreamId::MIN, |entry| entry.id);
            put_length(out, size_of::<u128>() as u64);
            put_raw_id(out, base);
            if let Some(entry) = LongEntry::filling(node) {
                self.long_entry = Some(LongEntryWriter::new(entry));
                return Some(0);
            }
            pack_node(node, base, &mut self.listpack);
            strings.put(out, &self.listpack);
            return Some(self.listpack.len());
        } else if !self.summary.is_empty() {
            out.append(&mut self.summary);
        } else if let Some((id, pending)) = self.pending.pop_first() {
            put_raw_id(out, id);
            put_time(out, pending.delivery.time);
            put_length(out, pending.delivery.count);
            self.count_consumers_when_due(out);
        } else if let Some((id, ())) = self.consumer_ids.pop_first() {
            put_raw_id(out, id);
        } else if let Some((name, consumer)) = self.consumers.pop_first() {
            strings.put(out, &name);
            put_time(out, consumer.seen_time);
            self.consumer_ids = consumer.into_pending();
            put_length(out, self.consumer_ids.len() as u64);
        } else {
            let (name, group) = self.stream.groups.pop_first()?;
            strings.put(out, &name);
            put_id(out, group.last_delivered);
            put_length(out, group.entries_read.unwrap_or(u64::MAX));
            (self.pending, self.consumers) = group.into_parts();
            put_length(out, self.pending.len() as u64);
            self.count_consumers_when_due(out);
        }
        Some(out.len() - start)
    }

    fn count_consumers_when_due(&self, out: &mut Vec<u8>) {
        if self.pending.is_empty() {
            put_length(out, self.consumers.len() as u64);
        }
    }

    pub fn displaced_bytes(&self) -> usize {
        self.stream.displaced_bytes()
    }
}

fn put_id(out: &mut Vec<u8>, id: StreamId) {
    put_length(out, id.ms);
    put_length(out, id.seq);
}

fn put_raw_id(out: &mut Vec<u8>, id: StreamId) {
    out.extend_from_slice(&id.to_bits().to_be_bytes());
}

/// Replaces `listpack` with the node's entries, whose IDs are given relative to `base`.
fn pack_node(node: &Node, base: StreamId, listpack: &mut Vec<u8>) {
    let mut writer = ListpackWriter::new(listpack);
    writer.integer(node.entry_count() as i64);
    writer.integer(0);
    writer.integer(node.shared_names().count() as i64);
    node.shared_names().for_each(|name| writer.text(name));
    writer.integer(0);
    for entry in node.entries() {
        let field_count = entry.field_count as i64;
        writer.integer(if entry.has_shared_names() { entry_flag::SHARED_NAMES } else { 0 });
        writer.integer(entry.id.ms.wrapping_sub(base.ms) as i64);
        writer.integer(entry.id.seq.wrapping_sub(base.seq) as i64);
        if entry.has_shared_names() {
            entry.fields().for_each(|(_, value)| writer.text(value));
            writer.integer(field_count + 3);
        } else {
            writer.integer(field_count);
            entry.fields().flat_map(<[_; 2]>::from).for_each(|string| writer.text(string));
            writer.integer(2 * field_count + 4);
        }
    }
    writer.finish();
}
