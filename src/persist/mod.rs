//! Data at rest.

pub mod rdb;
mod watermark;

pub use watermark::{Stage, Watermarks};
