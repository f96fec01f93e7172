//! When snapshots and rewrites happen, and the settings that shape them.

use std::fs::{self, File};
use std::net::TcpListener;
use std::process::Command;
use std::thread;

use super::run_all;
use crate::support::{Client, Server, files, wait_until};

/// Enough that a snapshot outlasts the commands that are pipelined behind its start.
const BALLAST: &str = "DEBUG POPULATE 30000";

#[test]
fn the_dirty_counter_counts_as_redis_does() {
    let (ours, theirs) = (Server::holdfast().start(), Server::oracle().start());
    let (mut ours, mut theirs) = (ours.client(), theirs.client());
    for command in [
        "SADD s a b c",
        "SADD s a",
        "MSET a 1 b 2",
        "SET a 2 NX",
        "RPUSH l 1 2 3 4",
        "LTRIM l 0 0",
        "HSET h f 1 g 2",
        "ZADD z 1 a 2 b",
        "EXPIRE z 100",
        "DEL a b absent",
        "SAVE",
        "INCR n",
        "FLUSHDB",
    ] {
        let [ours, theirs] = [&mut ours, &mut theirs].map(|db| {
            db.run(command);
            db.info("rdb_changes_since_last_save")
        });
        assert_eq!(ours, theirs, "after {command}");
    }
}

#[test]
fn a_save_point_needs_both_its_time_and_its_changes() {
    let server = Server::holdfast().with("save", "1 3 3600 1").start();
    let mut db = server.client();
    let started = db.run("LASTSAVE").integer();
    db.expect("SADD s a b", ":2");
    wait_until("two seconds pass", || db.run("TIME").into_items()[0].integer() > started + 2);
    assert_eq!((db.info("rdb_saves"), db.run("LASTSAVE").integer()), ("0".into(), started));
    db.expect("SADD s c", ":1");
    wait_until("the save ends", || db.run("LASTSAVE").integer() > started);
    assert_eq!([db.info("rdb_saves"), db.info("rdb_changes_since_last_save")], ["1", "0"]);
}

#[test]
fn writes_during_a_save_stay_unsaved() {
    let server = Server::holdfast().start();
    let mut db = server.client();
    run_all(&mut db, &["SET a 1", "BGSAVE", "SADD s a b"]);
    db.wait_for_saves();
    assert_eq!(db.info("rdb_changes_since_last_save"), "2");
}

fn replies(db: &mut Client, commands: &[&str]) -> Vec<String> {
    db.pipeline(commands).iter().map(|reply| format!("{:.47}", reply.to_string())).collect()
}

#[test]
fn a_rewrite_waits_for_a_save() {
    let server = Server::holdfast().with_log("everysec").start();
    let mut db = server.client();
    run_all(&mut db, &[BALLAST]);
    let busy = "-ERR Background save already in progress";
    assert_eq!(
        replies(&mut db, &["BGSAVE", "BGSAVE", "BGSAVE SCHEDULE", "SAVE", "BGREWRITEAOF"]),
        ["+Background saving started", busy, busy, busy, "+Background append only file rewriting schedule"]
    );
    db.wait_for_saves();
    assert_eq!([db.info("rdb_saves"), db.info("aof_rewrites")], ["1", "1"]);
}

#[test]
fn a_save_during_a_rewrite_is_refused_unless_scheduled() {
    let server = Server::holdfast().with_log("everysec").start();
    let mut db = server.client();
    run_all(&mut db, &[BALLAST]);
    assert_eq!(
        replies(&mut db, &["BGREWRITEAOF", "BGREWRITEAOF", "BGSAVE", "BGSAVE SCHEDULE"]),
        [
            "+Background append only file rewriting started",
            "-ERR Background append only file rewriting alre",
            "-ERR Another child process is active (AOF?): ca",
            "+Background saving scheduled",
        ]
    );
    db.wait_for_saves();
    server.kill().with("appendonly", "no").start().client().expect("DBSIZE", ":30000");
}

#[test]
fn a_save_inside_a_transaction_holds_all_of_it() {
    let server = Server::holdfast().start();
    let mut db = server.client();
    run_all(&mut db, &["MULTI", "SET a 1", "BGSAVE", "SET b 2"]);
    db.expect("EXEC", "[+OK, +Background saving scheduled, +OK]");
    db.wait_for_saves();
    server.crash_and_restart().client().expect("MGET a b", "['1', '2']");
}

#[test]
fn the_log_is_rewritten_once_it_is_both_large_and_grown() {
    let launcher = Server::holdfast().with_log("no").with("auto-aof-rewrite-min-size", "100kb");
    let server = launcher.with("rdbcompression", "no").start();
    let mut db = server.client();
    // The coordinator decides between jobs, so the end of a save proves that it has had its chance.
    let rewrites_after = |db: &mut Client, command: &str| {
        run_all(db, &[command, "SAVE", "SAVE"]);
        db.wait_for_saves();
        db.info("aof_rewrites")
    };
    let set = |kilobytes: usize| format!("SET k {}", "x".repeat(kilobytes << 10));
    assert_eq!(rewrites_after(&mut db, &set(60)), "0");
    run_all(&mut db, &[set(150)]);
    wait_until("the log is rewritten", || db.info("aof_rewrites") == "1");
    db.wait_for_saves();
    assert_eq!(db.info("aof_base_size").parse::<usize>().unwrap() >> 10, 150);
    assert_eq!(rewrites_after(&mut db, &set(100)), "1");
    db.expect("CONFIG SET auto-aof-rewrite-percentage 0", "+OK");
    assert_eq!(rewrites_after(&mut db, &set(100)), "1");
    db.expect("CONFIG SET auto-aof-rewrite-percentage 100", "+OK");
    wait_until("the log is rewritten again", || db.info("aof_rewrites") == "2");
}

#[test]
fn syncing_pauses_for_a_snapshot_only_if_asked_to() {
    for (setting, is_synced) in [("no", true), ("yes", false)] {
        let server = Server::holdfast().with_log("always").with("no-appendfsync-on-rewrite", setting).start();
        let mut db = server.client();
        run_all(&mut db, &["DEBUG POPULATE 200000"]);
        run_all(&mut db, &["BGSAVE", "SET k v"]);
        let info =
            db.pipeline(&["MULTI", "WAITAOF 1 0 0", "INFO persistence", "EXEC"]).remove(3).into_items();
        if is_synced || info[1].text().contains("rdb_bgsave_in_progress:1") {
            assert_eq!(info[0].to_string(), format!("[:{}, :0]", u8::from(is_synced)));
        }
        db.expect("WAITAOF 1 0 0", "[:1, :0]");
    }
}

#[test]
fn waitaof_follows_the_synced_writes() {
    let server = Server::holdfast().with_log("no").start();
    let (mut db, mut other) = (server.client(), server.client());
    db.expect("SET k v", "+OK");
    db.expect("WAITAOF 0 0 0", "[:0, :0]");
    db.expect("WAITAOF 1 0 20", "[:0, :0]");
    db.send("WAITAOF 1 0 0");
    wait_until("the client blocks", || other.info("blocked_clients") == "1");
    other.expect("CONFIG SET appendfsync everysec", "+OK");
    db.expect_next("[:1, :0]");
    db.expect("WAITAOF 1 1 20", "[:1, :0]");

    run_all(&mut db, &["CONFIG SET appendfsync no", "SET k w"]);
    db.send("WAITAOF 1 0 0");
    wait_until("the client blocks", || other.info("blocked_clients") == "1");
    other.expect("CONFIG SET appendonly no", "+OK");
    db.expect_next("-ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.");
    db.expect("WAITAOF 1 0 0", "-ERR WAITAOF cannot be used...");
    db.expect("WAITAOF 2 0 0", "-ERR value is out of range...");
}

#[test]
fn waitaof_waits_for_the_first_base() {
    let server = Server::holdfast().start();
    let mut db = server.client();
    run_all(&mut db, &[BALLAST, "CONFIG SET appendonly yes", "WAITAOF 1 0 0"]);
    server.kill().with_log("no").start().client().expect("DBSIZE", ":30000");
}

#[test]
fn wait_finds_no_replicas() {
    let server = Server::holdfast().start();
    let mut db = server.client();
    db.expect("WAIT 0 0", ":0");
    db.expect("WAIT 1 20", ":0");
    db.expect("WAIT 1 -1", "-ERR timeout is negative");
    run_all(&mut db, &["MULTI", "WAIT 1 0"]);
    db.expect("EXEC", "[:0]");
    let mut leaver = server.client();
    leaver.send("WAIT 1 0");
    wait_until("the client blocks", || db.info("blocked_clients") == "1");
    drop(leaver);
    wait_until("it is forgotten", || db.info("blocked_clients") == "0");
}

#[test]
fn compression_can_be_turned_off() {
    let server = Server::holdfast().start();
    let mut db = server.client();
    let sizes = ["yes", "no"].map(|setting| {
        run_all(&mut db, &["SETRANGE k 9999 x", &format!("CONFIG SET rdbcompression {setting}"), "SAVE"]);
        fs::metadata(server.dir().join("dump.rdb")).unwrap().len()
    });
    assert!(sizes[0] < 1000 && sizes[1] > 10_000, "{sizes:?}");
}

#[test]
fn without_rdbchecksum_none_is_written_or_verified() {
    let server = Server::holdfast().start();
    run_all(&mut server.client(), &["SET k altered-here", "SAVE"]);
    let (dump, offset) = files::locate(&server.dir(), "altered-here");
    files::edit(&dump, |bytes| bytes[offset] = b'A');
    let server = server.kill().with("rdbchecksum", "no").start();
    server.client().expect("SAVE", "+OK");
    assert!(fs::read(&dump).unwrap().ends_with(&[0; 8]));
    server.kill().with("rdbchecksum", "yes").start().client().expect("GET k", "'Altered-here'");
}

#[test]
fn a_failed_save_stops_writes_and_shutdown_until_one_succeeds() {
    let server = Server::holdfast().with("save", "3600 1").start();
    let (mut db, obstacle) = (server.client(), server.dir().join("dump.rdb"));
    fs::create_dir(&obstacle).unwrap();
    run_all(&mut db, &["SET k v", "BGSAVE"]);
    wait_until("the save fails", || db.info("rdb_last_bgsave_status") == "err");
    db.expect("SET k w", "-MISCONF Redis is configured to save RDB snapshots...");
    db.expect("PING", "-MISCONF...");
    db.expect("GET k", "'v'");
    db.expect("SHUTDOWN", "-ERR Errors trying to SHUTDOWN. Check logs.");
    run_all(&mut db, &["CONFIG SET stop-writes-on-bgsave-error no", "SET k w"]);
    db.expect("CONFIG SET stop-writes-on-bgsave-error yes", "+OK");
    fs::remove_dir(&obstacle).unwrap();
    db.wait_for("SET k x", "+OK");
    assert_eq!(server.dir().read_dir().unwrap().count(), 1, "a temporary file is left");
    server.crash_and_restart().client().expect("GET k", "'w'");
}

#[test]
fn the_log_can_be_switched_off_and_on_again() {
    let server = Server::holdfast().with_log("always").start();
    let mut db = server.client();
    run_all(
        &mut db,
        &["RPUSH l 1", "CONFIG SET appendonly no", "RPUSH l 2", "CONFIG SET appendonly yes", "RPUSH l 3"],
    );
    db.wait_for_saves();
    run_all(&mut db, &["RPUSH l 4"]);
    assert_eq!(files::with_extension(&server.dir(), "seg").len(), 4, "the old log's files are left");
    server.crash_and_restart().client().expect("LRANGE l 0 -1", "['1', '2', '3', '4']");
}

#[test]
fn the_dump_moves_only_if_protected_settings_may_change() {
    let elsewhere = tempfile::tempdir().unwrap();
    let change = format!("CONFIG SET dir {} dbfilename other.rdb", elsewhere.path().display());
    let server = Server::holdfast().start();
    for command in [&change, "CONFIG SET dbfilename other.rdb"] {
        assert!(server.client().run(command).to_string().ends_with("can't set protected config"));
    }
    let server = server.kill().with("enable-protected-configs", "yes").start();
    run_all(&mut server.client(), &[&change, "SAVE"]);
    assert!(elsewhere.path().join("other.rdb").exists());
}

#[test]
fn the_log_wins_over_the_dump() {
    let server = Server::holdfast().with_log("always").start();
    run_all(&mut server.client(), &["SET k dumped", "SAVE", "SET k logged"]);
    let server = server.crash_and_restart();
    server.client().expect("GET k", "'logged'");
    server.kill().with("appendonly", "no").start().client().expect("GET k", "'dumped'");
}

#[test]
fn an_expired_key_is_left_out_of_a_dump_and_logged_as_deleted() {
    let server = Server::holdfast().with_log("always").start();
    let mut db = server.client();
    run_all(&mut db, &["SET fleeting v PX 1"]);
    wait_until("the deletion is logged", || {
        let deletion = b"DEL\r\n$8\r\nfleeting";
        files::contents(&server.dir()).values().any(|bytes| memchr::memmem::find(bytes, deletion).is_some())
    });
    run_all(&mut db, &["DEBUG SET-ACTIVE-EXPIRE 0", "SET fleeting v PX 1", "DEBUG SLEEP 0.01", "SAVE"]);
    db.expect("DBSIZE", ":1");
    assert!(memchr::memmem::find(&fs::read(server.dir().join("dump.rdb")).unwrap(), b"fleeting").is_none());
}

#[test]
fn info_has_every_persistence_field_of_redis() {
    let [ours, theirs] =
        [Server::holdfast(), Server::oracle()].map(|launcher| launcher.with_log("no").start());
    let mut db = ours.client();
    for line in theirs.client().run("INFO persistence").text().lines() {
        if let Some((name, _)) = line.split_once(':') {
            assert!(!db.info(name).is_empty());
        }
    }
    db.expect("SAVE", "+OK");
    assert!(db.info("latest_fork_usec").parse::<u64>().is_ok());
}

#[test]
fn clients_are_told_while_the_data_loads() {
    let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let launcher = Server::holdfast().with("port", port);
    // Opening a pipe lasts until its other end is opened too.
    let dump = launcher.dir().join("dump.rdb");
    assert!(Command::new("mkfifo").arg(&dump).status().unwrap().success());
    thread::scope(|scope| {
        scope.spawn(|| launcher.start_refused());
        wait_until("the server listens", || Client::try_connect(port).is_ok());
        let mut db = Client::try_connect(port).unwrap();
        db.expect("GET k", "-LOADING Redis is loading the dataset in memory");
        assert_eq!([db.info("loading"), db.info("loading_loaded_perc")], ["1", "0.00"]);
        File::create(&dump).unwrap();
    });
}

#[test]
fn the_files_of_an_unfinished_save_go_after_a_good_load() {
    let launcher = Server::holdfast();
    let paths = ["dump.rdb", "dump.rdb.0.tmp", "dump.rdb.12.tmp", "dump.rdb.mine.tmp", "other.rdb.0.tmp"]
        .map(|name| launcher.dir().join(name));
    paths.iter().for_each(|path| fs::write(path, "junk").unwrap());
    launcher.start_refused();
    assert!(paths.iter().all(|path| path.exists()));
    fs::remove_file(&paths[0]).unwrap();
    let _server = launcher.start();
    assert_eq!(paths.map(|path| path.exists()), [false, false, false, true, true]);
}

#[test]
fn the_files_of_another_servers_save_are_left_alone() {
    let saver = Server::holdfast().start();
    // A save stays open for as long as its snapshot cannot be walked, and the script holds every shard.
    let (mut db, temporary) = (saver.client(), saver.dir().join("dump.rdb.0.tmp"));
    run_all(&mut db, &[BALLAST, "CONFIG SET busy-reply-threshold 1"]);
    db.try_send_all([&["BGSAVE"][..], &["EVAL", "while true do end", "0"]]).unwrap();
    wait_until("the save has begun", || temporary.exists());
    let second = Server::holdfast().with("dir", saver.dir().display()).start();
    second.client().expect("SAVE", "-ERR cannot save: another server is writing the same file");
    assert!(temporary.exists());
    saver.client().expect("SCRIPT KILL", "+OK");
    second.client().wait_for("SAVE", "+OK");
}
