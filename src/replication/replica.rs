//! What a primary knows of one of its replicas.

use std::path::PathBuf;
use std::sync::Arc;

use crate::client::{Announcement, Handle};
use crate::config::Endpoint;
use crate::persist::FileId;
use crate::time::Moment;

/// A finished snapshot. The coordinator removes the file when nobody else holds this.
pub struct SyncFile {
    pub path: PathBuf,
    pub file: FileId,
    pub len: u64,
}

pub enum SyncStage {
    AwaitsCut,
    /// The cut is made, but earlier tickets have yet to reach the stream, so its offset is not known.
    AwaitsOffset,
    AwaitsFile,
    Sending(Arc<SyncFile>),
    Online,
}

pub struct Replica {
    pub handle: Arc<Handle>,
    pub announced: Announcement,
    /// False after the old `SYNC`, whose clients get no status line and send no acknowledgements.
    pub speaks_psync: bool,
    pub stage: SyncStage,
    /// The status line that it has yet to get.
    pub greeting: Option<String>,
    /// The offset of the next byte of the stream for it.
    pub cursor: Option<u64>,
    pub acknowledged_offset: u64,
    /// The last ticket that it has applied, and that it has synced to its own log.
    pub(super) reached: [Option<u64>; 2],
    /// Its last sign of life.
    pub heard_at: Moment,
}

impl Replica {
    /// It starts out in need of a full sync.
    pub fn new(handle: Arc<Handle>, announced: Announcement, speaks_psync: bool, now: Moment) -> Self {
        Self {
            handle,
            announced,
            speaks_psync,
            stage: SyncStage::AwaitsCut,
            greeting: None,
            cursor: None,
            acknowledged_offset: 0,
            reached: [None; 2],
            heard_at: now,
        }
    }

    pub fn is_online(&self) -> bool {
        matches!(self.stage, SyncStage::Online)
    }

    /// Where clients can reach it.
    pub fn endpoint(&self) -> Endpoint {
        let seen = self.handle.peer.addresses.map(|(remote, _)| remote.ip().to_canonical().to_string());
        let host = self.announced.host.clone().or(seen).unwrap_or_else(|| "?".into());
        Endpoint { host, port: self.announced.port }
    }

    /// For the log.
    pub fn name(&self) -> String {
        self.endpoint().to_string()
    }

    pub fn lag_seconds(&self, now: Moment) -> i64 {
        (now - self.heard_at).max(0) / 1000
    }
}
