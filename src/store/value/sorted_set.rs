//! Sorted sets: packed rows of member and score in rank order while small, then a [`Ranking`].
//!
//! Every range query is two steps: find the ranks of its bounds, then read or remove by rank.

use std::ops::Range;

use either::Either;

use super::limits::PACKED_BYTES_MAX;
use super::packed::{Packed, Span, narrow_width, widen};
use super::ranking::Ranking;
use super::{Element, Limits, large_form};

/// A whole score takes as few bytes as it needs, up to seven; eight bytes are a float.
fn encode_score(score: f64) -> ([u8; 8], usize) {
    let whole = score as i64;
    if (whole as f64).to_bits() == score.to_bits() && narrow_width(whole) < 8 {
        (whole.to_le_bytes(), narrow_width(whole))
    } else {
        (score.to_le_bytes(), 8)
    }
}

fn decode_score(bytes: &[u8]) -> f64 {
    bytes.try_into().map_or_else(|_| widen(bytes) as f64, f64::from_le_bytes)
}

fn decode_row([member, score]: [&[u8]; 2]) -> (&[u8], f64) {
    (member, decode_score(score))
}

fn find(packed: &Packed, member: &[u8]) -> Option<(Span, f64)> {
    packed.find_row(|[name, _]| *name == member).map(|(span, [_, score])| (span, decode_score(score)))
}

#[derive(Clone)]
enum Form {
    Packed(Packed),
    Ranking(Box<Ranking>),
}

/// Ordered by score, then by member. Scores are never NaN.
#[derive(Clone)]
pub struct SortedSet(Form);

impl Default for SortedSet {
    fn default() -> Self {
        Self(Form::Packed(Packed::default()))
    }
}

impl SortedSet {
    large_form!(Ranking);

    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Packed(packed) => packed.len() / 2,
            Form::Ranking(ranking) => ranking.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn score(&self, member: &[u8]) -> Option<f64> {
        match &self.0 {
            Form::Packed(packed) => find(packed, member).map(|(_, score)| score),
            Form::Ranking(ranking) => ranking.score(member),
        }
    }

    /// The member's rank from the lowest, and its score.
    pub fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        match &self.0 {
            Form::Packed(_) => self
                .iter()
                .enumerate()
                .find_map(|(rank, (name, score))| (name == member).then_some((rank, score))),
            Form::Ranking(ranking) => {
                ranking.score(member).map(|score| (ranking.rank_at(member, score), score))
            }
        }
    }

    /// How many members have a score that `is_below` accepts. It must accept all scores up to some bound.
    pub fn count_by_score(&self, is_below: impl Fn(f64) -> bool) -> usize {
        match &self.0 {
            Form::Packed(_) => self.iter().take_while(|&(_, score)| is_below(score)).count(),
            Form::Ranking(ranking) => ranking.count_before(|score| Some(is_below(score)), |_| false),
        }
    }

    /// As [`Self::count_by_score`], by name. The answer means something only if all scores are equal.
    pub fn count_by_member(&self, is_below: impl Fn(&[u8]) -> bool) -> usize {
        match &self.0 {
            Form::Packed(_) => self.iter().take_while(|&(member, _)| is_below(member)).count(),
            Form::Ranking(ranking) => ranking.count_before(|_| None, is_below),
        }
    }

    /// Members and scores from the lowest.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (&[u8], f64)> {
        self.range(0..self.len())
    }

    /// The members at those of `ranks` that exist.
    pub fn range(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = (&[u8], f64)> {
        let ranks = super::clamp(ranks, self.len());
        match &self.0 {
            Form::Packed(packed) => {
                Either::Left(packed.range(2 * ranks.start..2 * ranks.end).rows().map(decode_row))
            }
            Form::Ranking(ranking) => Either::Right(ranking.range(ranks)),
        }
    }

    /// Sets the score, which must not be NaN, and returns the previous one.
    pub fn insert(&mut self, member: &[u8], score: f64, limits: &Limits) -> Option<f64> {
        // Redis's packed form turns negative zero into zero, and so does this addition.
        let is_packed = !self.is_large() && limits.zset_max_listpack_entries > 0;
        self.insert_verbatim(member, if is_packed { score + 0.0 } else { score }, limits)
    }

    /// As [`Self::insert`], but negative zero keeps its sign in either form.
    pub fn insert_verbatim(&mut self, member: &[u8], score: f64, limits: &Limits) -> Option<f64> {
        debug_assert!(!score.is_nan());
        let packed = match &mut self.0 {
            Form::Ranking(ranking) => return ranking.insert(member, score),
            Form::Packed(packed) => packed,
        };
        let previous = find(packed, member);
        match &previous {
            Some((_, previous)) if *previous == score => return Some(*previous),
            Some((span, _)) => packed.splice(span.clone(), &[]),
            None if packed.len() / 2 >= limits.zset_max_listpack_entries
                || member.len() > limits.zset_max_listpack_value
                || packed.size() + member.len() > PACKED_BYTES_MAX =>
            {
                let mut ranking = Box::<Ranking>::default();
                for (member, score) in self.iter().chain([(member, score)]) {
                    ranking.insert(member, score);
                }
                self.0 = Form::Ranking(ranking);
                return None;
            }
            None => {}
        }
        let next = packed.find_row(|&[name, other]| (decode_score(other), name) > (score, member));
        let at = next.map_or(packed.size(), |(span, _)| span.start);
        let (encoded, width) = encode_score(score);
        packed.splice(at..at, &[member, &encoded[..width]]);
        previous.map(|(_, score)| score)
    }

    /// Removes the member and returns its score.
    pub fn remove(&mut self, member: &[u8]) -> Option<f64> {
        match &mut self.0 {
            Form::Packed(packed) => {
                let (span, score) = find(packed, member)?;
                packed.splice(span, &[]);
                Some(score)
            }
            Form::Ranking(ranking) => ranking.remove(member),
        }
    }

    /// Removes the members at those of `ranks` that exist.
    pub fn remove_range(&mut self, ranks: Range<usize>) {
        let ranks = super::clamp(ranks, self.len());
        match &mut self.0 {
            Form::Packed(packed) => packed.splice(packed.range(2 * ranks.start..2 * ranks.end).span(), &[]),
            Form::Ranking(ranking) => ranking.remove_range(ranks),
        }
    }

    /// Visits about `count` members, or all of a small set, and returns the next cursor, 0 at the end.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, mut visit: impl FnMut((&'a [u8], f64))) -> u64 {
        if let Form::Ranking(ranking) = &self.0 {
            return ranking.table().scan(cursor, count, |entry| visit(entry.pair()));
        }
        self.iter().for_each(visit);
        0
    }

    /// Each member is equally likely.
    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<(&[u8], f64)> {
        let rank = rng.usize(..self.len().max(1));
        self.range(rank..rank + 1).next()
    }

    /// Visits and drops a bounded number of members, maybe none, in no set order; true when nothing is left.
    pub fn drain_chunk(&mut self, mut visit: impl FnMut(Element<'_>, f64)) -> bool {
        if let Form::Ranking(ranking) = &mut self.0 {
            return ranking.drain_chunk(visit);
        }
        std::mem::take(self).iter().for_each(|(member, score)| visit(member.into(), score));
        true
    }

    pub fn encoding(&self) -> &'static str {
        if self.is_large() { "skiplist" } else { "listpack" }
    }

    pub(super) fn heap_bytes(&self) -> usize {
        match &self.0 {
            Form::Packed(packed) => packed.heap_bytes(),
            Form::Ranking(ranking) => ranking.heap_bytes(),
        }
    }
}
