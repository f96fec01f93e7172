//! Holdfast: a Redis-compatible server with a shard and a log per core, and snapshots without a fork.
//!
//! The product is the `holdfast` program, and [`run`] is all that this library offers. Its modules are private.
//! `docs/architecture.md` lists them in the order in which they may import each other, and follows a `SET` through them.

mod access;
mod admin;
mod cli;
mod client;
mod cluster;
mod command;
mod config;
mod connection;
mod durability;
mod eviction;
mod glob;
mod memory;
mod migration;
mod number;
mod order;
mod persist;
mod push;
mod replication;
mod request;
mod resp;
mod runtime;
mod script;
mod stats;
mod status;
mod store;
mod time;
mod usage;
mod worker;

pub use cli::run;

#[cfg(feature = "unstable-internals")]
#[doc(hidden)]
pub mod internals;
