//! Encodes one long stream entry as a node of its own, a name or value at a time.
//!
//! A listpack opens with its size, so the entry is gone through twice. It is not compressed, and shares no names.

use super::blob::{END, ListpackWriter, listpack_header, long_text_header, put_back_length};
use super::sink::put_length;
use super::spool::Spool;
use crate::store::value::Element;
use crate::store::value::stream::LongEntry;

pub struct LongEntryWriter {
    entry: LongEntry,
    /// The first pass, and the size of the names and values that it has seen.
    measuring: Option<(LongEntry, usize)>,
    scratch: Vec<u8>,
}

impl LongEntryWriter {
    pub fn new(entry: LongEntry) -> Self {
        Self { measuring: Some((entry.clone(), 0)), entry, scratch: Vec::new() }
    }

    /// Goes through one name or value and returns its length; `None` once the node is written.
    pub fn write_piece(&mut self, spool: &mut Spool, out: &mut Vec<u8>) -> Option<usize> {
        let Some((entry, size)) = &mut self.measuring else {
            let Some(string) = self.entry.next_string() else {
                self.put_closing(out);
                return None;
            };
            put_text(spool, out, string);
            return Some(string.len());
        };
        self.scratch.clear();
        if let Some(string) = entry.next_string() {
            let mut unwritten = Spool::default();
            put_text(&mut unwritten, &mut self.scratch, string);
            *size += self.scratch.len() + unwritten.len();
            return Some(self.scratch.len());
        }
        let strings_size = *size;
        self.measuring = None;
        self.put_opening(out, strings_size);
        Some(0)
    }

    fn put_opening(&self, out: &mut Vec<u8>, strings_size: usize) {
        // One live entry, no deleted one, no shared name and their end; then no flag, the node's own ID, and the count.
        let numbers = [1, 0, 0, 0, 0, 0, 0, self.entry.field_count as i64];
        let (mut opening, mut closing) = (Vec::new(), Vec::new());
        let mut writer = ListpackWriter::new(&mut opening);
        numbers.into_iter().for_each(|number| writer.integer(number));
        self.put_closing(&mut closing);
        let size = opening.len() + strings_size + closing.len();
        let header = listpack_header(size, numbers.len() + 2 * self.entry.field_count + 1);
        put_length(out, size as u64);
        out.extend(header.iter().chain(&opening[header.len()..]));
    }

    fn put_closing(&self, out: &mut Vec<u8>) {
        ListpackWriter::amid(out).integer(2 * self.entry.field_count as i64 + 4);
        out.push(END);
    }
}

fn put_text(spool: &mut Spool, out: &mut Vec<u8>, text: Element<'_>) {
    if !text.is_long() {
        return ListpackWriter::amid(out).text(&text);
    }
    let header = long_text_header(text.len());
    out.extend_from_slice(&header);
    spool.put_bytes(out, text);
    put_back_length(spool.end(out), header.len() + text.len());
}
