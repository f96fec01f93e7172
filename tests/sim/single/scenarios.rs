//! Sequences that chance takes many seeds to find, under the same checks.

use std::time::Duration;

use super::world::{Outcome, World};
use crate::Violation;
use crate::disk::Fault;

/// Runs a scenario, cuts the power and starts again, with several layouts and fates of unsynced data.
fn survives(scenario: fn(&mut World) -> Result<(), Violation>) {
    for seed in 0..8 {
        let mut world = World::new(seed, None, Outcome::default());
        world.choose("appendonly", &["yes"]);
        world.choose("appendfsync", &["everysec"]);
        world.choose("auto-aof-rewrite-percentage", &["0"]);
        let outcome = scenario(&mut world).and_then(|()| {
            world.crash(true);
            world.start().map(drop)
        });
        if let Err(Violation { broken, detail }) = outcome {
            panic!("seed {seed}: {broken:?}: {detail}");
        }
    }
}

#[test]
fn an_expiry_from_before_the_log_was_off_deletes_no_later_value() {
    survives(|world| {
        let mut life = world.start()?.unwrap();
        life.ask(&["SET S0 old PX 50"])?;
        life.ask(&["GET S0", "CONFIG SET appendonly no"])?;
        life.ask(&["SET S0 new", "CONFIG SET appendonly yes"])?;
        life.ask(&["SET S1 later"])?;
        life.wait(2500)
    });
}

#[test]
fn a_restart_does_not_trust_pages_whose_fsync_failed() {
    survives(|world| {
        let disk = world.disk.clone();
        let mut life = world.start()?.unwrap();
        life.ask(&["SET S0 synced"])?;
        disk.storage().fault = Some((Fault::FailedSyncs, 100));
        life.ask(&["SET S1 doubted"])?;
        life.wait(1500)?;
        world.crash(false);
        let mut life = world.start()?.unwrap();
        life.ask(&["SET S2 after"])?;
        life.wait(2500)
    });
}

#[test]
fn a_log_that_stops_on_a_full_disk_does_not_claim_what_it_lacks() {
    survives(|world| {
        let disk = world.disk.clone();
        let mut life = world.start()?.unwrap();
        life.ask(&["SET S0 synced"])?;
        disk.storage().fault = Some((Fault::NoSpace, 70));
        life.ask(&["SET S1 stuck", "CONFIG SET appendonly no"])?;
        disk.storage().fault = None;
        life.wait(500)
    });
}

#[test]
fn a_log_is_not_started_beside_a_manifest_whose_name_is_not_durable() {
    survives(|world| {
        world.choose("appendonly", &["no"]);
        let disk = world.disk.clone();
        let mut life = world.start()?.unwrap();
        disk.storage().fault = Some((Fault::FailedDirectorySyncs, 50));
        life.ask(&["SET S0 first", "CONFIG SET appendonly yes"])?;
        life.wait(3000)?;
        world.choose("appendonly", &["yes"]);
        Ok(())
    });
}

#[test]
fn a_snapshot_leaves_the_cpu_for_a_moment_while_the_log_is_written() {
    survives(|world| {
        world.choose("aof-group-commit-micros", &["0"]);
        let mut life = world.start()?.unwrap();
        life.ask(&["SET S0 before"])?;
        life.wait(2500)?;
        assert_eq!(life.sleep_after("BGSAVE", true)?, Duration::ZERO);
        assert_eq!(life.sleep_after("SET S0 during", false)?, Duration::from_micros(100));
        life.wait(2500)
    });
}
