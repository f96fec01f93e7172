//! What the cores share, and the rules that give all commands one order.
//!
//! Each shard has a latch and an owning core. A short global section hands out tickets, and ticket order
//! is the order that clients see. Work reaches a shard in one of two ways:
//!
//! - [`transact`]: take the latches in ascending order, take a ticket, finish older posted work, run in place.
//! - [`Poster`]: take one ticket for a batch of single-shard commands, which the shards' owners then run.
//!
//! Either way a command sees only a [`Ctx`], and its changes leave as one [`Record`] for a [`Journal`].
//! Nothing here does I/O or waits for long.

mod admission;
mod batch;
mod context;
mod effects;
mod engine;
mod figures;
mod inbox;
mod journal;
mod memory;
mod poster;
mod runner;
mod sequencer;
mod shard;
mod ticket;
mod txn;
mod watermark;

pub use batch::Batch;
pub use context::{Ctx, Event, Functions, Host, Row, Run, Ttl};
pub use effects::Effects;
#[cfg(feature = "unstable-internals")]
pub use engine::Witness;
pub use engine::{BlockingJob, COORDINATING_CORE, CoreShared, Engine, Feature, REDIS_VERSION};
pub use inbox::run_inbox;
pub use journal::{Journal, Record, Unrecorded};
pub use poster::{Collector, FinishedRun, Poster, Posting, may_post};
pub use runner::{FollowUp, Runner};
pub use sequencer::Mode;
pub use shard::Shard;
pub use txn::{transact, transact_internally, with_all_shards};
pub use watermark::{Stage, Watermarks};
