//! The log: a base snapshot, a segment per core, and a manifest that names them.
//!
//! Every ticket that may write has a number in one gapless sequence and exactly one frame, in the segment of
//! the core that took it. Recovery merges the segments by that number and stops at the first gap.

mod error;
pub mod frame;
mod manifest;
mod merge;
pub mod plain;
pub mod redis;

pub use error::LoadError;
pub use manifest::{Base, Layout, Manifest, ManifestError, SegmentName};
pub use merge::{Frame, Merge, MergeError, Tail};
