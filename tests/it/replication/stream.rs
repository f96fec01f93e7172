//! Random writes of every kind, over links that are cut at random bytes.

use super::relay::Relay;
use super::{assert_equal_data, attach, point_at, redis, wait_for_catch_up, wait_for_info};
use crate::differential::Workload;
use crate::support::ledger::Ledger;
use crate::support::{Server, seeded_rng, wait_until};

const ROUNDS: usize = 6;
const COMMANDS_PER_ROUND: usize = 700;

/// Returns the replica, which has the primary's data.
fn replicate(primary: &Server, replica: Server, oldest: &Server) -> Server {
    let mut rng = seeded_rng();
    let (mut db, relay) = (primary.client(), Relay::to(primary.port()));
    let mut workload = Workload::new(rng.fork(), &mut oldest.client());
    db.expect("CONFIG SET repl-backlog-size 64mb repl-ping-replica-period 1", "+OK");
    workload.run(&mut db, COMMANDS_PER_ROUND);
    // The first snapshot breaks off, and the second is written while the writes go on.
    db.expect("SELECT 5", "+OK");
    db.expect("DEBUG POPULATE 2000", "+OK");
    db.expect("SELECT 0", "+OK");
    relay.cut_after(rng.usize(1000..10_000));
    point_at(&replica, relay.port);
    wait_until("the first snapshot is cut off", || relay.cuts() == 1);
    // Plain writes, since how many there are depends on timing and not on the seed.
    let mut counter = primary.client();
    wait_until("the link is up", || {
        counter.run("INCR meanwhile");
        replica.client().info("master_link_status") == "up"
    });
    assert_equal_data(&replica, primary);
    let counts =
        || ["sync_full", "sync_partial_ok"].map(|name| primary.client().info(name).parse::<usize>().unwrap());
    assert_eq!(counts(), [2, 0]);

    for round in 1..=ROUNDS {
        relay.cut_after(rng.usize(..5000));
        workload.run(&mut db, COMMANDS_PER_ROUND);
        assert_equal_data(&replica, primary);
        assert_eq!(relay.cuts(), 1 + round);
    }
    assert_eq!(counts(), [2, ROUNDS]);
    replica
}

fn assert_log_has_it_all(replica: Server) {
    let digest = replica.client().run("DEBUG DIGEST");
    assert_eq!(replica.crash_and_restart().client().run("DEBUG DIGEST"), digest);
}

#[test]
fn holdfast_follows_redis() {
    let primary = redis();
    assert_log_has_it_all(replicate(&primary, Server::holdfast().with_log("everysec").start(), &primary));
}

#[test]
fn holdfast_follows_redis_that_syncs_from_disk() {
    let primary = Server::oracle().with("repl-diskless-sync", "no").start();
    replicate(&primary, Server::holdfast().with("shards", 1).start(), &primary);
}

#[test]
fn redis_follows_holdfast() {
    let primary = Server::holdfast().with("cross-shard-routing", "post").start();
    let replica = replicate(&primary, redis(), &redis());
    assert_eq!(replica.client().info("unexpected_error_replies"), "0", "{}", replica.log());
}

#[test]
fn holdfast_follows_holdfast_with_other_shards() {
    let primary = Server::holdfast().with_log("everysec").start();
    let replica = Server::holdfast().with("shards", 3).with_log("always").start();
    assert_log_has_it_all(replicate(&primary, replica, &primary));
}

#[test]
fn a_replica_shows_a_prefix_of_concurrent_writes_and_passes_them_on() {
    let mut rng = seeded_rng();
    let (primary, middle, last) =
        (Server::holdfast().start(), Server::holdfast().with("shards", 2).start(), redis());
    let mut ledger = Ledger::new(&mut rng);
    let (copy, end) = ledger.write_during(primary.port(), |progress| {
        progress.wait_for_steps(200);
        attach(&middle, &primary);
        attach(&last, &middle);
        // This one is cut loose in mid-stream.
        let copy = Server::holdfast().start();
        let before = progress.mark();
        attach(&copy, &primary);
        progress.wait_for_steps(300);
        copy.client().expect("REPLICAOF NO ONE", "+OK");
        (copy, before)
    });
    ledger.assert_prefix(&mut copy.0.client(), copy.1);
    assert_equal_data(&middle, &primary);
    assert_equal_data(&last, &primary);
    ledger.assert_prefix(&mut last.client(), end);
}

#[test]
fn a_chained_replica_starts_in_the_database_of_the_stream() {
    let (primary, middle) = (redis(), Server::holdfast().start());
    attach(&middle, &primary);
    let mut db = primary.client();
    db.pipeline(&["SELECT 7", "SET a 1"]);
    wait_for_catch_up(&middle, &primary);
    let ends = [redis(), Server::holdfast().start()];
    ends.iter().for_each(|end| attach(end, &middle));
    db.expect("SET b 2", "+OK");
    ends.iter().for_each(|end| assert_equal_data(end, &primary));
}

#[test]
fn a_gap_beyond_the_backlog_takes_a_full_sync() {
    let (primary, replica) =
        (Server::holdfast().with("repl-backlog-size", "16kb").start(), Server::holdfast().start());
    attach(&replica, &primary);
    let mut db = primary.client();
    let big = format!("SET big {}", "x".repeat(500_000));
    replica.signal("STOP");
    db.expect("CLIENT KILL TYPE replica", ":1");
    wait_for_info(&mut db, "connected_slaves:0");
    db.expect(&big, "+OK");
    replica.signal("CONT");
    wait_for_info(&mut db, "sync_partial_err:1");
    assert_equal_data(&replica, &primary);
    assert_eq!(db.info("sync_full"), "2");
}
