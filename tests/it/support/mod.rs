//! What the tests share: servers in temporary directories, a client, seeds and waiting.
//!
//! ```text
//! let server = Server::holdfast().with("appendonly", "yes").start();
//! let mut db = server.client();
//! db.expect("SET n 1", "+OK");
//! db.expect("MGET n absent", "['1', nil]");
//! ```

mod client;
pub mod files;
pub mod ledger;
pub mod programs;
mod reply;
mod server;

use std::io::Write;
use std::path::PathBuf;
use std::time::{Duration, Instant};
use std::{env, io, thread};

pub use client::{Client, words};
pub use reply::Reply;
pub use server::{Exit, Launcher, Server, free_port, holdfast_binary};

/// How long any wait may last before the test fails. It allows for a debug build on a loaded machine.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// A generator seeded from `SEED` or by chance. Call it first, so that any failure shows the seed.
pub fn seeded_rng() -> fastrand::Rng {
    let seed = env::var("SEED")
        .map_or_else(|_| fastrand::u64(..1 << 32), |text| text.parse().expect("SEED is a number"));
    println!("replay with SEED={seed}");
    fastrand::Rng::with_seed(seed)
}

/// Polls until `condition` holds.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "timed out waiting until {what}");
        thread::sleep(Duration::from_millis(5));
    }
}

/// Says that the running test is skipped, past the capture that hides the output of passing tests.
/// It still counts as passed, so where a need can be checked beforehand, `#[ignore = "needs …"]` is better.
pub fn report_skip(reason: &str) {
    let _ = writeln!(io::stderr(), "SKIPPED {}: {reason}", thread::current().name().unwrap_or("a test"));
}

/// The directory named by `HOLDFAST_SHARED`, for a test marked `#[ignore = "needs HOLDFAST_SHARED"]`.
pub fn shared_dir() -> PathBuf {
    env::var_os("HOLDFAST_SHARED").expect("HOLDFAST_SHARED is set").into()
}
