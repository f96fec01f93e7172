//! Encodes one value in bounded steps, dropping each chunk of it once that is written.

use super::encoder::{Encoder, put_collection_header};
use super::sink::{StringWriter, put_length, put_lzf_header};
use super::write_stream::StreamWriter;
use crate::store::value::{Text, Value};

/// What an element counts against a step's budget besides its bytes, so that short ones are not free.
const OVERHEAD_BYTES: usize = 16;
/// What freeing a piece of a collection's index counts, though it writes nothing.
const INDEX_PIECE_BYTES: usize = 4096;

/// The rest of a value whose key has been written.
pub struct LargeValue(Option<Rest>);

enum Rest {
    Collection { value: Value, earliest: Option<i64> },
    Text(Text, TextPhase),
    Stream(Box<StreamWriter>),
}

/// A compressed string opens with its stored size, so it is compressed twice: once only to learn that.
#[derive(Clone, Copy)]
enum TextPhase {
    Measuring { seen: usize, stored: usize },
    Compressed,
    Plain,
}

impl LargeValue {
    pub(super) const DONE: Self = Self(None);

    pub(super) fn begin(out: &mut Vec<u8>, value: Value) -> Self {
        Self(Some(match value {
            Value::Text(text) => Rest::Text(text, TextPhase::Measuring { seen: 0, stored: 0 }),
            Value::Stream(stream) => Rest::Stream(Box::new(StreamWriter::begin(out, *stream))),
            value => Rest::Collection { earliest: put_collection_header(out, &value), value },
        }))
    }

    /// Goes through about `budget_bytes` of the value, and at least one chunk. True once all is written.
    pub fn step(&mut self, encoder: &mut Encoder, out: &mut Vec<u8>, budget_bytes: usize) -> bool {
        let mut spent = 0;
        while let Some(rest) = &mut self.0 {
            if rest.write_chunk(encoder, out, &mut spent) {
                self.0 = None;
            } else if spent >= budget_bytes {
                return false;
            }
        }
        true
    }

    /// Roughly how much memory the unwritten part keeps alive because the live value has changed.
    pub fn displaced_bytes(&self) -> usize {
        match &self.0 {
            Some(Rest::Collection { value, .. }) => value.displaced_bytes(),
            Some(Rest::Text(text, _)) => text.displaced_bytes(),
            Some(Rest::Stream(writer)) => writer.displaced_bytes(),
            None => 0,
        }
    }
}

impl Rest {
    /// True if that was the last chunk.
    fn write_chunk(&mut self, encoder: &mut Encoder, out: &mut Vec<u8>, spent: &mut usize) -> bool {
        let before = *spent;
        let mut charge = |bytes: usize| *spent += bytes + OVERHEAD_BYTES;
        let mut put = |element: &[u8]| {
            charge(element.len());
            encoder.strings.put(out, element);
        };
        let is_done = match self {
            Self::Collection { value: Value::List(list), .. } => list.drain_chunk(&mut put),
            Self::Collection { value: Value::Set(set), .. } => set.drain_chunk(&mut put),
            Self::Collection { value: Value::SortedSet(set), .. } => set.drain_chunk(|member, score| {
                charge(member.len());
                encoder.scored(out, member, score);
            }),
            Self::Collection { value: Value::Hash(hash), earliest } => hash.drain_chunk(|field| {
                charge(field.name.len() + field.value.len());
                encoder.field(out, field, *earliest);
            }),
            Self::Collection { .. } => unreachable!("strings and streams have their own variants"),
            Self::Text(text, phase) => {
                charge(Text::CHUNK_BYTES);
                phase.advance(text, &mut encoder.strings, out)
            }
            Self::Stream(writer) => writer.write_piece(&mut encoder.strings, out).map(charge).is_none(),
        };
        if *spent == before {
            *spent += INDEX_PIECE_BYTES;
        }
        is_done
    }
}

impl TextPhase {
    /// Handles one chunk. True if the string is complete.
    fn advance(&mut self, text: &mut Text, strings: &mut StringWriter, out: &mut Vec<u8>) -> bool {
        match *self {
            Self::Plain => return text.drain_chunk(|chunk| out.extend_from_slice(chunk)),
            Self::Compressed => {
                return text.drain_chunk(|chunk| out.extend_from_slice(strings.compressed(chunk)));
            }
            Self::Measuring { seen, stored } => {
                let chunk = text.slice(seen..seen + Text::CHUNK_BYTES);
                let size = if strings.compresses() { strings.compressed(&chunk).len() } else { chunk.len() };
                let (seen, stored) = (seen + chunk.len(), stored + size);
                // Saving less than an eighth is not worth the second pass.
                *self = if stored >= seen - seen / 8 {
                    put_length(out, text.len() as u64);
                    Self::Plain
                } else if seen == text.len() {
                    put_lzf_header(out, stored, seen);
                    Self::Compressed
                } else {
                    Self::Measuring { seen, stored }
                };
            }
        }
        false
    }
}
