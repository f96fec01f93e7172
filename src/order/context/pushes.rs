//! Pushes, as a command causes them: pub/sub, keyspace events, `MONITOR` and client-side caching.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};

use hashbrown::HashSet;

use super::change::Event;
use super::state::Ctx;
use crate::client::{Channels, Handle, Traits};
use crate::config::EventClass;
use crate::push::TrackingOptions;
use crate::request::{Args, Command, Flags, Group};
use crate::stats::redacted;

fn quote(word: &[u8], line: &mut Vec<u8>) {
    line.extend(b" \"");
    for &byte in word {
        match byte {
            b'\'' => line.push(byte),
            7 => line.extend(b"\\a"),
            8 => line.extend(b"\\b"),
            _ => line.extend(byte.escape_ascii()),
        }
    }
    line.push(b'"');
}

impl Ctx<'_> {
    /// Call after changing what [`PushRegistry::observes`] reads. Turning it on needs all the shards.
    pub fn update_observed(&mut self) {
        let config = self.runner.config.clone();
        self.pushes().tracking.keys_max = config.tracking_table_max_keys;
        self.observed = self.pushes().observes(&config);
        self.engine.posting.is_observed.store(self.observed, Release);
    }

    pub fn subscribe(&mut self, kind: Channels, name: &[u8]) {
        let handle = self.client.handle.clone();
        self.client.subscriptions.get_or_insert_default()[kind as usize].insert(name.into());
        self.pushes().subscribe(kind, name, handle);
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
        self.pushes().unsubscribe(kind, name, id);
    }

    /// Takes the client out of everything in the push registry, silently.
    pub fn leave_push_registry(&mut self) {
        self.stop_tracking();
        self.stop_monitoring();
        let Some(own) = self.client.subscriptions.clone() else { return };
        for kind in [Channels::Plain, Channels::Patterns, Channels::Sharded] {
            own[kind as usize].iter().for_each(|name| self.unsubscribe(kind, name));
        }
    }

    /// Returns the number of receivers.
    pub fn publish(&mut self, sharded: bool, channel: &[u8], message: &[u8]) -> usize {
        let (pushes, outbox) = self.pushes_and_outbox();
        pushes.publish(sharded, channel, message, outbox)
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

    /// Needs all the shards.
    pub fn start_monitoring(&mut self) {
        let handle = self.client.handle.clone();
        self.client.traits |= Traits::MONITOR;
        self.pushes().monitors.insert(handle.id, handle);
        self.update_observed();
    }

    pub(super) fn stop_monitoring(&mut self) {
        if self.client.traits.contains(Traits::MONITOR) {
            self.client.traits -= Traits::MONITOR;
            let id = self.client.handle.id;
            self.pushes().monitors.remove(&id);
            self.update_observed();
        }
    }

    /// Follows a command that has run while the push registry observes.
    #[cold]
    pub(super) fn observe(&mut self, command: &Command, args: Args<'_>) {
        if !command.is(Flags::SKIP_MONITOR | Flags::ADMIN) && !self.waking.is_serving {
            self.tell_monitors(command, args, self.caller().is_some_and(|it| it.group == Group::Scripting));
        }
        self.track_reads(command, args);
    }

    /// For a script, which monitors see before the commands that it runs.
    #[inline]
    pub fn show_to_monitors(&mut self, args: Args<'_>) {
        if self.observed {
            self.tell_monitors(self.command(), args, false);
        }
    }

    fn tell_monitors(&mut self, command: &Command, args: Args<'_>, is_from_script: bool) {
        if self.pushes().monitors.is_empty() || self.engine.status.is_loading() {
            return;
        }
        let (engine, peer) = (self.engine, &self.client.handle.peer);
        let source = match (&self.config().unixsocket, peer.addresses) {
            _ if is_from_script => "lua".into(),
            (Some(path), None) => format!("unix:{}", path.display()),
            _ => peer.address_texts(self.config()).into_iter().next().unwrap_or_default(),
        };
        let (micros, mut line) = (engine.clock.unix_micros(), Vec::new());
        let _ =
            write!(line, "+{}.{:06} [{} {source}]", micros / 1_000_000, micros % 1_000_000, self.client.db);
        redacted(command, args).for_each(|word| quote(word, &mut line));
        line.extend(b"\r\n");
        let (pushes, outbox) = self.pushes_and_outbox();
        pushes.monitors.values().for_each(|monitor| outbox.send(monitor, &line, false));
    }

    /// Needs all the shards.
    pub fn start_tracking(
        &mut self,
        options: TrackingOptions,
        redirect: Option<Arc<Handle>>,
        prefixes: &[&[u8]],
    ) {
        let handle = self.client.handle.clone();
        self.client.traits |= Traits::TRACKING;
        self.client.traits.set(Traits::BROADCAST, options.contains(TrackingOptions::BCAST));
        self.pushes().tracking.start(handle, options, redirect, prefixes);
        self.update_observed();
    }

    pub fn stop_tracking(&mut self) {
        if self.client.traits.contains(Traits::TRACKING) {
            self.client.traits -= Traits::TRACKING | Traits::BROADCAST;
            let id = self.client.handle.id;
            self.pushes().tracking.stop(id);
            self.update_observed();
        }
    }

    /// Remembers the keys of a command that has just run, if it read them for a tracking client.
    fn track_reads(&mut self, command: &Command, args: Args<'_>) {
        let ends_exception =
            self.depth == 0 && self.client.transaction.is_none() && !command.name.starts_with("client|");
        let (id, tracking) = (self.client.handle.id, &mut self.pushes().tracking);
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
        let (id, is_serving) = (self.client.handle.id, self.waking.is_serving);
        let (pushes, outbox) = self.pushes_and_outbox();
        pushes.tracking.invalidate(outbox, key, (id, if is_requested { id } else { 0 }), is_serving);
    }
}
