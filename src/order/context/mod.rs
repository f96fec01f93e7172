//! What a running command sees: [`Ctx`], with one file for each group of its methods.

mod access;
mod blocking;
mod change;
mod expiry;
mod late_reply;
mod lookup;
mod pushes;
mod row;
mod state;
mod watch;

pub use change::{Event, Ttl};
pub use row::Row;
pub use state::{Ctx, Functions, Host, Run};
