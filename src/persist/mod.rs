//! Data at rest.

pub mod rdb;
