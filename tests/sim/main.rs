//! The simulator: the real server on one thread, with a seeded scheduler, clock and disk.
//!
//! `world` starts servers and crashes them, `life` schedules one of them, `disk` loses what was not synced,
//! and `clients`, `model` and `promises` judge the replies and what each start recovers.
//!
//! | Variable | Meaning |
//! |---|---|
//! | `HOLDFAST_SIM_CRASHES` | how many crashes to simulate |
//! | `HOLDFAST_SIM_SEED` | the first seed; without a count, the only one |
//! | `HOLDFAST_SIM_TRACE` | if set, print every request, reply and disk operation |

mod clients;
mod disk;
mod life;
mod machine;
mod model;
mod promises;
mod scenarios;
mod workload;
mod world;

use std::sync::LazyLock;

use world::{CRASHES_PER_SEED, Outcome, World};

const DEFAULT_CRASHES: u64 = 600;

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

fn variable(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

/// Adds a seed's outcome to `so_far`.
fn pass(seed: u64, so_far: Outcome) -> Outcome {
    let replay = format!("replay with HOLDFAST_SIM_SEED={seed} HOLDFAST_SIM_TRACE=1");
    match std::panic::catch_unwind(|| World::new(seed, None, so_far).run()) {
        Ok(Ok(outcome)) => outcome,
        Ok(Err(Violation { broken, detail })) => panic!("{broken:?}: {detail}\n{replay}"),
        Err(_) => panic!("{replay}"),
    }
}

#[test]
fn crashes_keep_every_promise() {
    let first = variable("HOLDFAST_SIM_SEED");
    let crashes = variable("HOLDFAST_SIM_CRASHES").unwrap_or(first.map_or(DEFAULT_CRASHES, |_| 1));
    let seeds = (first.unwrap_or(0)..).take(crashes.div_ceil(CRASHES_PER_SEED) as usize);
    let outcome = seeds.fold(Outcome::default(), |so_far, seed| pass(seed, so_far));
    println!("{outcome:#?}");
    let Outcome { power_losses, failed_starts, writes, dumps, disk_errors, refusals_of_damage, .. } = outcome;
    let counts = [power_losses, failed_starts, writes, dumps, disk_errors, refusals_of_damage];
    assert!(crashes < DEFAULT_CRASHES || !counts.contains(&0), "some kind of event never happened");
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..12 {
        assert_eq!(pass(seed, Outcome::default()), pass(seed, Outcome::default()), "seed {seed}");
    }
}

fn assert_caught(plant: Plant, expected: Broken) {
    let violations =
        (0..400).filter_map(|seed| World::new(seed, Some(plant), Outcome::default()).run().err());
    assert!(violations.map(|violation| violation.broken).any(|broken| broken == expected));
}

#[test]
fn a_skipped_fsync_is_caught() {
    assert_caught(Plant::SkippedSync, Broken::Kept);
}

#[test]
fn a_skipped_directory_sync_is_caught() {
    assert_caught(Plant::SkippedDirectorySync, Broken::Kept);
}

#[test]
fn a_reply_sent_early_is_caught() {
    assert_caught(Plant::EarlyReply, Broken::Kept);
}

#[test]
fn a_snapshot_that_misses_an_old_value_is_caught() {
    assert_caught(Plant::MissedOldValue, Broken::Snapshot);
}

#[test]
fn a_tail_left_uncut_is_caught() {
    assert_caught(Plant::UncutTail, Broken::Prefix);
}
