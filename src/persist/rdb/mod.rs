//! The RDB format, as bytes in and bytes out. Files and sockets are the caller's business.
//!
//! - [`Reader`] takes every version and encoding of Redis 2 to 7.4 and of Valkey 8 and 9. What it cannot load
//!   it refuses by name, and no input makes it panic or allocate by a length that it has not seen backed.
//! - [`Encoder`] writes the oldest encodings that hold the data, so that old servers can load them.
//! - [`dump`] and [`restore`] are the same two for the single value of a `DUMP` payload.

mod blob;
mod checksum;
mod encoder;
mod error;
mod format;
mod large;
mod lzf;
mod payload;
mod read_stream;
mod read_value;
mod reader;
mod sink;
mod source;
mod spool;
#[cfg(test)]
mod tests;
mod write_long_entry;
mod write_stream;

pub use checksum::Checksum;
pub use encoder::{Encoder, KeyMeta};
pub use error::{Problem, RdbError};
pub use format::opcode::EOF;
pub use format::{has_magic, header};
pub use large::LargeValue;
pub use payload::{PayloadError, dump, dump_functions, restore, restore_functions};
pub use reader::{Loaded, Reader, Record};
pub use spool::Spool;
