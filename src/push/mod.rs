//! Messages that nobody asked for just now: publish/subscribe, `MONITOR` and the invalidations of client-side caching.

mod outbox;
mod registry;
mod tracking;

pub use outbox::Outbox;
pub use registry::PushRegistry;
pub use tracking::{Tracker, TrackingOptions};
