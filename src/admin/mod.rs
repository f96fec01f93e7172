//! The commands and metrics with which an operator inspects and steers the server.

pub mod client;
pub mod config;
pub mod database;
pub mod debug;
pub mod info;
pub mod latency;
pub mod memory;
pub mod metrics;
pub mod module;
pub mod monitoring;
