//! LZF, the compression of RDB strings, with no allocation per call in either direction.
//!
//! A control byte below 32 is followed by that many literal bytes plus one. Any other starts a match:
//! ```text
//! LLLDDDDD [more length, if LLL is 7] DDDDDDDD    copy length + 2 bytes from distance + 1 bytes back
//! ```
//! Matches are relative, so pieces compressed apart can be joined into one valid stream.

const LITERALS_MAX: usize = 32;
const MATCH_BYTES_MAX: usize = 2 + 7 + 255;
const DISTANCE_MAX: usize = 1 << 13;
/// Matches of three bytes save next to nothing, and four can be compared as one word.
const MATCH_BYTES_MIN: usize = 4;
/// As many slots as the window has positions: 32 KiB, which stays in the processor's nearest caches.
const TABLE_BITS: u32 = 13;
/// The search takes longer strides after each 2^this misses in a row, to hurry through random data.
const STRIDE_SHIFT: u32 = 5;

/// Remembers where each four-byte sequence was last seen.
///
/// Positions keep rising from call to call, so older slots are told by their value and the table needs no
/// clearing. The output depends on the input alone.
#[derive(Default)]
pub struct Compressor {
    table: Vec<u32>,
    base: u32,
}

impl Compressor {
    /// Appends the compressed form of `input`, which is up to 1/32 longer for data that does not compress.
    pub fn compress(&mut self, input: &[u8], out: &mut Vec<u8>) {
        for piece in input.chunks(1 << 30) {
            self.compress_piece(piece, out);
        }
    }

    fn compress_piece(&mut self, input: &[u8], out: &mut Vec<u8>) {
        let base = self.claim_positions(input.len() as u32);
        let (mut at, mut literals_from, mut misses) = (0, 0, 0);
        while let Some(word) = input.get(at..).and_then(<[u8]>::first_chunk::<MATCH_BYTES_MIN>) {
            let slot = (u32::from_le_bytes(*word).wrapping_mul(0x9e37_79b1) >> (32 - TABLE_BITS)) as usize;
            let seen = std::mem::replace(&mut self.table[slot], base + at as u32);
            let earlier = seen.checked_sub(base).map(|earlier| earlier as usize);
            match earlier
                .filter(|&earlier| at - earlier <= DISTANCE_MAX && input[earlier..].starts_with(word))
            {
                Some(earlier) => {
                    let end = input.len().min(at + MATCH_BYTES_MAX);
                    let length = common_prefix(&input[earlier..], &input[at..end]);
                    put_literals(&input[literals_from..at], out);
                    put_match(at - earlier, length, out);
                    at += length;
                    (literals_from, misses) = (at, 0);
                }
                None => {
                    at += 1 + (misses >> STRIDE_SHIFT);
                    misses += 1;
                }
            }
        }
        put_literals(&input[literals_from..], out);
    }

    /// Returns the first of `count` positions that are above all those in the table.
    fn claim_positions(&mut self, count: u32) -> u32 {
        if self.table.is_empty() || self.base.checked_add(count).is_none() {
            self.table = vec![0; 1 << TABLE_BITS];
            self.base = 1;
        }
        self.base += count;
        self.base - count
    }
}

fn common_prefix(left: &[u8], right: &[u8]) -> usize {
    let words = left.as_chunks::<8>().0.iter().zip(right.as_chunks::<8>().0);
    let whole = 8 * words.take_while(|(left, right)| left == right).count();
    whole + left[whole..].iter().zip(&right[whole..]).take_while(|(left, right)| left == right).count()
}

fn put_literals(literals: &[u8], out: &mut Vec<u8>) {
    for run in literals.chunks(LITERALS_MAX) {
        out.push(run.len() as u8 - 1);
        out.extend_from_slice(run);
    }
}

fn put_match(distance: usize, length: usize, out: &mut Vec<u8>) {
    let [high, low] = (distance as u16 - 1).to_be_bytes();
    match length - 2 {
        short @ ..7 => out.extend_from_slice(&[(short as u8) << 5 | high, low]),
        long => out.extend_from_slice(&[7 << 5 | high, (long - 7) as u8, low]),
    }
}

/// Replaces `out` with the expansion of `input`; `None` unless that is valid and exactly `length` bytes long.
/// `out` grows with the bytes produced, never with the length claimed.
pub fn decompress(mut input: &[u8], length: usize, out: &mut Vec<u8>) -> Option<()> {
    out.clear();
    while let Some(&control) = input.split_off_first() {
        let control = usize::from(control);
        if control < LITERALS_MAX {
            out.extend_from_slice(input.split_off(..control + 1)?);
        } else {
            let mut remaining = (control >> 5) + 2;
            if control >> 5 == 7 {
                remaining += usize::from(*input.split_off_first()?);
            }
            let distance = ((control & 31) << 8 | usize::from(*input.split_off_first()?)) + 1;
            let from = out.len().checked_sub(distance)?;
            // A match may overlap its own output, in which case each round doubles what there is to copy.
            while remaining > 0 {
                let count = remaining.min(out.len() - from);
                out.extend_from_within(from..from + count);
                remaining -= count;
            }
        }
        if out.len() > length {
            return None;
        }
    }
    (out.len() == length).then_some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Noise, runs and repeats of earlier stretches, near and far.
    fn sample(rng: &mut fastrand::Rng) -> Vec<u8> {
        let mut data = vec![rng.u8(..)];
        for _ in 0..rng.usize(..60) {
            let length = rng.usize(1..600);
            match rng.u8(..3) {
                0 => data.extend((0..length).map(|_| rng.u8(..))),
                1 => data.resize(data.len() + length, rng.u8(..)),
                _ => {
                    let from = rng.usize(..data.len());
                    data.extend_from_within(from..data.len().min(from + length));
                }
            }
        }
        data
    }

    #[test]
    fn agrees_with_the_lzf_crate_in_both_directions() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut compressor, mut expanded) = (Compressor::default(), Vec::new());
        for _ in 0..200 {
            let (data, mut ours) = (sample(&mut rng), Vec::new());
            compressor.compress(&data, &mut ours);
            assert_eq!(::lzf::decompress(&ours, data.len()).unwrap(), data);
            if let Ok(theirs) = ::lzf::compress(&data) {
                decompress(&theirs, data.len(), &mut expanded).unwrap();
                assert_eq!(expanded, data);
            }
        }
    }

    #[test]
    fn output_does_not_depend_on_earlier_calls_even_when_positions_wrap() {
        let data = b"to be or not to be, ".repeat(50);
        let (mut compressor, mut first) = (Compressor::default(), Vec::new());
        compressor.compress(&data, &mut first);
        assert!(first.len() < 50);
        compressor.base = u32::MAX - 1500;
        for _ in 0..3 {
            let mut again = Vec::new();
            compressor.compress(&data, &mut again);
            assert_eq!(again, first);
        }
    }

    #[test]
    fn refuses_bad_streams_and_false_lengths() {
        let out = &mut Vec::new();
        assert_eq!(decompress(b"\x01ab", 2, out), Some(()));
        assert_eq!(decompress(b"\x01ab", usize::MAX, out), None);
        assert_eq!(decompress(b"\x01ab", 1, out), None);
        assert_eq!(decompress(b"\x05ab", 6, out), None);
        assert_eq!(decompress(b"\x00a\x20\x01", 4, out), None);
        assert_eq!(decompress(b"\x00a\xe0", 10, out), None);
    }
}
