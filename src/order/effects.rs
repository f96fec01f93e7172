//! What a ticket did, as commands that replay to the same result. They start in database 0.

use crate::resp::write_command;

/// A buffer that grew past this is not kept for reuse.
const KEPT_BYTES_MAX: usize = 1 << 20;

#[derive(Clone, Default)]
pub struct Effects {
    bytes: Vec<u8>,
    db: usize,
    /// The length of a `SELECT` at the very start, and its database.
    opening: (usize, usize),
    /// Commands for replicas but not for the log, each with its place in `bytes`.
    messages: Vec<(usize, Vec<u8>)>,
    count: usize,
    /// Whether one request had several effects, which a replica must apply at once.
    pub(super) is_transaction: bool,
}

impl Effects {
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    #[inline]
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.bytes.shrink_to(KEPT_BYTES_MAX);
        self.messages.clear();
        (self.db, self.opening, self.count, self.is_transaction) = (0, (0, 0), 0, false);
    }

    pub fn shrink_to_fit(&mut self) {
        self.bytes.shrink_to_fit();
        self.messages.shrink_to_fit();
    }

    pub fn held_bytes(&self) -> usize {
        self.bytes.capacity() + self.messages.iter().map(|(_, message)| message.capacity()).sum::<usize>()
    }

    /// How many commands have been pushed.
    #[inline]
    pub(super) fn count(&self) -> usize {
        self.count
    }

    #[inline]
    pub fn push(&mut self, db: usize, words: &[impl AsRef<[u8]>]) {
        self.select(db);
        self.count += 1;
        write_command(&mut self.bytes, words);
    }

    pub(super) fn push_message(&mut self, words: &[&[u8]]) {
        let mut command = Vec::new();
        write_command(&mut command, words);
        self.count += 1;
        self.messages.push((self.bytes.len(), command));
    }

    /// Adds commands that start and end in `db`.
    #[inline]
    pub(super) fn append(&mut self, db: usize, commands: &[u8]) {
        if !commands.is_empty() {
            self.select(db);
            self.bytes.extend_from_slice(commands);
        }
    }

    #[inline]
    pub(super) fn select(&mut self, db: usize) {
        if std::mem::replace(&mut self.db, db) != db {
            let is_first = self.bytes.is_empty();
            write_select(&mut self.bytes, db);
            self.opening = if is_first { (self.bytes.len(), db) } else { self.opening };
        }
    }

    /// What follows will be cut out and passed to `append` with this database.
    pub(super) fn assume_db(&mut self, db: usize) {
        self.db = db;
    }

    /// Emits the effects as a part of a replication stream, which has `stream_db` selected.
    pub fn replicate(&self, stream_db: &mut Option<usize>, mut emit: impl FnMut(&[u8])) {
        let (mut done, first_db) = self.opening;
        if self.is_transaction {
            emit(b"*1\r\n$5\r\nMULTI\r\n");
        }
        if !self.bytes.is_empty() && stream_db.replace(self.db) != Some(first_db) {
            let mut select = Vec::new();
            write_select(&mut select, first_db);
            emit(&select);
        }
        for (place, message) in &self.messages {
            let start = std::mem::replace(&mut done, (*place).max(self.opening.0));
            emit(&self.bytes[start..done]);
            emit(message);
        }
        emit(&self.bytes[done..]);
        if self.is_transaction {
            emit(b"*1\r\n$4\r\nEXEC\r\n");
        }
    }
}

fn write_select(out: &mut Vec<u8>, db: usize) {
    write_command(out, &["SELECT", itoa::Buffer::new().format(db)]);
}
