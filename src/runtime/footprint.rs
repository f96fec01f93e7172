//! Keeps resident memory close to what is in use, and the server's own share of `maxmemory` small.

use std::thread;
use std::time::Duration;

use super::{RECEIVE_BUFFERS, RECEIVE_BYTES};
use crate::config::Config;
use crate::engine::Engine;
use crate::memory::{self, Ebb};

/// Huge pages speed lookups, but leave up to 16 MiB a core resident and unused. A smaller budget cannot spare that.
const HUGE_PAGES_BYTES_PER_CORE_MIN: u64 = 512 << 20;
/// Receive buffers take at most one part in this many of `maxmemory`, down to a floor that keeps a core busy.
const BUFFERS_SHARE: usize = 64;
const RECEIVE_BUFFERS_MIN: usize = 16;

const PURGE_PERIOD: Duration = Duration::from_millis(500);
/// Cores give up their empty pages on their own ticks, which may be a second apart.
const PURGES_PER_EBB: u32 = 4;

/// How many receive buffers each core gets.
pub fn receive_buffers(config: &Config) -> usize {
    match config.maxmemory as usize {
        0 => RECEIVE_BUFFERS,
        limit => (limit / BUFFERS_SHARE / config.shards / RECEIVE_BYTES)
            .clamp(RECEIVE_BUFFERS_MIN, RECEIVE_BUFFERS),
    }
}

pub fn fit_page_size(config: &Config) {
    if (1..HUGE_PAGES_BYTES_PER_CORE_MIN * config.shards as u64).contains(&config.maxmemory) {
        memory::forgo_huge_pages();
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

/// Returns freed memory to the system for ever. That takes too long for a core to do.
pub fn purge(engine: &Engine) {
    let (mut ebb, mut purges_left) = (Ebb::default(), 0);
    loop {
        thread::sleep(PURGE_PERIOD);
        let config = engine.config();
        fit_page_size(&config);
        if ebb.has_fallen_to(memory::used()) {
            purges_left = PURGES_PER_EBB;
        }
        let is_too_large = |resident| resident as u64 / 21 * 20 > config.maxmemory;
        if purges_left > 0 || (config.maxmemory > 0 && memory::resident().is_some_and(is_too_large)) {
            purges_left = purges_left.saturating_sub(1);
            memory::purge();
        }
    }
}
