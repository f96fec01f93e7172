//! Holdfast: a Redis-compatible server with a shard and a log per core, and snapshots without a fork.
//!
//! The product is the `holdfast` program, and [`run`] is all that this library offers. Its modules are private.
//! Each imports only from those below it:
//!
//! | Module | Job |
//! |---|---|
//! | `cli` | The command line and the offline tools. |
//! | `runtime` | Threads, sockets, files and signals: io_uring, or epoll. |
//! | `server` | A core's loop, the coordinator of snapshots, the loader and the replication links. |
//! | `command` | The command table, with a function for each row. |
//! | `engine` | Shards, latches and tickets, and what a command sees. |
//! | `persist` | The log, snapshots and the RDB format. |
//! | `store` | Keys and values. |
//! | `config`, `resp` | Settings; the protocol. |
//! | `glob`, `memory`, `number`, `time`, `usage` | Patterns; the counting allocator; Redis's numbers; the two clocks; CPU time and descriptors. |
//!
//! A core's thread alone touches its connections and its log. A shard belongs to whoever holds its latch.
//! `docs/architecture.md` explains how the cores keep one order.

mod cli;
mod command;
mod config;
mod engine;
mod glob;
mod memory;
mod number;
mod persist;
mod resp;
mod runtime;
mod server;
mod store;
mod time;
mod usage;

pub use cli::run;

#[cfg(feature = "unstable-internals")]
#[doc(hidden)]
pub mod internals;
