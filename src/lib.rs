//! Holdfast: a Redis-compatible server.

pub mod cli;
pub mod config;
