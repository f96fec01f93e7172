//! What the server knows about a client, apart from its socket.

mod handle;
mod listing;
mod messages;
mod peer;
mod profile;
mod registry;
mod state;
mod wait;
mod waiters;
mod watchers;

pub use handle::{Handle, Replies, Waiter};
pub use messages::{CoreMessage, MessageQueue};
pub use peer::Peer;
pub use profile::{ClientKind, Traits};
pub use registry::Clients;
pub use state::{Announcement, Channels, Client, Multi, Parked, Queued};
pub use wait::{Acknowledgements, Wait, WaitFor};
pub use waiters::Waiters;
pub use watchers::Watchers;
