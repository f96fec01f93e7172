//! Up to three servers on a network, under every write command of the table.
//!
//! No model knows all those commands, so the servers are judged by their own past: `history` records each state that
//! a server's data has been in, and whatever a restart or a replica comes to hold must be one of them.
//!
//! `scheduler` picks each step of a `world`, which has `node`s, a `network` and `client`s that send a `workload`.
//! `checks` holds what must be true between steps and at the end.

mod checks;
mod client;
mod history;
mod image;
mod network;
mod node;
mod port;
mod scenarios;
mod scheduler;
mod strangers;
mod workload;
mod world;

use std::collections::{BTreeMap, BTreeSet};

use holdfast::internals::request::Flags;
use holdfast::internals::worker::COMMANDS;

use crate::{Broken, Plant, Runs};
use world::World;

const DEFAULT_CRASHES: u64 = 1500;

/// How often each kind of event has happened, which shows that the runs reach it.
#[derive(Debug, Default, PartialEq, Eq)]
struct Outcome {
    events: BTreeMap<&'static str, u64>,
    /// The write commands that have succeeded.
    commands: BTreeSet<&'static str>,
    /// Sums up all that the servers have written and sent.
    fingerprint: u64,
}

impl Outcome {
    fn count(&mut self, event: &'static str, times: u64) {
        *self.events.entry(event).or_default() += times;
    }

    fn note(&mut self, number: u64) {
        self.fingerprint = (self.fingerprint.rotate_left(5) ^ number).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    }
}

fn pass(seed: u64, so_far: Outcome) -> Outcome {
    crate::must_pass(seed, || World::new(seed, None, so_far).run())
}

#[test]
fn crashes_keep_every_promise() {
    let (runs, mut outcome) = (Runs::from_environment(DEFAULT_CRASHES), Outcome::default());
    for seed in runs.seeds() {
        outcome = pass(seed, outcome);
        if outcome.events["crashes"] >= runs.crashes {
            break;
        }
    }
    println!("{:#?}", outcome.events);
    if runs.crashes >= DEFAULT_CRASHES {
        assert!(outcome.events.values().all(|&count| count > 0), "some kind of event never happened");
        let writes = COMMANDS.rows().filter(|row| row.is(Flags::WRITE)).map(|row| row.name);
        let missing: Vec<_> = writes.filter(|name| !outcome.commands.contains(name)).collect();
        assert!(missing.is_empty(), "{missing:?} never succeeded: give each a line in templates.rs");
    }
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..12 {
        assert_eq!(pass(seed, Outcome::default()), pass(seed, Outcome::default()), "seed {seed}");
    }
}

fn assert_caught(plant: Plant, expected: Broken) {
    let violations =
        (0..2000).filter_map(|seed| World::new(seed, Some(plant), Outcome::default()).run().err());
    assert!(violations.map(|violation| violation.broken).any(|broken| broken == expected));
}

#[test]
fn a_log_without_a_base_is_caught() {
    assert_caught(Plant::MissingBase, Broken::Kept);
}

#[test]
fn a_write_that_a_replica_misses_is_caught() {
    assert_caught(Plant::DroppedWrite, Broken::Replica);
}
