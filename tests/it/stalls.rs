//! One client's trouble delays no other.

use std::fs;
use std::net::TcpListener;
use std::process::Command;
use std::time::{Duration, Instant};

use crate::support::{Server, wait_until};

#[test]
fn a_silent_migrate_target_holds_only_its_keys_and_only_until_the_timeout() {
    for shards in [1, 4] {
        let server = Server::holdfast().with("shards", shards).with_log("always").start();
        let (mut mover, mut other, mut rival) = (server.client(), server.client(), server.client());
        let silent = TcpListener::bind("127.0.0.1:0").unwrap();
        let migrate =
            |timeout| format!("MIGRATE 127.0.0.1 {} {{k}} 0 {timeout}", silent.local_addr().unwrap().port());
        mover.expect("SET {k} 1", "+OK");
        mover.send(&migrate(600_000));
        let accepted = silent.accept().unwrap();
        rival.send("INCR {k}");
        for key in ["{k}neighbour", "a", "b", "c"] {
            other.expect(&format!("SET {key} v"), "+OK");
        }
        assert!(!other.run("INFO commandstats").text().contains("cmdstat_incr:"));
        drop(accepted);
        mover.expect_next("-IOERR ...");
        rival.expect_next(":2");

        let started = Instant::now();
        mover.expect(&migrate(1500), "-IOERR error or timeout reading to target instance");
        assert!(started.elapsed() >= Duration::from_millis(1500));
    }
}

#[test]
fn a_migrate_inside_a_transaction_or_a_script_is_one_step() {
    let (source, target) = (Server::holdfast().with_log("always").start(), Server::holdfast().start());
    let (mut db, port) = (source.client(), target.port());
    db.expect("MSET a 1 b 2", "+OK");
    let replies =
        db.pipeline(&["MULTI", "INCR a", &format!("MIGRATE localhost {port} a 0 9000"), "EXISTS a", "EXEC"]);
    assert_eq!(replies[4].to_string(), "[:2, +OK, :0]");
    db.expect(&format!("EVAL \"return redis.call('MIGRATE', '127.0.0.1', {port}, 'b', 0, 9000)\" 0"), "+OK");
    target.client().expect("MGET a b", "['2', '2']");
    source.crash_and_restart().client().expect("DBSIZE", ":0");
}

#[test]
fn a_busy_script_can_be_killed_however_many_requests_have_arrived() {
    const REQUESTS: usize = 600;
    let server = Server::holdfast().with("shards", 1).with("busy-reply-threshold", 10).start();
    let (mut runner, mut other) = (server.client(), server.client());
    runner.send("EVAL 'while true do end' 0");
    wait_until("the script is busy", || other.run("GET k").is_error());
    for _ in 0..REQUESTS {
        runner.send("PING");
        // The reply shows that the core has taken the request before it, so each has a buffer of its own.
        other.expect("GET k", "-BUSY ...");
    }
    server.client().expect("SCRIPT KILL", "+OK");
    runner.expect_next("-ERR Script killed...");
    (0..REQUESTS).for_each(|_| runner.expect_next("+PONG"));
}

#[test]
fn a_turn_is_shared_out_by_bytes() {
    const WRITES: usize = 8;
    let server = Server::holdfast().with("shards", 1).start();
    let (mut loader, mut other, mut admin) = (server.client(), server.client(), server.client());
    admin.expect("CLIENT PAUSE 600000 WRITE", "+OK");
    let append = format!("APPEND bulk {}", "x".repeat(100 << 10));
    (0..WRITES).for_each(|_| loader.send(&append));
    let is_buffered = |field: &str| {
        field
            .strip_prefix("qbuf=")
            .is_some_and(|bytes| bytes.parse::<usize>().unwrap() > WRITES * (100 << 10))
    };
    wait_until("all has arrived", || admin.run("CLIENT LIST").text().split(' ').any(is_buffered));
    other.send("APPEND bulk ''");
    wait_until("both wait", || admin.info("blocked_clients") == "2");
    admin.expect("CLIENT UNPAUSE", "+OK");
    let ahead: usize = other.read().to_string()[1..].parse().unwrap();
    assert!(ahead <= 2 * (100 << 10), "{ahead} bytes went first");
}

#[test]
fn a_slow_configuration_file_holds_only_the_client_that_rewrites_it() {
    let launcher = Server::holdfast().with("shards", 1);
    let path = launcher.dir().join("holdfast.conf");
    fs::write(&path, "").unwrap();
    let server = launcher.with_file(&path).start();
    let (mut db, mut other) = (server.client(), server.client());
    let requests: [(&[&str], _); 2] = [
        (&["INCR n", "CONFIG REWRITE"], "+OK"),
        (&["MULTI", "INCR n", "CONFIG REWRITE", "ECHO after", "EXEC"], "[:2, +OK, 'after']"),
    ];
    for (round, (commands, last_reply)) in (1..).zip(requests) {
        // Reading it blocks until the test writes.
        fs::remove_file(&path).unwrap();
        assert!(Command::new("mkfifo").arg(&path).status().unwrap().success());
        db.try_send_all(commands.iter().map(|command| crate::support::words(command))).unwrap();
        other.wait_for("GET n", &format!("'{round}'"));
        other.expect("SET meanwhile v", "+OK");
        fs::write(&path, "# kept\n").unwrap();
        (1..commands.len()).for_each(|_| drop(db.read()));
        db.expect_next(last_reply);
        assert!(fs::read_to_string(&path).unwrap().starts_with("# kept\n"));
    }
}
