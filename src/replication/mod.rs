//! Both ends of Redis's replication protocol.
//!
//! On a primary, `feed` merges the cores' records into one stream and `feeding` sends it. On a replica, `link` keeps the
//! connection to the primary and `applying` runs what arrives.

mod applying;
mod backlog;
pub mod commands;
mod download;
mod failover;
mod feed;
mod feeding;
mod full_sync;
mod handshake;
pub mod info;
mod link;
mod links;
mod parsing;
mod replica;
mod role;
mod state;
pub mod wait;
mod wire;

#[cfg(feature = "unstable-internals")]
pub use feed::EARLY_BYTES_MAX;
pub use full_sync::{FullSyncs, begin_resync, discard, resync, wait_for_replicas};
pub use links::{Links, tend_feed};
pub use replica::SyncFile;
pub use role::begin_sync;
pub use state::{HasReplication, Replication};
pub use wait::{is_settled, time_out};
