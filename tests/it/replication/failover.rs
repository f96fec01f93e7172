//! Changes of role: by hand, and by `FAILOVER`.

use std::thread;

use super::{assert_equal_data, attach, point_at, redis, wait_for_catch_up, wait_for_info};
use crate::support::{Server, free_port};

fn holdfast() -> Server {
    Server::holdfast().with("repl-ping-replica-period", 3600).start()
}

#[test]
fn after_a_promotion_the_others_resume_without_a_full_sync() {
    let (old, new, others) = (holdfast(), holdfast(), [holdfast(), redis()]);
    others.iter().chain([&new]).for_each(|replica| attach(replica, &old));
    old.client().pipeline(&["SELECT 3", "SET a 1"]);
    others.iter().chain([&new]).for_each(|replica| wait_for_catch_up(replica, &old));
    let mut db = new.client();
    db.expect("REPLICAOF NO ONE", "+OK");
    db.expect("SET b 2", "+OK");
    for replica in others.iter().chain([&old]) {
        point_at(replica, new.port());
        assert_equal_data(replica, &new);
    }
    assert_eq!([db.info("sync_full"), db.info("sync_partial_ok")], ["0", "3"]);
}

#[test]
fn a_former_primary_that_went_further_takes_a_full_sync() {
    let (old, new) = (holdfast(), holdfast());
    attach(&new, &old);
    new.client().pipeline(&["REPLICAOF NO ONE", "SET kept 1", "SET also 1"]);
    old.client().expect("SET lost 1", "+OK");
    attach(&old, &new);
    assert_equal_data(&old, &new);
    old.client().expect("MGET kept lost", "['1', nil]");
}

#[test]
fn failover_loses_no_write_in_either_direction() {
    let pair = [holdfast(), redis()];
    attach(&pair[1], &pair[0]);
    let mut acknowledged = 0;
    for (from, to) in [(&pair[0], &pair[1]), (&pair[1], &pair[0])] {
        let mut db = from.client();
        acknowledged += thread::scope(|scope| {
            let writer = scope.spawn(|| {
                let mut db = from.client();
                std::iter::repeat_with(|| db.run("INCR n")).take_while(|reply| !reply.is_error()).count()
            });
            db.expect(&format!("FAILOVER TO 127.0.0.1 {}", to.port()), "+OK");
            writer.join().unwrap()
        });
        assert_equal_data(from, to);
        assert_eq!([db.info("role"), db.info("master_failover_state")], ["slave", "no-failover"]);
        to.client().expect("INCRBY n 0", &format!(":{acknowledged}"));
    }
    assert_eq!(pair.each_ref().map(|server| server.client().info("sync_full")), ["1", "0"]);
}

#[test]
fn a_failover_that_cannot_finish_leaves_the_primary_serving() {
    let primary = holdfast();
    let mut db = primary.client();
    db.expect("FAILOVER", "-ERR FAILOVER requires connected replicas.");
    db.expect("FAILOVER ABORT", "-ERR No failover in progress.");
    // Nobody listens where this replica says it does.
    let absent = free_port();
    let replica = Server::holdfast().with("replica-announce-port", absent).start();
    point_at(&replica, primary.port());
    wait_for_catch_up(&replica, &primary);
    db.expect("FAILOVER TO 127.0.0.1 1", "-ERR FAILOVER target HOST and PORT is not a replica.");
    db.expect("FAILOVER FORCE", "-ERR FAILOVER with force option requires...");
    db.expect("FAILOVER", "+OK");
    wait_for_info(&mut db, "master_failover_state:no-failover");
    db.expect("SET a 1", "+OK");
    assert_equal_data(&replica, &primary);

    // This one never reports.
    drop(replica);
    let mut mute = primary.client();
    mute.send("PSYNC ? -1");
    wait_for_info(&mut db, "slave0:ip=127.0.0.1,port=0,state=online");
    db.expect("FAILOVER TIMEOUT 100", "+OK");
    db.expect("SET a 2", "+OK");
    db.expect("FAILOVER", "+OK");
    let mut writer = primary.client();
    writer.send("SET a 3");
    wait_for_info(&mut db, "blocked_clients:1");
    db.expect("REPLICAOF NO ONE", "-ERR REPLICAOF not allowed while failing over.");
    db.expect("FAILOVER ABORT", "+OK");
    writer.expect_next("+OK");
}
