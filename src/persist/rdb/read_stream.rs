//! Decodes a stream: its nodes, its counters, then its groups. `write_stream` describes the layout.

use std::collections::BTreeMap;
use std::io::BufRead;
use std::ops::Range;

use super::blob::{Element, Elements, Layout};
use super::error::{Parsed, Problem, ensure};
use super::format::{entry_flag, kind};
use super::source::Source;
use crate::store::value::stream::{Delivery, Group, NodeLimits, Stream, StreamId};

/// These two keep the node boundaries of the file, where approximate trimming stops.
const NEW_NODE: NodeLimits = NodeLimits { entries: 1, bytes: 0 };
const SAME_NODE: NodeLimits = NodeLimits { entries: 0, bytes: 0 };

pub fn read<R: BufRead>(source: &mut Source<R>, kind: u8, buffer: &mut Vec<u8>) -> Parsed<Stream> {
    let mut stream = Stream::default();
    for _ in 0..source.length()? {
        source.string(buffer)?;
        let base = buffer[..].try_into().map_err(|_| Problem::Damaged("a stream node's key is not an ID"))?;
        source.string(buffer)?;
        read_node(StreamId::from_bits(u128::from_be_bytes(base)), buffer, &mut stream)?;
    }
    // Some real files state a length that their entries do not bear out, and stock servers load them.
    let _length = source.length()?;
    let last_id = id(source)?;
    ensure(last_id >= stream.last_id, "a stream holds an entry past its last ID")?;
    stream.last_id = last_id;
    if kind >= kind::STREAM_COUNTERS {
        let _first_id = id(source)?;
        stream.max_deleted_id = id(source)?;
        stream.entries_added = source.length()?;
    }
    for _ in 0..source.length()? {
        source.string(buffer)?;
        let name = buffer[..].into();
        let last_delivered = id(source)?;
        let entries_read = match kind {
            kind::STREAM => stream.entries_added_through(last_delivered),
            _ => Some(source.length()?).filter(|&count| count != u64::MAX),
        };
        let mut group = Group::new(last_delivered, entries_read);
        read_consumers(source, kind, buffer, &mut group)?;
        ensure(stream.groups.insert(name, group).is_none(), "a stream has two groups of one name")?;
    }
    Ok(stream)
}

fn id<R: BufRead>(source: &mut Source<R>) -> Parsed<StreamId> {
    Ok(StreamId::new(source.length()?, source.length()?))
}

fn raw_id<R: BufRead>(source: &mut Source<R>) -> Parsed<StreamId> {
    Ok(StreamId::from_bits(u128::from_be_bytes(source.array()?)))
}

/// The names and values of one entry, with integers spelled out.
#[derive(Default)]
struct Fields {
    text: Vec<u8>,
    spans: Vec<Range<usize>>,
}

impl Fields {
    fn push(&mut self, element: Element<'_>) {
        let start = self.text.len();
        self.text.extend_from_slice(element.text(&mut itoa::Buffer::new()));
        self.spans.push(start..self.text.len());
    }
}

fn read_node(base: StreamId, listpack: &[u8], stream: &mut Stream) -> Parsed<()> {
    let mut elements = Elements::new(Layout::Listpack, listpack)?;
    let (live, deleted) = (elements.integer()?, elements.integer()?);
    let shared_names = (0..elements.integer()?).map(|_| elements.required()).collect::<Parsed<Vec<_>>>()?;
    ensure(elements.integer()? == 0, "a stream node's header does not end")?;

    let (mut fields, mut appended) = (Fields::default(), 0);
    for _ in 0..live.saturating_add(deleted) {
        let flags = elements.integer()?;
        let ms = base.ms.wrapping_add_signed(elements.integer()?);
        let id = StreamId::new(ms, base.seq.wrapping_add_signed(elements.integer()?));
        fields.text.clear();
        fields.spans.clear();
        let element_count = if flags & entry_flag::SHARED_NAMES != 0 {
            for name in &shared_names {
                fields.push(*name);
                fields.push(elements.required()?);
            }
            shared_names.len() + 3
        } else {
            for _ in 0..elements.integer()?.saturating_mul(2) {
                fields.push(elements.required()?);
            }
            fields.spans.len() + 4
        };
        ensure(elements.integer()? == element_count as i64, "a stream entry has the wrong element count")?;
        if flags & entry_flag::DELETED == 0 {
            ensure(id > stream.last_id || stream.is_empty(), "stream entries are out of order")?;
            let strings = fields.spans.iter().map(|span| &fields.text[span.clone()]);
            stream.append(id, strings, if appended == 0 { NEW_NODE } else { SAME_NODE });
            appended += 1;
        }
    }
    ensure(appended == live && elements.next()?.is_none(), "a stream node has the wrong entry count")
}

/// Reads a group's pending list and then its consumers, who between them must own each entry once.
fn read_consumers<R: BufRead>(
    source: &mut Source<R>,
    kind: u8,
    name: &mut Vec<u8>,
    group: &mut Group,
) -> Parsed<()> {
    let mut unowned = BTreeMap::new();
    for _ in 0..source.length()? {
        let (id, delivery) = (raw_id(source)?, Delivery { time: source.time()?, count: source.length()? });
        ensure(unowned.insert(id, delivery).is_none(), "a stream entry is pending twice")?;
    }
    for _ in 0..source.length()? {
        source.string(name)?;
        let seen = source.time()?;
        let active = if kind >= kind::STREAM_ACTIVE_TIMES { source.time()? } else { seen };
        let is_new = group.add_consumer(name, seen, (active != -1).then_some(active));
        ensure(is_new, "a group has two consumers of one name")?;
        for _ in 0..source.length()? {
            let id = raw_id(source)?;
            let delivery =
                unowned.remove(&id).ok_or(Problem::Damaged("a consumer owns an entry not pending"))?;
            group.assign(id, name, delivery);
        }
    }
    ensure(unowned.is_empty(), "a pending stream entry has no owner")
}
