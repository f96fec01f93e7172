//! Keeps resident memory close to what is in use, and the server's own share of `maxmemory` small.

use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use super::{RECEIVE_BUFFERS, RECEIVE_BYTES};
use crate::config::Config;
use crate::eviction::reserve_for;
use crate::memory::{self, PeakTracker};
use crate::order::Engine;

/// Huge pages speed lookups, but leave up to 16 MiB a core resident and unused. A smaller budget cannot spare that.
const HUGE_PAGES_BYTES_PER_CORE_MIN: u64 = 512 << 20;
/// Receive buffers take at most one part in this many of `maxmemory`, down to a minimum that keeps a core busy.
const BUFFERS_SHARE: usize = 64;
const RECEIVE_BUFFERS_MIN: usize = 16;

const ROUND: Duration = Duration::from_millis(100);
const ROUNDS_PER_PURGE: u32 = 5;
/// Cores give up their empty pages on their own ticks, which may be a second apart.
const PURGES_PER_DROP: u32 = 4;

/// How many receive buffers each core gets.
pub fn receive_buffers(config: &Config) -> usize {
    match config.maxmemory as usize {
        0 => RECEIVE_BUFFERS,
        limit => (limit / BUFFERS_SHARE / config.shards / RECEIVE_BYTES)
            .clamp(RECEIVE_BUFFERS_MIN, RECEIVE_BUFFERS),
    }
}

pub fn fit_pages(config: &Config) {
    if config.maxmemory > 0 {
        memory::share_pages();
    }
    if (1..HUGE_PAGES_BYTES_PER_CORE_MIN * config.shards as u64).contains(&config.maxmemory) {
        memory::forgo_huge_pages();
        memory::purge_promptly();
    }
}

/// Call when the cores have their buffers, and before any data is loaded.
pub fn note_fixed_memory(config: &Config) {
    memory::note_startup();
    let fixed = memory::at_startup() as u64;
    if (1..2 * fixed).contains(&config.maxmemory) {
        tracing::warn!(
            "The server's own buffers take {fixed} bytes of maxmemory: raise it, or use fewer shards"
        );
    }
}

/// For ever, sets the reserve and returns freed memory to the system, which takes too long for a core to do.
pub fn watch(engine: &Engine) {
    let (mut peak, mut purges_left) = (PeakTracker::default(), 0);
    for round in (0..ROUNDS_PER_PURGE).cycle() {
        thread::sleep(ROUND);
        let limit = engine.config().maxmemory as usize;
        let resident = (limit > 0).then(memory::resident).flatten().unwrap_or(0);
        let config = engine.config();
        engine
            .memory
            .reserve
            .store(reserve_for(&config, resident.saturating_sub(engine.memory.exempt.bytes())), Relaxed);
        if round > 0 {
            continue;
        }
        fit_pages(&config);
        if peak.has_fallen_to(memory::used()) {
            purges_left = PURGES_PER_DROP;
        }
        if purges_left > 0 || resident > limit {
            purges_left = purges_left.saturating_sub(1);
            memory::purge();
        }
    }
}
