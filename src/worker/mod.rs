//! A core's loop, which joins the features together. It does no I/O of its own.
//!
//! The runtime calls [`Worker::turn`] for ever, and [`Worker::background_step`] while there is such work.
//! A turn takes the events that have happened, runs what they allow, and queues the resulting I/O.

mod admission;
mod assembly;
mod background;
mod coordinator;
mod follow_ups;
mod journals;
mod lifecycle;
mod lookahead;
mod nested;
mod posting;
mod requests;
mod sending;
mod state;
mod turn;

#[cfg(feature = "unstable-internals")]
pub use assembly::COMMANDS;
pub use assembly::new_engine;
pub use turn::Worker;
