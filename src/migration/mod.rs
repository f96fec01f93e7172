//! Keys on their way to another server.
//!
//! `MIGRATE` encodes its keys and parks its client, the core sends them, and a later ticket deletes those that have
//! arrived. No latch is held in between. Only the commands that could touch those keys wait, so no client sees a key
//! in both places or changes one in flight.

pub mod commands;
mod ending;
mod shipper;
mod target;

pub use shipper::{Shipments, Shipper};
