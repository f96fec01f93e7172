//! The HyperLogLog sketch, stored as a string that is byte for byte what Redis would hold.
//!
//! ```text
//! sketch  "HYLL", encoding (0 dense, 1 sparse), 3 unused bytes, cached count (u64 LE, top bit = stale), registers
//! dense   16384 registers of 6 bits, least significant bit first
//! sparse  runs: 00llllll zeros, 01llllll llllllll zeros, 1vvvvvll registers of one value (each stored less one)
//! ```

use std::borrow::Cow;

use smallvec::SmallVec;

const MAGIC: &[u8] = b"HYLL";
const ENCODING_AT: usize = 4;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
const CACHE_AT: usize = 8;
const HEADER_BYTES: usize = 16;
const STALE: u8 = 0x80;

const INDEX_BITS: u32 = 14;
pub const REGISTERS: usize = 1 << INDEX_BITS;
/// The hash bits left to count zeros in. A register holds at most one more than this.
const RANK_BITS: usize = 64 - INDEX_BITS as usize;
const DENSE_BYTES: usize = HEADER_BYTES + REGISTERS * 6 / 8;

const SHORT_ZEROS_MAX: usize = 64;
const RUN_VALUE_MAX: u8 = 32;
const RUN_REPEATS_MAX: usize = 4;

/// The runs of a sparse sketch do not add up to its registers.
#[derive(Debug, PartialEq, Eq)]
pub struct Corrupt;

/// Every register in a byte of its own: the form in which sketches are merged.
pub type Registers = [u8; REGISTERS];

/// Equal registers in a row, and the bytes that say so.
#[derive(Clone, Copy)]
pub struct Run {
    pub value: u8,
    pub len: usize,
    pub size: usize,
}

impl Run {
    fn decode(bytes: &[u8]) -> Option<Self> {
        Some(match *bytes {
            [first @ ..0x40, ..] => Self { value: 0, len: first as usize + 1, size: 1 },
            [first @ 0x40..0x80, low, ..] => {
                Self { value: 0, len: (first as usize % 64) * 256 + low as usize + 1, size: 2 }
            }
            [first @ 0x80..=0xff, ..] => {
                Self { value: (first >> 2) % 32 + 1, len: first as usize % 4 + 1, size: 1 }
            }
            _ => return None,
        })
    }

    fn encode(value: u8, len: usize) -> SmallVec<[u8; 2]> {
        match (value, len) {
            (_, 0) => SmallVec::new(),
            (0, ..=SHORT_ZEROS_MAX) => SmallVec::from_slice(&[len as u8 - 1]),
            (0, _) => (0x4000 | (len as u16 - 1)).to_be_bytes().into(),
            _ => SmallVec::from_slice(&[0x80 | (value - 1) << 2 | (len as u8 - 1)]),
        }
    }
}

/// Borrows the stored string until something changes.
pub struct Sketch<'a>(Cow<'a, [u8]>);

impl Default for Sketch<'_> {
    fn default() -> Self {
        let mut bytes = MAGIC.to_vec();
        bytes.resize(HEADER_BYTES, 0);
        bytes[ENCODING_AT] = SPARSE;
        bytes.extend(Run::encode(0, REGISTERS));
        Self(bytes.into())
    }
}

impl<'a> Sketch<'a> {
    /// `None` if the string is not a sketch at all.
    pub fn new(bytes: Cow<'a, [u8]>) -> Option<Self> {
        let is_sketch = bytes.len() >= HEADER_BYTES
            && bytes.starts_with(MAGIC)
            && (bytes[ENCODING_AT] == SPARSE || (bytes[ENCODING_AT] == DENSE && bytes.len() == DENSE_BYTES));
        is_sketch.then_some(Self(bytes))
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.0.into_owned()
    }

    pub fn is_dense(&self) -> bool {
        self.0[ENCODING_AT] == DENSE
    }

    /// The runs of a sparse sketch.
    pub fn runs(&self) -> impl Iterator<Item = Run> {
        let mut rest = &self.0[HEADER_BYTES..];
        std::iter::from_fn(move || Run::decode(rest).inspect(|run| rest = &rest[run.size..]))
    }

    /// Returns whether a register changed. A sparse sketch turns dense rather than outgrow `sparse_bytes_max`.
    pub fn add(&mut self, element: &[u8], sparse_bytes_max: usize) -> Result<bool, Corrupt> {
        let hash = murmur64a(element);
        let rank = (hash >> INDEX_BITS | 1 << RANK_BITS).trailing_zeros() as u8 + 1;
        self.raise(hash as usize % REGISTERS, rank, sparse_bytes_max)
    }

    /// Lifts a register to `value`, and returns whether it was lower.
    pub fn raise(&mut self, index: usize, value: u8, sparse_bytes_max: usize) -> Result<bool, Corrupt> {
        let was_lower = if self.is_dense() {
            self.raise_dense(index, value)
        } else {
            self.raise_sparse(index, value, sparse_bytes_max)?
        };
        if was_lower {
            self.forget_count();
        }
        Ok(was_lower)
    }

    fn raise_dense(&mut self, index: usize, value: u8) -> bool {
        let (at, shift) = (HEADER_BYTES + index / 4 * 3, index % 4 * 6);
        let group = group_bits(&self.0[at..]);
        let is_lower = (group >> shift & 63) < value.into();
        if is_lower {
            let group = group & !(63 << shift) | u32::from(value) << shift;
            self.0.to_mut()[at..at + 3].copy_from_slice(&group.to_le_bytes()[..3]);
        }
        is_lower
    }

    fn raise_sparse(&mut self, index: usize, value: u8, sparse_bytes_max: usize) -> Result<bool, Corrupt> {
        let (mut previous_at, mut at, mut first) = (HEADER_BYTES, HEADER_BYTES, 0);
        let stored = &self.0[..];
        let run = loop {
            let Some(run) = Run::decode(&stored[at..]) else { return Err(Corrupt) };
            if index < first + run.len {
                break run;
            }
            (previous_at, at, first) = (at, at + run.size, first + run.len);
        };
        if run.value >= value {
            return Ok(false);
        }
        if value <= RUN_VALUE_MAX {
            let parts = [(run.value, index - first), (value, 1), (run.value, first + run.len - index - 1)];
            let bytes: SmallVec<[u8; 5]> =
                parts.into_iter().flat_map(|(value, len)| Run::encode(value, len)).collect();
            if bytes.len() <= run.size || self.0.len() + bytes.len() - run.size <= sparse_bytes_max {
                self.0.to_mut().splice(at..at + run.size, bytes);
                self.join_runs(previous_at);
                return Ok(true);
            }
        }
        self.make_dense()?;
        Ok(self.raise_dense(index, value))
    }

    /// Joins neighbouring runs of one value, in the five steps from `at` that Redis takes after a change.
    fn join_runs(&mut self, mut at: usize) {
        let bytes = self.0.to_mut();
        for _ in 0..5 {
            let Some(run) = Run::decode(&bytes[at..]) else { return };
            match Run::decode(&bytes[at + run.size..]) {
                Some(next)
                    if run.value > 0 && next.value == run.value && run.len + next.len <= RUN_REPEATS_MAX =>
                {
                    bytes.splice(at..at + 2, Run::encode(run.value, run.len + next.len));
                }
                _ => at += run.size,
            }
        }
    }

    /// Returns whether the sketch was sparse.
    pub fn make_dense(&mut self) -> Result<bool, Corrupt> {
        if self.is_dense() {
            return Ok(false);
        }
        let mut bytes = Vec::with_capacity(DENSE_BYTES);
        bytes.extend_from_slice(&self.0[..HEADER_BYTES]);
        bytes[ENCODING_AT] = DENSE;
        for group in self.registers()?.as_chunks::<4>().0 {
            let bits = group.iter().rev().fold(0, |bits, &value| bits << 6 | u32::from(value));
            bytes.extend_from_slice(&bits.to_le_bytes()[..3]);
        }
        self.0 = bytes.into();
        Ok(true)
    }

    pub fn registers(&self) -> Result<Registers, Corrupt> {
        let mut registers = [0; REGISTERS];
        self.merge_into(&mut registers).map(|()| registers)
    }

    /// Lifts each of `registers` to at least this sketch's.
    pub fn merge_into(&self, registers: &mut Registers) -> Result<(), Corrupt> {
        if self.is_dense() {
            for (group, bytes) in
                registers.as_chunks_mut::<4>().0.iter_mut().zip(self.0[HEADER_BYTES..].chunks(3))
            {
                let bits = group_bits(bytes);
                *group = std::array::from_fn(|place| group[place].max((bits >> (6 * place) & 63) as u8));
            }
            return Ok(());
        }
        let (mut rest, mut size) = (&mut registers[..], HEADER_BYTES);
        for run in self.runs() {
            let covered = rest.split_off_mut(..run.len).ok_or(Corrupt)?;
            if run.value > 0 {
                covered.iter_mut().for_each(|register| *register = run.value.max(*register));
            }
            size += run.size;
        }
        if rest.is_empty() && size == self.0.len() { Ok(()) } else { Err(Corrupt) }
    }

    pub fn cached_count(&self) -> Option<u64> {
        let cache = self.0[CACHE_AT..].first_chunk::<8>()?;
        (cache[7] & STALE == 0).then(|| u64::from_le_bytes(*cache))
    }

    pub fn forget_count(&mut self) {
        self.0.to_mut()[HEADER_BYTES - 1] |= STALE;
    }

    /// Estimates the count afresh and keeps it in the header.
    pub fn recount(&mut self) -> Result<u64, Corrupt> {
        let count = estimate(&self.registers()?);
        self.0.to_mut()[CACHE_AT..HEADER_BYTES].copy_from_slice(&count.to_le_bytes());
        Ok(count)
    }
}

/// Four registers fill three bytes.
fn group_bits(bytes: &[u8]) -> u32 {
    u32::from_le_bytes([bytes[0], bytes[1], bytes[2], 0])
}

/// The improved estimator of Otmar Ertl, "New cardinality estimation algorithms for HyperLogLog sketches".
pub fn estimate(registers: &Registers) -> u64 {
    let mut histogram = [0u32; 64];
    registers.iter().for_each(|&value| histogram[usize::from(value % 64)] += 1);
    let total = REGISTERS as f64;
    let saturated = total * tau((total - f64::from(histogram[RANK_BITS + 1])) / total);
    let ranked =
        histogram[1..=RANK_BITS].iter().rev().fold(saturated, |sum, &count| (sum + f64::from(count)) * 0.5);
    let empty = total * sigma(f64::from(histogram[0]) / total);
    (0.5 * std::f64::consts::LOG2_E * total * total / (ranked + empty)).round() as i64 as u64
}

/// Corrects for the share of registers that are still zero.
fn sigma(share: f64) -> f64 {
    if share == 1.0 {
        return f64::INFINITY;
    }
    let (mut power, mut weight, mut sum) = (share, 1.0, share);
    loop {
        power *= power;
        let next = sum + power * weight;
        if next == sum {
            return sum;
        }
        (sum, weight) = (next, weight * 2.0);
    }
}

/// Corrects for the registers at their maximum, given the share that are not.
fn tau(share: f64) -> f64 {
    if share == 0.0 || share == 1.0 {
        return 0.0;
    }
    let (mut root, mut weight, mut sum) = (share, 0.5, 1.0 - share);
    loop {
        root = root.sqrt();
        let next = sum - (1.0 - root).powi(2) * weight;
        if next == sum {
            return sum / 3.0;
        }
        (sum, weight) = (next, weight * 0.5);
    }
}

/// Austin Appleby's MurmurHash64A with Redis's seed.
fn murmur64a(bytes: &[u8]) -> u64 {
    const SEED: u64 = 0xadc8_3b19;
    let multiply = |word: u64| word.wrapping_mul(0xc6a4_a793_5bd1_e995);
    let fold = |word: u64| word ^ word >> 47;
    let (words, tail) = bytes.as_chunks::<8>();
    let mut hash = SEED ^ multiply(bytes.len() as u64);
    for word in words {
        hash = multiply(hash ^ multiply(fold(multiply(u64::from_le_bytes(*word)))));
    }
    if !tail.is_empty() {
        hash = multiply(hash ^ tail.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)));
    }
    fold(multiply(fold(hash)))
}

/// Counts up to `count_max` distinct elements in a sparse and a dense sketch, which must agree and be close.
pub fn self_test(count_max: u64, sparse_bytes_max: usize) -> Result<(), &'static str> {
    let corrupt = |Corrupt| "a sketch is corrupt";
    let (mut sparse, mut dense) = (Sketch::default(), Sketch::default());
    dense.make_dense().map_err(corrupt)?;
    let mut checkpoint = 1;
    for count in 1..=count_max {
        for sketch in [&mut sparse, &mut dense] {
            sketch.add(&count.to_le_bytes(), sparse_bytes_max).map_err(corrupt)?;
        }
        if count < checkpoint {
            continue;
        }
        checkpoint *= 10;
        if sparse.is_dense() && count < sparse_bytes_max as u64 / 4 {
            return Err("sparse encoding not used");
        }
        if sparse.registers() != dense.registers() {
            return Err("dense/sparse disagree");
        }
        let standard_error = 1.04 / (REGISTERS as f64).sqrt() * count as f64;
        if dense.recount().map_err(corrupt)?.abs_diff(count) as f64 > 6.0 * standard_error {
            return Err("Too big error");
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_encodings_count_alike_and_closely() {
        assert_eq!(self_test(100_000, 3000), Ok(()));
    }

    #[test]
    fn raising_registers_matches_a_plain_array() {
        let mut rng = fastrand::Rng::with_seed(5);
        let (mut sketch, mut model) = (Sketch::default(), [0; REGISTERS]);
        for highest in [2, 32, 51] {
            for _ in 0..2000 {
                let (index, value) = ((rng.usize(..500) + REGISTERS - 250) % REGISTERS, rng.u8(1..=highest));
                assert_eq!(sketch.raise(index, value, usize::MAX), Ok(model[index] < value));
                model[index] = model[index].max(value);
            }
            assert_eq!(sketch.registers(), Ok(model));
            assert_eq!(sketch.is_dense(), highest > RUN_VALUE_MAX);
        }
    }

    #[test]
    fn arbitrary_runs_are_corrupt_without_a_panic() {
        let mut rng = fastrand::Rng::with_seed(6);
        for _ in 0..500 {
            let mut bytes = Sketch::default().into_bytes();
            bytes.truncate(HEADER_BYTES);
            bytes.extend((0..rng.usize(..8)).map(|_| rng.u8(..)));
            let mut sketch = Sketch::new(bytes.into()).unwrap();
            let _ = sketch.add(&[rng.u8(..)], 3000);
            assert_eq!(sketch.recount(), Err(Corrupt));
        }
    }
}
