//! Tests of the server as a client sees it. They share one binary, because linking is the slow step.
//!
//! | Variable | Meaning |
//! |---|---|
//! | `SEED` | Replays a random test; each prints its seed first. |
//! | `HOLDFAST_ORACLE` | The stock server to compare with; the default is `redis-server`. |
//! | `HOLDFAST_BINARY` | The Holdfast to test, such as a release build; the default is Cargo's. |
//! | `HOLDFAST_MEMTIER` | Where `memtier_benchmark` is, if not on `PATH`. |
//! | `HOLDFAST_IO_BACKEND` | The `io-backend` of the servers under test; the default is `auto`. |
//! | `HOLDFAST_SHARED` | A directory with `rdb-corpus/`. |
//!
//! A test that needs more than `scripts/test` installs has `#[ignore = "needs …"]` on the line above its name.
//! That script runs it where the need is met, and otherwise lists it as skipped.

#[path = "../generator/mod.rs"]
pub mod generator;
pub mod support;

mod access;
mod backend;
mod bitmap;
mod certificates;
mod clients;
mod clock;
mod cluster;
mod collections;
mod command_line;
mod configuration;
mod crash;
mod differential;
mod dump;
mod eviction;
mod fair_input;
mod geo;
mod history;
mod hosts;
mod hyperloglog;
mod insight;
mod limits;
mod migrate;
mod monitoring_tools;
mod persistence;
mod protocol;
mod proxy;
mod pushes;
mod recovery;
mod replication;
mod script;
mod snapshot;
mod snapshot_memory;
mod stalls;
mod stream;
mod tls;
mod tools;
mod transactions;
