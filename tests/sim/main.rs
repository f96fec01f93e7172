//! The simulator: real servers on one thread, with a seeded scheduler, clock, disk and network.
//!
//! `single` compares one server with a model. `fleet` runs several, with replication and every write command.
//! Both use `disk`, which loses what was not synced.
//!
//! | Variable | Meaning |
//! |---|---|
//! | `HOLDFAST_SIM_CRASHES` | how many crashes each of the two simulates |
//! | `HOLDFAST_SIM_SEED` | the first seed; without a count, the only one |
//! | `HOLDFAST_SIM_TRACE` | if set, print every request, reply and disk operation |

mod disk;
mod fleet;
#[path = "../generator/mod.rs"]
pub mod generator;
mod single;

use std::sync::LazyLock;

static IS_TRACING: LazyLock<bool> = LazyLock::new(|| std::env::var_os("HOLDFAST_SIM_TRACE").is_some());

macro_rules! trace {
    ($($text:tt)*) => {
        if *crate::IS_TRACING {
            println!($($text)*)
        }
    };
}
use trace;

/// A fault that is put into the server on purpose, to show that the simulator would find it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Plant {
    /// An fsync of appended frames does nothing.
    SkippedSync,
    SkippedDirectorySync,
    /// The written watermark runs ahead of the log.
    EarlyReply,
    /// A value that a write set aside for the snapshot is thrown away.
    MissedOldValue,
    /// Truncating a file does nothing.
    UncutTail,
    /// A log whose base could not be written passes for one that is on.
    MissingBase,
    /// A replica misses one send of its stream, whose place is taken by blank lines.
    DroppedWrite,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Broken {
    /// P1: the replies are those of one order.
    Order,
    /// P2: what was acknowledged is kept.
    Kept,
    /// P3: what comes back is a prefix of the order.
    Prefix,
    /// P3: only damage stops a start, and then nothing is changed.
    Start,
    /// P4: a snapshot is one instant.
    Snapshot,
    /// P3: a replica holds what its primary does, or does not claim to.
    Replica,
    /// P4: memory stays within its stated bounds.
    Memory,
    /// P8: every client is served.
    Liveness,
}

struct Violation {
    broken: Broken,
    detail: String,
}

impl Broken {
    fn because<T>(self, detail: impl Into<String>) -> Result<T, Violation> {
        Err(Violation { broken: self, detail: detail.into() })
    }
}

/// Which seeds to run.
struct Runs {
    first: u64,
    crashes: u64,
}

impl Runs {
    fn from_environment(default_crashes: u64) -> Self {
        let variable =
            |name| std::env::var(name).ok().map(|text| text.parse::<u64>().expect("it must be a number"));
        let first = variable("HOLDFAST_SIM_SEED");
        let crashes = variable("HOLDFAST_SIM_CRASHES").unwrap_or(first.map_or(default_crashes, |_| 1));
        Self { first: first.unwrap_or(0), crashes }
    }

    fn seeds(&self) -> impl Iterator<Item = u64> {
        self.first..
    }
}

fn must_pass<T>(seed: u64, run: impl FnOnce() -> Result<T, Violation>) -> T {
    let replay = format!("replay with HOLDFAST_SIM_SEED={seed} HOLDFAST_SIM_TRACE=1");
    match std::panic::catch_unwind(std::panic::AssertUnwindSafe(run)) {
        Ok(Ok(outcome)) => outcome,
        Ok(Err(Violation { broken, detail })) => panic!("{broken:?}: {detail}\n{replay}"),
        Err(_) => panic!("{replay}"),
    }
}

/// The length of the first reply, if it is all there.
fn reply_len(bytes: &[u8]) -> Option<usize> {
    let line = memchr::memchr(b'\n', bytes)? + 1;
    let count = str::from_utf8(&bytes[1..line - 2]).ok().and_then(|text| text.parse::<usize>().ok());
    match (bytes[0], count) {
        (b'$', Some(len)) => Some(line + len + 2).filter(|&end| end <= bytes.len()),
        (b'*', Some(count)) => (0..count).try_fold(line, |end, _| Some(end + reply_len(&bytes[end..])?)),
        _ => Some(line),
    }
}
