//! Data at rest: the log, snapshots and the RDB format. All I/O goes through the seam in `disk`.

pub mod aof;
mod disk;
pub mod rdb;
mod reading;
pub mod scratch;
pub mod snapshot;

pub use aof::LoadError;
pub use disk::{
    Completion, Disk, DiskOp, Exchange, FileId, FileReader, FileSystem, OpenMode, block_on, until,
};
pub use reading::{Ending, Excess, Item, Origin, Reading};
