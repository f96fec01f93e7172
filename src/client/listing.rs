//! A connection's line in `CLIENT LIST`.

use std::fmt::Write;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use super::handle::Handle;
use super::profile::Traits;
use super::state::Client;
use crate::config::Config;
use crate::request::Table;
use crate::time::Moment;

impl Handle {
    fn flag_letters(&self) -> String {
        let (profile, traits) = (&self.profile, self.profile.traits());
        let is_spoiled = self.spoiled_watches.load(Acquire) == profile.watch_generation.load(Relaxed);
        let letters = [
            ('O', traits.contains(Traits::MONITOR)),
            ('S', traits.contains(Traits::REPLICA)),
            ('M', traits.contains(Traits::MASTER)),
            ('P', profile.is_subscribed()),
            ('x', traits.contains(Traits::IN_MULTI)),
            ('b', traits.contains(Traits::PAUSED) || self.waiter.lock().is_some()),
            ('t', traits.contains(Traits::TRACKING)),
            ('R', profile.redirect_is_broken.load(Relaxed)),
            ('B', traits.contains(Traits::BROADCAST)),
            ('d', is_spoiled && profile.watched.load(Relaxed) > 0),
            ('U', self.peer.addresses.is_none()),
            ('e', traits.contains(Traits::NO_EVICT)),
            ('T', traits.contains(Traits::NO_TOUCH)),
        ];
        let shown: String =
            letters.iter().filter(|(_, applies)| *applies).map(|(letter, _)| letter).collect();
        if shown.is_empty() { "N".into() } else { shown }
    }

    /// Its line in `CLIENT LIST`, without the line end. Buffers that only Redis has are shown as empty.
    pub fn describe(&self, commands: &Table, config: &Config, now: Moment) -> String {
        let (profile, traits) = (&self.profile, self.profile.traits());
        let get = |field: &AtomicUsize| field.load(Relaxed);
        let seconds_since = |time: Moment| (now - time).max(0) / 1000;
        let [address, local_address] = self.peer.address_texts(config);
        let [channels, patterns, shard_channels] = profile.subscriptions.each_ref().map(get);
        let (input, output) = (get(&profile.input_bytes), get(&profile.output_bytes));
        let (queued, queued_bytes) = match traits.contains(Traits::IN_MULTI) {
            true => (get(&profile.queued) as i64, get(&profile.queued_bytes)),
            false => (-1, 0),
        };
        let command = get(&profile.command).checked_sub(1).map_or("NULL", |id| commands[id].name);
        let redirect =
            if traits.contains(Traits::TRACKING) { profile.redirect.load(Relaxed) as i64 } else { -1 };

        let mut line = format!("id={}", self.id);
        let mut add = |name: &str, value: &dyn std::fmt::Display| {
            let _ = write!(line, " {name}={value}");
        };
        add("addr", &address);
        add("laddr", &local_address);
        add("fd", &self.peer.socket);
        add("name", &String::from_utf8_lossy(&self.name.lock()));
        add("age", &seconds_since(self.connected_at));
        add("idle", &seconds_since(profile.active_at.get().max(self.connected_at)));
        add("flags", &self.flag_letters());
        add("db", &get(&profile.db));
        add("sub", &channels);
        add("psub", &patterns);
        add("ssub", &shard_channels);
        add("multi", &queued);
        add("watch", &get(&profile.watched));
        add("qbuf", &input);
        add("qbuf-free", &0);
        add("argv-mem", &0);
        add("multi-mem", &queued_bytes);
        ["rbs", "rbp", "obl"].iter().for_each(|name| add(name, &0));
        add("oll", &u8::from(output > 0));
        add("omem", &output);
        add("tot-mem", &(size_of::<Self>() + size_of::<Client>() + input + queued_bytes + output));
        add("events", &if output > 0 { "rw" } else { "r" });
        add("cmd", &command);
        add("user", &String::from_utf8_lossy(&self.user.lock()));
        add("redir", &redirect);
        add("resp", &if self.speaks_resp3.load(Relaxed) { 3 } else { 2 });
        let library = profile.library.lock();
        add("lib-name", &library.name);
        add("lib-ver", &library.version);
        line
    }
}
