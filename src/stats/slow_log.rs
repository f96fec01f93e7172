//! The slow log, which shows no secret.

use std::collections::VecDeque;

use crate::request::{Args, Command};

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

pub fn redacted<'a>(command: &'a Command, args: Args<'a>) -> impl Iterator<Item = &'a [u8]> {
    (0..args.len())
        .map(move |index| if is_secret(command, args, index) { b"(redacted)" } else { args.0[index] })
}

fn shortened(word: &[u8]) -> Vec<u8> {
    match word.split_at_checked(KEPT_WORD_BYTES_MAX) {
        Some((kept, rest @ [_, ..])) => {
            [kept, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
        }
        _ => word.to_vec(),
    }
}

impl SlowLog {
    /// `entry` gets its id and its words here.
    pub fn add(&mut self, command: &Command, args: Args<'_>, entry: SlowCommand, len_max: usize) {
        let kept = if args.len() > KEPT_WORDS_MAX { KEPT_WORDS_MAX - 1 } else { args.len() };
        let mut words: Vec<_> = redacted(command, args).take(kept).map(shortened).collect();
        words.extend(
            (kept < args.len()).then(|| format!("... ({} more arguments)", args.len() - kept).into()),
        );
        self.entries.push_front(SlowCommand { id: self.next_id, words, ..entry });
        self.entries.truncate(len_max);
        self.next_id += 1;
    }
}
