//! Holdfast: a Redis-compatible server with a shard and a log per core, and snapshots without a fork.
//!
//! The product is the `holdfast` program. These modules are public for its tests and fuzzers, and are not a
//! stable interface. Each imports only from those below it:
//!
//! | Module | Job |
//! |---|---|
//! | [`cli`] | The command line and the offline tools. |
//! | [`runtime`] | Threads, sockets, files and signals: io_uring, or epoll. |
//! | [`server`] | A core's loop, the coordinator of snapshots, and the loader. |
//! | [`command`] | The command table, with a function for each row. |
//! | [`engine`] | Shards, latches and tickets, and what a command sees. |
//! | [`persist`] | The log, snapshots and the RDB format. |
//! | [`store`] | Keys and values. |
//! | [`config`], [`resp`] | Settings; the protocol. |
//!
//! A core's thread alone touches its connections and its log. A shard belongs to whoever holds its latch.
//! `docs/architecture.md` explains how the cores keep one order.

pub mod cli;
pub mod command;
pub mod config;
pub mod engine;
pub mod glob;
pub mod memory;
pub mod number;
pub mod persist;
pub mod resp;
pub mod runtime;
pub mod server;
pub mod store;
pub mod usage;
