//! The bytes of a segment. Numbers are little-endian.
//!
//! ```text
//! segment   "HOLDFSEG"   u64 version   u64 salt   frames   any filler
//! frame     u64 checksum   CRC-64/NVME of the rest of the frame, xor the salt
//!           u32 tag        the salt's low half, so that a scan past damage finds frames quickly
//!           u48 length     of the effects
//!           u48 time       Unix milliseconds
//!           u64 sequence   0 for a seal, which only carries the next field
//!           u64 synced     every sequence number up to this was durable before the frame was written
//!           effects        RESP commands, starting in database 0
//! ```
//!
//! The salt is random, so neither a client's value nor a block of an older file can pass for a frame.

use crc_fast::CrcAlgorithm::Crc64Nvme;

pub const VERSION: u64 = 1;
pub const MAGIC: &[u8; 8] = b"HOLDFSEG";
pub const SEGMENT_HEADER_BYTES: usize = 24;
pub const HEADER_BYTES: usize = 40;
pub const TAG_AT: usize = 8;
pub const SEAL: u64 = 0;
/// Holds the place of frames to come. It is not zero, which is what a torn write leaves.
pub const FILLER: u8 = b'.';

pub fn segment_header(salt: u64) -> Vec<u8> {
    [*MAGIC, VERSION.to_le_bytes(), salt.to_le_bytes()].concat()
}

pub fn tag(salt: u64) -> [u8; 4] {
    (salt as u32).to_le_bytes()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub effects_len: usize,
    pub time: i64,
    pub sequence: u64,
    pub synced: u64,
}

fn number(bytes: &[u8]) -> u64 {
    let mut padded = [0; 8];
    padded[..bytes.len()].copy_from_slice(bytes);
    u64::from_le_bytes(padded)
}

impl Header {
    /// The header at the start of `bytes`, if they hold one with this salt's tag. It is not yet verified.
    pub fn read(bytes: &[u8], salt: u64) -> Option<Self> {
        let header = bytes.first_chunk::<HEADER_BYTES>().filter(|header| header[TAG_AT..12] == tag(salt))?;
        Some(Self {
            effects_len: number(&header[12..18]) as usize,
            time: number(&header[18..24]) as i64,
            sequence: number(&header[24..32]),
            synced: number(&header[32..40]),
        })
    }

    pub fn frame_len(self) -> usize {
        HEADER_BYTES + self.effects_len
    }
}

pub fn is_intact(frame: &[u8], salt: u64) -> bool {
    frame.len() >= HEADER_BYTES && number(&frame[..8]) == crc_fast::checksum(Crc64Nvme, &frame[8..]) ^ salt
}

/// Appends a frame that `stamp` has yet to finish.
#[inline]
pub fn append(out: &mut Vec<u8>, sequence: u64, time: i64, effects: &[u8]) {
    let mut header = [0; HEADER_BYTES];
    header[12..18].copy_from_slice(&effects.len().to_le_bytes()[..6]);
    header[18..24].copy_from_slice(&time.to_le_bytes()[..6]);
    header[24..32].copy_from_slice(&sequence.to_le_bytes());
    out.extend_from_slice(&header);
    out.extend_from_slice(effects);
}

/// Finishes frames for one segment, just before they are written. They can be stamped again for another.
pub fn stamp(mut frames: &mut [u8], salt: u64, synced: u64) {
    while !frames.is_empty() {
        let (frame, rest) = frames.split_at_mut(HEADER_BYTES + number(&frames[12..18]) as usize);
        frame[TAG_AT..12].copy_from_slice(&tag(salt));
        frame[32..40].copy_from_slice(&synced.to_le_bytes());
        let checksum = crc_fast::checksum(Crc64Nvme, &frame[8..]) ^ salt;
        frame[..8].copy_from_slice(&checksum.to_le_bytes());
        frames = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_changed_bit_or_another_salt_spoils_a_frame() {
        let mut frame = Vec::new();
        append(&mut frame, 7, 1234, b"effects");
        stamp(&mut frame, 99, 5);
        assert_eq!(
            Header::read(&frame, 99),
            Some(Header { effects_len: 7, time: 1234, sequence: 7, synced: 5 })
        );
        assert!(is_intact(&frame, 99) && !is_intact(&frame, 99 + (1 << 40)));
        for bit in 0..frame.len() * 8 {
            let mut damaged = frame.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert!(!is_intact(&damaged, 99));
        }
    }
}
