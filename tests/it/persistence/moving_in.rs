//! Starting on the AOFs of Redis.

use std::fs;

use super::{copy_tree, fill, observe, rewrite, run_all};
use crate::support::{Launcher, Server, files, words};

pub fn commands(lines: &[&str]) -> Vec<u8> {
    let command = |line: &&str| match words(line) {
        _ if line.starts_with('#') => format!("{line}\r\n"),
        words => words
            .iter()
            .fold(format!("*{}\r\n", words.len()), |all, word| format!("{all}${}\r\n{word}\r\n", word.len())),
    };
    lines.iter().map(command).collect::<String>().into()
}

pub fn on_single_file(bytes: &[u8]) -> Launcher {
    let launcher = Server::holdfast().with_log("always");
    fs::write(launcher.dir().join("appendonly.aof"), bytes).unwrap();
    launcher
}

#[test]
fn each_layout_of_redis_loads_and_stays_intact() {
    for preamble in ["yes", "no"] {
        let launcher = Server::oracle().with_log("always").with("aof-timestamp-enabled", "yes");
        let redis = launcher.with("aof-use-rdb-preamble", preamble).start();
        fill(&mut redis.client(), "a");
        rewrite(&mut redis.client());
        fill(&mut redis.client(), "b");
        let expected = observe(&mut redis.client(), &["a", "b"]);
        let redis = redis.terminate();

        let multi_part = Server::holdfast().with_log("always");
        copy_tree(&redis.dir(), &multi_part.dir());
        // Before Redis 7, the base and what follows it were one file.
        let parts = files::contents(&redis.dir());
        let part =
            |kind: &str| &parts.iter().find(|(path, _)| path.to_str().unwrap().contains(kind)).unwrap().1[..];
        for launcher in [multi_part, on_single_file(&[part(".base."), part(".incr.")].concat())] {
            let originals = files::contents(&launcher.dir());
            let server = launcher.start();
            assert_eq!(observe(&mut server.client(), &["a", "b"]), expected);
            server.client().expect("INCR acount", ":2");
            let server = server.crash_and_restart();
            server.client().expect("GET acount", "'2'");
            assert!(originals.iter().all(|(path, bytes)| fs::read(path).unwrap() == *bytes));
        }
    }
}

#[test]
fn what_old_servers_logged_replays() {
    let log = commands(&[
        "select 2",
        "setex session 1000 v",
        "SET n 1",
        "expire n 1000",
        "SET gone 1",
        "EXPIREAT gone 1",
        "INCR gone",
        "LPUSH n wrong-type",
        "BLPOP absent 0",
        "EVAL \"return redis.call('INCR', KEYS[1])\" 1 n",
        "SCRIPT LOAD \"return redis.call('INCR', 'n')\"",
        &format!("EVALSHA {} 0", sha1_smol::Sha1::from("return redis.call('INCR', 'n')").digest()),
        "SHUTDOWN",
    ]);
    let server = on_single_file(&log).start();
    let mut db = server.client();
    db.expect("SELECT 2", "+OK");
    db.expect("MGET session n gone", "['v', '3', nil]");
    assert!((900..=1000).contains(&db.run("TTL n").integer()));
    assert!(server.log().contains("1 commands in the AOF failed"), "{}", server.log());
}

#[test]
fn a_renamed_command_replays_under_either_name() {
    let launcher = on_single_file(&commands(&["INCR n", "BUMP n"])).with("rename-command INCR", "BUMP");
    launcher.start().client().expect("GET n", "'2'");
}

#[test]
fn an_unfinished_tail_is_ignored_unless_the_operator_objects() {
    let (whole, open) = (commands(&["SET a 1"]), commands(&["MULTI", "SET b 2", "#TS:5", "SET c 3", "EXEC"]));
    let zero_filled = [&open[..38], &[0; 5000]].concat();
    for tail in [&open[..1], &open[..open.len() - 1], &open[..open.len() - 14], &zero_filled, &[0; 300_000]] {
        let log = [&whole, tail].concat();
        let launcher = on_single_file(&log).with("aof-load-truncated", "no");
        assert!(launcher.start_refused().contains(&format!("offset {}", whole.len())));
        let server = launcher.with("aof-load-truncated", "yes").start();
        server.client().expect("MGET a b c", "['1', nil, nil]");
        assert!(fs::read(server.dir().join("appendonly.aof")).unwrap() == log);
    }
}

#[test]
fn what_cannot_be_replayed_is_refused_by_name() {
    let set = commands(&["SET a 1"]);
    for (log, complaint) in [
        (commands(&["JSON.SET k $ 1"]), "JSON.SET"),
        (commands(&["SELECT 99", "SET a 1"]), "select"),
        ([&set[..], b"junk", &set].concat(), "offset 27"),
        ([&set[..], &[0; 10], &set].concat(), "offset 27"),
        (b"REDIS0009".to_vec(), "ends early"),
    ] {
        let launcher = on_single_file(&log);
        let line = launcher.start_refused();
        assert!(line.contains("appendonly.aof") && line.contains(complaint), "{line}");
        assert_eq!(launcher.dir().read_dir().unwrap().count(), 1);
    }
}

#[test]
fn each_listed_file_must_be_whole_and_starts_in_database_0() {
    let launcher = Server::holdfast().with_log("always");
    let directory = launcher.dir().join("appendonlydir");
    fs::create_dir(&directory).unwrap();
    let manifest = "file gone seq 1 type h\nfile first seq 1 type i\nfile second seq 2 type i\n";
    fs::write(directory.join("appendonly.aof.manifest"), manifest).unwrap();
    fs::write(directory.join("second"), commands(&["SET b 2"])).unwrap();
    assert!(launcher.start_refused().contains("first"));
    let first = commands(&["SELECT 1", "SET a 1"]);
    fs::write(directory.join("first"), &first[..first.len() - 1]).unwrap();
    assert!(launcher.start_refused().contains("ends early"));
    fs::write(directory.join("first"), first).unwrap();
    launcher.start().client().expect("MGET a b", "[nil, '2']");
}

#[test]
fn a_redis_aof_that_is_newer_than_the_log_stops_start_up() {
    let server = on_single_file(&commands(&["SET k first"])).start();
    run_all(&mut server.client(), &["SET k holdfast"]);
    let launcher = server.terminate();
    let (aof, later) = (launcher.dir().join("appendonly.aof"), std::time::Duration::from_secs(5));
    // A copy gives a file a new time, and nothing else.
    fs::File::open(&aof).unwrap().set_modified(std::time::SystemTime::now() + later).unwrap();
    let launcher = launcher.start().terminate();

    let redis = Server::oracle().with_log("always").with("dir", launcher.dir().display()).start();
    run_all(&mut redis.client(), &["SET k redis"]);
    redis.terminate();
    let line = launcher.start_refused();
    assert!(line.contains("appendonly.aof.holdfast* away"), "{line}");
    for path in
        files::contents(&launcher.dir()).keys().filter(|path| path.to_str().unwrap().contains("aof.holdfast"))
    {
        fs::remove_file(path).unwrap();
    }
    launcher.start().client().expect("GET k", "'redis'");
}
