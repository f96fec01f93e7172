//! The commands on data: a function and a table row each, in a file or folder per family.

/// Binds the arguments that tell the commands of one shape apart.
macro_rules! with {
    ($function:path $(, $fixed:expr)*) => {
        |ctx, args, out| $function(ctx, args, $($fixed,)* out)
    };
}

pub mod acl;
pub mod bitmap;
pub mod catalog;
pub mod collection;
pub mod connection;
pub mod database;
pub mod dump;
pub mod expire;
pub mod geo;
pub mod hash;
pub mod help;
pub mod hyperloglog;
pub mod keyspace;
pub mod lcs;
pub mod list;
pub mod object;
pub mod pubsub;
pub mod scan;
pub mod set;
pub mod sort;
pub mod sorted_set;
pub mod stream;
pub mod string;
pub mod transaction;

/// What every family needs.
pub mod prelude {
    pub use super::help;
    pub use crate::order::{Ctx, Event, Row, Ttl};
    pub use crate::request::{Access, Args, Command, CommandError, Keys, Outcome};
    pub use crate::resp::Reply;
}
