//! Client-side caching: who has read which key, and telling them when it changes.
//!
//! The table is in the push registry, which every command holds while any client tracks. So an invalidation is queued
//! before the write's reply, and never overtakes the reply to the read that it concerns.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::outbox::Outbox;
use crate::client::Handle;
use crate::resp::Reply;

/// Keys dropped from an overfull table in one step, so that lowering the limit causes no pause.
const DROPPED_KEYS_MAX: usize = 4096;

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct TrackingOptions: u8 {
        const BCAST = 1;
        const OPTIN = 2;
        const OPTOUT = 4;
        const NOLOOP = 8;
    }
}

pub struct Tracker {
    handle: Arc<Handle>,
    pub options: TrackingOptions,
    pub redirect: Option<Arc<Handle>>,
    pub prefixes: BTreeSet<Box<[u8]>>,
    /// `CLIENT CACHING` has made an exception for the next command.
    pub has_exception: bool,
}

impl Tracker {
    pub fn redirect_is_broken(&self) -> bool {
        self.handle.profile.redirect_is_broken.load(Relaxed)
    }

    fn ignores(&self, writer: u64) -> bool {
        self.options.contains(TrackingOptions::NOLOOP) && self.handle.id == writer
    }

    pub fn wants_read(&self) -> bool {
        let refusing = if self.has_exception { TrackingOptions::OPTOUT } else { TrackingOptions::OPTIN };
        !self.options.intersects(refusing | TrackingOptions::BCAST)
    }

    /// `None` stands for all keys.
    fn invalidate(&self, outbox: &mut Outbox, keys: Option<&[&[u8]]>) {
        let target = self.redirect.as_ref().unwrap_or(&self.handle);
        if self.redirect.is_some() && target.has_left() {
            return self.report_broken_redirect(outbox, target.id);
        }
        let mut push = Reply::new(target.protocol());
        if push.is_resp3() {
            push.push(2);
            push.bulk("invalidate");
        } else if self.redirect.is_some() && target.profile.is_subscribed() {
            push.push(3);
            push.bulk("message");
            push.bulk("__redis__:invalidate");
        } else {
            return;
        }
        match keys {
            Some(keys) => push.bulks(keys),
            None => push.null(),
        }
        outbox.send(target, &push.bytes, false);
    }

    fn report_broken_redirect(&self, outbox: &mut Outbox, target: u64) {
        self.handle.profile.redirect_is_broken.store(true, Relaxed);
        let mut push = Reply::new(self.handle.protocol());
        if push.is_resp3() {
            push.push(2);
            push.bulk("tracking-redir-broken");
            push.count(target as usize);
            outbox.send(&self.handle, &push.bytes, false);
        }
    }
}

#[derive(Default)]
struct Prefix {
    clients: BTreeSet<u64>,
    /// Keys that changed under the current ticket, each with the client that changed it last.
    changed: BTreeMap<Box<[u8]>, u64>,
}

#[derive(Default)]
pub struct Tracking {
    trackers: BTreeMap<u64, Tracker>,
    /// Sorted client ids by key, in any database. The ids of clients that have left go when the key does.
    readers: BTreeMap<Box<[u8]>, Vec<u64>>,
    items: usize,
    prefixes: BTreeMap<Box<[u8]>, Prefix>,
    has_broadcasts: bool,
    /// Keys that a blocked client's command has changed. Its reply must be queued before their invalidation.
    postponed: Vec<Box<[u8]>>,
    /// The key that was last dropped for lack of room; the next one follows it.
    last_dropped: Box<[u8]>,
    pub keys_max: usize,
}

impl Tracking {
    pub fn tracker(&mut self, client_id: u64) -> Option<&mut Tracker> {
        self.trackers.get_mut(&client_id)
    }

    pub fn client_count(&self) -> usize {
        self.trackers.len()
    }

    /// The numbers of keys, of pairs of key and client, and of prefixes.
    pub fn sizes(&self) -> [usize; 3] {
        [self.readers.len(), self.items, self.prefixes.len()]
    }

    pub fn remember(&mut self, key: &[u8], client_id: u64) {
        let readers = self.readers.entry(key.into()).or_default();
        if let Err(position) = readers.binary_search(&client_id) {
            readers.insert(position, client_id);
            self.items += 1;
        }
    }

    fn tell_readers(&mut self, outbox: &mut Outbox, key: &[u8], writer: u64) {
        let Some(readers) = self.readers.remove(key) else { return };
        self.items -= readers.len();
        for tracker in readers.iter().filter_map(|id| self.trackers.get(id)) {
            if !tracker.options.contains(TrackingOptions::BCAST) && !tracker.ignores(writer) {
                tracker.invalidate(outbox, Some(&[key]));
            }
        }
    }

    /// For a client that already tracks, it replaces the options and adds the prefixes.
    pub fn start(
        &mut self,
        handle: Arc<Handle>,
        options: TrackingOptions,
        redirect: Option<Arc<Handle>>,
        added: &[&[u8]],
    ) {
        handle.profile.redirect.store(redirect.as_ref().map_or(0, |target| target.id), Relaxed);
        handle.profile.redirect_is_broken.store(false, Relaxed);
        let mut prefixes = self.trackers.remove(&handle.id).map(|old| old.prefixes).unwrap_or_default();
        for &prefix in added {
            prefixes.insert(prefix.into());
            self.prefixes.entry(prefix.into()).or_default().clients.insert(handle.id);
        }
        self.trackers
            .insert(handle.id, Tracker { handle, options, redirect, prefixes, has_exception: false });
    }

    pub fn stop(&mut self, client_id: u64) {
        let Some(tracker) = self.trackers.remove(&client_id) else { return };
        tracker.handle.profile.redirect_is_broken.store(false, Relaxed);
        for name in tracker.prefixes {
            let prefix = self.prefixes.get_mut(&name);
            if prefix.is_some_and(|it| it.clients.remove(&client_id) && it.clients.is_empty()) {
                self.prefixes.remove(&name);
            }
        }
        if self.trackers.is_empty() {
            (self.readers, self.items) = Default::default();
        }
    }

    /// Notes a change for broadcasts, on the account of `author`, and tells the key's readers unless that is postponed.
    pub fn invalidate(
        &mut self,
        outbox: &mut Outbox,
        key: &[u8],
        (writer, author): (u64, u64),
        is_postponed: bool,
    ) {
        for (_, prefix) in self.prefixes.iter_mut().filter(|(name, _)| key.starts_with(name)) {
            prefix.changed.insert(key.into(), author);
            self.has_broadcasts = true;
        }
        if is_postponed { self.postponed.push(key.into()) } else { self.tell_readers(outbox, key, writer) }
    }

    pub fn send_postponed(&mut self, outbox: &mut Outbox, writer: u64) {
        std::mem::take(&mut self.postponed).iter().for_each(|key| self.tell_readers(outbox, key, writer));
    }

    pub fn invalidate_all(&mut self, outbox: &mut Outbox) {
        self.trackers.values().for_each(|tracker| tracker.invalidate(outbox, None));
        (self.readers, self.items) = Default::default();
    }

    /// Ends a ticket: sends its broadcasts, one per prefix, and brings the table within its limit.
    #[inline]
    pub fn settle(&mut self, outbox: &mut Outbox) {
        if std::mem::take(&mut self.has_broadcasts) {
            self.broadcast(outbox);
        }
        let excess = if self.keys_max == 0 { 0 } else { self.readers.len().saturating_sub(self.keys_max) };
        for _ in 0..excess.min(DROPPED_KEYS_MAX) {
            let later =
                self.readers.range::<[u8], _>((Bound::Excluded(&*self.last_dropped), Bound::Unbounded));
            let Some(key) = later.chain(&self.readers).next().map(|(key, _)| key.clone()) else { return };
            self.tell_readers(outbox, &key, 0);
            self.last_dropped = key;
        }
    }

    fn broadcast(&mut self, outbox: &mut Outbox) {
        for prefix in self.prefixes.values_mut().filter(|prefix| !prefix.changed.is_empty()) {
            let changed = std::mem::take(&mut prefix.changed);
            for tracker in prefix.clients.iter().filter_map(|id| self.trackers.get(id)) {
                let wanted = changed.iter().filter(|(_, writer)| !tracker.ignores(**writer));
                let keys: Vec<&[u8]> = wanted.map(|(key, _)| &**key).collect();
                if !keys.is_empty() {
                    tracker.invalidate(outbox, Some(&keys));
                }
            }
        }
    }
}
