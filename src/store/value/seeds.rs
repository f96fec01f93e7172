//! The secret seeds of large collections' hash functions. A simulation fixes them, so that it can be replayed.

use std::cell::RefCell;

use fastrand::Rng;

thread_local! {
    static SEEDS: RefCell<Rng> = RefCell::new(getrandom::u64().map_or_else(|_| Rng::new(), Rng::with_seed));
}

pub(super) fn new_hasher() -> ahash::RandomState {
    SEEDS.with_borrow_mut(|seeds| {
        ahash::RandomState::with_seeds(seeds.u64(..), seeds.u64(..), seeds.u64(..), seeds.u64(..))
    })
}

/// For the calling thread.
#[cfg(feature = "unstable-internals")]
pub fn fix(seed: u64) {
    SEEDS.set(Rng::with_seed(seed));
}
