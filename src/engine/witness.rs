//! How the simulator watches the one order from inside. Without the `unstable-internals` feature this compiles to nothing.

use super::{Engine, Shard};

pub trait Witness: Send + Sync {
    /// A ticket has been taken, by a borrower or for the posted batch with this number.
    fn took_ticket(&self, engine: &Engine, may_write: bool, post: Option<u64>);

    /// A ticket that may write has finished with this shard.
    fn wrote(&self, engine: &Engine, shard: &Shard, post: Option<u64>);

    /// Stands in for the allocator's count, which all the servers of a simulation share.
    fn counted_memory(&self) -> usize;
}

impl Engine {
    #[inline]
    pub(super) fn witness(&self) -> Option<&dyn Witness> {
        if cfg!(feature = "unstable-internals") { self.witness.get().map(|witness| &**witness) } else { None }
    }
}
