//! Refusals: their wording, and the record that `ACL LOG` shows.

use std::collections::VecDeque;

use crate::config::Config;
use crate::engine::{Client, Engine};

/// A denial that repeats one of this many latest entries, within this time, only raises that entry's count.
const GROUPED_ENTRIES: usize = 10;
const GROUPED_MILLIS: i64 = 60_000;

/// Later ones got further through the checks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    Auth,
    Command,
    Key,
    Channel,
}

impl Reason {
    pub fn name(self) -> &'static str {
        ["auth", "command", "key", "channel"][self as usize]
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Denial {
    pub reason: Reason,
    /// The command, key or channel.
    pub object: Box<[u8]>,
    pub user: Box<[u8]>,
}

impl Denial {
    /// For an administrator.
    pub fn in_full(&self) -> Vec<u8> {
        let verb = if self.reason == Reason::Command { "run" } else { "access" };
        let middle = format!(" has no permissions to {verb} the '");
        [b"User ", &*self.user, middle.as_bytes(), &self.object, b"' ", self.reason.name().as_bytes()]
            .concat()
    }

    /// For the client that was refused.
    pub fn in_brief(&self) -> Vec<u8> {
        match self.reason {
            Reason::Command => self.in_full(),
            other => format!("No permissions to access a {}", other.name()).into(),
        }
    }
}

pub struct DenialEntry {
    pub id: u64,
    pub denial: Denial,
    /// `toplevel`, `multi` or `lua`.
    pub context: &'static str,
    pub count: u64,
    pub client: String,
    pub created_at: i64,
    pub updated_at: i64,
}

#[derive(Default)]
pub struct DenialLog {
    /// The newest first.
    pub entries: VecDeque<DenialEntry>,
    /// By [`Reason`].
    pub totals: [u64; 4],
    next_id: u64,
}

impl Engine {
    #[cold]
    pub fn log_denial(&self, config: &Config, client: &Client, denial: &Denial, context: &'static str) {
        client.show();
        let now = self.clock.unix_millis();
        let client = client.handle.describe(self, config);
        let log = &mut *self.acl.denials.lock();
        log.totals[denial.reason as usize] += 1;
        let is_repeated = |entry: &DenialEntry| {
            entry.denial == *denial && entry.context == context && now - entry.updated_at <= GROUPED_MILLIS
        };
        let earlier = log.entries.iter().take(GROUPED_ENTRIES).position(is_repeated);
        let entry = match earlier.and_then(|position| log.entries.remove(position)) {
            Some(entry) => DenialEntry { count: entry.count + 1, client, updated_at: now, ..entry },
            None => {
                log.next_id += 1;
                let (id, denial) = (log.next_id - 1, denial.clone());
                DenialEntry { id, denial, context, count: 1, client, created_at: now, updated_at: now }
            }
        };
        log.entries.push_front(entry);
        log.entries.truncate(config.acllog_max_len);
    }
}
