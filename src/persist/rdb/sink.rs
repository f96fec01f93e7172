//! Writes the primitives of the format: lengths, and strings in their shortest form.

use super::format::prefix;
use super::lzf::Compressor;
use crate::number::parse_i64;

/// Shorter strings have too little in them to find again.
const COMPRESS_BYTES_MIN: usize = 21;
/// Compression must save this much to pay for its marker and second length.
const SAVING_BYTES_MIN: usize = 4;
/// The length of `-2147483648`, the longest text with an integer form.
const INTEGER_DIGITS_MAX: usize = 11;
/// A working buffer that one large string has grown past this is given back.
pub const SCRATCH_BYTES_KEPT: usize = 1 << 20;

pub fn put_length(out: &mut Vec<u8>, length: u64) {
    match length {
        ..0x40 => out.push(length as u8),
        0x40..0x4000 => out.extend_from_slice(&[prefix::LENGTH_14 | (length >> 8) as u8, length as u8]),
        0x4000..=0xffff_ffff => put_tagged(out, prefix::LENGTH_32, &(length as u32).to_be_bytes()),
        _ => put_tagged(out, prefix::LENGTH_64, &length.to_be_bytes()),
    }
}

pub fn put_time(out: &mut Vec<u8>, unix_ms: i64) {
    out.extend_from_slice(&unix_ms.to_le_bytes());
}

/// Opens a compressed string; `stored` bytes of LZF must follow.
pub fn put_lzf_header(out: &mut Vec<u8>, stored: usize, length: usize) {
    out.push(prefix::LZF);
    put_length(out, stored as u64);
    put_length(out, length as u64);
}

fn put_tagged(out: &mut Vec<u8>, tag: u8, bytes: &[u8]) {
    out.push(tag);
    out.extend_from_slice(bytes);
}

pub struct StringWriter {
    compress: bool,
    compressor: Compressor,
    compressed: Vec<u8>,
}

impl StringWriter {
    pub fn new(compress: bool) -> Self {
        Self { compress, compressor: Compressor::default(), compressed: Vec::new() }
    }

    pub fn compresses(&self) -> bool {
        self.compress
    }

    /// The LZF form of `bytes`.
    pub fn compressed(&mut self, bytes: &[u8]) -> &[u8] {
        self.compressed.clear();
        self.compressed.shrink_to(SCRATCH_BYTES_KEPT);
        self.compressor.compress(bytes, &mut self.compressed);
        &self.compressed
    }

    pub fn put(&mut self, out: &mut Vec<u8>, string: &[u8]) {
        if string.len() <= INTEGER_DIGITS_MAX
            && let Some(number) = parse_i64(string).and_then(|number| i32::try_from(number).ok())
        {
            let bytes = number.to_le_bytes();
            return match number {
                -0x80..0x80 => put_tagged(out, prefix::INT_8, &bytes[..1]),
                -0x8000..0x8000 => put_tagged(out, prefix::INT_16, &bytes[..2]),
                _ => put_tagged(out, prefix::INT_32, &bytes),
            };
        }
        if self.compress && string.len() >= COMPRESS_BYTES_MIN {
            let compressed = self.compressed(string);
            if compressed.len() + SAVING_BYTES_MIN <= string.len() {
                put_lzf_header(out, compressed.len(), string.len());
                return out.extend_from_slice(compressed);
            }
        }
        put_length(out, string.len() as u64);
        out.extend_from_slice(string);
    }
}
