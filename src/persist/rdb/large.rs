//! Encodes one value in bounded steps, dropping each chunk of it once that is written.

use super::sink::{StringWriter, put_length, put_time};
use super::spool::{Phase, Spool};
use super::write_stream::StreamWriter;
use crate::store::value::{Element, SHORT_BYTES_MAX, Text, Value};

/// What an element counts against a step's budget besides its bytes, so that short ones are not free.
const OVERHEAD_BYTES: usize = 16;
/// What freeing a piece of a collection's index counts, though it writes nothing.
const INDEX_PIECE_BYTES: usize = 4096;

/// The rest of a value whose key has been written.
#[derive(Default)]
pub struct LargeValue {
    /// It stays until the spool is empty, since its last chunk may be in there.
    rest: Option<Rest>,
    is_drained: bool,
    spool: Spool,
}

enum Rest {
    Collection { value: Value, earliest: Option<i64> },
    Text(Text, Phase),
    Stream(Box<StreamWriter>),
}

impl LargeValue {
    pub(super) fn begin(out: &mut Vec<u8>, value: Value) -> Self {
        let rest = match value {
            Value::Text(text) => Rest::Text(text, Phase::START),
            Value::Stream(stream) => Rest::Stream(Box::new(StreamWriter::begin(out, *stream))),
            value => Rest::Collection { earliest: put_collection_header(out, &value), value },
        };
        Self { rest: Some(rest), ..Self::default() }
    }

    pub(super) fn step(
        &mut self,
        strings: &mut StringWriter,
        out: &mut Vec<u8>,
        budget_bytes: usize,
    ) -> bool {
        let mut spent = 0;
        while let Some(rest) = &mut self.rest {
            if self.spool.is_empty() {
                self.is_drained = rest.write_chunk(strings, &mut self.spool, out, &mut spent);
            } else {
                self.spool.write_piece(out);
                spent += SHORT_BYTES_MAX;
            }
            if self.is_drained && self.spool.is_empty() {
                self.rest = None;
            } else if spent >= budget_bytes {
                return false;
            }
        }
        true
    }

    /// How much memory the unwritten part keeps alive because the live value has changed.
    pub fn displaced_bytes(&self) -> usize {
        match &self.rest {
            Some(Rest::Collection { value, .. }) => value.displaced_bytes(),
            Some(Rest::Text(text, _)) => text.displaced_bytes(),
            Some(Rest::Stream(writer)) => writer.displaced_bytes(),
            None => 0,
        }
    }
}

impl Rest {
    /// True if that was the last chunk.
    fn write_chunk(
        &mut self,
        strings: &mut StringWriter,
        spool: &mut Spool,
        out: &mut Vec<u8>,
        spent: &mut usize,
    ) -> bool {
        let before = *spent;
        let mut charge = |bytes: usize| *spent += bytes + OVERHEAD_BYTES;
        let mut put = |spool: &mut Spool, out: &mut Vec<u8>, element: Element<'_>| {
            charge(element.len());
            spool.put_string(strings, out, element);
        };
        let is_done = match self {
            Self::Collection { value: Value::List(list), .. } => {
                list.drain_chunk(|element| put(spool, out, element))
            }
            Self::Collection { value: Value::Set(set), .. } => {
                set.drain_chunk(|member| put(spool, out, member))
            }
            Self::Collection { value: Value::SortedSet(set), .. } => set.drain_chunk(|member, score| {
                put(spool, out, member);
                spool.end(out).extend_from_slice(&score.to_le_bytes());
            }),
            Self::Collection { value: Value::Hash(hash), earliest } => hash.drain_chunk(|pair, deadline| {
                put_field_deadline(spool.end(out), deadline, *earliest);
                pair.into_iter().for_each(|element| put(spool, out, element));
            }),
            Self::Collection { .. } => unreachable!("strings and streams have their own variants"),
            Self::Text(text, phase) => {
                charge(Text::CHUNK_BYTES);
                write_text_chunk(text, phase, strings, out)
            }
            Self::Stream(writer) => writer.write_piece(strings, spool, out).map(charge).is_none(),
        };
        if *spent == before {
            *spent += INDEX_PIECE_BYTES;
        }
        is_done
    }
}

/// True if the string is complete.
fn write_text_chunk(
    text: &mut Text,
    phase: &mut Phase,
    strings: &mut StringWriter,
    out: &mut Vec<u8>,
) -> bool {
    match *phase {
        Phase::Plain => text.drain_chunk(|chunk| out.extend_from_slice(chunk)),
        Phase::Compressed => text.drain_chunk(|chunk| out.extend_from_slice(strings.compressed(chunk))),
        Phase::Measuring { seen, stored } => {
            let chunk = text.slice(seen..seen + Text::CHUNK_BYTES);
            let size = if strings.compresses() { strings.compressed(&chunk).len() } else { chunk.len() };
            *phase = Phase::after_measuring(seen + chunk.len(), stored + size, text.len(), out);
            false
        }
    }
}

/// Writes what precedes the elements of a list, set, sorted set or hash, and returns a hash's soonest deadline.
pub(super) fn put_collection_header(out: &mut Vec<u8>, value: &Value) -> Option<i64> {
    let len = match value {
        Value::List(list) => list.len(),
        Value::Set(set) => set.len(),
        Value::SortedSet(set) => set.len(),
        Value::Hash(hash) => hash.len(),
        Value::Text(_) | Value::Stream(_) => return None,
    };
    let earliest = value.next_field_deadline().inspect(|&earliest| put_time(out, earliest));
    put_length(out, len as u64);
    earliest
}

/// `earliest` is the soonest deadline in the field's hash, if any field has one.
pub(super) fn put_field_deadline(out: &mut Vec<u8>, deadline: Option<i64>, earliest: Option<i64>) {
    if let Some(earliest) = earliest {
        put_length(out, deadline.map_or(0, |deadline| deadline.abs_diff(earliest) + 1));
    }
}
