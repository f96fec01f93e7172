//! `appendonly yes` while the log has no base, and so can keep nothing.

use std::fs;

use crate::support::{Client, Server, wait_until};

const REFUSAL: &str = "-MISCONF Errors writing to the AOF file...";

/// Puts a plain file in the place of the log's directory. The result undoes that.
fn block_the_log(server: &Server) -> impl FnOnce() + use<> {
    let (log, aside) = (server.dir().join("appendonlydir"), server.dir().join("aside"));
    let had_log = fs::rename(&log, &aside).is_ok();
    fs::write(&log, "").unwrap();
    move || {
        fs::remove_file(&log).unwrap();
        assert_eq!(fs::rename(&aside, &log).is_ok(), had_log);
    }
}

fn assert_refuses_writes(server: &Server, db: &mut Client) {
    wait_until("the log has failed", || db.info("aof_state") == "failed");
    db.expect("SET mine 1", REFUSAL);
    db.expect("EVAL \"return redis.call('SET', 'mine', 1)\" 0", REFUSAL);
    assert_eq!(db.info("aof_last_write_status"), "err");
    assert!(server.log().contains("Writes are refused until the log has a base"));
}

#[test]
fn a_promoted_replica_whose_rewrite_failed_acknowledges_nothing_that_it_could_lose() {
    for policy in ["always", "everysec"] {
        let (primary, replica) = (Server::holdfast().start(), Server::holdfast().with_log(policy).start());
        let (mut theirs, mut db, unblock) = (primary.client(), replica.client(), block_the_log(&replica));
        db.expect(&format!("REPLICAOF 127.0.0.1 {}", primary.port()), "+OK");
        wait_until("the sync is over", || db.info("master_link_status") == "up");
        theirs.expect("SET theirs 1", "+OK");
        db.wait_for("GET theirs", "'1'");
        theirs.expect("WAIT 1 200", ":0");
        db.expect("REPLICAOF NO ONE", "+OK");
        assert_refuses_writes(&replica, &mut db);
        unblock();
        db.wait_for("SET mine 1", "+OK");
        replica.crash_and_restart().client().expect("MGET theirs mine", "['1', '1']");
    }
}

#[test]
fn a_log_that_cannot_be_switched_on_refuses_writes_until_it_is_on_or_off() {
    let server = Server::holdfast().start();
    let (mut db, unblock) = (server.client(), block_the_log(&server));
    db.expect("CONFIG SET appendonly yes", "+OK");
    assert_refuses_writes(&server, &mut db);
    db.expect("CONFIG SET appendonly no", "+OK");
    db.expect("SET unlogged 1", "+OK");
    db.expect("CONFIG SET appendonly yes", "+OK");
    assert_refuses_writes(&server, &mut db);
    unblock();
    db.wait_for("SET mine 1", "+OK");
    server.kill().with_log("no").start().client().expect("MGET unlogged mine", "['1', '1']");
}

#[test]
fn under_always_a_write_waits_for_the_first_base() {
    let server = Server::holdfast().with("appendfsync", "always").start();
    let mut db = server.client();
    db.expect("DEBUG POPULATE 200000", "+OK");
    assert_eq!(db.pipeline(&["CONFIG SET appendonly yes", "SET mine 1"])[1].to_string(), "+OK");
    server.kill().with_log("always").start().client().expect("MGET key:7 mine", "['value:7', '1']");
}
