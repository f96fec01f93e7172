//! Output that holds a long element, and so is written a piece at a time.
//!
//! The element is kept by reference. Whatever is encoded after it waits behind it, so the order stays.

use std::collections::VecDeque;

use super::sink::{StringWriter, put_length, put_lzf_header};
use crate::store::value::{Element, LongElement, SHORT_BYTES_MAX};

/// A compressed string opens with its stored size, so it is compressed twice: once only to learn that.
#[derive(Clone, Copy)]
pub(super) enum Phase {
    Measuring { seen: usize, stored: usize },
    Compressed,
    Plain,
}

impl Phase {
    pub const START: Self = Self::Measuring { seen: 0, stored: 0 };

    /// What follows when `seen` bytes of a string of `len` have come to `stored`. Writes its header once that is known.
    pub fn after_measuring(seen: usize, stored: usize, len: usize, out: &mut Vec<u8>) -> Self {
        // Saving less than an eighth is not worth the second pass.
        if stored >= seen - seen / 8 {
            put_length(out, len as u64);
            Self::Plain
        } else if seen == len {
            put_lzf_header(out, stored, seen);
            Self::Compressed
        } else {
            Self::Measuring { seen, stored }
        }
    }
}

struct Waiting {
    element: LongElement,
    phase: Phase,
    written: usize,
    following: Vec<u8>,
}

#[derive(Default)]
pub struct Spool {
    waiting: VecDeque<Waiting>,
    compressor: Option<StringWriter>,
}

impl Spool {
    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    /// The bytes that wait, before any compression.
    pub(super) fn len(&self) -> usize {
        self.waiting.iter().map(|waiting| waiting.element.len() + waiting.following.len()).sum()
    }

    /// Where the next bytes go: `out`, unless something waits.
    #[inline]
    pub fn end<'a>(&'a mut self, out: &'a mut Vec<u8>) -> &'a mut Vec<u8> {
        self.waiting.back_mut().map_or(out, |last| &mut last.following)
    }

    fn defer(&mut self, element: LongElement, phase: Phase) {
        self.waiting.push_back(Waiting { element, phase, written: 0, following: Vec::new() });
    }

    /// Adds the element's bytes and nothing else.
    pub fn put_bytes(&mut self, out: &mut Vec<u8>, element: Element<'_>) {
        match element.keep_if_long() {
            Some(long) => self.defer(long, Phase::Plain),
            None => self.end(out).extend_from_slice(&element),
        }
    }

    /// Adds the element as an RDB string.
    #[inline]
    pub(super) fn put_string(&mut self, strings: &mut StringWriter, out: &mut Vec<u8>, element: Element<'_>) {
        match element.keep_if_long() {
            None => strings.put(self.end(out), &element),
            Some(long) if strings.compresses() => self.defer(long, Phase::START),
            Some(long) => {
                put_length(self.end(out), long.len() as u64);
                self.defer(long, Phase::Plain);
            }
        }
    }

    /// Goes through one piece of the first element that waits, of at most [`SHORT_BYTES_MAX`].
    pub fn write_piece(&mut self, out: &mut Vec<u8>) {
        let Some(Waiting { element, phase, written, following }) = self.waiting.front_mut() else { return };
        let start = if let Phase::Measuring { seen, .. } = *phase { seen } else { *written };
        let piece = &element[start..element.len().min(start + SHORT_BYTES_MAX)];
        let compressor = self.compressor.get_or_insert_with(|| StringWriter::new(true));
        match *phase {
            Phase::Plain => out.extend_from_slice(piece),
            Phase::Compressed => out.extend_from_slice(compressor.compressed(piece)),
            Phase::Measuring { seen, stored } => {
                let stored = stored + compressor.compressed(piece).len();
                *phase = Phase::after_measuring(seen + piece.len(), stored, element.len(), out);
                return;
            }
        }
        *written += piece.len();
        if *written == element.len() {
            out.append(following);
            self.waiting.pop_front();
        }
    }
}
