//! One server against a model that shares no code with it. This is what checks the one order.
//!
//! `world` starts servers and crashes them, `life` schedules one of them, and `clients`, `model` and `promises` judge
//! the replies and what each start recovers.

mod clients;
mod life;
mod machine;
mod model;
mod promises;
mod scenarios;
mod workload;
mod world;

use crate::{Broken, Plant, Runs};
use world::{CRASHES_PER_SEED, Outcome, World};

const DEFAULT_CRASHES: u64 = 600;

/// Adds a seed's outcome to `so_far`.
fn pass(seed: u64, so_far: Outcome) -> Outcome {
    crate::must_pass(seed, || World::new(seed, None, so_far).run())
}

#[test]
fn crashes_keep_every_promise() {
    let runs = Runs::from_environment(DEFAULT_CRASHES);
    let seeds = runs.seeds().take(runs.crashes.div_ceil(CRASHES_PER_SEED) as usize);
    let outcome = seeds.fold(Outcome::default(), |so_far, seed| pass(seed, so_far));
    println!("{outcome:#?}");
    let Outcome { power_losses, failed_starts, writes, dumps, disk_errors, refusals_of_damage, .. } = outcome;
    let counts = [power_losses, failed_starts, writes, dumps, disk_errors, refusals_of_damage];
    assert!(runs.crashes < DEFAULT_CRASHES || !counts.contains(&0), "some kind of event never happened");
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
