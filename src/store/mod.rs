//! The data: keys, their values and their deadlines.

pub mod value;
