//! The record of refusals that `ACL LOG` shows.

use std::collections::VecDeque;

use crate::request::Denial;

/// A denial that repeats one of this many latest entries, within this time, only raises that entry's count.
const GROUPED_ENTRIES: usize = 10;
const GROUPED_MILLIS: i64 = 60_000;

pub struct DenialEntry {
    pub id: u64,
    pub denial: Denial,
    /// `toplevel`, `multi` or `lua`.
    pub context: &'static str,
    pub count: u64,
    pub client: String,
    pub created_at: i64,
    pub updated_at: i64,
}

#[derive(Default)]
pub struct DenialLog {
    /// The newest first.
    pub entries: VecDeque<DenialEntry>,
    /// By [`Reason`].
    pub totals: [u64; 4],
    next_id: u64,
}

impl DenialLog {
    /// `client` is its line in `CLIENT LIST`, and `now` is in Unix milliseconds.
    pub fn add(&mut self, denial: &Denial, context: &'static str, client: String, now: i64, len_max: usize) {
        self.totals[denial.reason as usize] += 1;
        let is_repeated = |entry: &DenialEntry| {
            entry.denial == *denial && entry.context == context && now - entry.updated_at <= GROUPED_MILLIS
        };
        let earlier = self.entries.iter().take(GROUPED_ENTRIES).position(is_repeated);
        let entry = match earlier.and_then(|position| self.entries.remove(position)) {
            Some(entry) => DenialEntry { count: entry.count + 1, client, updated_at: now, ..entry },
            None => {
                self.next_id += 1;
                let (id, denial) = (self.next_id - 1, denial.clone());
                DenialEntry { id, denial, context, count: 1, client, created_at: now, updated_at: now }
            }
        };
        self.entries.push_front(entry);
        self.entries.truncate(len_max);
    }
}
