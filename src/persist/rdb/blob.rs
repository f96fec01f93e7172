//! Walks the packed containers that Redis stores as one RDB string: listpack, ziplist, zipmap and intset.
//!
//! Each is checked as it is walked. Numbers are little-endian unless marked BE.
//! ```text
//! listpack  u32 bytes, u16 count, (encoding, data, back-length)*, FF
//! ziplist   u32 bytes, u32 tail offset, u16 count, (previous size, encoding, data)*, FF
//! zipmap    u8 count, (size, field, size, u8 free, value, free bytes)*, FF
//! intset    u32 width, u32 count, ascending signed integers
//! ```

use super::error::{Parsed, Problem, ensure};
use crate::number::parse_i64;

pub const END: u8 = 0xff;
/// In a ziplist or zipmap, a size byte that says a u32 follows; as a zipmap's count, "too many to say".
const WIDE: u8 = 0xfe;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Element<'a> {
    Bytes(&'a [u8]),
    Integer(i64),
}

impl<'a> Element<'a> {
    /// The element as a client sees it; an integer is spelled out in `digits`.
    pub fn text(self, digits: &'a mut itoa::Buffer) -> &'a [u8] {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Integer(number) => digits.format(number).as_bytes(),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Layout {
    Listpack,
    Ziplist,
    Zipmap,
    Intset,
}

pub struct Elements<'a> {
    layout: Layout,
    rest: &'a [u8],
    /// The count in the header, unless that was too large for its field.
    promised: Option<u64>,
    seen: u64,
    intset_width: usize,
}

impl<'a> Elements<'a> {
    pub fn new(layout: Layout, blob: &'a [u8]) -> Parsed<Self> {
        let mut this = Self { layout, rest: blob, promised: None, seen: 0, intset_width: 0 };
        match layout {
            Layout::Listpack | Layout::Ziplist => {
                ensure(this.size()? == blob.len(), "a packed value has the wrong size")?;
                if layout == Layout::Ziplist {
                    ensure(this.size()? < blob.len(), "a ziplist's tail lies outside it")?;
                }
                let count = u16::from_le_bytes(this.array()?);
                this.promised = (count != u16::MAX).then_some(count.into());
            }
            Layout::Zipmap => {
                let pairs = this.byte()?;
                this.promised = (pairs < WIDE).then_some(2 * u64::from(pairs));
            }
            Layout::Intset => {
                this.intset_width = this.size()?;
                ensure(matches!(this.intset_width, 2 | 4 | 8), "an intset has an unknown width")?;
                this.promised = Some(this.size()? as u64);
            }
        }
        Ok(this)
    }

    /// The next element, or `None` at a well-formed end.
    pub fn next(&mut self) -> Parsed<Option<Element<'a>>> {
        let end: &[u8] = if self.layout == Layout::Intset { &[] } else { &[END] };
        if self.rest == end {
            ensure(
                self.promised.is_none_or(|count| count == self.seen),
                "a packed value has the wrong count",
            )?;
            return Ok(None);
        }
        let element = match self.layout {
            Layout::Listpack => self.listpack_element()?,
            Layout::Ziplist => self.ziplist_element()?,
            Layout::Zipmap => self.zipmap_element()?,
            Layout::Intset => self.signed(self.intset_width)?,
        };
        self.seen += 1;
        Ok(Some(element))
    }

    /// The next element, which must exist.
    pub fn required(&mut self) -> Parsed<Element<'a>> {
        self.next()?.ok_or(Problem::Damaged("a packed value lacks an element"))
    }

    /// The next element, which must be an integer.
    pub fn integer(&mut self) -> Parsed<i64> {
        match self.required()? {
            Element::Integer(number) => Ok(number),
            Element::Bytes(text) => parse_i64(text).ok_or(Problem::Damaged("text where a number is due")),
        }
    }

    fn listpack_element(&mut self) -> Parsed<Element<'a>> {
        let before = self.rest.len();
        let element = match self.byte()? {
            small @ ..0x80 => Element::Integer(small.into()),
            first @ 0x80..0xc0 => self.string((first & 0x3f).into())?,
            // Shifting up and back extends the sign of the 13 bits.
            first @ 0xc0..0xe0 => {
                Element::Integer((i16::from_be_bytes([first, self.byte()?]) << 3 >> 3).into())
            }
            first @ 0xe0..0xf0 => {
                let length = u16::from_be_bytes([first & 0x0f, self.byte()?]);
                self.string(length.into())?
            }
            0xf0 => self.size().and_then(|length| self.string(length))?,
            0xf1 => self.signed(2)?,
            0xf2 => self.signed(3)?,
            0xf3 => self.signed(4)?,
            0xf4 => self.signed(8)?,
            _ => return Err(Problem::Damaged("unknown listpack encoding")),
        };
        let size = before - self.rest.len();
        // For sizes that just fill their seven-bit groups, most servers write a leading zero group.
        let padding = usize::from(self.rest.first() == Some(&0));
        let groups = self.take((size.ilog2() / 7 + 1) as usize + padding)?;
        let back_length = groups.iter().fold(0, |sum, group| sum << 7 | usize::from(group & 0x7f));
        ensure(back_length == size, "a listpack element has the wrong back-length")?;
        Ok(element)
    }

    fn ziplist_element(&mut self) -> Parsed<Element<'a>> {
        let _previous_size = self.short_size()?;
        match self.byte()? {
            length @ ..0x40 => self.string(length.into()),
            first @ 0x40..0x80 => {
                let length = u16::from_be_bytes([first & 0x3f, self.byte()?]);
                self.string(length.into())
            }
            0x80..0xc0 => self.array().and_then(|length| self.string(u32::from_be_bytes(length) as usize)),
            0xc0 => self.signed(2),
            0xd0 => self.signed(4),
            0xe0 => self.signed(8),
            0xf0 => self.signed(3),
            0xfe => self.signed(1),
            immediate @ 0xf1..=0xfd => Ok(Element::Integer((immediate - 0xf1).into())),
            _ => Err(Problem::Damaged("unknown ziplist encoding")),
        }
    }

    fn zipmap_element(&mut self) -> Parsed<Element<'a>> {
        let length = self.short_size()?;
        let is_value = self.seen % 2 == 1;
        let free = if is_value { self.byte()? } else { 0 };
        let element = self.string(length)?;
        self.take(free.into())?;
        Ok(element)
    }

    fn take(&mut self, count: usize) -> Parsed<&'a [u8]> {
        self.rest.split_off(..count).ok_or(Problem::Damaged("an element overruns its packed value"))
    }

    fn array<const N: usize>(&mut self) -> Parsed<[u8; N]> {
        let mut array = [0; N];
        array.copy_from_slice(self.take(N)?);
        Ok(array)
    }

    fn byte(&mut self) -> Parsed<u8> {
        self.array().map(|[byte]| byte)
    }

    fn size(&mut self) -> Parsed<usize> {
        Ok(u32::from_le_bytes(self.array()?) as usize)
    }

    fn short_size(&mut self) -> Parsed<usize> {
        match self.byte()? {
            END => Err(Problem::Damaged("a packed value ends early")),
            WIDE => self.size(),
            size => Ok(size.into()),
        }
    }

    fn string(&mut self, length: usize) -> Parsed<Element<'a>> {
        self.take(length).map(Element::Bytes)
    }

    fn signed(&mut self, width: usize) -> Parsed<Element<'a>> {
        let mut word = [0; 8];
        word[8 - width..].copy_from_slice(self.take(width)?);
        Ok(Element::Integer(i64::from_le_bytes(word) >> (64 - 8 * width)))
    }
}

/// Builds a listpack byte for byte as Redis would, since Redis adopts it unchanged.
pub struct ListpackWriter<'a> {
    out: &'a mut Vec<u8>,
    count: usize,
}

impl<'a> ListpackWriter<'a> {
    /// Starts a listpack in place of what `out` holds.
    pub fn new(out: &'a mut Vec<u8>) -> Self {
        out.clear();
        out.extend_from_slice(&listpack_header(0, 0));
        Self::amid(out)
    }

    /// Adds elements to a listpack whose header and end are the caller's business.
    pub fn amid(out: &'a mut Vec<u8>) -> Self {
        Self { out, count: 0 }
    }

    pub fn integer(&mut self, number: i64) {
        let start = self.out.len();
        let mut wide = |encoding: u8, width: usize| {
            self.out.push(encoding);
            self.out.extend_from_slice(&number.to_le_bytes()[..width]);
        };
        match number {
            0..0x80 => self.out.push(number as u8),
            -0x1000..0x1000 => self.out.extend_from_slice(&(0xc000 | number as u16 & 0x1fff).to_be_bytes()),
            -0x8000..0x8000 => wide(0xf1, 2),
            -0x80_0000..0x80_0000 => wide(0xf2, 3),
            -0x8000_0000..0x8000_0000 => wide(0xf3, 4),
            _ => wide(0xf4, 8),
        }
        self.end_element(start);
    }

    pub fn text(&mut self, text: &[u8]) {
        if let Some(number) = parse_i64(text) {
            return self.integer(number);
        }
        let start = self.out.len();
        match text.len() {
            length @ ..0x40 => self.out.push(0x80 | length as u8),
            length @ ..0x1000 => self.out.extend_from_slice(&(0xe000 | length as u16).to_be_bytes()),
            length => self.out.extend_from_slice(&long_text_header(length)),
        }
        self.out.extend_from_slice(text);
        self.end_element(start);
    }

    fn end_element(&mut self, start: usize) {
        put_back_length(self.out, self.out.len() - start);
        self.count += 1;
    }

    pub fn finish(self) {
        self.out.push(END);
        let header = listpack_header(self.out.len(), self.count);
        self.out[..header.len()].copy_from_slice(&header);
    }
}

pub fn listpack_header(size: usize, count: usize) -> [u8; 6] {
    let ([a, b, c, d], [e, f]) =
        ((size as u32).to_le_bytes(), u16::try_from(count).unwrap_or(u16::MAX).to_le_bytes());
    [a, b, c, d, e, f]
}

pub fn long_text_header(length: usize) -> [u8; 5] {
    let [a, b, c, d] = (length as u32).to_le_bytes();
    [0xf0, a, b, c, d]
}

/// Ends a listpack element of `size` bytes.
pub fn put_back_length(out: &mut Vec<u8>, size: usize) {
    // Released servers expect the wider form for sizes that just fill two, three or four groups.
    let groups = if size < 0x80 { 1 } else { (size + 1).ilog2() / 7 + 1 };
    out.push((size >> (7 * (groups - 1))) as u8);
    out.extend((0..groups - 1).rev().map(|group| (size >> (7 * group)) as u8 | 0x80));
}

#[cfg(test)]
mod tests {
    use super::*;

    fn walk(layout: Layout, blob: &[u8]) -> Parsed<Vec<Element<'_>>> {
        let mut elements = Elements::new(layout, blob)?;
        std::iter::from_fn(|| elements.next().transpose()).collect()
    }

    fn listpack(elements: &[Element<'_>]) -> Vec<u8> {
        let mut blob = Vec::new();
        let mut writer = ListpackWriter::new(&mut blob);
        for element in elements {
            writer.text(element.text(&mut itoa::Buffer::new()));
        }
        writer.finish();
        blob
    }

    #[test]
    fn listpack_holds_elements_at_every_encoding_boundary() {
        let filler = vec![b'x'; 20_000];
        let edges = [7, 12, 15, 23, 31].into_iter().flat_map(|bits| [1i64 << bits, -(1 << bits)]);
        let numbers = edges.flat_map(|edge| [edge - 1, edge]).chain([0, -1, i64::MIN, i64::MAX]);
        let lengths = [0, 63, 64, 125, 126, 4095, 4096, 16_377, 16_378, 16_379];
        let strings = lengths.map(|length| Element::Bytes(&filler[..length]));
        let elements: Vec<_> = numbers.map(Element::Integer).chain(strings).collect();
        assert_eq!(walk(Layout::Listpack, &listpack(&elements)).unwrap(), elements);
    }

    #[test]
    fn the_wide_back_length_is_written_and_both_forms_are_read() {
        let element = [Element::Bytes(&[b'x'; 16_378])];
        let mut blob = listpack(&element);
        assert!(blob.ends_with(&[0x00, 0xff, 0xff, END]));
        blob.truncate(blob.len() - 4);
        blob.extend([0x7f, 0xff, END]);
        blob[0] -= 1;
        assert_eq!(walk(Layout::Listpack, &blob).unwrap(), element);
    }

    #[test]
    fn a_count_too_large_for_the_header_is_found_by_walking() {
        let elements = vec![Element::Integer(1); 70_000];
        assert_eq!(walk(Layout::Listpack, &listpack(&elements)).unwrap().len(), 70_000);
    }

    #[test]
    fn wrong_sizes_and_counts_are_refused() {
        for byte in [0, 4, 7] {
            let mut blob = listpack(&[Element::Integer(1), Element::Integer(2)]);
            blob[byte] += 1;
            assert!(walk(Layout::Listpack, &blob).is_err(), "byte {byte}");
        }
        assert!(walk(Layout::Intset, b"\x02\0\0\0\x02\0\0\0\x01\0").is_err());
        assert!(walk(Layout::Zipmap, b"\x01\x01a\x01\x05b\xff").is_err());
    }
}
