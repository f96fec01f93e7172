//! Holdfast: a Redis-compatible server.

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
