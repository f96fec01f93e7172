//! Members with scores, found by name through a table and by order through a counted tree.
//!
//! This is the large form of a sorted set, and also the index of a large hash's field deadlines.
//! The order is by score, then by member. Scores are never NaN.

use std::ops::Range;
use std::sync::Arc;

use super::blob::Blob;
use super::rope::{Chunk, Rope};
use super::table::{Entry, Table};
use super::{Element, Tally};

/// An insertion shifts half a run on average: about 1 KiB.
const RUN_MEMBERS_MAX: usize = 64;
/// Members by which a run's allocation grows.
const GROWTH_MEMBERS: usize = 8;

#[derive(Clone)]
pub(super) struct Scored {
    member: Blob,
    score: f64,
}

impl Scored {
    pub fn pair(&self) -> (&[u8], f64) {
        (&self.member, self.score)
    }
}

impl Entry for Scored {
    /// The table and the order. A member leaves the table first.
    const OWNERS: usize = 2;

    fn key(&self) -> &[u8] {
        &self.member
    }

    fn blobs(&self) -> impl Iterator<Item = &Blob> {
        std::iter::once(&self.member)
    }
}

type Run = Vec<Scored>;

impl Chunk for Run {
    type Hint = f64;
    const WEIGHT_MAX: usize = RUN_MEMBERS_MAX;

    fn len(&self) -> usize {
        self.len()
    }

    fn weight(&self) -> usize {
        self.len()
    }

    /// Long members are shared with the table, which counts them.
    fn heap_bytes(&self) -> usize {
        self.capacity() * size_of::<Scored>()
    }

    fn hint(&self) -> f64 {
        self[0].score
    }

    fn append(&mut self, next: &Self) {
        self.extend_from_slice(next);
    }

    fn remove(&mut self, range: Range<usize>) {
        self.drain(range);
    }
}

#[derive(Clone, Default)]
pub(super) struct Ranking {
    table: Table<Scored>,
    order: Rope<Run>,
}

impl Ranking {
    pub fn len(&self) -> usize {
        self.table.len()
    }

    pub fn table(&self) -> &Table<Scored> {
        &self.table
    }

    pub fn score(&self, member: &[u8]) -> Option<f64> {
        self.table.get(member).map(|entry| entry.score)
    }

    /// How many members `is_before` accepts; those must all precede the others. `by_score` gives the same
    /// answer from the score alone where it can.
    pub fn count_before(
        &self,
        by_score: impl Fn(f64) -> Option<bool>,
        by_member: impl Fn(&[u8]) -> bool,
    ) -> usize {
        let is_before = |entry: &Scored| by_score(entry.score).unwrap_or_else(|| by_member(&entry.member));
        let found = self.order.search(&by_score, |run| is_before(&run[0]));
        found.map_or(0, |(run, start)| start + run.partition_point(is_before))
    }

    /// The rank that `member` has, or would have, with `score`.
    pub fn rank_at(&self, member: &[u8], score: f64) -> usize {
        self.count_before(|other| (other != score).then_some(other < score), |other| other < member)
    }

    pub fn range(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = (&[u8], f64)> {
        self.order.pieces(ranks).flat_map(|(run, part)| &run[part]).map(Scored::pair)
    }

    /// Sets the score and returns the previous one.
    pub fn insert(&mut self, member: &[u8], score: f64) -> Option<f64> {
        let slot = self.table.slot(member);
        let previous = slot.get().map(|entry| entry.score);
        if previous == Some(score) {
            return previous;
        }
        let entry = match slot.into_mut() {
            Ok(entry) => {
                entry.score = score;
                entry.clone()
            }
            Err(slot) => {
                let entry = Scored { member: member.into(), score };
                slot.fill(entry.clone());
                entry
            }
        };
        if let Some(previous) = previous {
            self.unlink(member, previous);
        }
        self.link(entry);
        previous
    }

    fn link(&mut self, entry: Scored) {
        self.order.edit(self.rank_at(&entry.member, entry.score), |run, index, following| {
            // Scores often only rise, so a full last run stays full instead of being halved.
            if index == RUN_MEMBERS_MAX {
                return following.push(Arc::new(vec![entry]));
            }
            let run = Arc::make_mut(run);
            if run.len() == run.capacity() {
                run.reserve_exact(GROWTH_MEMBERS);
            }
            run.insert(index, entry);
            if run.len() > RUN_MEMBERS_MAX {
                following.push(Arc::new(run.split_off(RUN_MEMBERS_MAX / 2)));
                run.shrink_to_fit();
            }
        });
    }

    fn unlink(&mut self, member: &[u8], score: f64) {
        let rank = self.rank_at(member, score);
        self.order.remove(rank..rank + 1);
    }

    pub fn remove(&mut self, member: &[u8]) -> Option<f64> {
        let score = self.table.remove(member)?.score;
        self.unlink(member, score);
        Some(score)
    }

    /// Removes `ranks`, which must all exist.
    pub fn remove_range(&mut self, ranks: Range<usize>) {
        for entry in self.order.pieces(ranks.clone()).flat_map(|(run, part)| &run[part]) {
            self.table.remove(&entry.member);
        }
        self.order.remove(ranks);
    }

    pub fn freeze(&mut self, tally: &Tally) -> Self {
        Self { table: self.table.freeze(tally), order: self.order.freeze(tally) }
    }

    pub fn disown(&mut self) {
        self.table.disown();
        self.order.disown();
    }

    pub fn displaced_bytes(&self) -> usize {
        self.table.displaced_bytes() + self.order.displaced_bytes()
    }

    /// Lets go of a piece of the order, which lookups by name do not need; true when it is gone.
    pub fn release_order(&mut self) -> bool {
        self.order.release_some()
    }

    pub fn drain_chunk(&mut self, mut visit: impl FnMut(Element<'_>, f64)) -> bool {
        self.release_order() && self.table.drain_chunk(|entry| visit((&entry.member).into(), entry.score))
    }

    pub fn release_some(&mut self) -> bool {
        self.release_order() && self.table.release_some()
    }

    pub fn heap_bytes(&self) -> usize {
        self.table.heap_bytes() + self.order.heap_bytes()
    }
}
