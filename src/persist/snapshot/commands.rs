//! Spells a key as the commands that make it again, for a base under `aof-use-rdb-preamble no`.

use crate::number::format_f64;
use crate::persist::rdb::{KeyMeta, Spool};
use crate::resp::{write_command, write_header};
use crate::store::value::stream::{Consumer, LongEntry, Name, Pending, Stream, StreamId, Tree};
use crate::store::value::{Element, Value, ValueRef};

/// Keeps each command short, so that replay needs little memory.
const WORDS_PER_COMMAND_MAX: usize = 128;
/// What a chunk counts against a step's budget besides its output, since freeing an index writes nothing.
const CHUNK_COST_BYTES: usize = 512;

fn put_word(spool: &mut Spool, out: &mut Vec<u8>, word: Element<'_>) {
    write_header(spool.end(out), b'$', word.len());
    spool.put_bytes(out, word);
    spool.end(out).extend_from_slice(b"\r\n");
}

/// Opens a command with the words of `head`, which `more` words must follow.
fn open_command(spool: &mut Spool, out: &mut Vec<u8>, head: &[&[u8]], more: usize) {
    write_header(spool.end(out), b'*', head.len() + more);
    head.iter().for_each(|&word| put_word(spool, out, word.into()));
}

/// Gathers a collection's elements into commands.
struct Batch<'a> {
    out: &'a mut Vec<u8>,
    spool: &'a mut Spool,
    name: &'static str,
    key: &'a [u8],
    bytes: Vec<u8>,
    ends: Vec<usize>,
    /// Commands that must follow the batch.
    after: Vec<u8>,
}

impl<'a> Batch<'a> {
    fn new(out: &'a mut Vec<u8>, spool: &'a mut Spool, key: &'a [u8], value: &Value) -> Self {
        let name = match value {
            Value::List(_) => "RPUSH",
            Value::Set(_) => "SADD",
            Value::SortedSet(_) => "ZADD",
            Value::Hash(_) => "HMSET",
            Value::Text(_) | Value::Stream(_) => "",
        };
        Self { out, spool, name, key, bytes: Vec::new(), ends: Vec::new(), after: Vec::new() }
    }

    fn push(&mut self, words: &[Element<'_>]) {
        if words.iter().any(|word| word.is_long()) {
            self.flush();
            open_command(self.spool, self.out, &[self.name.as_bytes(), self.key], words.len());
            return words.iter().for_each(|&word| put_word(self.spool, self.out, word));
        }
        for word in words {
            self.bytes.extend_from_slice(word);
            self.ends.push(self.bytes.len());
        }
        if self.ends.len() >= WORDS_PER_COMMAND_MAX {
            self.flush();
        }
    }

    fn scored(&mut self, member: Element<'_>, score: f64) {
        self.push(&[format_f64(score)[..].into(), member]);
    }

    fn field(&mut self, [name, value]: [Element<'_>; 2], deadline: Option<i64>) {
        self.push(&[name, value]);
        let Some(deadline) = deadline.map(|deadline| deadline.to_string()) else { return };
        let head = [b"HPEXPIREAT", self.key, deadline.as_bytes(), b"FIELDS", b"1"];
        if name.is_long() {
            open_command(self.spool, self.out, &head, 1);
            put_word(self.spool, self.out, name);
        } else {
            write_command(&mut self.after, &[&head[..], &[&name]].concat());
        }
    }

    fn flush(&mut self) {
        let mut words = vec![self.name.as_bytes(), self.key];
        let starts = std::iter::once(&0).chain(&self.ends);
        words.extend(starts.zip(&self.ends).map(|(&start, &end)| &self.bytes[start..end]));
        if !self.ends.is_empty() {
            write_command(self.spool.end(self.out), &words);
        }
        self.spool.end(self.out).append(&mut self.after);
        self.bytes.clear();
        self.ends.clear();
    }
}

/// Writes a key with all of its value.
pub fn write_key(out: &mut Vec<u8>, meta: &KeyMeta<'_>, value: ValueRef<'_>) {
    match value {
        ValueRef::Str(bytes) => write_command(out, &[b"SET", meta.key, bytes]),
        ValueRef::Value(value) => {
            let mut spool = Spool::default();
            let mut batch = Batch::new(out, &mut spool, meta.key, value);
            match value {
                Value::List(list) => list.iter().for_each(|element| batch.push(&[element.into()])),
                Value::Set(set) => set.iter().for_each(|member| batch.push(&[member[..].into()])),
                Value::SortedSet(set) => {
                    set.iter().for_each(|(member, score)| batch.scored(member.into(), score))
                }
                Value::Hash(hash) => hash
                    .iter()
                    .for_each(|field| batch.field([field.name.into(), field.value.into()], field.deadline)),
                Value::Text(_) | Value::Stream(_) => {
                    let mut rest = Rebuild::begin(out, meta, value.clone());
                    while !rest.step(out, usize::MAX) {}
                    return;
                }
            }
            batch.flush();
        }
    }
    write_deadline(out, meta.key, meta.deadline);
}

fn write_deadline(out: &mut Vec<u8>, key: &[u8], deadline: Option<i64>) {
    if let Some(deadline) = deadline {
        write_command(out, &[b"PEXPIREAT", key, deadline.to_string().as_bytes()]);
    }
}

/// A large value that is written in bounded steps, and dropped as it goes.
pub struct Rebuild {
    key: Box<[u8]>,
    deadline: Option<i64>,
    value: Value,
    stream: StreamRest,
    is_drained: bool,
    spool: Spool,
}

impl Rebuild {
    pub fn begin(out: &mut Vec<u8>, meta: &KeyMeta<'_>, value: Value) -> Self {
        let key = meta.key;
        match &value {
            Value::Text(_) => write_command(out, &[b"SET", key, b""]),
            Value::Stream(stream) if stream.is_empty() => {
                write_command(out, &[b"XADD", key, b"MAXLEN", b"0", b"0-1", b"x", b"y"]);
            }
            _ => {}
        }
        let (stream, spool) = Default::default();
        Self { key: key.into(), deadline: meta.deadline, value, stream, is_drained: false, spool }
    }

    /// Goes through about `budget_bytes` of the value. True once all is written.
    pub fn step(&mut self, out: &mut Vec<u8>, budget_bytes: usize) -> bool {
        let (key, start) = (&*self.key, out.len());
        let mut batch = Batch::new(out, &mut self.spool, key, &self.value);
        let mut cost = 0;
        while !(self.is_drained && batch.spool.is_empty())
            && batch.out.len() - start + batch.bytes.len() + cost < budget_bytes
        {
            cost += CHUNK_COST_BYTES;
            if !batch.spool.is_empty() {
                batch.spool.write_piece(batch.out);
                continue;
            }
            self.is_drained = match &mut self.value {
                Value::Text(text) => {
                    text.drain_chunk(|chunk| write_command(batch.out, &[b"APPEND", key, chunk]))
                }
                Value::List(list) => list.drain_chunk(|element| batch.push(&[element])),
                Value::Set(set) => set.drain_chunk(|member| batch.push(&[member])),
                Value::SortedSet(set) => set.drain_chunk(|member, score| batch.scored(member, score)),
                Value::Hash(hash) => hash.drain_chunk(|pair, deadline| batch.field(pair, deadline)),
                Value::Stream(stream) => !self.stream.write_piece(batch.spool, batch.out, key, stream),
            };
        }
        batch.flush();
        let is_done = self.is_drained && self.spool.is_empty();
        write_deadline(out, key, self.deadline.filter(|_| is_done));
        is_done
    }

    pub fn displaced_bytes(&self) -> usize {
        self.value.displaced_bytes()
    }
}

/// What is left of the entry or the group that is being written.
#[derive(Default)]
struct StreamRest {
    long_entry: Option<LongEntry>,
    has_set_ids: bool,
    group: Name,
    pending: Tree<StreamId, Pending>,
    consumers: Tree<Name, Consumer>,
}

impl StreamRest {
    /// Writes one node, one command or one word. False if nothing was left. The spool must be empty.
    fn write_piece(&mut self, spool: &mut Spool, out: &mut Vec<u8>, key: &[u8], stream: &mut Stream) -> bool {
        if let Some(entry) = &mut self.long_entry {
            match entry.next_string() {
                Some(word) => put_word(spool, out, word),
                None => self.long_entry = None,
            }
        } else if let Some(node) = stream.drain_node() {
            self.long_entry = LongEntry::filling(node);
            if let Some(entry) = &self.long_entry {
                open_command(spool, out, &[b"XADD", key, &entry.id.text()], 2 * entry.field_count);
                return true;
            }
            for entry in node.entries() {
                let id = entry.id.text();
                let mut words = vec![b"XADD", key, &id];
                words.extend(entry.fields().flat_map(<[_; 2]>::from));
                write_command(out, &words);
            }
        } else if !std::mem::replace(&mut self.has_set_ids, true) {
            let (last, deleted) = (stream.last_id.text(), stream.max_deleted_id.text());
            let added = stream.entries_added.to_string();
            write_command(
                out,
                &[b"XSETID", key, &last, b"ENTRIESADDED", added.as_bytes(), b"MAXDELETEDID", &deleted],
            );
        } else if let Some((name, _)) = self.consumers.pop_first() {
            write_command(out, &[b"XGROUP", &b"CREATECONSUMER"[..], key, &self.group, &name]);
        } else if let Some((id, Pending { owner, delivery })) = self.pending.pop_first() {
            let options = format!(
                "0 {} TIME {} RETRYCOUNT {} JUSTID FORCE",
                id.text().escape_ascii(),
                delivery.time,
                delivery.count
            );
            let mut words = vec![b"XCLAIM", key, &self.group, &owner];
            words.extend(options.split(' ').map(str::as_bytes));
            write_command(out, &words);
        } else if let Some((name, group)) = stream.groups.pop_first() {
            let (id, read) = (group.last_delivered.text(), group.entries_read.map_or(-1, |read| read as i64));
            let read = read.to_string();
            write_command(
                out,
                &[b"XGROUP", &b"CREATE"[..], key, &name, &id, b"ENTRIESREAD", read.as_bytes()],
            );
            (self.group, (self.pending, self.consumers)) = (name, group.into_parts());
        } else {
            return false;
        }
        true
    }
}
