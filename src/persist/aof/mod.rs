//! The log: a base snapshot, a segment per core, and a manifest that names them.
//!
//! Every ticket that may write has a number in one gapless sequence and exactly one frame, in the segment of
//! the core that took it. Recovery merges the segments by that number and stops at the first gap.

pub mod frame;
mod log;
mod manifest;
mod merge;
pub mod plain;
pub mod redis;

#[cfg(feature = "unstable-internals")]
pub use log::BACKLOG_BYTES_MAX;
pub use log::{Log, LogOrder, LogTurn, Progress, Segment, SyncPolicy};
pub use manifest::{Base, Layout, Manifest, ManifestError, SegmentName};
pub use merge::{Frame, Merge, MergeError, Tail};
