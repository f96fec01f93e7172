//! The latest bytes of the replication stream. One copy serves every replica and partial resyncs.

use std::collections::VecDeque;

/// Fixed chunks let it grow behind a slow replica without ever being copied.
const CHUNK_BYTES: usize = 64 << 10;

#[derive(Default)]
pub struct Backlog {
    /// All but the last are full.
    chunks: VecDeque<Vec<u8>>,
    spare: Vec<u8>,
    /// The offsets of the first byte held, and of the next to come.
    start: u64,
    end: u64,
}

impl Backlog {
    pub fn starting_at(offset: u64) -> Self {
        Self { start: offset, end: offset, ..Self::default() }
    }

    pub fn start(&self) -> u64 {
        self.start
    }

    pub fn end(&self) -> u64 {
        self.end
    }

    pub fn allocated_bytes(&self) -> usize {
        self.chunks.len() * CHUNK_BYTES + self.spare.capacity()
    }

    pub fn append(&mut self, mut bytes: &[u8]) {
        self.end += bytes.len() as u64;
        while !bytes.is_empty() {
            match self.chunks.back_mut().filter(|last| last.len() < CHUNK_BYTES) {
                Some(last) => {
                    let (fitting, rest) = bytes.split_at(bytes.len().min(CHUNK_BYTES - last.len()));
                    last.extend_from_slice(fitting);
                    bytes = rest;
                }
                None => {
                    self.spare.reserve_exact(CHUNK_BYTES);
                    self.chunks.push_back(std::mem::take(&mut self.spare));
                }
            }
        }
    }

    /// Frees the chunks that lie wholly before `offset`.
    pub fn drop_before(&mut self, offset: u64) {
        while self.start + CHUNK_BYTES as u64 <= offset.min(self.end) {
            self.spare = self.chunks.pop_front().unwrap_or_default();
            self.spare.clear();
            self.start += CHUNK_BYTES as u64;
        }
    }

    /// Appends at most `limit` bytes from `offset` on, which must be held. Returns how many.
    pub fn copy(&self, offset: u64, limit: usize, out: &mut Vec<u8>) -> usize {
        let (first, count) = ((offset - self.start) as usize, limit.min((self.end - offset) as usize));
        let mut at = first;
        out.reserve(count);
        while at < first + count {
            let rest = &self.chunks[at / CHUNK_BYTES][at % CHUNK_BYTES..];
            let piece = &rest[..rest.len().min(first + count - at)];
            out.extend_from_slice(piece);
            at += piece.len();
        }
        count
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_held_range_reads_back() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut backlog, mut model) = (Backlog::starting_at(7), vec![0; 7]);
        for _ in 0..200 {
            let len = [0, 1, CHUNK_BYTES, random.usize(..2 * CHUNK_BYTES)][random.usize(..4)];
            let mut bytes = vec![0; len];
            random.fill(&mut bytes);
            backlog.append(&bytes);
            model.extend(bytes);
            let kept = random.u64(backlog.start()..=backlog.end());
            backlog.drop_before(kept);
            assert!(kept - backlog.start() < CHUNK_BYTES as u64);
            let (limit, mut out) = (random.usize(..3 * CHUNK_BYTES), Vec::new());
            assert_eq!(backlog.copy(kept, limit, &mut out), out.len());
            assert_eq!(out, model[kept as usize..model.len().min(kept as usize + limit)]);
        }
    }
}
