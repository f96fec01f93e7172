//! Why an RDB could not be read.

use std::io;

/// A problem and where reading stopped because of it.
#[derive(Debug, thiserror::Error)]
#[error("{problem} (at offset {offset})")]
pub struct RdbError {
    pub offset: u64,
    pub problem: Problem,
}

#[derive(Debug, thiserror::Error)]
pub enum Problem {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("the RDB ends early")]
    Truncated,
    #[error("not an RDB file: wrong signature")]
    Signature,
    #[error("cannot read RDB format version {0}: versions 1 to 17 and Valkey's 80 to 82 are supported")]
    Version(u16),
    #[error("wrong RDB checksum: {stored:016x} is stored but the data gives {computed:016x}")]
    Checksum { stored: u64, computed: u64 },
    #[error("the RDB holds data of the module '{0}', and modules are not supported")]
    Module(String),
    #[error("unknown RDB value type or opcode {0}")]
    UnknownType(u8),
    #[error("the RDB holds {0}, which is not supported")]
    Unsupported(&'static str),
    #[error("damaged RDB: {0}")]
    Damaged(&'static str),
}

pub(super) type Parsed<T> = Result<T, Problem>;

/// Fails with `complaint` unless `condition` holds.
pub(super) fn ensure(condition: bool, complaint: &'static str) -> Parsed<()> {
    if condition { Ok(()) } else { Err(Problem::Damaged(complaint)) }
}
