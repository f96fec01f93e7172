//! A ticket never leaves this folder. A transaction or a posted batch owns it, and turns it into one [`Record`](super::Record).

/// A place in the one order.
#[derive(Clone, Copy, Default)]
pub(super) struct Ticket {
    /// Unix milliseconds: the only clock that expiry uses. It is less than an earlier ticket's only if the system
    /// clock has stepped back.
    pub time: i64,
    /// The time that the log records, which never goes back. A quick ticket does not know it.
    pub log_time: i64,
    /// The ticket's place in the log. It leaves exactly one frame, even an empty one.
    pub sequence: Option<u64>,
    pub may_write: bool,
    /// Its place in the replication stream.
    pub feed_number: Option<u64>,
    /// Whether effects are wanted, by the log or by replicas.
    pub records: bool,
    /// The last sequence number issued, this ticket's included. A quick ticket does not know it.
    pub issued: u64,
    /// How many batches were posted before it.
    pub posts: u64,
}
