//! What may be known of scripts without a latch, since a running script holds them all.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::Mutex;

use crate::order::Engine;
use crate::stats::Counter;
use crate::status::BusyWith;

/// A script that has run for long enough to be worth watching. Short ones never announce themselves.
pub struct LongScript {
    pub kind: BusyWith,
    pub name: Vec<u8>,
    pub command: Vec<Box<[u8]>>,
    /// A reading of `Clock::stamp`.
    pub started: u64,
    /// These two exclude each other, or a kill would leave half of a script's writes.
    pub has_written: bool,
    pub is_killed: bool,
}

/// The counters are written under the push registry's latch.
#[derive(Default)]
pub struct Scripts {
    pub long_script: Mutex<Option<LongScript>>,
    /// The source of each function library. It changes only under all the latches, so a snapshot's cut sees one state.
    pub libraries: Mutex<Vec<Arc<[u8]>>>,
    pub functions: Counter,
    pub cached: Counter,
    pub cached_bytes: Counter,
    /// The heaps of the two interpreters.
    pub eval_heap_bytes: Counter,
    pub function_heap_bytes: Counter,
    /// The state of `math.random`, which outlives the interpreters.
    pub random: AtomicU64,
}

pub trait HasScripts {
    fn scripts(&self) -> &Scripts;
}

impl HasScripts for Engine {
    #[inline]
    fn scripts(&self) -> &Scripts {
        self.feature()
    }
}

/// In a replay, opens the error that a script raised by itself, as it did for its writer.
pub const SCRIPT_FAILED: &str = "SCRIPTFAILED ";
