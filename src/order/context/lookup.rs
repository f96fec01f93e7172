//! Finding keys. Every way in removes an expired key first, and expired fields unless they are many.
//!
//! | | counts a hit or miss | marks the key as used |
//! |---|---|---|
//! | `lookup`, `read`, `read_string` | yes | yes |
//! | `lookup_metadata`, `lookup_silently` | yes | no |
//! | `write`, `write_or_create`, `lookup_for_write`, `string_for_write` | no | yes |
//! | `inspect`, `exists`, `peek` | no | no |

use super::change::Event;
use super::state::Ctx;
use crate::config::EventClass;
use crate::request::{CommandError, Place};
use crate::store::value::{Str, Typed, Value};
use crate::store::{Entry, Slot, Table};

fn typed<T: Typed>(entry: Option<&Entry>) -> Result<Option<&T>, CommandError> {
    entry.map(|entry| entry.as_value().and_then(T::of).ok_or(CommandError::WrongType)).transpose()
}

#[inline]
fn string(entry: Option<&Entry>) -> Result<Option<Str<'_>>, CommandError> {
    entry.map(|entry| entry.as_str().ok_or(CommandError::WrongType)).transpose()
}

impl Ctx<'_> {
    #[inline]
    pub(super) fn place_of(&self, key: &[u8]) -> Place {
        match self.routed {
            (address, len, place) if (address, len) == (key.as_ptr().addr(), key.len()) => place,
            _ => self.engine.place_of(key),
        }
    }

    #[inline]
    pub(super) fn table(&self, place: Place) -> &Table {
        self.shard(place.shard).keys.table(self.client.db)
    }

    #[inline]
    pub(super) fn find(&mut self, key: &[u8]) -> (Place, Option<Slot>) {
        let place = self.place_of(key);
        let table = self.table(place);
        match table.find(place.hash, key) {
            Some(slot) if table.entry(slot).next_expiry().is_some_and(|time| time < self.expiry_time) => {
                (place, self.expire(key, place, slot, true))
            }
            slot => (place, slot),
        }
    }

    #[inline]
    pub(super) fn find_and_use(&mut self, key: &[u8]) -> (Place, Option<Slot>) {
        let (place, slot) = self.find(key);
        if let Some(slot) = slot.filter(|_| !self.client.no_touch) {
            let (db, rank) = (self.client.db, self.rank(place.shard));
            let keys = &mut self.shards[rank].keys;
            let access = self.access_clock.used(keys.table(db).entry(slot).access(), &mut self.runner.random);
            keys.set_access(db, slot, access);
        }
        (place, slot)
    }

    #[inline]
    fn counted(&mut self, key: &[u8], (place, slot): (Place, Option<Slot>)) -> Option<&Entry> {
        let Some(slot) = slot else {
            self.stats.misses.add(1);
            self.notify(key, Event { class: EventClass::KEY_MISS, name: "keymiss" });
            return None;
        };
        self.stats.hits.add(1);
        Some(self.table(place).entry(slot))
    }

    #[inline]
    pub fn lookup(&mut self, key: &[u8]) -> Option<&Entry> {
        let found = self.find_and_use(key);
        self.counted(key, found)
    }

    /// As `lookup_metadata`, without the `keymiss` event.
    pub fn lookup_silently(&mut self, key: &[u8]) -> Option<&Entry> {
        let (place, slot) = self.find(key);
        if slot.is_some() { &self.stats.hits } else { &self.stats.misses }.add(1);
        slot.map(|slot| self.table(place).entry(slot))
    }

    pub fn lookup_metadata(&mut self, key: &[u8]) -> Option<&Entry> {
        let found = self.find(key);
        self.counted(key, found)
    }

    #[inline]
    pub fn lookup_for_write(&mut self, key: &[u8]) -> Option<&Entry> {
        let (place, slot) = self.find_and_use(key);
        slot.map(|slot| self.table(place).entry(slot))
    }

    pub fn inspect(&mut self, key: &[u8]) -> Option<&Entry> {
        let (place, slot) = self.find(key);
        slot.map(|slot| self.table(place).entry(slot))
    }

    pub fn exists(&mut self, key: &[u8]) -> bool {
        self.find(key).1.is_some()
    }

    #[inline]
    pub fn read<T: Typed>(&mut self, key: &[u8]) -> Result<Option<&T>, CommandError> {
        typed(self.lookup(key))
    }

    #[inline]
    pub fn read_string(&mut self, key: &[u8]) -> Result<Option<Str<'_>>, CommandError> {
        string(self.lookup(key))
    }

    #[inline]
    pub fn string_for_write(&mut self, key: &[u8]) -> Result<Option<Str<'_>>, CommandError> {
        string(self.lookup_for_write(key))
    }

    /// For holding several values at once. Look each key up in another way first, so that it is not stale.
    pub fn peek_entry(&self, key: &[u8]) -> Option<&Entry> {
        let place = self.place_of(key);
        let table = self.table(place);
        table.find(place.hash, key).map(|slot| table.entry(slot)).filter(|entry| !self.has_expired(entry))
    }

    /// See [`Self::peek_entry`].
    pub fn peek<T: Typed>(&self, key: &[u8]) -> Result<Option<&T>, CommandError> {
        typed(self.peek_entry(key))
    }

    /// See [`Self::peek_entry`].
    pub fn peek_string(&self, key: &[u8]) -> Result<Option<Str<'_>>, CommandError> {
        string(self.peek_entry(key))
    }

    /// A value to change in place. Call `changed` afterwards if it did change.
    #[inline]
    pub fn write<T: Typed>(&mut self, key: &[u8]) -> Result<Option<&mut T>, CommandError> {
        let (place, slot) = self.find_and_use(key);
        slot.map(|slot| self.typed_mut(place, slot)).transpose()
    }

    /// As `write`, with an empty collection for a missing key. If `changed` is not called, it goes again.
    #[inline]
    pub fn write_or_create<T: Typed + Default + Into<Value>>(
        &mut self,
        key: &[u8],
    ) -> Result<&mut T, CommandError> {
        if self.fresh.as_ref().is_some_and(|(_, fresh)| **fresh != *key) {
            self.drop_fresh_if_empty();
        }
        let (place, slot) = self.find_and_use(key);
        let slot = slot.unwrap_or_else(|| {
            self.fresh = Some((self.client.db, key.into()));
            self.insert(place, Entry::value(key, T::default().into(), None))
        });
        self.typed_mut(place, slot)
    }

    #[inline]
    fn typed_mut<T: Typed>(&mut self, place: Place, slot: Slot) -> Result<&mut T, CommandError> {
        let db = self.client.db;
        let value = self.shard_mut(place.shard).keys.value_mut(db, slot);
        value.and_then(T::of_mut).ok_or(CommandError::WrongType)
    }
}
