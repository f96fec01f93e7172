//! Client-side caching: who has read which key, and telling them when it changes.
//!
//! The table is in the hub, which every command holds while any client tracks. So an invalidation is queued
//! before the write's reply, and never overtakes the reply to the read that it concerns.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{Args, Command, Ctx, Engine, Flags, Group, Handle, Traits};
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

    fn wants_read(&self) -> bool {
        let refusing = if self.has_exception { TrackingOptions::OPTOUT } else { TrackingOptions::OPTIN };
        !self.options.intersects(refusing | TrackingOptions::BCAST)
    }

    /// `None` stands for all keys.
    fn invalidate(&self, engine: &Engine, gate: u64, keys: Option<&[&[u8]]>) {
        let target = self.redirect.as_ref().unwrap_or(&self.handle);
        if self.redirect.is_some() && target.has_left() {
            return self.report_broken_redirect(engine, gate, target.id);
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
        target.deliver(engine, &push.bytes, gate, false);
    }

    fn report_broken_redirect(&self, engine: &Engine, gate: u64, target: u64) {
        self.handle.profile.redirect_is_broken.store(true, Relaxed);
        let mut push = Reply::new(self.handle.protocol());
        if push.is_resp3() {
            push.push(2);
            push.bulk("tracking-redir-broken");
            push.count(target as usize);
            self.handle.deliver(engine, &push.bytes, gate, false);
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
    pub(super) keys_max: usize,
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

    fn remember(&mut self, key: &[u8], client_id: u64) {
        let readers = self.readers.entry(key.into()).or_default();
        if let Err(position) = readers.binary_search(&client_id) {
            readers.insert(position, client_id);
            self.items += 1;
        }
    }

    fn tell_readers(&mut self, engine: &Engine, gate: u64, key: &[u8], writer: u64) {
        let Some(readers) = self.readers.remove(key) else { return };
        self.items -= readers.len();
        for tracker in readers.iter().filter_map(|id| self.trackers.get(id)) {
            if !tracker.options.contains(TrackingOptions::BCAST) && !tracker.ignores(writer) {
                tracker.invalidate(engine, gate, Some(&[key]));
            }
        }
    }

    fn forget_reads(&mut self) {
        (self.readers, self.items) = Default::default();
    }

    /// Ends a ticket: sends its broadcasts, one per prefix, and brings the table within its limit.
    #[inline]
    pub(super) fn settle(&mut self, engine: &Engine, gate: u64) {
        if std::mem::take(&mut self.has_broadcasts) {
            self.broadcast(engine, gate);
        }
        let excess = if self.keys_max == 0 { 0 } else { self.readers.len().saturating_sub(self.keys_max) };
        for _ in 0..excess.min(DROPPED_KEYS_MAX) {
            let later =
                self.readers.range::<[u8], _>((Bound::Excluded(&*self.last_dropped), Bound::Unbounded));
            let Some(key) = later.chain(&self.readers).next().map(|(key, _)| key.clone()) else { return };
            self.tell_readers(engine, gate, &key, 0);
            self.last_dropped = key;
        }
    }

    fn broadcast(&mut self, engine: &Engine, gate: u64) {
        for prefix in self.prefixes.values_mut().filter(|prefix| !prefix.changed.is_empty()) {
            let changed = std::mem::take(&mut prefix.changed);
            for tracker in prefix.clients.iter().filter_map(|id| self.trackers.get(id)) {
                let wanted = changed.iter().filter(|(_, writer)| !tracker.ignores(**writer));
                let keys: Vec<&[u8]> = wanted.map(|(key, _)| &**key).collect();
                if !keys.is_empty() {
                    tracker.invalidate(engine, gate, Some(&keys));
                }
            }
        }
    }
}

impl Ctx<'_> {
    /// Needs all the shards. For a client that already tracks, it replaces the options and adds the prefixes.
    pub fn start_tracking(
        &mut self,
        options: TrackingOptions,
        redirect: Option<Arc<Handle>>,
        prefixes: &[&[u8]],
    ) {
        let handle = self.client.handle.clone();
        handle.profile.redirect.store(redirect.as_ref().map_or(0, |target| target.id), Relaxed);
        handle.profile.redirect_is_broken.store(false, Relaxed);
        self.client.traits |= Traits::TRACKING;
        self.client.traits.set(Traits::BROADCAST, options.contains(TrackingOptions::BCAST));
        let (id, tracking) = (handle.id, &mut self.hub().tracking);
        let mut own = tracking.trackers.remove(&id).map(|old| old.prefixes).unwrap_or_default();
        for &prefix in prefixes {
            own.insert(prefix.into());
            tracking.prefixes.entry(prefix.into()).or_default().clients.insert(id);
        }
        tracking
            .trackers
            .insert(id, Tracker { handle, options, redirect, prefixes: own, has_exception: false });
        self.update_observed();
    }

    pub fn stop_tracking(&mut self) {
        if !self.client.traits.contains(Traits::TRACKING) {
            return;
        }
        self.client.traits -= Traits::TRACKING | Traits::BROADCAST;
        self.client.handle.profile.redirect_is_broken.store(false, Relaxed);
        let (id, tracking) = (self.client.handle.id, &mut self.hub().tracking);
        for name in tracking.trackers.remove(&id).into_iter().flat_map(|tracker| tracker.prefixes) {
            if tracking
                .prefixes
                .get_mut(&name)
                .is_some_and(|it| it.clients.remove(&id) && it.clients.is_empty())
            {
                tracking.prefixes.remove(&name);
            }
        }
        if tracking.trackers.is_empty() {
            tracking.forget_reads();
        }
        self.update_observed();
    }

    /// Remembers the keys of a command that has just run, if it read them for a tracking client.
    pub(super) fn track_reads(&mut self, command: &Command, args: Args<'_>) {
        let ends_exception =
            self.depth == 0 && self.client.transaction.is_none() && !command.name.starts_with("client|");
        let (id, tracking) = (self.client.handle.id, &mut self.hub().tracking);
        let Some(tracker) = tracking.tracker(id) else { return };
        // A script's own commands tell what it reads.
        let is_wanted =
            command.is(Flags::READONLY) && command.group != Group::Scripting && tracker.wants_read();
        tracker.has_exception &= !ends_exception;
        if is_wanted {
            command.find_keys(args, |index, _| tracking.remember(args[index], id));
        }
    }

    /// `is_requested` is false for a change that the server made, which `NOLOOP` does not keep from a broadcast.
    #[cold]
    pub(super) fn invalidate(&mut self, key: &[u8], is_requested: bool) {
        let (engine, gate, id) = (self.engine, self.gate, self.client.handle.id);
        let is_serving = self.serving;
        let tracking = &mut self.hub().tracking;
        for (_, prefix) in tracking.prefixes.iter_mut().filter(|(name, _)| key.starts_with(name)) {
            prefix.changed.insert(key.into(), if is_requested { id } else { 0 });
            tracking.has_broadcasts = true;
        }
        if is_serving {
            tracking.postponed.push(key.into());
        } else {
            tracking.tell_readers(engine, gate, key, id);
        }
    }

    pub(super) fn send_postponed_invalidations(&mut self, writer: u64) {
        let (engine, gate) = (self.engine, self.gate);
        let tracking = &mut self.hub().tracking;
        std::mem::take(&mut tracking.postponed)
            .iter()
            .for_each(|key| tracking.tell_readers(engine, gate, key, writer));
    }

    pub(super) fn invalidate_all(&mut self) {
        let (engine, gate) = (self.engine, self.gate);
        let tracking = &mut self.hub().tracking;
        tracking.trackers.values().for_each(|tracker| tracker.invalidate(engine, gate, None));
        tracking.forget_reads();
    }
}
