//! Keeping the data across a restart: the log, snapshots, rewrites and loading. The file formats are in `persist`.

pub mod commands;
mod cut;
pub mod info;
mod inserters;
mod job;
mod loader;
mod log;
mod log_writer;
mod reload;
mod replay;
mod rewrite;
mod saver;
mod state;

pub use cut::{begin_save, cut, save_now};
pub use job::{Job, JobState};
pub use loader::{Handover, Loader, recover};
pub use log::LogOrder;
pub use log_writer::{LogWriter, reply_watermark};
pub use reload::{load_log, reload};
pub use replay::{Replay, Source, Verdict, check_database, clear, has_data, judge};
pub use saver::{FollowUps, Saver};
pub use state::{
    Durability, HasDurability, Resync, Shutdown, claim_files, request_shutdown, schedule, unsaved_changes,
};
#[cfg(feature = "unstable-internals")]
pub use {loader::Recovered, log::BACKLOG_BYTES_MAX};
