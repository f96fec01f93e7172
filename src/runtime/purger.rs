//! The thread that returns freed memory to the system, which takes too long for a core to do.

use std::thread;
use std::time::Duration;

use crate::memory::{self, Ebb};

const PERIOD: Duration = Duration::from_millis(500);
/// Cores give up their empty pages on their own ticks, which may be a second apart.
const PURGES_PER_EBB: u32 = 4;

pub fn run() {
    let (mut ebb, mut purges_left) = (Ebb::default(), 0);
    loop {
        thread::sleep(PERIOD);
        if ebb.has_fallen_to(memory::used()) {
            purges_left = PURGES_PER_EBB;
        }
        if purges_left > 0 {
            purges_left -= 1;
            memory::purge();
        }
    }
}
