//! Writes RDB records. The caller adds the header, [`EOF`](super::EOF) and the checksum.
//!
//! Collections are written in their plain types, which every server reads and repacks by its own settings.
//! A record depends on no other but the last `select_db`, so the output of several encoders can be joined.

use super::blob::ListpackWriter;
use super::format::{VERSION_BASE, VERSION_FIELD_DEADLINES, VERSION_FUNCTIONS, kind, opcode};
use super::large::{LargeValue, put_collection_header, put_field_deadline};
use super::sink::{StringWriter, put_length, put_time};
use super::write_stream;
use crate::number::format_f64;
use crate::store::value::{Field, SortedSet, Value, ValueRef};

#[derive(Clone, Copy, Debug, Default)]
pub struct KeyMeta<'a> {
    pub key: &'a [u8],
    /// In Unix milliseconds.
    pub deadline: Option<i64>,
    pub idle_seconds: Option<u64>,
    pub frequency: Option<u8>,
}

pub struct Encoder {
    strings: StringWriter,
    version: u16,
}

impl Encoder {
    pub fn new(compress: bool) -> Self {
        Self { strings: StringWriter::new(compress), version: VERSION_BASE }
    }

    /// The lowest version that holds all that has been encoded so far.
    pub fn version(&self) -> u16 {
        self.version
    }

    pub fn select_db(&mut self, out: &mut Vec<u8>, db: usize) {
        out.push(opcode::SELECT_DB);
        put_length(out, db as u64);
    }

    /// Tells a loader how many keys the selected database has, and how many of them have deadlines.
    pub fn resize_db(&mut self, out: &mut Vec<u8>, keys: usize, volatile: usize) {
        out.push(opcode::RESIZE_DB);
        put_length(out, keys as u64);
        put_length(out, volatile as u64);
    }

    pub fn aux(&mut self, out: &mut Vec<u8>, name: &[u8], value: &[u8]) {
        out.push(opcode::AUX);
        self.strings.put(out, name);
        self.strings.put(out, value);
    }

    pub fn function(&mut self, out: &mut Vec<u8>, source: &[u8]) {
        self.version = self.version.max(VERSION_FUNCTIONS);
        out.push(opcode::FUNCTION);
        self.strings.put(out, source);
    }

    /// Writes a key with all of its value.
    pub fn key(&mut self, out: &mut Vec<u8>, meta: &KeyMeta<'_>, value: ValueRef<'_>) {
        self.open_key(out, meta, value);
        self.value(out, value);
    }

    /// Starts a key whose value is written in steps. Nothing else may come between them in the output.
    pub fn begin_key(&mut self, out: &mut Vec<u8>, meta: &KeyMeta<'_>, frozen: Value) -> LargeValue {
        self.open_key(out, meta, ValueRef::Value(&frozen));
        if frozen.is_large() {
            return LargeValue::begin(out, frozen);
        }
        self.value(out, ValueRef::Value(&frozen));
        LargeValue::default()
    }

    /// Goes through about `budget_bytes` of a value that was begun, and at least one chunk. True once all is written.
    pub fn step(&mut self, rest: &mut LargeValue, out: &mut Vec<u8>, budget_bytes: usize) -> bool {
        rest.step(&mut self.strings, out, budget_bytes)
    }

    fn open_key(&mut self, out: &mut Vec<u8>, meta: &KeyMeta<'_>, value: ValueRef<'_>) {
        if let Some(deadline) = meta.deadline {
            out.push(opcode::DEADLINE_MS);
            put_time(out, deadline);
        }
        if let Some(seconds) = meta.idle_seconds {
            out.push(opcode::IDLE);
            put_length(out, seconds);
        }
        if let Some(frequency) = meta.frequency {
            out.extend_from_slice(&[opcode::FREQUENCY, frequency]);
        }
        self.kind(out, value);
        self.strings.put(out, meta.key);
    }

    pub(super) fn kind(&mut self, out: &mut Vec<u8>, value: ValueRef<'_>) {
        let kind = match value {
            ValueRef::Str(_) | ValueRef::Value(Value::Text(_)) => kind::STRING,
            ValueRef::Value(Value::List(_)) => kind::LIST,
            ValueRef::Value(Value::Set(_)) => kind::SET,
            ValueRef::Value(Value::SortedSet(set)) if needs_listpack(set) => kind::SORTED_SET_LISTPACK,
            ValueRef::Value(Value::SortedSet(_)) => kind::SORTED_SET,
            ValueRef::Value(Value::Hash(hash)) => {
                hash.next_deadline().map_or(kind::HASH, |_| kind::HASH_DEADLINES)
            }
            ValueRef::Value(Value::Stream(stream)) => write_stream::kind_for(stream),
        };
        self.version = self.version.max(match kind {
            kind::HASH_DEADLINES => VERSION_FIELD_DEADLINES,
            kind::STREAM_COUNTERS | kind::SORTED_SET_LISTPACK => VERSION_FUNCTIONS,
            _ => VERSION_BASE,
        });
        out.push(kind);
    }

    pub(super) fn value(&mut self, out: &mut Vec<u8>, value: ValueRef<'_>) {
        let value = match value {
            ValueRef::Str(bytes) => return self.strings.put(out, bytes),
            ValueRef::Value(Value::SortedSet(set)) if needs_listpack(set) => return self.listpack(out, set),
            ValueRef::Value(value) => value,
        };
        let earliest = put_collection_header(out, value);
        match value {
            Value::List(list) => list.iter().for_each(|element| self.strings.put(out, element)),
            Value::Set(set) => set.iter().for_each(|member| self.strings.put(out, &member)),
            Value::SortedSet(set) => set.iter().for_each(|(member, score)| self.scored(out, member, score)),
            Value::Hash(hash) => hash.iter().for_each(|field| self.field(out, field, earliest)),
            Value::Text(_) | Value::Stream(_) => {
                let mut clone = LargeValue::begin(out, value.clone());
                while !self.step(&mut clone, out, usize::MAX) {}
            }
        }
    }

    fn listpack(&mut self, out: &mut Vec<u8>, set: &SortedSet) {
        let mut listpack = Vec::new();
        let mut writer = ListpackWriter::new(&mut listpack);
        for (member, score) in set.iter() {
            writer.text(member);
            writer.text(&format_f64(score));
        }
        writer.finish();
        self.strings.put(out, &listpack);
    }

    fn scored(&mut self, out: &mut Vec<u8>, member: &[u8], score: f64) {
        self.strings.put(out, member);
        out.extend_from_slice(&score.to_le_bytes());
    }

    fn field(&mut self, out: &mut Vec<u8>, field: Field<'_>, earliest: Option<i64>) {
        put_field_deadline(out, field.deadline, earliest);
        self.strings.put(out, field.name);
        self.strings.put(out, field.value);
    }
}

/// A small set would lose a score of negative zero when a loader packed it, so it is sent already packed.
fn needs_listpack(set: &SortedSet) -> bool {
    !set.is_large() && set.iter().any(|(_, score)| score == 0.0 && score.is_sign_negative())
}
