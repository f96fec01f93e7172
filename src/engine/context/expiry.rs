//! Removing what has expired, when a command meets it and in the background.

use super::{Ctx, Event};
use crate::config::EventClass;
use crate::engine::{Args, Place};
use crate::store::value::{Hash, Typed};
use crate::store::{Entry, Slot};

/// Fields that background expiry takes from one hash in one step, so that a huge hash causes no pause.
const FIELDS_PER_STEP: usize = 256;

impl Ctx<'_> {
    /// From here on nothing expires. The log holds its own deletions, so replay must make none.
    pub fn begin_replay(&mut self) {
        self.expiry_time = i64::MIN;
    }

    #[inline]
    pub fn is_replaying(&self) -> bool {
        self.expiry_time == i64::MIN
    }

    /// Whether a deadline that a command is about to set has already passed. Never true during replay.
    pub fn is_past(&self, deadline: i64) -> bool {
        deadline <= self.expiry_time && !self.is_replaying()
    }

    #[inline]
    pub fn has_expired(&self, entry: &Entry) -> bool {
        entry.deadline().is_some_and(|deadline| deadline < self.expiry_time)
    }

    /// Removes an expired key, or its expired fields. Returns the slot if the key remains.
    #[cold]
    pub(super) fn expire(&mut self, key: &[u8], place: Place, slot: Slot, fields_max: usize) -> Option<Slot> {
        self.signal(key, place);
        if self.has_expired(self.table(place).entry(slot)) {
            self.remove(place, slot);
            self.log_removal(place, &[b"DEL", key]);
            self.stats.expired_keys.add(1);
            self.notify(key, Event { class: EventClass::EXPIRED, name: "expired" });
            return None;
        }
        let (db, now) = (self.client.db, self.expiry_time);
        let (fields, is_empty) = self.shard_mut(place.shard).keys.update(db, slot, |entry| {
            let hash = entry.value_mut().and_then(Hash::of_mut).expect("only hashes have field deadlines");
            (hash.remove_expired(now, fields_max), hash.is_empty())
        });
        let words: Vec<&[u8]> = [b"HDEL", key].into_iter().chain(fields.iter().map(Vec::as_slice)).collect();
        self.log_removal(place, &words);
        self.stats.expired_fields.add(fields.len() as u64);
        self.notify(key, Event::hash("hexpired"));
        if is_empty {
            self.remove(place, slot);
            self.notify(key, Event::DEL);
        }
        (!is_empty).then_some(slot)
    }

    /// Logs a removal that the server decided on, whatever the running command logs.
    pub(super) fn log_removal(&mut self, place: Place, words: &[&[u8]]) {
        let db = self.client.db;
        if self.ticket.sequence.is_some() {
            self.local.effects.push(db, words);
        } else if self.ticket.log_is_on {
            self.shard_mut(place.shard).owed.push((db, Args(words).to_owned()));
        }
    }

    /// One bounded step of background expiry in a held shard. Returns whether there may be more.
    pub fn expire_some(&mut self, shard: usize) -> bool {
        let now = self.expiry_time;
        let databases = self.config().databases;
        let first = self.local.random.usize(..databases);
        let keys = &mut self.shard_mut(shard).keys;
        let Some(db) = (first..databases).chain(0..first).find(|&db| keys.table(db).may_have_expired(now))
        else {
            return false;
        };
        let mut due = Vec::new();
        keys.collect_due(db, now, &mut due);
        self.in_db(db, |ctx| {
            for key in due {
                let place = ctx.place_of(&key);
                if let Some(slot) = ctx.table(place).find(place.hash, &key) {
                    ctx.expire(&key, place, slot, FIELDS_PER_STEP);
                }
            }
        });
        self.finish();
        true
    }
}
