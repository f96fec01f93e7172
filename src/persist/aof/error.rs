//! Why a log, or the snapshot that it starts from, could not be loaded.

use std::io;
use std::path::{Path, PathBuf};

use super::{ManifestError, MergeError};
use crate::persist::rdb::RdbError;

#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    #[error("cannot load {}: {error}", path.display())]
    Io { path: PathBuf, error: io::Error },
    #[error("cannot load {}: {error}", path.display())]
    Rdb { path: PathBuf, error: RdbError },
    #[error("cannot load {}: {error}", path.display())]
    Manifest { path: PathBuf, error: ManifestError },
    #[error("cannot load {}: {reason} (at offset {offset})", path.display())]
    Content { path: PathBuf, offset: u64, reason: String },
    #[error("cannot load {}: it holds something other than a command (at offset {offset})", path.display())]
    Malformed { path: PathBuf, offset: u64 },
    #[error("{0}")]
    Merge(#[from] MergeError),
    #[error("{0}")]
    Refused(String),
}

impl LoadError {
    pub fn io(path: &Path) -> impl Fn(io::Error) -> Self {
        move |error| Self::Io { path: path.into(), error }
    }

    pub fn is_missing_file(&self) -> bool {
        matches!(self, Self::Io { error, .. } | Self::Merge(MergeError::Io { error, .. })
            if error.kind() == io::ErrorKind::NotFound)
    }
}
