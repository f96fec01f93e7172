//! What belongs to no key: subscriptions, monitors and tracking. The push registry has its own latch, taken after those of the shards.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashbrown::HashMap;

use super::outbox::Outbox;
use super::tracking::Tracking;
use crate::client::{Channels, Handle};
use crate::config::{Config, EventClass};
use crate::glob;
use crate::resp::{Protocol, Reply};

pub type Subscribers = BTreeMap<u64, Arc<Handle>>;

#[derive(Default)]
pub struct PushRegistry {
    pub tracking: Tracking,
    pub monitors: Subscribers,
    subscribers: [HashMap<Box<[u8]>, Subscribers, ahash::RandomState>; 3],
}

impl PushRegistry {
    /// Whether ordinary commands have side effects here, and so must all hold the push registry.
    pub fn observes(&self, config: &Config) -> bool {
        config.notify_keyspace_events.intersects(EventClass::KEYSPACE | EventClass::KEYEVENT)
            || self.tracking.client_count() > 0
            || !self.monitors.is_empty()
    }

    /// Each channel or pattern with its number of subscribers.
    pub fn channels(&self, kind: Channels) -> impl ExactSizeIterator<Item = (&[u8], usize)> {
        self.subscribers[kind as usize].iter().map(|(name, subscribers)| (&**name, subscribers.len()))
    }

    pub fn subscriptions(&self, kind: Channels) -> impl Iterator<Item = (&[u8], &Arc<Handle>)> {
        let channels = self.subscribers[kind as usize].iter();
        channels.flat_map(|(name, subscribers)| subscribers.values().map(move |handle| (&**name, handle)))
    }

    pub fn subscribe(&mut self, kind: Channels, name: &[u8], handle: Arc<Handle>) {
        self.subscribers[kind as usize].entry(name.into()).or_default().insert(handle.id, handle);
    }

    pub fn unsubscribe(&mut self, kind: Channels, name: &[u8], client_id: u64) {
        let all = &mut self.subscribers[kind as usize];
        if all.get_mut(name).is_some_and(|them| them.remove(&client_id).is_some() && them.is_empty()) {
            all.remove(name);
        }
    }

    /// Returns the number of receivers.
    pub fn publish(&self, sharded: bool, channel: &[u8], message: &[u8], outbox: &mut Outbox) -> usize {
        let mut receivers = 0;
        let mut send = |subscribers: &Subscribers, words: &[&[u8]]| {
            let (mut push, mut stored) = (Reply::new(Protocol::Resp2), [None, None]);
            push.bytes.reserve(words.iter().map(|word| word.len() + 32).sum());
            push.bulks(words);
            for handle in subscribers.values().filter(|handle| !handle.has_left()) {
                receivers += 1;
                // The protocols differ only in the first byte.
                let is_resp3 = handle.protocol() == Protocol::Resp3;
                push.bytes[0] = if is_resp3 { b'>' } else { b'*' };
                let bytes = stored[usize::from(is_resp3)].get_or_insert_with(|| outbox.store(&push.bytes));
                outbox.send_stored(handle, bytes.clone());
            }
        };
        let [plain, patterns, shard_channels] = &self.subscribers;
        if sharded {
            shard_channels.get(channel).into_iter().for_each(|to| send(to, &[b"smessage", channel, message]));
        } else {
            plain.get(channel).into_iter().for_each(|to| send(to, &[b"message", channel, message]));
            let matching = patterns.iter().filter(|(pattern, _)| glob::matches(pattern, channel, false));
            matching.for_each(|(pattern, to)| send(to, &[b"pmessage", pattern, channel, message]));
        }
        receivers
    }

    pub fn subscriber_count(&self, kind: Channels, name: &[u8]) -> usize {
        self.subscribers[kind as usize].get(name).map_or(0, Subscribers::len)
    }
}
