//! All the databases of one shard, and their part in a snapshot.
//!
//! - A cut flips the epoch, which marks every entry as unsaved at once.
//! - Every path to a mutable entry is here and calls `preserve` first, which sets an unsaved entry's old
//!   value aside. So each key alive at the cut reaches the snapshot once, as it was then.
//! - One bit is enough for the epoch because a capture always runs to its end, even if its file failed.

use super::preserved::Preserved;
use super::table::{KeyHasher, Slot, Table};
use super::value::{Tally, Value};
use super::{Entry, INLINE_BYTES_MAX};

struct Database {
    table: Table,
    /// Travels with the table, so that `SWAPDB` during a snapshot needs no special case.
    walk: Option<Walk>,
}

#[derive(Clone, Copy)]
struct Walk {
    db_at_cut: usize,
    segment: usize,
}

pub struct Keyspace {
    hasher: KeyHasher,
    databases: Vec<Database>,
    epoch: bool,
    preserved: Preserved,
    /// Flushed tables whose unsaved entries are not yet set aside, with their database at the cut.
    flushed: Vec<(usize, Table)>,
    dead_tables: Vec<Table>,
    dead_values: Vec<Value>,
    /// How many large values and flushed keys were freed in the background.
    pub freed_later: u64,
}

impl Keyspace {
    pub fn new(databases: usize, hasher: KeyHasher) -> Self {
        Self {
            databases: (0..databases)
                .map(|_| Database { table: Table::new(hasher.clone()), walk: None })
                .collect(),
            hasher,
            epoch: false,
            preserved: Preserved::default(),
            flushed: Vec::new(),
            dead_tables: Vec::new(),
            dead_values: Vec::new(),
            freed_later: 0,
        }
    }

    #[inline]
    pub fn table(&self, db: usize) -> &Table {
        &self.databases[db].table
    }

    pub fn tables(&self) -> impl Iterator<Item = &Table> {
        self.databases.iter().map(|database| &database.table)
    }

    #[inline]
    fn preserve(&mut self, db: usize, slot: Slot) -> &mut Table {
        let Database { table, walk } = &mut self.databases[db];
        if let Some(walk) = walk
            && let entry = table.entry_mut(slot)
            && entry.epoch() != self.epoch
        {
            entry.set_epoch(self.epoch);
            self.preserved.add_copy(walk.db_at_cut, entry);
        }
        table
    }

    /// Changes an entry in any way, its deadline included.
    #[inline]
    pub fn update<R>(&mut self, db: usize, slot: Slot, change: impl FnOnce(&mut Entry) -> R) -> R {
        self.preserve(db, slot).update(slot, change)
    }

    /// After a change to field deadlines, call `update`, so that active expiry hears of them.
    #[inline]
    pub fn value_mut(&mut self, db: usize, slot: Slot) -> Option<&mut Value> {
        self.preserve(db, slot).entry_mut(slot).value_mut()
    }

    #[inline]
    pub fn set_access(&mut self, db: usize, slot: Slot, access: u32) {
        self.databases[db].table.entry_mut(slot).set_access(access);
    }

    /// Makes room in an empty database, which spares the splits of growing.
    pub fn expect_keys(&mut self, db: usize, count: usize) {
        self.databases[db].table.reserve(count);
    }

    /// Follows `expect_keys`, once they have come.
    pub fn shrink_to_fit(&mut self) {
        self.databases.iter_mut().for_each(|database| database.table.shrink_to_fit());
    }

    /// The key must be absent.
    #[inline]
    pub fn insert(&mut self, db: usize, hash: u64, mut entry: Entry) -> Slot {
        entry.set_epoch(self.epoch);
        self.databases[db].table.insert(hash, entry)
    }

    /// Puts `entry`, which has the same key, in the place of another.
    #[inline]
    pub fn replace(&mut self, db: usize, slot: Slot, entry: Entry) {
        let value = self.update(db, slot, |old| {
            let value = old.take_value();
            old.replace_with(entry);
            value
        });
        self.discard_value(value);
    }

    /// Writes into a string, and pads it with zeros if `offset` is past its end. Returns its length.
    pub fn write_string(&mut self, db: usize, slot: Slot, offset: usize, bytes: &[u8]) -> usize {
        let end = offset + bytes.len();
        self.update(db, slot, |entry| {
            match entry.string_mut() {
                Some(inline) if end > INLINE_BYTES_MAX => {
                    let text = Value::Text((&*inline).into());
                    entry.replace_with(Entry::value(entry.key(), text, entry.deadline()));
                }
                Some(inline) if end > inline.len() => entry.grow_string(end),
                _ => {}
            }
            if let Some(Value::Text(text)) = entry.value_mut() {
                text.write(offset, bytes);
                return text.len();
            }
            let inline = entry.string_mut().expect("the caller checked the type");
            inline[offset..end].copy_from_slice(bytes);
            inline.len()
        })
    }

    /// The entry may go to another shard, whose writers the snapshot here cannot hold back. So it counts as gone.
    pub fn remove(&mut self, db: usize, hash: u64, slot: Slot) -> Entry {
        let mut entry = self.preserve(db, slot).remove(hash, slot);
        entry.value_mut().map(Value::disown);
        entry
    }

    /// Frees an entry. What is too large to free at once waits for `free_some`.
    pub fn discard(&mut self, mut entry: Entry) {
        self.discard_value(entry.take_value());
    }

    #[inline]
    pub fn discard_value(&mut self, value: Option<Value>) {
        let Some(mut value) = value else { return };
        value.disown();
        if !value.release_some() {
            self.dead_values.push(value);
        }
    }

    /// Empties a database. Its memory waits for `free_some`.
    pub fn flush(&mut self, db: usize) {
        let empty = Database { table: Table::new(self.hasher.clone()), walk: None };
        match std::mem::replace(&mut self.databases[db], empty) {
            old if old.table.is_empty() => {}
            // A table that the walk has passed may still share chunks with the snapshot.
            Database { table, walk } if walk.is_some() || self.tally().is_in_use() => {
                self.flushed.push((walk.map_or(db, |walk| walk.db_at_cut), table));
                self.sort_out_flushed();
            }
            old => self.dead_tables.push(old.table),
        }
    }

    /// Whether a flush has left the snapshot with entries that `held_bytes` does not count yet.
    #[inline]
    pub fn has_uncounted_entries(&self) -> bool {
        !self.flushed.is_empty()
    }

    /// Sets the unsaved entries of one segment of a flushed table aside, and frees the others.
    pub fn sort_out_flushed(&mut self) {
        let Some((db, mut table)) = self.flushed.pop() else { return };
        let mut small = Vec::new();
        for mut entry in table.dismantle().into_iter().flatten() {
            if entry.epoch() == self.epoch {
                self.discard(entry);
            } else if entry.as_value().is_some_and(Value::is_large) {
                self.preserved.add_copy(db, &mut entry);
                self.discard(entry);
            } else {
                small.push(entry);
            }
        }
        self.preserved.add_batch(db, small);
        if table.is_dismantled() {
            self.dead_tables.push(table);
        } else {
            self.flushed.push((db, table));
        }
    }

    pub fn swap(&mut self, first: usize, second: usize) {
        self.databases.swap(first, second);
    }

    /// How many values and tables wait to be freed.
    pub fn garbage(&self) -> usize {
        self.dead_values.len() + self.dead_tables.len()
    }

    /// Frees a bounded amount of garbage.
    pub fn free_some(&mut self) {
        if let Some(value) = self.dead_values.pop() {
            let waiting = self.dead_values.len();
            self.discard_value(Some(value));
            self.freed_later += u64::from(self.dead_values.len() == waiting);
        } else if let Some(entries) = self.dead_tables.last_mut().and_then(Table::dismantle) {
            entries.for_each(|entry| self.discard(entry));
        } else if let Some(table) = self.dead_tables.pop() {
            self.freed_later += table.len() as u64;
        }
    }

    /// See [`Table::collect_due`].
    pub fn collect_due(&mut self, db: usize, now: i64, due: &mut Vec<Box<[u8]>>) {
        self.databases[db].table.collect_due(now, due);
    }

    /// Visits about this share of the keys that eviction may choose from, with their databases and hashes.
    pub fn sample_share(
        &mut self,
        share: f64,
        volatile_only: bool,
        mut visit: impl FnMut(usize, &Entry, u64),
    ) {
        for (db, Database { table, .. }) in self.databases.iter_mut().enumerate() {
            let wanted = (table.candidates(volatile_only) as f64 * share).ceil() as usize;
            if wanted > 0 {
                table.sample_share(wanted, volatile_only, |entry, hash| visit(db, entry, hash));
            }
        }
    }

    /// Fixes the instant of a snapshot. The previous capture must have ended.
    pub fn cut(&mut self) {
        self.epoch = !self.epoch;
        for (db, database) in self.databases.iter_mut().enumerate() {
            assert!(database.walk.is_none(), "one snapshot at a time");
            database.walk = (!database.table.is_empty()).then_some(Walk { db_at_cut: db, segment: 0 });
        }
    }

    /// The memory that only the snapshot keeps alive.
    #[inline]
    pub fn held_bytes(&self) -> usize {
        self.preserved.bytes() + self.tally().bytes()
    }

    /// The part of `held_bytes` that is in small values and in the keys of large ones.
    #[inline]
    pub fn preserved_bytes(&self) -> usize {
        self.preserved.bytes()
    }

    /// The other part, in which a large value that is frozen for the snapshot must be counted.
    #[inline]
    pub fn tally(&self) -> &Tally {
        &self.preserved.tally
    }

    pub fn preserves_large_value(&self) -> bool {
        self.preserved.has_large()
    }

    /// See [`Preserved::take`].
    pub fn take_preserved(&mut self, large_too: bool) -> Option<(usize, Entry)> {
        self.preserved.take(large_too)
    }

    /// Passes the unsaved entries of at most one segment to `save`, which must not change their values,
    /// until it returns false. Returns whether the walk has ended.
    pub fn capture_some(&mut self, mut save: impl FnMut(usize, &mut Entry) -> bool) -> bool {
        let mut unfinished = self.databases.iter_mut();
        let Some(Database { table, walk: progress }) = unfinished.find(|database| database.walk.is_some())
        else {
            return true;
        };
        let Some(walk) = progress else { return false };
        let epoch = self.epoch;
        let unsaved = |entry: &&mut Entry| entry.epoch() != epoch;
        match table.segment_entries(walk.segment) {
            Some(entries) => entries.filter(unsaved).for_each(|entry| entry.prefetch()),
            None => {
                *progress = None;
                return false;
            }
        }
        for entry in table.segment_entries(walk.segment).into_iter().flatten().filter(unsaved) {
            entry.set_epoch(epoch);
            if !save(walk.db_at_cut, entry) {
                return false;
            }
        }
        walk.segment += 1;
        false
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    type Contents = BTreeMap<(usize, Vec<u8>), Vec<u8>>;

    fn add(contents: &mut Contents, db: usize, entry: &Entry) {
        let earlier =
            contents.insert((db, entry.key().to_vec()), entry.as_str().unwrap().to_cow().into_owned());
        assert!(earlier.is_none(), "a key was saved twice");
    }

    fn write_at_random(keys: &mut Keyspace, random: &mut fastrand::Rng) {
        let (db, key) = (random.usize(..3), random.u16(..3000).to_le_bytes());
        let hash = keys.hasher.hash(&key);
        let entry = Entry::string(&key, &random.u32(..).to_le_bytes(), None);
        match (keys.table(db).find(hash, &key), random.u16(..10_000)) {
            (_, 0) => keys.flush(db),
            (_, 1..10) => keys.swap(db, 0),
            (None, _) => drop(keys.insert(db, hash, entry)),
            (Some(slot), ..3000) => drop(keys.remove(db, hash, slot)),
            (Some(slot), 3000..6000) => drop(keys.write_string(db, slot, 2, b"patch")),
            (Some(slot), _) => keys.replace(db, slot, entry),
        }
    }

    #[test]
    fn a_capture_holds_the_instant_of_its_cut() {
        let mut random = fastrand::Rng::with_seed(3);
        let mut keys = Keyspace::new(3, KeyHasher::new(&mut random));
        for _ in 0..12 {
            (0..5000).for_each(|_| write_at_random(&mut keys, &mut random));
            let (mut expected, mut saved) = (Contents::new(), Contents::new());
            (0..3).for_each(|db| keys.table(db).iter().for_each(|entry| add(&mut expected, db, entry)));
            keys.cut();
            while !keys.capture_some(|db, entry| {
                add(&mut saved, db, entry);
                random.u8(..50) != 0
            }) {
                (0..100).for_each(|_| write_at_random(&mut keys, &mut random));
                keys.free_some();
            }
            while keys.has_uncounted_entries() {
                keys.sort_out_flushed();
            }
            while let Some((db, entry)) = keys.take_preserved(true) {
                add(&mut saved, db, &entry);
            }
            assert_eq!((saved, keys.preserved_bytes()), (expected, 0));
        }
    }
}
