//! Which shard holds a key: by Redis Cluster's slot, so that `{tags}` keep related keys together.

pub const SLOTS: usize = 16384;

/// CRC-16/XMODEM of a byte followed by 0 to 3 zero bytes, to take four bytes a step.
const CRC: [[u16; 256]; 4] = {
    let mut tables = [[0; 256]; 4];
    let mut byte = 0;
    while byte < 256 {
        let (mut crc, mut bit) = ((byte as u16) << 8, 0);
        while bit < 32 {
            crc = if crc & 0x8000 == 0 { crc << 1 } else { crc << 1 ^ 0x1021 };
            tables[bit / 8][byte] = crc;
            bit += 1;
        }
        byte += 1;
    }
    tables
};

#[inline]
pub fn slot(key: &[u8]) -> usize {
    let (words, rest) = hash_tag(key).unwrap_or(key).as_chunks::<4>();
    let step = |zeros: usize, byte: u8| CRC[zeros][usize::from(byte)];
    let crc = words.iter().fold(0u16, |crc, word| {
        step(3, word[0] ^ (crc >> 8) as u8)
            ^ step(2, word[1] ^ crc as u8)
            ^ step(1, word[2])
            ^ step(0, word[3])
    });
    usize::from(rest.iter().fold(crc, |crc, byte| crc << 8 ^ step(0, byte ^ (crc >> 8) as u8))) % SLOTS
}

#[inline]
fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    let after = &key[memchr::memchr(b'{', key)? + 1..];
    memchr::memchr(b'}', after).filter(|&len| len > 0).map(|len| &after[..len])
}

/// Each shard has one range of slots.
#[inline]
pub fn shard_of_slot(slot: usize, shards: usize) -> usize {
    slot * shards / SLOTS
}

#[inline]
pub fn shard_of(key: &[u8], shards: usize) -> usize {
    if shards == 1 { 0 } else { shard_of_slot(slot(key), shards) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_are_those_of_redis_cluster() {
        assert_eq!([slot(b"123456789"), slot(b"foo"), slot(b"a{foo}{b}")], [0x31c3, 12182, 12182]);
        assert_ne!(slot(b"{}foo"), slot(b""));
    }
}
