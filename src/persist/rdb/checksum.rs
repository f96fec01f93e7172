//! CRC-64/REDIS, the checksum that ends an RDB file and a `DUMP` payload.

use crc_fast::{CrcAlgorithm, Digest};

const ALGORITHM: CrcAlgorithm = CrcAlgorithm::Crc64Redis;

/// The checksum of a run of bytes. Runs summed apart can be joined, so a file's header may be written last.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Checksum {
    value: u64,
    length: u64,
}

impl Checksum {
    pub fn of(bytes: &[u8]) -> Self {
        Self { value: crc_fast::checksum(ALGORITHM, bytes), length: bytes.len() as u64 }
    }

    /// Extends the run by `bytes`.
    pub fn update(&mut self, bytes: &[u8]) {
        // This CRC has no final xor, so its value is also its running state.
        let mut digest = Digest::new_with_init_state(ALGORITHM, self.value);
        digest.update(bytes);
        self.value = digest.finalize();
        self.length += bytes.len() as u64;
    }

    /// Extends the run by the bytes that `following` covers. Costs microseconds whatever their number.
    pub fn combine(&mut self, following: Checksum) {
        if following.length > 0 {
            self.value = crc_fast::checksum_combine(ALGORITHM, self.value, following.value, following.length);
            self.length += following.length;
        }
    }

    pub fn value(&self) -> u64 {
        self.value
    }

    /// How many bytes the run holds.
    pub fn length(&self) -> u64 {
        self.length
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_the_published_check_value() {
        assert_eq!(Checksum::of(b"123456789").value(), 0xe9c6_d914_c4b8_d9ca);
    }

    #[test]
    fn updating_and_combining_agree_at_every_split() {
        let bytes: Vec<u8> = (0..600u32).map(|n| (n * 31 % 251) as u8).collect();
        for split in (0..=bytes.len()).step_by(25) {
            let (head, tail) = bytes.split_at(split);
            let (mut updated, mut combined) = (Checksum::of(head), Checksum::of(head));
            updated.update(tail);
            combined.combine(Checksum::of(tail));
            assert_eq!((updated, combined), (Checksum::of(&bytes), Checksum::of(&bytes)));
        }
    }
}
