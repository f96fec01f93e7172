//! The bodies of the fuzz targets. In each module `check` must pass for any input, and `samples` are valid
//! inputs to start from. `tests/fuzz.rs` runs them too, on seeded mutations.

pub mod config;
pub mod manifest;
pub mod rdb;
pub mod resp;
pub mod segment;
