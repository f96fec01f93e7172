//! The data: keys, their values and their deadlines.

pub mod digest;
pub mod value;
