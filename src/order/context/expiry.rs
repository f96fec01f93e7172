//! Removing what has expired, when a command meets it and in the background.

use super::change::Event;
use super::state::Ctx;
use crate::config::EventClass;
use crate::request::{Args, Command, Flags, Place};
use crate::resp::Reply;
use crate::store::value::{Hash, Typed};
use crate::store::{Entry, Slot};

/// Fields that expiry takes from one hash in one step, so that a huge hash causes no pause.
const FIELDS_PER_STEP: usize = 256;

const FIELDS_EXPIRED: Event = Event::hash("hexpired");

impl Ctx<'_> {
    /// From here on nothing expires. The log holds its own deletions, so replay must make none.
    pub fn begin_replay(&mut self) {
        self.expiry_time = i64::MIN;
        // As inside a transaction, no command blocks.
        self.depth += 1;
    }

    /// Replays in the midst of a command, and logs nothing of it.
    pub fn replaying<R>(&mut self, work: impl FnOnce(&mut Self) -> R) -> R {
        let before = (self.expiry_time, self.depth, std::mem::take(&mut self.ticket.records));
        self.begin_replay();
        let outcome = self.in_db(0, work);
        (self.expiry_time, self.depth, self.ticket.records) = before;
        outcome
    }

    /// Runs a command from the primary. It is logged, but as in a replay nothing expires and nothing blocks.
    /// `finish` must follow.
    #[inline]
    pub fn execute_for_primary(
        &mut self,
        command: &'static Command,
        args: Args<'_>,
        place: Option<Place>,
        out: &mut Reply,
    ) {
        let before = (self.expiry_time, self.depth);
        self.begin_replay();
        self.call_routed(command, args, place, out);
        (self.expiry_time, self.depth) = before;
    }

    /// Whether what has expired must stay, unseen: during a pause, and on a replica until its primary decides.
    fn only_hides(&self) -> bool {
        let is_write = self.call.command.is_some_and(|command| command.is(Flags::WRITE));
        (!self.ticket.may_write && self.engine.status.pause.is_on(self.runner.now))
            || (self.engine.status.is_replica() && !is_write)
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
    ///
    /// A lookup takes all the expired fields or none, so that a second lookup finds what the first did. If they
    /// are many and the hash lives on, it leaves them to the background, and hash commands hide them.
    #[cold]
    pub(super) fn expire(&mut self, key: &[u8], place: Place, slot: Slot, is_lookup: bool) -> Option<Slot> {
        let (entry, now) = (self.table(place).entry(slot), self.expiry_time);
        if self.only_hides() {
            let hash = entry.as_value().and_then(Hash::of);
            let is_gone =
                self.has_expired(entry) || hash.is_some_and(|hash| hash.count_expired(now) == hash.len());
            return (!is_gone).then_some(slot);
        }
        if self.has_expired(entry) {
            self.remove_and_log(key, place, slot);
            self.stats.expired_keys.add(1);
            self.notify(key, Event { class: EventClass::EXPIRED, name: "expired" });
            return None;
        }
        let hash = entry.as_value().and_then(Hash::of).expect("only hashes have field deadlines");
        let expired = hash.count_expired(now);
        if expired == hash.len() {
            self.remove_and_log(key, place, slot);
            self.stats.expired_fields.add(expired as u64);
            self.notify(key, FIELDS_EXPIRED);
            self.notify(key, Event::DEL);
            return None;
        }
        if !is_lookup || expired <= FIELDS_PER_STEP {
            self.remove_fields(key, place, slot, |hash| hash.remove_expired(now, FIELDS_PER_STEP));
        }
        Some(slot)
    }

    pub fn evict(&mut self, key: &[u8]) {
        if let (place, Some(slot)) = self.find(key) {
            self.remove_and_log(key, place, slot);
            self.stats.evicted_keys.add(1);
            self.notify(key, Event { class: EventClass::EVICTED, name: "evicted" });
        }
    }

    /// Removes a key by the server's own decision.
    pub(super) fn remove_and_log(&mut self, key: &[u8], place: Place, slot: Slot) {
        self.signal(key, place);
        self.remove(place, slot);
        self.log_removal(place, &[b"DEL", key]);
    }

    /// Removes those of `names`, or of all fields, that have expired but that a lookup leaves in place.
    #[inline]
    pub fn expire_fields(&mut self, key: &[u8], names: Option<&[&[u8]]>) {
        let (now, (place, slot)) = (self.expiry_time, self.find(key));
        let is_overdue =
            |&slot: &Slot| self.table(place).entry(slot).next_expiry().is_some_and(|time| time < now);
        let Some(slot) = slot.filter(is_overdue).filter(|_| !self.only_hides()) else { return };
        self.remove_fields(key, place, slot, |hash| match names {
            None => hash.remove_expired(now, usize::MAX),
            Some(names) => (names.iter())
                .filter(|name| hash.get(name).is_some_and(|field| field.is_expired(now)) && hash.remove(name))
                .map(|name| name.to_vec())
                .collect(),
        });
    }

    /// `remove` returns the names of the expired fields that it took from a hash that has a live one too.
    #[cold]
    fn remove_fields(
        &mut self,
        key: &[u8],
        place: Place,
        slot: Slot,
        remove: impl FnOnce(&mut Hash) -> Vec<Vec<u8>>,
    ) {
        let db = self.client.db;
        let keys = &mut self.shard_mut(place.shard).keys;
        let names = keys.update(db, slot, |entry| entry.value_mut().and_then(Hash::of_mut).map(remove));
        let Some(names) = names.filter(|names| !names.is_empty()) else { return };
        self.signal(key, place);
        for batch in names.chunks(FIELDS_PER_STEP) {
            let words: Vec<&[u8]> =
                [b"HDEL", key].into_iter().chain(batch.iter().map(Vec::as_slice)).collect();
            self.log_removal(place, &words);
        }
        self.stats.expired_fields.add(names.len() as u64);
        self.notify(key, FIELDS_EXPIRED);
    }

    /// Logs a removal that the server decided on, whatever the running command logs.
    pub(super) fn log_removal(&mut self, place: Place, words: &[&[u8]]) {
        let db = self.client.db;
        if self.ticket.records && self.ticket.may_write {
            self.runner.effects.push(db, words);
        } else if self.ticket.records {
            self.shard_mut(place.shard).unlogged_expiries.push((db, Args(words).to_owned()));
        }
    }

    /// One bounded step of removing from a held shard what expired before `due_by`. Returns whether there
    /// may be more.
    pub fn expire_some(&mut self, shard: usize, due_by: i64) -> bool {
        if self.engine.status.pause.is_on(self.runner.now) || self.engine.status.is_replica() {
            return false;
        }
        let now = self.expiry_time.min(due_by);
        let databases = self.config().databases;
        let first = self.runner.random.usize(..databases);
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
                    ctx.expire(&key, place, slot, false);
                }
            }
        });
        self.finish();
        true
    }
}
