//! Random commands, for the differential tests and for the simulator.

pub mod grammar;
pub mod templates;
pub mod values;
