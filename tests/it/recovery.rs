//! Start-up from files that are whole, torn, damaged or missing.

use std::fs;
use std::net::TcpListener;
use std::path::Path;
use std::time::{Duration, SystemTime};

use crate::support::{Launcher, Server, files, wait_until};

/// Runs commands that must succeed, then kills the server.
fn crashed_after(launcher: Launcher, commands: &[&str]) -> Launcher {
    let server = launcher.start();
    let mut db = server.client();
    for command in commands {
        assert!(!db.run(command).is_error(), "{command}");
        if *command == "BGREWRITEAOF" {
            db.wait_for_saves();
        }
    }
    server.kill()
}

#[track_caller]
fn assert_refused_naming(launcher: &Launcher, file: &Path) -> String {
    let before = files::contents(&launcher.dir());
    let line = launcher.start_refused();
    assert!(
        line.contains(file.file_name().unwrap().to_str().unwrap()),
        "{} is not named: {line}",
        file.display()
    );
    assert!(files::contents(&launcher.dir()) == before, "the failed start changed files");
    line
}

#[test]
fn switching_the_log_on_at_a_restart_adopts_the_dump() {
    let launcher = crashed_after(Server::holdfast(), &["SET k v", "SAVE"]).with_log("always");
    let launcher = crashed_after(launcher, &["APPEND k w"]);
    fs::remove_file(launcher.dir().join("dump.rdb")).unwrap();
    launcher.start().client().expect("GET k", "'vw'");
}

#[test]
fn a_torn_transaction_is_dropped_whole_with_all_that_follows() {
    let commands =
        ["SET a 1", "MULTI", "SET b 2", "SET c torn-here", "EXEC", "SET d 4", "SET e 5", "SET f 6"];
    for shards in [1, 4] {
        // Under `no` nothing is synced, so a power loss could really leave this.
        let launcher = crashed_after(Server::holdfast().with("shards", shards).with_log("no"), &commands);
        let (segment, offset) = files::locate(&launcher.dir(), "torn-here");
        files::edit(&segment, |bytes| bytes.truncate(offset + 3));
        let server = launcher.start();
        assert!(
            server.log().contains(segment.file_name().unwrap().to_str().unwrap()),
            "the cut is not logged"
        );
        server.client().expect("MGET a b c d e f", "['1', nil, nil, nil, nil, nil]");
        server.client().expect("SET g 7", "+OK");
        server.crash_and_restart().client().expect("MGET a b d e f g", "['1', nil, nil, nil, nil, '7']");
    }
}

#[test]
fn a_torn_tail_is_refused_if_the_operator_asks() {
    let launcher = crashed_after(Server::holdfast().with_log("no"), &["SET a 1", "SET b torn-here"]);
    let (segment, offset) = files::locate(&launcher.dir(), "torn-here");
    files::edit(&segment, |bytes| bytes.truncate(offset));
    assert_refused_naming(&launcher.with("aof-load-truncated", "no"), &segment);
}

#[test]
fn zeros_or_junk_after_the_last_write_are_dropped() {
    for filler in [0, 0xA5] {
        let launcher = crashed_after(Server::holdfast().with_log("always"), &["SET a 1", "MSET b 2 c 3"]);
        for segment in files::with_extension(&launcher.dir(), "seg") {
            files::edit(&segment, |bytes| bytes.extend([filler; 4096]));
        }
        let launcher = crashed_after(launcher, &["SET d 4"]);
        launcher.start().client().expect("MGET a b c d", "['1', '2', '3', '4']");
    }
}

#[test]
fn the_room_kept_for_synced_writes_is_no_torn_tail_but_zeros_in_it_are() {
    let strict = Server::holdfast().with("shards", 1).with_log("always").with("aof-load-truncated", "no");
    let launcher = crashed_after(strict, &[&format!("SET a {}", "v".repeat(5000)), "SET b 2", "SET c 3"]);
    let [segment] = &files::with_extension(&launcher.dir(), "seg")[..] else { panic!("one segment") };
    assert!(fs::read(segment).unwrap().ends_with(&[b'.'; 1000]));
    files::edit(segment, |bytes| *bytes.last_mut().unwrap() = 0);
    assert_refused_naming(&launcher, segment);
    files::edit(segment, |bytes| *bytes.last_mut().unwrap() = b'.');
    let server = crashed_after(launcher, &["SET d 4"]).start();
    assert!(!server.log().contains("unfinished"), "{}", server.log());
    server.client().expect("MGET b c d", "['2', '3', '4']");
}

#[test]
fn damage_to_synced_writes_stops_start_up() {
    let commands = ["SET a 1", "SET b altered-here", "SET c 3", "SET d 4", "SET e 5"];
    for shards in [1, 4] {
        let launcher = crashed_after(Server::holdfast().with("shards", shards).with_log("always"), &commands);
        let (segment, offset) = files::locate(&launcher.dir(), "altered-here");
        files::edit(&segment, |bytes| bytes[offset] ^= 1);
        assert!(assert_refused_naming(&launcher, &segment).contains("offset"));
        files::edit(&segment, |bytes| bytes[offset] ^= 1);
        launcher.start().client().expect("DBSIZE", ":5");
    }
}

#[test]
fn any_missing_file_of_the_log_stops_start_up() {
    let commands = ["SET a 1", "BGREWRITEAOF", "SET b 2", "SET c 3"];
    let launcher = crashed_after(Server::holdfast().with_log("always"), &commands);
    let aside = tempfile::NamedTempFile::new().unwrap();
    for extension in ["rdb", "seg", "manifest"] {
        for path in files::with_extension(&launcher.dir(), extension) {
            fs::rename(&path, &aside).unwrap();
            assert_refused_naming(&launcher, &path);
            fs::rename(&aside, &path).unwrap();
        }
    }
    launcher.start().client().expect("MGET a b c", "['1', '2', '3']");
}

#[test]
fn a_damaged_dump_stops_start_up() {
    let launcher = crashed_after(Server::holdfast(), &["SET a altered-here", "SAVE"]);
    let (dump, offset) = files::locate(&launcher.dir(), "altered-here");
    let whole = fs::read(&dump).unwrap();
    let altered = [&whole[..offset], b"A", &whole[offset + 1..]].concat();
    let newer = [b"REDIS0099", &whole[9..]].concat();
    let mut launcher = launcher;
    for appendonly in ["no", "yes"] {
        launcher = launcher.with("appendonly", appendonly);
        for damaged in [&whole[..whole.len() - 12], &altered, &newer, b""] {
            fs::write(&dump, damaged).unwrap();
            assert_refused_naming(&launcher, &dump);
        }
    }
}

#[test]
fn replay_depends_on_neither_clock_nor_chance() {
    let server = Server::holdfast().with_log("always").start();
    let mut db = server.client();
    db.pipeline(&["SADD s a b c d e f g h", "SPOP s", "SPOP s 3", "SET t v EX 100"]);
    db.pipeline(&["SET gone 1 PX 300", "INCR gone", "SET kept 1 PX 300", "PERSIST kept"]);
    let probes = ["SMISMEMBER s a b c d e f g h", "PEXPIRETIME t", "GET kept"];
    let before = db.pipeline(&probes);
    let all_expired = SystemTime::now() + Duration::from_millis(301);
    let launcher = server.kill();
    wait_until("the deadlines pass", || SystemTime::now() > all_expired);
    let server = launcher.start();
    assert_eq!(server.client().pipeline(&probes), before);
    server.client().expect("EXISTS gone", ":0");
}

#[test]
fn a_write_to_an_expired_key_replays_from_nothing() {
    let server = Server::holdfast().with_log("always").start();
    let mut db = server.client();
    db.expect("DEBUG SET-ACTIVE-EXPIRE 0", "+OK");
    db.pipeline(&["SADD source m", "PEXPIRE source 20", "SET n 41 PX 20"]);
    db.wait_for("EXISTS n", ":0");
    db.expect("INCR n", ":1");
    db.expect("SUNIONSTORE copy source", ":0");
    let server = server.crash_and_restart();
    server.client().expect("MGET n", "['1']");
    server.client().expect("EXISTS copy source", ":0");
}

#[test]
fn a_busy_port_stops_start_up() {
    let holder = TcpListener::bind("127.0.0.1:0").unwrap();
    let other_server = Server::holdfast().start();
    for port in [holder.local_addr().unwrap().port(), other_server.port()] {
        let launcher = Server::holdfast().with_log("always").with("port", port);
        let line = launcher.start_refused();
        assert!(line.contains(&port.to_string()) && line.contains("in use"), "{line}");
        assert_eq!(launcher.dir().read_dir().unwrap().count(), 0);
    }
}

#[test]
fn a_directory_in_use_stops_start_up() {
    let server = Server::holdfast().with_log("always").start();
    server.client().expect("SET k v", "+OK");
    let dir = server.dir().display().to_string();
    let line = Server::holdfast().with_log("always").with("dir", &dir).start_refused();
    assert!(line.contains(&dir), "{line}");
    server.client().expect("APPEND k w", ":2");
    server.crash_and_restart().client().expect("GET k", "'vw'");
}
