//! What a blocked client can wait for.

use crate::time::Moment;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WaitFor {
    List,
    SortedSet,
    Stream,
    /// A consumer group also wakes, to fail, when its stream is gone.
    Group,
    /// No key: the client's core watches the log for it.
    Acknowledgements(Acknowledgements),
}

impl WaitFor {
    pub fn is_woken_by(self, type_name: Option<&str>) -> bool {
        match self {
            Self::List => type_name == Some("list"),
            Self::SortedSet => type_name == Some("zset"),
            Self::Stream => type_name == Some("stream"),
            Self::Group => true,
            Self::Acknowledgements(_) => false,
        }
    }
}

/// What `WAIT` or `WAITAOF` asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Acknowledgements {
    /// The last write that `WAITAOF` asks about.
    pub sequence: Option<u64>,
    pub on_disk: bool,
    pub replicas: usize,
    /// The place in the replication stream that they must have reached.
    pub feed_number: u64,
}

pub struct Wait<'a> {
    pub keys: &'a [&'a [u8]],
    pub kind: WaitFor,
    /// `None` waits for ever.
    pub deadline: Option<Moment>,
}
