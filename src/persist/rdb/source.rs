//! Reads the primitives of the format from a buffered input, counting and checksumming as it goes.
//!
//! Bytes are left in the input's buffer until all of it is used, so the checksum runs over long stretches
//! rather than once per field. Buffers grow only by bytes that have arrived, never by a claimed length.

use std::io::{self, BufRead};

use super::checksum::Checksum;
use super::error::{Parsed, Problem};
use super::format::prefix;
use super::lzf;

pub struct Source<R> {
    input: R,
    /// How much of the input's buffer has been read but not yet consumed.
    used: usize,
    consumed: Checksum,
    compressed: Vec<u8>,
}

impl<R: BufRead> Source<R> {
    pub fn new(input: R) -> Self {
        Self { input, used: 0, consumed: Checksum::default(), compressed: Vec::new() }
    }

    pub fn offset(&self) -> u64 {
        self.consumed.length() + self.used as u64
    }

    pub fn into_inner(self) -> R {
        self.input
    }

    /// Consumes from the input exactly what has been read, and returns the checksum of it all.
    pub fn settle(&mut self) -> Parsed<u64> {
        if self.used > 0 {
            self.consumed.update(&self.input.fill_buf()?[..self.used]);
            self.input.consume(std::mem::take(&mut self.used));
        }
        Ok(self.consumed.value())
    }

    /// Hands the next `length` bytes to `sink`, in as many pieces as it takes.
    #[inline]
    fn pieces(&mut self, mut length: u64, mut sink: impl FnMut(&[u8])) -> Parsed<()> {
        while length > 0 {
            let unread = match self.input.fill_buf() {
                Ok([]) => return Err(Problem::Truncated),
                Ok(buffer) => &buffer[self.used..],
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                Err(error) => return Err(error.into()),
            };
            let count = length.min(unread.len() as u64) as usize;
            sink(&unread[..count]);
            self.used += count;
            length -= count as u64;
            if length > 0 {
                self.settle()?;
            }
        }
        Ok(())
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Parsed<[u8; N]> {
        if let Ok(buffer) = self.input.fill_buf()
            && let Some(array) = buffer[self.used..].first_chunk()
        {
            self.used += N;
            return Ok(*array);
        }
        let (mut array, mut filled) = ([0; N], 0);
        self.pieces(N as u64, |piece| {
            array[filled..filled + piece.len()].copy_from_slice(piece);
            filled += piece.len();
        })?;
        Ok(array)
    }

    #[inline]
    pub fn byte(&mut self) -> Parsed<u8> {
        self.array().map(|[byte]| byte)
    }

    /// A Unix time in milliseconds.
    pub fn time(&mut self) -> Parsed<i64> {
        self.array().map(i64::from_le_bytes)
    }

    /// A length, or any other unsigned number.
    pub fn length(&mut self) -> Parsed<u64> {
        let first = self.byte()?;
        self.length_after(first)
    }

    #[inline]
    fn length_after(&mut self, first: u8) -> Parsed<u64> {
        Ok(match first {
            ..prefix::LENGTH_14 => first.into(),
            prefix::LENGTH_14..prefix::LENGTH_32 => u16::from_be_bytes([first & 0x3f, self.byte()?]).into(),
            prefix::LENGTH_32 => u32::from_be_bytes(self.array()?).into(),
            prefix::LENGTH_64 => u64::from_be_bytes(self.array()?),
            _ => return Err(Problem::Damaged("unknown length encoding")),
        })
    }

    /// Replaces `out` with the next `length` bytes.
    pub fn bytes(&mut self, length: u64, out: &mut Vec<u8>) -> Parsed<()> {
        out.clear();
        self.pieces(length, |piece| out.extend_from_slice(piece))
    }

    /// Replaces `out` with the next string, whatever its form.
    pub fn string(&mut self, out: &mut Vec<u8>) -> Parsed<()> {
        let number: i32 = match self.byte()? {
            prefix::INT_8 => i8::from_le_bytes(self.array()?).into(),
            prefix::INT_16 => i16::from_le_bytes(self.array()?).into(),
            prefix::INT_32 => i32::from_le_bytes(self.array()?),
            prefix::LZF => return self.compressed_string(out),
            first => {
                let length = self.length_after(first)?;
                return self.bytes(length, out);
            }
        };
        out.clear();
        out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
        Ok(())
    }

    fn compressed_string(&mut self, out: &mut Vec<u8>) -> Parsed<()> {
        let (stored_length, length) = (self.length()?, self.length()?);
        let mut compressed = std::mem::take(&mut self.compressed);
        self.bytes(stored_length, &mut compressed)?;
        let expanded =
            usize::try_from(length).ok().and_then(|length| lzf::decompress(&compressed, length, out));
        self.compressed = compressed;
        expanded.ok_or(Problem::Damaged("invalid LZF string"))
    }
}
