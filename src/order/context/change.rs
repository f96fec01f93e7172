//! Changing keys, and the one call that reports a change.

use std::collections::BTreeSet;

use super::state::Ctx;
use crate::config::EventClass;
use crate::request::Place;
use crate::store::value::Value;
use crate::store::{Entry, Slot};

/// A keyspace event.
#[derive(Clone, Copy)]
pub struct Event {
    pub class: EventClass,
    pub name: &'static str,
}

macro_rules! event_constructors {
    ($($constructor:ident: $class:ident),*) => {$(
        pub const fn $constructor(name: &'static str) -> Self {
            Self { class: EventClass::$class, name }
        }
    )*};
}

impl Event {
    event_constructors!(generic: GENERIC, string: STRING, list: LIST, set: SET, hash: HASH, zset: ZSET, stream: STREAM);

    pub const DEL: Self = Self::generic("del");
}

/// What becomes of a key's deadline when its value is replaced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ttl {
    Keep,
    Clear,
    At(i64),
}

impl Ttl {
    #[inline]
    fn applied_to(self, current: Option<i64>) -> Option<i64> {
        match self {
            Self::Keep => current,
            Self::Clear => None,
            Self::At(deadline) => Some(deadline),
        }
    }
}

impl Ctx<'_> {
    /// Reports a change to `key`, worth `count` on the dirty counter. This spoils watches, readies blocked
    /// clients, publishes `event`, removes a collection that is left empty (publishing `del`), and has the
    /// command logged as it was sent, unless it calls `log_as`.
    #[inline]
    pub fn changed(&mut self, key: &[u8], event: Event, count: usize) {
        self.changed_quietly(count);
        let place = self.place_of(key);
        self.signal(key, place);
        self.notify(key, event);
        if event.class != EventClass::STRING {
            self.review_collection(key, place);
        }
    }

    /// Reports a change that watchers and subscribers do not hear of, such as `XACK`'s.
    #[inline]
    pub fn changed_quietly(&mut self, count: usize) {
        if self.fresh.is_some() {
            self.announce_fresh();
        }
        self.call.changed = true;
        self.stats.changes.add(count as u64);
    }

    /// Logs these words in place of the running command, which would replay differently. It may be called
    /// several times. Call it after looking keys up, so that their expiry comes first in the log.
    #[inline]
    pub fn log_as(&mut self, words: &[impl AsRef<[u8]>]) {
        self.call.logged = true;
        if self.ticket.records {
            assert!(self.ticket.may_write, "a command that changes data has the `write` or `may_write` flag");
            self.runner.effects.push(self.client.db, words);
        }
    }

    /// Sends these words to replicas but not to the log. The command's row has the `pubsub` flag.
    #[inline]
    pub fn replicate_only(&mut self, words: &[&[u8]]) {
        if self.ticket.feed_number.is_some() {
            self.runner.effects.push_message(words);
        }
    }

    /// Whether `log_as` does anything, for a command whose effect is costly to spell out.
    #[inline]
    pub fn is_logging(&self) -> bool {
        self.ticket.records
    }

    /// Tells those who watch, cache or wait for `key` that it changed.
    #[inline]
    pub(super) fn signal(&mut self, key: &[u8], place: Place) {
        if self.observed {
            self.invalidate(key, self.call.changed);
        }
        self.signal_in_shard(key, place);
    }

    #[inline]
    fn signal_in_shard(&mut self, key: &[u8], place: Place) {
        self.shard(place.shard).watchers.spoil(self.client.db, key);
        self.wake_waiters_at(key, place);
    }

    /// As `changed_quietly`, for a change that watchers and caches must hear of.
    pub fn changed_without_event(&mut self, key: &[u8]) {
        self.changed_quietly(1);
        self.signal(key, self.place_of(key));
    }

    /// Lets the clients that are blocked on `key` try again, as after `XGROUP DESTROY`.
    pub fn wake_waiters(&mut self, key: &[u8]) {
        self.wake_waiters_at(key, self.place_of(key));
    }

    #[inline]
    fn wake_waiters_at(&mut self, key: &[u8], place: Place) {
        let db = self.client.db;
        if self.shard(place.shard).waiters.includes(key)
            && self.waking.ready.back().is_none_or(|last| (last.0, &*last.1) != (db, key))
        {
            self.waking.ready.push_back((db, key.into()));
        }
    }

    /// Removes it if it is empty, and has active expiry hear of any change to the deadlines of its fields.
    fn review_collection(&mut self, key: &[u8], place: Place) {
        let db = self.client.db;
        let keys = &mut self.shard_mut(place.shard).keys;
        let Some(slot) = keys.table(db).find(place.hash, key) else { return };
        let entry = keys.table(db).entry(slot);
        if entry.as_value().is_some_and(Value::is_empty) {
            self.remove(place, slot);
            self.notify(key, Event::DEL);
        } else if entry.involves_timed_fields() {
            keys.update(db, slot, |_| ());
        }
    }

    fn announce_fresh(&mut self) {
        if let Some((db, key)) = self.fresh.take() {
            self.in_db(db, |ctx| ctx.announce_new(&key));
        }
    }

    #[inline]
    fn announce_new(&mut self, key: &[u8]) {
        self.notify(key, Event { class: EventClass::NEW, name: "new" });
    }

    #[inline]
    pub(super) fn drop_fresh_if_empty(&mut self) {
        if let Some((db, key)) = self.fresh.take() {
            self.in_db(db, |ctx| {
                if ctx.inspect(&key).and_then(Entry::as_value).is_some_and(Value::is_empty) {
                    ctx.delete(&key);
                }
            });
        }
    }

    #[inline]
    pub(super) fn insert(&mut self, place: Place, mut entry: Entry) -> Slot {
        entry.set_access(self.access_clock.created());
        let db = self.client.db;
        self.shard_mut(place.shard).keys.insert(db, place.hash, entry)
    }

    pub(super) fn remove(&mut self, place: Place, slot: Slot) {
        let db = self.client.db;
        let keys = &mut self.shard_mut(place.shard).keys;
        let entry = keys.remove(db, place.hash, slot);
        keys.discard(entry);
    }

    /// Stores a string under `key`, whatever was there.
    #[inline]
    pub fn set_string(&mut self, key: &[u8], bytes: &[u8], ttl: Ttl) {
        let found = self.find_and_use(key);
        self.put_string(key, found, bytes, ttl);
    }

    /// Stores a new form of a string that the command has already looked up. Its deadline stays.
    #[inline]
    pub fn rewrite_string(&mut self, key: &[u8], bytes: &[u8]) {
        let found = self.find(key);
        self.put_string(key, found, bytes, Ttl::Keep);
    }

    #[inline]
    fn put_string(&mut self, key: &[u8], (place, slot): (Place, Option<Slot>), bytes: &[u8], ttl: Ttl) {
        let db = self.client.db;
        let Some(slot) = slot else {
            self.insert(place, Entry::string(key, bytes, ttl.applied_to(None)));
            return self.announce_new(key);
        };
        let keys = &mut self.shard_mut(place.shard).keys;
        let value = keys.update(db, slot, |entry| entry.overwrite(bytes, ttl.applied_to(entry.deadline())));
        if value.is_some() {
            keys.discard_value(value);
        }
    }

    /// Stores a value, which must not be an empty collection, under `key`, whatever was there.
    pub fn set_value(&mut self, key: &[u8], value: impl Into<Value>, ttl: Ttl) {
        let current = self.lookup_for_write(key).and_then(Entry::deadline);
        self.set_entry(Entry::value(key, value.into(), ttl.applied_to(current)), None);
    }

    /// Stores an entry, whatever its key held, with these access bits if any are given.
    pub fn set_entry(&mut self, entry: Entry, access: Option<u32>) {
        let (db, (place, existing)) = (self.client.db, self.find(entry.key()));
        let slot = match existing {
            Some(slot) => {
                self.shard_mut(place.shard).keys.replace(db, slot, entry);
                slot
            }
            None => {
                self.announce_new(entry.key());
                self.insert(place, entry)
            }
        };
        if let Some(access) = access {
            self.shard_mut(place.shard).keys.set_access(db, slot, access);
        }
    }

    /// Writes into the string at `key`, creating it and padding it with zeros as needed. The caller has
    /// checked the type and the resulting length. Returns the string's length.
    pub fn write_string(&mut self, key: &[u8], offset: usize, bytes: &[u8]) -> usize {
        let (db, (place, slot)) = (self.client.db, self.find(key));
        let slot = slot.unwrap_or_else(|| {
            self.announce_new(key);
            self.insert(place, Entry::string(key, &[], None))
        });
        self.shard_mut(place.shard).keys.write_string(db, slot, offset, bytes)
    }

    /// Returns whether the key existed.
    pub fn delete(&mut self, key: &[u8]) -> bool {
        let (place, slot) = self.find(key);
        slot.map(|slot| self.remove(place, slot)).is_some()
    }

    /// Removes a key and hands over its entry.
    pub fn take(&mut self, key: &[u8]) -> Option<Entry> {
        let (db, (place, slot)) = (self.client.db, self.find(key));
        slot.map(|slot| self.shard_mut(place.shard).keys.remove(db, place.hash, slot))
    }

    pub fn set_deadline(&mut self, key: &[u8], deadline: Option<i64>) {
        if let (db, (place, Some(slot))) = (self.client.db, self.find(key)) {
            self.shard_mut(place.shard).keys.update(db, slot, |entry| entry.set_deadline(deadline));
        }
    }

    /// Empties a database, and returns how many keys it had. Needs all the shards.
    pub fn flush(&mut self, db: usize) -> usize {
        if self.observed && !std::mem::replace(&mut self.call.flushed, true) {
            let (pushes, outbox) = self.pushes_and_outbox();
            pushes.tracking.invalidate_all(outbox);
        }
        self.signal_whole_db(db, db);
        let keys = self.shards().map(|shard| shard.keys.table(db).len()).sum();
        self.shards_mut().for_each(|shard| shard.keys.flush(db));
        keys
    }

    /// Needs all the shards.
    pub fn swap_databases(&mut self, first: usize, second: usize) {
        self.signal_whole_db(first, second);
        self.signal_whole_db(second, first);
        self.shards_mut().for_each(|shard| shard.keys.swap(first, second));
    }

    /// Signals each watched or awaited key of `db` that exists there or in `other`.
    fn signal_whole_db(&mut self, db: usize, other: usize) {
        let keys = self.shards().flat_map(|shard| shard.watchers.keys().chain(shard.waiters.keys()));
        for key in keys.map(Box::<[u8]>::from).collect::<BTreeSet<_>>() {
            if [db, other].into_iter().any(|db| self.in_db(db, |ctx| ctx.exists(&key))) {
                self.in_db(db, |ctx| ctx.signal_in_shard(&key, ctx.place_of(&key)));
            }
        }
    }
}
