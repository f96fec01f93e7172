//! The two forms that a snapshot can take, behind one interface.

use super::commands::{self, Rebuild};
use crate::persist::rdb::{Encoder, KeyMeta, LargeValue};
use crate::resp::write_command;
use crate::store::value::{Value, ValueRef};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Rdb,
    Commands,
}

/// The auxiliary field that holds the time of the cut, in Unix milliseconds.
pub const CUT_TIME_FIELD: &str = "holdfast-time";
/// The auxiliary field that holds the database in which the replication stream goes on.
pub const STREAM_DB_FIELD: &str = "repl-stream-db";

pub struct Encoding {
    format: Format,
    rdb: Encoder,
}

/// The part of a large value that is not written yet.
pub(super) enum Rest {
    Rdb(LargeValue),
    Commands(Rebuild),
}

impl Encoding {
    pub fn new(format: Format, compress: bool) -> Self {
        Self { format, rdb: Encoder::new(compress) }
    }

    /// The lowest RDB version that holds all that has been encoded.
    pub fn version(&self) -> u16 {
        self.rdb.version()
    }

    pub fn aux(&mut self, out: &mut Vec<u8>, name: &[u8], value: &[u8]) {
        match self.format {
            Format::Rdb => self.rdb.aux(out, name, value),
            Format::Commands => out.extend([b"#", name, b":", value, b"\r\n"].concat()),
        }
    }

    pub fn function(&mut self, out: &mut Vec<u8>, source: &[u8]) {
        match self.format {
            Format::Rdb => self.rdb.function(out, source),
            Format::Commands => write_command(out, &[b"FUNCTION", &b"LOAD"[..], source]),
        }
    }

    /// Tells a loader how many keys a database is about to get, and how many of those have deadlines.
    pub fn size(&mut self, out: &mut Vec<u8>, db: usize, keys: usize, volatile: usize) {
        if self.format == Format::Rdb && keys > 0 {
            self.rdb.select_db(out, db);
            self.rdb.resize_db(out, keys, volatile);
        }
    }

    pub(super) fn select_db(&mut self, out: &mut Vec<u8>, db: usize) {
        match self.format {
            Format::Rdb => self.rdb.select_db(out, db),
            Format::Commands => write_command(out, &["SELECT", &db.to_string()]),
        }
    }

    #[inline]
    pub(super) fn key(&mut self, out: &mut Vec<u8>, meta: &KeyMeta<'_>, value: ValueRef<'_>) {
        match self.format {
            Format::Rdb => self.rdb.key(out, meta, value),
            Format::Commands => commands::write_key(out, meta, value),
        }
    }

    pub(super) fn begin_key(&mut self, out: &mut Vec<u8>, meta: &KeyMeta<'_>, large: Value) -> Rest {
        match self.format {
            Format::Rdb => Rest::Rdb(self.rdb.begin_key(out, meta, large)),
            Format::Commands => Rest::Commands(Rebuild::begin(out, meta, large)),
        }
    }
}

impl Rest {
    /// True once all is written.
    pub fn step(&mut self, encoding: &mut Encoding, out: &mut Vec<u8>, budget_bytes: usize) -> bool {
        match self {
            Self::Rdb(rest) => encoding.rdb.step(rest, out, budget_bytes),
            Self::Commands(rest) => rest.step(out, budget_bytes),
        }
    }

    pub fn displaced_bytes(&self) -> usize {
        match self {
            Self::Rdb(rest) => rest.displaced_bytes(),
            Self::Commands(rest) => rest.displaced_bytes(),
        }
    }
}
