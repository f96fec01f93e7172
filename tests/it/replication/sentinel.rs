//! Failover by three stock Sentinels, with redis-py as the application.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::{fs, sync::mpsc, thread};

use super::{assert_equal_data, attach, wait_for_info};
use crate::support::{Launcher, PATIENCE, Server, free_port, wait_until};

/// Sentinel has the servers rewrite their files, so each needs one.
fn with_own_file(launcher: Launcher, text: &str) -> Launcher {
    let file = launcher.dir().with_file_name("server.conf");
    fs::write(&file, text).unwrap();
    launcher.with_file(&file).on_port(free_port())
}

fn fail_over_from(launcher: Launcher) {
    let primary = with_own_file(launcher, "").start();
    let replicas = [2, 3].map(|shards| with_own_file(Server::holdfast().with("shards", shards), "").start());
    replicas.iter().for_each(|replica| attach(replica, &primary));
    let watch = format!(
        "sentinel monitor cache 127.0.0.1 {} 2\nsentinel down-after-milliseconds cache 2000\n\
         sentinel failover-timeout cache 5000\n",
        primary.port()
    );
    let sentinels = [(); 3].map(|()| with_own_file(Server::sentinel(), &watch).start());
    sentinels.iter().for_each(|it| wait_for_info(&mut it.client(), "slaves=2,sentinels=3"));

    // Debian's Python is the one that has its python3-redis.
    let mut application = Command::new("/usr/bin/python3")
        .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/it/replication/sentinel_client.py"))
        .args(sentinels.iter().map(|sentinel| sentinel.port().to_string()))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let ((report, results), output) = (mpsc::channel(), BufReader::new(application.stdout.take().unwrap()));
    thread::spawn(move || output.lines().try_for_each(|line| report.send(line.unwrap())));
    let mut results = std::iter::repeat_with(|| {
        let line = results.recv_timeout(PATIENCE).expect("the application goes on; it needs python3-redis");
        line.split_once(' ')
            .map(|(count, port)| (count.parse::<i64>().unwrap(), port.parse::<u16>().unwrap()))
            .unwrap()
    });
    assert_eq!(results.nth(199), Some((200, primary.port())));
    for replica in &replicas {
        wait_until("it has the first writes", || replica.client().run("GET count").integer() >= 200);
    }

    let (old_port, stopped) = (primary.port(), primary.kill());
    let (count, new_port) = results.find(|(_, port)| *port != old_port).unwrap();
    assert!(count > 200, "the count went back to {count}");
    let promoted =
        replicas.iter().find(|replica| replica.port() == new_port).expect("a replica is the primary");
    let rejoined = stopped.start();
    wait_for_info(&mut promoted.client(), "connected_slaves:2");
    assert_eq!(results.nth(50).unwrap().1, new_port);
    drop(application.stdin.take());
    assert!(application.wait().unwrap().success());
    for replica in replicas.iter().chain([&rejoined]).filter(|server| server.port() != new_port) {
        assert_equal_data(replica, promoted);
        let file = fs::read_to_string(replica.dir().with_file_name("server.conf")).unwrap();
        assert!(file.contains(&format!("replicaof 127.0.0.1 {new_port}")), "{file}");
    }
}

#[test]
fn sentinel_replaces_a_holdfast_primary() {
    fail_over_from(Server::holdfast().with_log("everysec"));
}

#[test]
fn sentinel_replaces_a_redis_primary_with_holdfast() {
    fail_over_from(Server::oracle().with("repl-diskless-sync-delay", 0));
}
