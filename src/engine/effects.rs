//! What a ticket did, as commands that replay to the same result. They start in database 0.

use crate::resp::write_command;

/// A buffer that grew past this is not kept for reuse.
const KEPT_BYTES_MAX: usize = 1 << 20;

#[derive(Default)]
pub struct Effects {
    bytes: Vec<u8>,
    db: usize,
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
        self.db = 0;
    }

    #[inline]
    pub(super) fn push(&mut self, db: usize, words: &[impl AsRef<[u8]>]) {
        self.select(db);
        write_command(&mut self.bytes, words);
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
            write_command(&mut self.bytes, &["SELECT", itoa::Buffer::new().format(db)]);
        }
    }

    /// What follows will be cut out and passed to `append` with this database.
    pub(super) fn assume_db(&mut self, db: usize) {
        self.db = db;
    }
}
