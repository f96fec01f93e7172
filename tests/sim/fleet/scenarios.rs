//! Sequences that chance takes many seeds to find, under the same checks.

use fastrand::Rng;

use super::Outcome;
use super::workload::words;
use super::world::World;
use crate::Violation;
use crate::disk::Fault;

const MEGABYTE: usize = 1 << 20;

/// Runs a scenario on nodes that have caught up with the first, and then the last checks of a random run.
fn holds(nodes: usize, settings: &[(&str, &str)], scenario: fn(&mut World) -> Result<(), Violation>) {
    for seed in 0..3 {
        let mut world = World::with_nodes(nodes, Rng::with_seed(seed), None, Outcome::default());
        for (node, (name, value)) in
            (0..nodes).flat_map(|node| settings.iter().map(move |setting| (node, setting)))
        {
            world.choose(node, name, &[value]);
        }
        crate::must_pass(seed, || {
            world.insist(0, &["SET first 1"])?;
            world.wait_until("the replicas have caught up", |world| world.replicas_are_level())?;
            scenario(&mut world)?;
            world.check_recovery_from_faults()
        });
    }
}

/// Sends one write after another, until one is not answered within a tick. Returns how many were.
fn write_until_held(
    world: &mut World,
    most: usize,
    line: impl Fn(usize) -> String,
) -> Result<usize, Violation> {
    for count in 0..most {
        world.send(1, 0, vec![words(&line(count))]);
        world.tick()?;
        if !world.clients[1].is_idle() {
            return Ok(count);
        }
    }
    Ok(most)
}

#[test]
fn a_step_of_the_clock_ends_no_link_and_no_wait_early() {
    holds(2, &[], |world| {
        let link = world.link_of(1);
        world.send(1, 0, vec![words("BLPOP none 2")]);
        for (node, millis) in [(0, 3_600_000), (1, 3_600_000), (0, -7_200_000), (1, -7_200_000)] {
            world.tick()?;
            world.step_clock(node, millis);
        }
        (0..15).try_for_each(|_| world.tick())?;
        assert!(!world.clients[1].is_idle());
        (0..4).try_for_each(|_| world.tick())?;
        assert!(world.clients[1].is_idle());
        assert_eq!(world.link_of(1), link);
        Ok(())
    });
}

#[test]
fn everysec_holds_writers_two_seconds_after_the_oldest_unsynced_write() {
    holds(1, &[("appendonly", "yes"), ("appendfsync", "everysec"), ("shards", "1")], |world| {
        world.nodes[0].disk.storage().fault = Some((Fault::SlowSyncs, 100));
        for _ in 0..6 {
            write_until_held(world, 100, |_| "INCR n".into())?;
            world.wait_until("the writer goes on", |world| world.clients[1].is_idle())?;
        }
        write_until_held(world, 100, |_| "INCR n".into())?;
        world.crash(0, true)
    });
}

#[test]
fn a_stalled_snapshot_holds_writers_before_old_values_pile_up() {
    holds(1, &[("appendonly", "no"), ("save", ""), ("shards", "1"), ("rdbcompression", "no")], |world| {
        const VALUES: usize = 20;
        write_until_held(world, VALUES, |key| format!("SETRANGE large:{key} {} x", MEGABYTE - 1))?;
        world.nodes[0].stalls_snapshots = true;
        world.insist(0, &["BGSAVE"])?;
        let overwritten = write_until_held(world, VALUES, |key| format!("SET large:{key} small"))?;
        // Eight in the shard, and three that are encoded and wait for the disk.
        assert!((8..=12).contains(&overwritten), "{overwritten} MiB were kept");
        world.nodes[0].stalls_snapshots = false;
        Ok(())
    });
}

#[test]
fn a_full_sync_acknowledges_no_write_that_the_log_failed_to_take() {
    holds(2, &[("appendonly", "yes"), ("appendfsync", "everysec")], |world| {
        world.insist(1, &["REPLICAOF NO ONE", "SET theirs 1"])?;
        world.nodes[0].disk.storage().fault = Some((Fault::FullSegments, 100));
        assert_eq!(write_until_held(world, 1, |_| "SET mine 1".into())?, 0);

        world.insist(0, &["REPLICAOF 127.0.0.1 7001"])?;
        world.wait_until("the writer is told or cut off", |world| world.clients[1].is_idle())?;
        assert_eq!(world.clients[1].connection, None);
        Ok(())
    });
}

#[test]
fn a_former_primary_does_not_resume_over_a_removal_that_it_never_sent() {
    holds(2, &[("hz", "1"), ("replica-read-only", "yes")], |world| {
        world.insist(0, &["SET k v PX 250"])?;
        world.step_clock(1, -3_600_000);
        world.step_clock(0, 1000);
        world.insist(0, &["GET k", "REPLICAOF 127.0.0.1 7001"])?;
        world.insist(1, &["REPLICAOF NO ONE", "PERSIST k"])?;
        (0..30).try_for_each(|_| world.tick())
    });
}
