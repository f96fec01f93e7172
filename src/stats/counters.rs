//! Counters. Each core writes its own, and `INFO` adds them up.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::counter::Counter;
use super::latency::{Durations, Timings};
use crate::request::{Command, CommandError};

/// Scripts can invent error codes without end, so only this many are told apart.
const ERROR_CODES_MAX: usize = 128;
/// Further codes are counted together, under Valkey's name for them.
const OTHER_ERROR_CODES: &str = "ERRORSTATS_OVERFLOW";
/// The server's own codes are always told apart, so that a script cannot hide them from a dashboard.
const OWN_ERROR_CODES: &str = "ERR WRONGTYPE OOM MISCONF LOADING BUSY BUSYKEY BUSYGROUP NOTBUSY UNKILLABLE NOSCRIPT \
    NOGROUP NOAUTH WRONGPASS NOPERM NOPROTO DENIED EXECABORT UNBLOCKED INVALIDOBJ READONLY MASTERDOWN NOREPLICAS \
    NOMASTERLINK MOVED ASK TRYAGAIN CROSSSLOT CLUSTERDOWN IOERR";

#[derive(Default)]
pub struct CommandStats {
    pub calls: Counter,
    pub nanos: Counter,
    pub rejected: Counter,
    pub failed: Counter,
    pub durations: Durations,
}

#[derive(Default)]
pub struct Stats {
    /// By command id.
    pub commands: Box<[CommandStats]>,
    pub errors: Mutex<BTreeMap<Vec<u8>, u64>>,
    pub error_replies: Counter,
    pub hits: Counter,
    pub misses: Counter,
    pub expired_keys: Counter,
    pub expired_fields: Counter,
    pub evicted_scripts: Counter,
    pub evicted_keys: Counter,
    pub connections: Counter,
    pub rejected_connections: Counter,
    pub input_bytes: Counter,
    pub output_bytes: Counter,
    pub input_limit_disconnections: Counter,
    pub output_limit_disconnections: Counter,
    pub posted_commands: Counter,
    pub full_syncs: Counter,
    pub partial_syncs: Counter,
    pub refused_partial_syncs: Counter,
    pub failed_primary_writes: Counter,
    pub fsyncs: Timings,
    pub snapshot_steps: Timings,
    // `CONFIG RESETSTAT` leaves these alone.
    /// In the core's own shard, at its last tick.
    pub keys: Counter,
    pub log_buffer_bytes: Counter,
    pub log_backlog_bytes: Counter,
    pub log_syncs_in_flight: Counter,
    /// How often writers began to wait for the disk.
    pub log_stalls: Counter,
    pub changes: Counter,
    pub blocked_clients: Counter,
    pub watching_clients: Counter,
}

impl Stats {
    pub fn new(commands: usize) -> Self {
        Self { commands: (0..commands).map(|_| CommandStats::default()).collect(), ..Self::default() }
    }

    pub fn commands_run(&self) -> u64 {
        self.commands.iter().map(|row| row.calls.get()).sum()
    }

    /// Counts an error reply under its first word.
    pub fn count_error(&self, text: &[u8]) {
        self.error_replies.add(1);
        let code = memchr::memchr(b' ', &text[..text.len().min(32)]).map_or(&b"ERR"[..], |end| &text[..end]);
        let fit_for_info = |&byte: &u8| if b"#:\r\n".contains(&byte) { b'_' } else { byte };
        let (code, mut errors) = (code.iter().map(fit_for_info).collect::<Vec<_>>(), self.errors.lock());
        let is_told_apart = errors.len() < ERROR_CODES_MAX
            || errors.contains_key(&code)
            || OWN_ERROR_CODES.split(' ').any(|own| own.as_bytes() == code);
        *errors.entry(if is_told_apart { code } else { OTHER_ERROR_CODES.into() }).or_default() += 1;
    }

    /// For a command that fails after it has parked its client.
    pub fn count_late_failure(&self, command: &Command, error: &CommandError) {
        self.commands[command.id].failed.add(1);
        self.count_error(&error.text());
    }

    pub fn reset(&self) {
        let commands =
            self.commands.iter().flat_map(|row| [&row.calls, &row.nanos, &row.rejected, &row.failed]);
        let totals = [
            &self.error_replies,
            &self.hits,
            &self.misses,
            &self.expired_keys,
            &self.expired_fields,
            &self.evicted_scripts,
            &self.evicted_keys,
            &self.connections,
            &self.rejected_connections,
            &self.input_bytes,
            &self.output_bytes,
            &self.input_limit_disconnections,
            &self.output_limit_disconnections,
            &self.posted_commands,
            &self.full_syncs,
            &self.partial_syncs,
            &self.refused_partial_syncs,
            &self.failed_primary_writes,
        ];
        commands.chain(totals).for_each(|counter| counter.set(0));
        self.commands.iter().for_each(|row| row.durations.reset());
        self.fsyncs.reset();
        self.snapshot_steps.reset();
        self.errors.lock().clear();
    }
}
