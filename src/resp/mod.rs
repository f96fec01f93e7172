//! The wire protocol: requests in, RESP2 or RESP3 replies out.

mod inline;
mod outgoing;
mod reply;
mod request;

pub use inline::split_words;
pub use outgoing::Outgoing;
pub use reply::{Protocol, Reply, write_command, write_header};
pub use request::{Parser, ProtocolError, Request, RequestLimits};

/// Text as C sees it: up to the first zero byte.
pub fn before_nul(text: &[u8]) -> &[u8] {
    &text[..memchr::memchr(0, text).unwrap_or(text.len())]
}
