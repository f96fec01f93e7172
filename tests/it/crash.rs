//! SIGKILL at random moments under concurrent writers: every acknowledged write survives, and no step is partial.

use crate::support::ledger::Ledger;
use crate::support::{Launcher, Server, seeded_rng};

/// Crashes repeatedly, with other shard counts and routing each time, and half the time during a rewrite.
fn survives_crashes(mut launcher: Launcher) {
    let mut rng = seeded_rng();
    let mut ledger = Ledger::new(&mut rng);
    let mut acknowledged = Default::default();
    let mut shard_counts = [1, 2, 3, 4, 4, 7];
    rng.shuffle(&mut shard_counts);
    for (crash, shards) in shard_counts.into_iter().enumerate() {
        let routing = rng.choice(["auto", "post", "borrow"]).unwrap();
        println!("run {crash}: {shards} shards, routing {routing}");
        let server = launcher.with("shards", shards).with("cross-shard-routing", routing).start();
        let mut db = server.client();
        ledger.rewind(ledger.assert_prefix(&mut db, acknowledged));
        (launcher, acknowledged) = ledger.write_during(server.port(), |progress| {
            progress.wait_for_steps(rng.usize(1..3000));
            if crash % 2 == 1 {
                db.run("BGREWRITEAOF");
                let steps_max = 1 << rng.u8(1..11);
                progress.wait_for_steps(rng.usize(..steps_max));
            }
            server.kill()
        });
    }
    ledger.assert_prefix(&mut launcher.start().client(), acknowledged);
}

#[test]
fn acknowledged_writes_survive_under_always() {
    survives_crashes(Server::holdfast().with_log("always"));
}

#[test]
fn acknowledged_writes_survive_under_everysec() {
    survives_crashes(Server::holdfast().with_log("everysec"));
}

#[test]
fn acknowledged_writes_survive_under_no() {
    survives_crashes(Server::holdfast().with_log("no"));
}

#[test]
fn acknowledged_writes_survive_automatic_rewrites() {
    let launcher = Server::holdfast().with_log("everysec");
    survives_crashes(launcher.with("auto-aof-rewrite-min-size", 1).with("auto-aof-rewrite-percentage", 1));
}

#[test]
fn switching_the_log_on_under_writes_loses_nothing() {
    let mut ledger = Ledger::new(&mut seeded_rng());
    let server = Server::holdfast().start();
    let mut db = server.client();
    let (launcher, acknowledged) = ledger.write_during(server.port(), |progress| {
        for switch in ["yes", "no", "yes"] {
            progress.wait_for_steps(1000);
            db.expect(&format!("CONFIG SET appendonly {switch}"), "+OK");
            db.wait_for_saves();
        }
        progress.wait_for_steps(500);
        server.kill()
    });
    ledger.assert_prefix(&mut launcher.with_log("everysec").start().client(), acknowledged);
}

#[test]
fn a_shutdown_under_writes_saves_all_that_was_acknowledged() {
    let mut rng = seeded_rng();
    for launcher in [Server::holdfast().with("save", "3600 1"), Server::holdfast().with_log("no")] {
        let mut ledger = Ledger::new(&mut rng);
        let server = launcher.start();
        let (launcher, acknowledged) = ledger.write_during(server.port(), |progress| {
            progress.wait_for_steps(2000);
            server.terminate()
        });
        ledger.assert_prefix(&mut launcher.with("shards", 3).start().client(), acknowledged);
    }
}

#[test]
fn acknowledged_writes_survive_on_epoll() {
    survives_crashes(Server::holdfast().with_log("always").with("io-backend", "epoll"));
}
