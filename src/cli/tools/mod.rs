//! The subcommands: `completions` and `doctor`, and `check`, `export` and `inspect`, which work on files.
//!
//! Those read through the server's own recovery code. Only `check --repair` changes what it is given.

mod check;
mod completions;
mod dataset;
mod doctor;
mod export;
mod inspect;
mod repair;

use std::ffi::OsString;
use std::time::{Duration, UNIX_EPOCH};

use clap::{CommandFactory, Parser};

use super::Failure;

#[derive(Parser)]
#[command(name = "holdfast")]
enum Tool {
    /// Verify a data directory, an RDB or an AOF, and say what a start would recover
    ///
    /// It loads the data, so it needs as much memory as the server. The exit status is 1 if a start would fail.
    Check(check::Options),
    /// Write the data as one file that stock Redis starts on
    ///
    /// It is safe while a server uses the directory, and holds all that was logged before it began.
    Export(export::Options),
    /// Print a log as commands with their times, or a dump's keys, largest first
    Inspect(inspect::Options),
    /// Examine this host and time its disk, and say what to change
    Doctor(doctor::Options),
    /// Print a script that completes holdfast's flags in a shell
    Completions(completions::Options),
}

pub(super) fn is_named(word: &OsString) -> bool {
    Tool::command().find_subcommand(word).is_some()
}

pub(super) fn run() -> Result<(), Failure> {
    match Tool::parse() {
        Tool::Check(options) => check::run(&options),
        Tool::Export(options) => export::run(&options),
        Tool::Inspect(options) => inspect::run(&options),
        Tool::Doctor(options) => doctor::run(&options),
        Tool::Completions(options) => completions::run(&options),
    }
}

/// Unix milliseconds in the form of RFC 3339.
fn time_text(millis: i64) -> String {
    /// The last instant that has a year of four digits.
    const MILLIS_MAX: i64 = 253_402_300_799_999;
    let time = UNIX_EPOCH + Duration::from_millis(millis.clamp(0, MILLIS_MAX) as u64);
    humantime::format_rfc3339_millis(time).to_string()
}

/// The last write that was read from a log.
#[derive(Clone, Copy)]
struct LastWrite {
    sequence: u64,
    time: i64,
}

impl LastWrite {
    fn to_json(self) -> serde_json::Value {
        serde_json::json!({ "sequence": self.sequence, "time": time_text(self.time) })
    }
}

impl std::fmt::Display for LastWrite {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "write {} of {}", self.sequence, time_text(self.time))
    }
}
