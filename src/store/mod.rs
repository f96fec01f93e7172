//! The data: keys, their values and their deadlines.

mod access;
pub mod digest;
mod entry;
mod keyspace;
mod placement;
mod preserved;
mod table;
pub mod value;

pub use access::AccessClock;
pub use entry::{Entry, INLINE_BYTES_MAX};
pub use keyspace::Keyspace;
pub use placement::{SLOTS, shard_of, shard_of_slot, slot};
pub use table::{CURSOR_BITS, KeyHasher, Slot, Table};
