//! What belongs to no key: subscriptions, monitors and tracking. The hub has its own latch, taken after those of the shards.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};

use hashbrown::{HashMap, HashSet};

use super::tracking::Tracking;
use super::{Ctx, Event, Handle, ShardSet};
use crate::config::{Config, EventClass};
use crate::glob;
use crate::resp::{Protocol, Reply};

/// The three kinds of subscription.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Channels {
    Plain,
    Patterns,
    Sharded,
}

/// One client's subscriptions, by [`Channels`].
pub type Subscriptions = [HashSet<Box<[u8]>, ahash::RandomState>; 3];

type Subscribers = BTreeMap<u64, Arc<Handle>>;

#[derive(Default)]
pub struct Hub {
    /// The Lua interpreters. Their type belongs to the commands.
    pub interpreters: Option<Box<dyn std::any::Any + Send>>,
    pub tracking: Tracking,
    pub(super) monitors: Subscribers,
    subscribers: [HashMap<Box<[u8]>, Subscribers, ahash::RandomState>; 3],
}

impl Hub {
    /// Whether ordinary commands have side effects here, and so must all hold the hub.
    pub(super) fn observes(&self, config: &Config) -> bool {
        config.notify_keyspace_events.intersects(EventClass::KEYSPACE | EventClass::KEYEVENT)
            || self.tracking.client_count() > 0
            || !self.monitors.is_empty()
    }

    /// Each channel or pattern with its number of subscribers.
    pub fn channels(&self, kind: Channels) -> impl ExactSizeIterator<Item = (&[u8], usize)> {
        self.subscribers[kind as usize].iter().map(|(name, subscribers)| (&**name, subscribers.len()))
    }

    pub(super) fn subscriptions(&self, kind: Channels) -> impl Iterator<Item = (&[u8], &Arc<Handle>)> {
        let channels = self.subscribers[kind as usize].iter();
        channels.flat_map(|(name, subscribers)| subscribers.values().map(move |handle| (&**name, handle)))
    }

    pub fn subscriber_count(&self, kind: Channels, name: &[u8]) -> usize {
        self.subscribers[kind as usize].get(name).map_or(0, Subscribers::len)
    }
}

impl Ctx<'_> {
    /// Call after changing what [`Hub::observes`] reads. Turning it on needs all the shards.
    pub fn update_observed(&mut self) {
        let config = self.local.config.clone();
        self.hub().tracking.keys_max = config.tracking_table_max_keys;
        self.observed = self.hub().observes(&config);
        self.engine.observed.store(self.observed, Release);
    }

    pub fn subscribe(&mut self, kind: Channels, name: &[u8]) {
        let handle = self.client.handle.clone();
        self.client.subscriptions.get_or_insert_default()[kind as usize].insert(name.into());
        self.hub().subscribers[kind as usize].entry(name.into()).or_default().insert(handle.id, handle);
        self.show_subscriptions(kind);
    }

    fn show_subscriptions(&self, kind: Channels) {
        let count = self.client.subscriptions.as_ref().map_or(0, |own| own[kind as usize].len());
        self.client.handle.profile.subscriptions[kind as usize].store(count, Relaxed);
    }

    pub fn unsubscribe(&mut self, kind: Channels, name: &[u8]) {
        if !self.client.subscriptions.as_mut().is_some_and(|own| own[kind as usize].remove(name)) {
            return;
        }
        self.show_subscriptions(kind);
        self.client.subscriptions.take_if(|own| own.iter().all(HashSet::is_empty));
        let id = self.client.handle.id;
        let all = &mut self.hub().subscribers[kind as usize];
        if all
            .get_mut(name)
            .is_some_and(|subscribers| subscribers.remove(&id).is_some() && subscribers.is_empty())
        {
            all.remove(name);
        }
    }

    /// Takes the client out of everything in the hub, silently.
    pub fn leave_hub(&mut self) {
        self.stop_tracking();
        self.stop_monitoring();
        let Some(own) = self.client.subscriptions.clone() else { return };
        for kind in [Channels::Plain, Channels::Patterns, Channels::Sharded] {
            own[kind as usize].iter().for_each(|name| self.unsubscribe(kind, name));
        }
    }

    /// Returns the number of receivers.
    pub fn publish(&mut self, sharded: bool, channel: &[u8], message: &[u8]) -> usize {
        let (engine, gate, mut unpoked, mut receivers) = (self.engine, self.gate, self.local.unpoked, 0);
        let mut send = |subscribers: &Subscribers, words: &[&[u8]]| {
            let mut push = Reply::new(Protocol::Resp2);
            push.bytes.reserve(words.iter().map(|word| word.len() + 32).sum());
            push.bulks(words);
            for handle in subscribers.values().filter(|handle| !handle.has_left()) {
                receivers += 1;
                // The protocols differ only in the first byte.
                push.bytes[0] = if handle.protocol() == Protocol::Resp3 { b'>' } else { b'*' };
                if handle.deliver_quietly(engine, &push.bytes, gate, false) {
                    unpoked |= ShardSet::of(handle.core);
                }
            }
        };
        let [plain, patterns, shard_channels] = &self.hub().subscribers;
        if sharded {
            shard_channels.get(channel).into_iter().for_each(|to| send(to, &[b"smessage", channel, message]));
        } else {
            plain.get(channel).into_iter().for_each(|to| send(to, &[b"message", channel, message]));
            let matching = patterns.iter().filter(|(pattern, _)| glob::matches(pattern, channel, false));
            matching.for_each(|(pattern, to)| send(to, &[b"pmessage", pattern, channel, message]));
        }
        self.local.unpoked = unpoked;
        receivers
    }

    /// Publishes a keyspace event that `changed` does not already cover.
    #[inline]
    pub fn notify(&mut self, key: &[u8], event: Event) {
        if self.observed && self.config().notify_keyspace_events.intersects(event.class) {
            self.publish_event(key, event.name.as_bytes());
        }
    }

    #[cold]
    fn publish_event(&mut self, key: &[u8], event: &[u8]) {
        let (classes, db) = (self.config().notify_keyspace_events, self.client.db);
        if classes.contains(EventClass::KEYSPACE) {
            self.publish(false, &[format!("__keyspace@{db}__:").as_bytes(), key].concat(), event);
        }
        if classes.contains(EventClass::KEYEVENT) {
            self.publish(false, &[format!("__keyevent@{db}__:").as_bytes(), event].concat(), key);
        }
    }
}
