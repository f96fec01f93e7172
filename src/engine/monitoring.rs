//! What the server tells of the commands that it has run: `MONITOR` and the slow log. Neither shows a secret.

use std::collections::VecDeque;
use std::io::Write;

use super::{Args, Command, Ctx, Flags, Group, Traits};

/// An entry of the slow log keeps this many words, and this many bytes of each.
const KEPT_WORDS_MAX: usize = 32;
const KEPT_WORD_BYTES_MAX: usize = 128;

const SECRET_SETTINGS: &[&str] = &[
    "requirepass",
    "masterauth",
    "masteruser",
    "primaryauth",
    "primaryuser",
    "tls-key-file-pass",
    "tls-client-key-file-pass",
];

pub struct SlowCommand {
    pub id: u64,
    /// Unix seconds.
    pub time: i64,
    pub micros: u64,
    pub words: Vec<Vec<u8>>,
    pub address: String,
    pub client_name: Vec<u8>,
}

#[derive(Default)]
pub struct SlowLog {
    /// The newest first.
    pub entries: VecDeque<SlowCommand>,
    next_id: u64,
}

fn is_secret(command: &Command, args: Args<'_>, index: usize) -> bool {
    let follows = |keyword, distance| index > distance && args.is(index - distance, keyword);
    match command.name {
        "auth" => index > 0,
        "hello" => follows("AUTH", 1) || follows("AUTH", 2),
        "migrate" => index > 6 && (follows("AUTH", 1) || follows("AUTH2", 1) || follows("AUTH2", 2)),
        "acl|setuser" | "acl|getuser" | "acl|deluser" => index > 1,
        "config|set" => index % 2 == 1 && SECRET_SETTINGS.iter().any(|name| follows(name, 1)),
        _ => false,
    }
}

fn redacted<'a>(command: &'a Command, args: Args<'a>) -> impl Iterator<Item = &'a [u8]> {
    (0..args.len())
        .map(move |index| if is_secret(command, args, index) { b"(redacted)" } else { args.0[index] })
}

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

fn shortened(word: &[u8]) -> Vec<u8> {
    match word.split_at_checked(KEPT_WORD_BYTES_MAX) {
        Some((kept, rest @ [_, ..])) => {
            [kept, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
        }
        _ => word.to_vec(),
    }
}

impl Ctx<'_> {
    /// Needs all the shards.
    pub fn start_monitoring(&mut self) {
        let handle = self.client.handle.clone();
        self.client.traits |= Traits::MONITOR;
        self.hub().monitors.insert(handle.id, handle);
        self.update_observed();
    }

    pub(super) fn stop_monitoring(&mut self) {
        if self.client.traits.contains(Traits::MONITOR) {
            self.client.traits -= Traits::MONITOR;
            let id = self.client.handle.id;
            self.hub().monitors.remove(&id);
            self.update_observed();
        }
    }

    /// Follows a command that has run while the hub observes.
    #[cold]
    pub(super) fn observe(&mut self, command: &Command, args: Args<'_>) {
        if !command.is(Flags::SKIP_MONITOR | Flags::ADMIN) && !self.serving {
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
        if self.hub().monitors.is_empty() || self.engine.saving.is_loading() {
            return;
        }
        let (engine, gate, peer) = (self.engine, self.gate, &self.client.handle.peer);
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
        self.hub().monitors.values().for_each(|monitor| monitor.deliver(engine, &line, gate, false));
    }

    #[cold]
    pub(super) fn log_slow(&mut self, command: &Command, args: Args<'_>, micros: u64) {
        let is_kept = self.config().slowlog_max_len > 0 && !command.is(Flags::SKIP_SLOWLOG);
        if !is_kept || self.blocked || self.client.handle.id == 0 {
            return;
        }
        let kept = if args.len() > KEPT_WORDS_MAX { KEPT_WORDS_MAX - 1 } else { args.len() };
        let mut words: Vec<_> = redacted(command, args).take(kept).map(shortened).collect();
        if kept < args.len() {
            words.push(format!("... ({} more arguments)", args.len() - kept).into());
        }
        let [address, _] = self.client.handle.peer.address_texts(self.config());
        let client_name = self.client.handle.name.lock().clone();
        let mut log = self.engine.slow_log.lock();
        let id = log.next_id;
        log.next_id += 1;
        log.entries.push_front(SlowCommand {
            id,
            time: self.now() / 1000,
            micros,
            words,
            address,
            client_name,
        });
        log.entries.truncate(self.config().slowlog_max_len);
    }
}
