//! The wire protocol: requests in, RESP2 or RESP3 replies out.

mod inline;
mod outgoing;
mod reply;
mod request;

pub use inline::split_words;
pub use outgoing::Outgoing;
pub use reply::{Protocol, Reply, write_command, write_header};
pub use request::{Parser, ProtocolError, Request, RequestLimits};
