//! Keeping the data within `maxmemory`.

mod evictor;
mod reserve;
mod sampling;

pub use evictor::Evictor;
pub use reserve::reserve_for;
