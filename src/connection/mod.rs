//! A core's sockets and their buffers, and the [`Io`] interface through which it reaches the outside world.

mod core;
mod io;
mod outbound;
mod output;
mod queues;
mod state;
mod table;

pub use core::Core;
pub use io::{DiskUser, Io, IoEvent, Received, Token};
pub use outbound::{Outbound, OutboundTask};
pub use queues::Queues;
pub use state::{Connection, TURN_BYTES_MAX, take_delivery};
pub use table::Connections;
