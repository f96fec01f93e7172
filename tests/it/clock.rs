//! Steps of the system clock, which libfaketime makes for the server alone.

use std::fs;
use std::process::Command;

use tempfile::TempDir;

use crate::support::programs::run_cleanly;
use crate::support::{Launcher, Server, holdfast_binary, wait_until};

struct FakeClock(TempDir);

impl FakeClock {
    fn new() -> Self {
        let clock = Self(TempDir::new().unwrap());
        clock.set_offset("+0");
        clock
    }

    fn set_offset(&self, offset: &str) {
        fs::write(self.0.path().join("next"), offset).unwrap();
        fs::rename(self.0.path().join("next"), self.0.path().join("offset")).unwrap();
    }

    fn drives(&self, launcher: Launcher) -> Launcher {
        let library =
            run_cleanly(Command::new("faketime").args(["-m", "-f", "+0", "printenv", "LD_PRELOAD"]));
        let preload = format!("LD_PRELOAD={}", library.trim());
        let file = format!("FAKETIME_TIMESTAMP_FILE={}", self.0.path().join("offset").display());
        launcher.under(&["env", &preload, &file, "FAKETIME_NO_CACHE=1", "FAKETIME_DONT_FAKE_MONOTONIC=1"])
    }
}

fn seconds(server: &Server) -> i64 {
    server.client().run("TIME").into_items()[0].text().parse().unwrap()
}

#[test]
fn after_a_step_back_keys_expire_timeouts_end_and_the_log_stays_in_order() {
    let clock = FakeClock::new();
    let server = clock.drives(Server::holdfast().with_log("always")).start();
    let (mut db, before) = (server.client(), seconds(&server));
    db.expect("SET first 1", "+OK");
    clock.set_offset("-1h");
    assert!(seconds(&server) < before - 3000);
    db.expect("SET lock me PX 200", "+OK");
    db.expect("BLPOP none 0.6", "*nil");
    db.expect("GET lock", "nil");
    db.expect("SET unread v PX 50", "+OK");
    db.wait_for("DBSIZE", ":1");
    db.expect("CLIENT PAUSE 100", "+OK");
    db.expect("SET last 1", "+OK");
    assert!(db.run("OBJECT IDLETIME first").to_string().len() <= ":99".len());

    let launcher = server.terminate();
    let listing = run_cleanly(Command::new(holdfast_binary()).arg("inspect").arg(launcher.dir()));
    let is_time = |word: &&str| word.len() > 19 && word.ends_with('Z') && word.as_bytes()[10] == b'T';
    let times: Vec<_> = listing.split_ascii_whitespace().filter(is_time).collect();
    assert!(times.len() >= 4 && times.is_sorted(), "{listing}");
    launcher.start().client().expect("MGET first lock last", "['1', nil, '1']");
}

#[test]
fn a_step_forward_expires_keys_but_ends_no_wait_and_no_link() {
    let clock = FakeClock::new();
    let [primary, replica] = [(); 2].map(|()| clock.drives(Server::holdfast().with("timeout", 600)).start());
    let (mut db, mut waiter, mut follower) = (primary.client(), primary.client(), replica.client());
    follower.expect(&format!("REPLICAOF 127.0.0.1 {}", primary.port()), "+OK");
    db.expect("SET lock me EX 600", "+OK");
    db.expect("WAIT 1 0", ":1");
    waiter.send("BLPOP queue 600");
    wait_until("the client blocks", || db.info("blocked_clients") == "1");
    clock.set_offset("+1h");
    follower.wait_for("DBSIZE", ":0");
    // Long enough for each end of the link to look at its timeout.
    db.expect("BLPOP none 1.2", "*nil");
    db.expect("RPUSH queue job", ":1");
    waiter.expect_next("['queue', 'job']");
    assert_eq!([db.info("sync_full"), db.info("sync_partial_ok")], ["1", "0"]);
}
