//! The replication stream, and the replicas that read it.
//!
//! On a primary, each ticket that may write or publish has a number. Cores hand in those tickets' effects in
//! any order, and the feed appends them in the order of the numbers. On a replica the feed repeats its
//! primary's bytes, so that an offset means the same on every server of a chain.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::backlog::Backlog;
use super::replica::{Replica, SyncFile, SyncStage};
use crate::config::Config;
use crate::order::{Effects, Engine};
use crate::request::ShardSet;
use crate::resp::write_command;
use crate::time::Moment;

/// Past this, every other mark goes. That only makes `WAIT` later for a replica that is far behind.
const MARKS_MAX: usize = 4096;

/// Stops one slow command from letting the other cores' writes pile up behind it. At the limit writers wait.
pub const EARLY_BYTES_MAX: usize = 16 << 20;

fn early_cost(effects: &Effects) -> usize {
    size_of::<Piece>() + effects.held_bytes()
}

enum Piece {
    Effects(Effects),
    Cut,
}

/// Tickets up to `number` lie before `offset`.
#[derive(Clone, Copy)]
struct Mark {
    offset: u64,
    number: u64,
}

#[derive(Default)]
pub struct Feed {
    /// Names the history that offsets count in.
    pub id: String,
    /// The history that this one branched from, and the offset where it did.
    pub former: Option<(String, u64)>,
    /// Whether the stream accounts for every change to the data. If not, its offset means nothing.
    is_active: bool,
    backlog: Backlog,
    /// On a primary, the database that the stream has selected, if all its readers know.
    pub(super) selected: Option<usize>,
    /// The same on a replica, which cannot add a `SELECT`, so that its snapshots must name it.
    pub relayed_db: usize,
    /// The log's sequence number that the stream's bytes wait for, as replies do.
    pub gate: u64,
    merged: u64,
    /// Tickets that have finished before an earlier one, and the memory that they hold.
    early: BTreeMap<u64, Piece>,
    early_bytes: usize,
    marks: Vec<Mark>,
    /// The highest ticket that somebody waits for, and that replicas have been asked about.
    awaited: u64,
    asked: u64,
    /// By client id.
    pub replicas: BTreeMap<u64, Replica>,
    /// When the last `PING` was sent, and when there was last a replica.
    pub pinged_at: Moment,
    pub followed_at: Moment,
    exempt_bytes: usize,
}

/// Never seeded: two servers must not share a history by chance.
pub(super) fn new_id() -> String {
    let mut bytes = [0u8; 20];
    getrandom::fill(&mut bytes).unwrap_or_else(|_| fastrand::fill(&mut bytes));
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

impl Feed {
    pub(super) fn new(id: String) -> Self {
        Self { id, ..Self::default() }
    }

    pub fn is_active(&self) -> bool {
        self.is_active
    }

    pub fn offset(&self) -> u64 {
        self.backlog.end()
    }

    pub fn backlog(&self) -> &Backlog {
        &self.backlog
    }

    pub fn early_bytes(&self) -> usize {
        self.early_bytes
    }

    /// The number of the last ticket in the stream.
    pub fn merged(&self) -> u64 {
        self.merged
    }

    /// Begins a history that has nothing in common with the present one.
    pub fn restart(&mut self, id: String, offset: u64, db: usize) {
        (self.id, self.former, self.is_active) = (id, None, true);
        (self.selected, self.relayed_db) = (None, db);
        self.backlog = Backlog::starting_at(offset);
        self.marks.clear();
    }

    /// Ends the history: nobody can continue it from here.
    pub fn deactivate(&mut self, engine: &Engine) {
        self.restart(new_id(), self.offset(), 0);
        self.is_active = false;
        self.drop_replicas();
        self.trim(engine, 0);
    }

    /// Goes on under another id. Replicas learn it when they come back for a partial resync.
    pub fn branch(&mut self, id: String) {
        self.former = Some((std::mem::replace(&mut self.id, id), self.offset()));
        self.drop_replicas();
    }

    pub fn drop_replicas(&mut self) {
        std::mem::take(&mut self.replicas).values().for_each(|replica| replica.handle.close());
    }

    /// Whether a replica that has `offset` bytes of this history can go on from the backlog.
    pub fn can_continue(&self, id: &[u8], offset: u64) -> bool {
        let is = |known: &String| known.as_bytes().eq_ignore_ascii_case(id);
        let is_shared =
            is(&self.id) || self.former.as_ref().is_some_and(|(old, end)| is(old) && offset <= *end);
        self.is_active && is_shared && (self.backlog.start()..=self.offset()).contains(&offset)
    }

    /// The cores that have replicas to send to.
    pub fn cores(&self) -> ShardSet {
        self.replicas.values().fold(ShardSet::EMPTY, |set, it| set | ShardSet::of(it.handle.core))
    }

    /// Takes the effects of one ticket.
    pub fn merge(&mut self, number: u64, effects: &Effects) {
        if number == self.merged + 1 {
            self.append_effects(effects);
            self.advance();
        } else {
            let effects = effects.clone();
            self.early_bytes += early_cost(&effects);
            self.early.insert(number, Piece::Effects(effects));
        }
    }

    /// Places a snapshot's cut in the stream, for all the replicas that wait for one.
    pub(super) fn cut(&mut self, number: u64) {
        let waiting = self.replicas.values_mut().filter(|it| matches!(it.stage, SyncStage::AwaitsCut));
        waiting.for_each(|replica| replica.stage = SyncStage::AwaitsOffset);
        if number == self.merged + 1 {
            self.reach_cut();
            self.advance();
        } else {
            self.early.insert(number, Piece::Cut);
        }
    }

    /// Counts the ticket just appended, and appends those that waited for it.
    fn advance(&mut self) {
        self.merged += 1;
        while let Some(next) = self.early.first_entry().filter(|next| *next.key() == self.merged + 1) {
            match next.remove() {
                Piece::Effects(effects) => {
                    self.early_bytes -= early_cost(&effects);
                    self.append_effects(&effects);
                }
                Piece::Cut => self.reach_cut(),
            }
            self.merged += 1;
        }
        self.ask_if_due();
    }

    fn append_effects(&mut self, effects: &Effects) {
        if self.is_active {
            effects.replicate(&mut self.selected, |bytes| self.backlog.append(bytes));
        }
    }

    fn reach_cut(&mut self) {
        let offset = self.offset();
        self.selected = None;
        self.mark();
        for replica in self.replicas.values_mut().filter(|it| matches!(it.stage, SyncStage::AwaitsOffset)) {
            replica.stage = SyncStage::AwaitsFile;
            replica.cursor = (!replica.announced.wants_only_snapshot).then_some(offset);
            replica.greeting = replica.speaks_psync.then(|| format!("FULLRESYNC {} {offset}", self.id));
        }
    }

    pub fn awaits_cut(&self) -> bool {
        self.replicas.values().any(|replica| matches!(replica.stage, SyncStage::AwaitsCut))
    }

    pub fn awaits_offset(&self) -> bool {
        self.replicas.values().any(|replica| matches!(replica.stage, SyncStage::AwaitsOffset))
    }

    /// Gives the snapshot to the replicas that it was cut for, or drops them if there is none.
    pub fn deliver(&mut self, file: Option<&Arc<SyncFile>>) {
        for replica in self.replicas.values_mut().filter(|it| matches!(it.stage, SyncStage::AwaitsFile)) {
            match file {
                Some(file) => replica.stage = SyncStage::Sending(file.clone()),
                None => replica.handle.close(),
            }
        }
    }

    /// Repeats bytes from the primary, which leave the stream in `db`.
    pub fn relay(&mut self, bytes: &[u8], db: usize) {
        self.backlog.append(bytes);
        self.relayed_db = db;
    }

    /// Adds a command that changes nothing.
    pub fn say(&mut self, words: &[&str]) {
        let mut bytes = Vec::new();
        write_command(&mut bytes, words);
        self.backlog.append(&bytes);
    }

    /// Appends at most `limit` of the bytes that a replica has yet to get. Returns how many remain.
    pub fn pull(&mut self, client_id: u64, limit: usize, out: &mut Vec<u8>) -> u64 {
        let Some(replica) = self.replicas.get_mut(&client_id) else { return 0 };
        let limit = if replica.is_online() { limit } else { 0 };
        let Some(cursor) = &mut replica.cursor else { return 0 };
        *cursor += self.backlog.copy(*cursor, limit, out) as u64;
        self.backlog.end() - *cursor
    }

    /// Keeps `size` bytes, and whatever a replica still needs. As in Redis, that excess costs no key.
    pub fn trim(&mut self, engine: &Engine, size: usize) {
        let cursors = self.replicas.values().filter_map(|replica| replica.cursor);
        self.backlog.drop_before(cursors.fold(self.offset().saturating_sub(size as u64), u64::min));
        let excess = self.backlog.allocated_bytes().saturating_sub(size) + self.early_bytes;
        engine.memory.exempt.report(&mut self.exempt_bytes, excess);
    }

    /// Notes which ticket the present offset stands for, so that an acknowledgement can be read in tickets.
    pub fn mark(&mut self) {
        if self.marks.len() >= MARKS_MAX {
            self.marks = self.marks.iter().copied().skip(1).step_by(2).collect();
        }
        if self.marks.last().is_none_or(|last| last.number < self.merged) {
            self.marks.push(Mark { offset: self.offset(), number: self.merged });
        }
    }

    /// Has the replicas report as soon as they have applied this ticket.
    pub fn ask_about(&mut self, number: u64) {
        self.awaited = self.awaited.max(number);
        self.ask_if_due();
    }

    fn ask_if_due(&mut self) {
        if self.asked < self.awaited && self.awaited <= self.merged {
            self.asked = self.merged;
            if self.is_active && !self.replicas.is_empty() {
                self.mark();
                self.say(&["REPLCONF", "GETACK", "*"]);
            }
        }
    }

    /// Takes a replica's report of the offsets that it has applied, and has synced to its log.
    pub fn acknowledge(&mut self, client_id: u64, applied: u64, synced: Option<u64>, now: Moment) {
        self.mark();
        let ticket_at = |offset| {
            let passed = self.marks.partition_point(|mark| mark.offset <= offset);
            passed.checked_sub(1).map(|last| self.marks[last].number)
        };
        let reached = [ticket_at(applied), synced.and_then(ticket_at)];
        if let Some(replica) = self.replicas.get_mut(&client_id) {
            replica.acknowledged_offset = replica.acknowledged_offset.max(applied);
            replica.reached = [0, 1].map(|kind| replica.reached[kind].max(reached[kind]));
            replica.heard_at = now;
        }
    }

    pub fn count_good_replicas(&self, engine: &Engine, config: &Config, now: Moment) {
        let is_good = |it: &&Replica| it.is_online() && it.lag_seconds(now) <= config.min_replicas_max_lag;
        engine.status.good_replicas.store(self.replicas.values().filter(is_good).count(), Relaxed);
    }

    /// How many replicas have applied this ticket, or have even synced it.
    pub fn count_reached(&self, number: u64, is_synced: bool) -> usize {
        let has_reached =
            |it: &&Replica| it.is_online() && it.reached[usize::from(is_synced)] >= Some(number);
        self.replicas.values().filter(has_reached).count()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn effects(db: usize, key: &str) -> Effects {
        let mut effects = Effects::default();
        effects.push(db, &["DEL", key]);
        effects
    }

    #[test]
    fn tickets_enter_the_stream_in_the_order_of_their_numbers() {
        let mut feed = Feed::default();
        feed.restart("id".into(), 0, 0);
        for (number, db, key) in [(3, 0, "c"), (2, 1, "b"), (1, 1, "a")] {
            assert_eq!(feed.offset(), 0);
            feed.merge(number, &effects(db, key));
        }
        let (mut stream, mut expected) = (Vec::new(), Vec::new());
        feed.backlog.copy(0, usize::MAX, &mut stream);
        for words in [["SELECT", "1"], ["DEL", "a"], ["DEL", "b"], ["SELECT", "0"], ["DEL", "c"]] {
            write_command(&mut expected, &words);
        }
        assert_eq!(stream.escape_ascii().to_string(), expected.escape_ascii().to_string());
        assert_eq!(feed.merged(), 3);
    }
}
