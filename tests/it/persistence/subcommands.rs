//! `holdfast check`, `export` and `inspect`.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};

use super::moving_in::commands;
use super::{fill, observe, rewrite, run_all};
use crate::support::ledger::Ledger;
use crate::support::{Launcher, Server, files, holdfast_binary, seeded_rng, wait_until};

/// Standard output, or on failure both streams.
pub fn tool(name: &str, path: &Path, options: &[&str]) -> Result<String, String> {
    let output = Command::new(holdfast_binary()).arg(name).arg(path).args(options).output().unwrap();
    let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    if output.status.success() { Ok(stdout) } else { Err(stdout + &stderr) }
}

pub fn check(path: &Path) -> Value {
    let text = tool("check", path, &["--json"]).unwrap_or_else(|text| text);
    let reports = serde_json::Deserializer::from_str(&text).into_iter::<Value>().next();
    reports.and_then(Result::ok).unwrap_or_else(|| panic!("{text}"))[0].take()
}

/// Stock Redis, started on an export that has this file name.
#[track_caller]
fn redis_on_export(dir: &Path, name: &str, options: &[&str]) -> Server {
    let redis = Server::oracle().with("appendonly", if name == "dump.rdb" { "no" } else { "yes" });
    let output = redis.dir().join(name);
    tool("export", dir, &[&["--output", output.to_str().unwrap()], options].concat()).unwrap();
    redis.start()
}

#[test]
fn stock_redis_starts_on_an_export() {
    for preamble in ["yes", "no"] {
        let server = Server::holdfast().with_log("always").with("aof-use-rdb-preamble", preamble).start();
        let mut db = server.client();
        fill(&mut db, "a");
        rewrite(&mut db);
        fill(&mut db, "b");
        for name in ["appendonly.aof", "dump.rdb"] {
            let redis = redis_on_export(&server.dir(), name, &[]);
            assert_eq!(observe(&mut redis.client(), &["a", "b"]), observe(&mut db, &["a", "b"]), "{name}");
        }
    }
}

#[test]
fn an_export_under_writes_and_rewrites_holds_all_that_was_acknowledged() {
    let mut ledger = Ledger::new(&mut seeded_rng());
    let server = Server::holdfast().with_log("always").with("auto-aof-rewrite-min-size", "20kb");
    let server = server.with("auto-aof-rewrite-percentage", 30).start();
    let (exports, _) = ledger.write_during(server.port(), |progress| {
        ["appendonly.aof", "dump.rdb", "appendonly.aof", "appendonly.aof"].map(|name| {
            progress.wait_for_steps(500);
            (progress.mark(), redis_on_export(&server.dir(), name, &[]))
        })
    });
    for (acknowledged, redis) in exports {
        ledger.assert_prefix(&mut redis.client(), acknowledged);
    }
}

#[test]
fn a_cut_export_never_holds_half_a_transaction() {
    let server = Server::holdfast().with_log("always").start();
    run_all(&mut server.client(), &["SET a 1"]);
    run_all(&mut server.client(), &["MULTI", "SET b 2", "SET c 3", "EXEC"]);
    let redis = Server::oracle().with_log("no");
    let output = redis.dir().join("appendonly.aof");
    tool("export", &server.dir(), &["-o", output.to_str().unwrap()]).unwrap();
    assert!(
        fs::read(output).unwrap().ends_with(&commands(&["SET a 1", "MULTI", "SET b 2", "SET c 3", "EXEC"]))
    );
}

#[test]
fn an_export_can_stop_just_before_a_flush() {
    let server = Server::holdfast().with_log("always").start();
    let mut db = server.client();
    run_all(&mut db, &["SET in-base 1"]);
    rewrite(&mut db);
    run_all(&mut db, &["SET in-log 2", "DEBUG SLEEP 0.01", "FLUSHALL", "SET later 3"]);
    let listing = tool("inspect", &server.dir(), &[]).unwrap();
    let line = listing.lines().find(|line| line.ends_with(" db0 SET in-log 2")).expect(&listing);
    for (until, name) in line.split(' ').zip(["dump.rdb", "appendonly.aof"]) {
        let redis = redis_on_export(&server.dir(), name, &["--until", until]);
        redis.client().expect("MGET in-base in-log later", "['1', '2', nil]");
    }

    let elsewhere = tempfile::tempdir().unwrap();
    for (until, complaint) in
        [("0", "goes back only to"), ("@1000", "goes back only to"), ("99", "no write 99")]
    {
        for name in ["out.aof", "out.rdb"] {
            let output = elsewhere.path().join(name);
            let error = tool("export", &server.dir(), &["-o", output.to_str().unwrap(), "--until", until])
                .unwrap_err();
            assert!(error.contains(complaint), "{error}");
        }
    }
    assert_eq!(elsewhere.path().read_dir().unwrap().count(), 0);
}

#[test]
fn an_export_writes_neither_into_the_directory_nor_over_a_file() {
    let launcher = Server::holdfast().with_log("always").start().kill();
    let existing = tempfile::NamedTempFile::new().unwrap();
    for (output, complaint) in
        [(&*launcher.dir().join("new.aof"), "data directory"), (existing.path(), "exists")]
    {
        let error = tool("export", &launcher.dir(), &["-o", output.to_str().unwrap()]).unwrap_err();
        assert!(error.contains(complaint), "{error}");
    }
}

/// Each write is in a frame of its own, and the connections are spread over the segments.
fn stopped_after_five_writes() -> Launcher {
    let server = Server::holdfast().with_log("always").start();
    let mut clients = [(); 3].map(|()| server.client());
    for (index, command) in
        ["SET a 1", "SET b 2", "SET c altered-here", "SET d 4", "SET e 5"].iter().enumerate()
    {
        clients[index % 3].expect(command, "+OK");
    }
    assert!(tool("check", &server.dir(), &["--repair"]).unwrap_err().contains("a server is using"));
    server.terminate()
}

#[test]
fn check_tells_a_torn_tail_from_damage_and_repairs_both() {
    let launcher = stopped_after_five_writes();
    let (dir, (segment, offset)) = (launcher.dir(), files::locate(&launcher.dir(), "altered-here"));
    for path in [&dir, &dir.join("appendonlydir"), &files::with_extension(&dir, "manifest")[0]] {
        let report = check(path);
        assert_eq!(
            json!([report["status"], report["keys"], report["last_write"]["sequence"]]),
            json!(["sound", 5, 5])
        );
    }
    files::edit(&segment, |bytes| bytes.extend([0; 100]));
    assert!(tool("check", &dir, &[]).unwrap().contains("would drop the last 100 bytes"));

    files::edit(&segment, |bytes| bytes[offset] ^= 1);
    let damaged = files::contents(&dir);
    assert!(tool("check", &dir, &[]).unwrap_err().contains("--repair would recover 2 keys"));
    assert_eq!(check(&dir)["lost_writes"], json!({ "first": 3, "last_synced": 5 }));
    assert!(files::contents(&dir) == damaged, "a check changed files");

    let report = tool("check", &dir, &["--repair"]).unwrap();
    assert!(report.contains("repaired") && report.contains("every write from 3 on"), "{report}");
    assert!(fs::read(segment.with_added_extension("bak")).unwrap() == damaged[&segment]);
    launcher.start().client().expect("MGET a b c d e", "['1', '2', nil, nil, nil]");
}

#[test]
fn repair_gets_past_a_lost_segment_but_not_a_damaged_base() {
    let launcher = stopped_after_five_writes();
    fs::remove_file(files::locate(&launcher.dir(), "altered-here").0).unwrap();
    assert_eq!(check(&launcher.dir())["status"], "damaged");
    assert!(tool("check", &launcher.dir(), &["--repair"]).unwrap().contains("are lost"));
    let server = launcher.start();
    server.client().expect("MGET a b c d e", "['1', '2', nil, nil, nil]");

    let launcher = server.terminate();
    files::edit(&files::with_extension(&launcher.dir(), "rdb")[0], |bytes| bytes[20] ^= 1);
    let damaged = files::contents(&launcher.dir());
    assert!(tool("check", &launcher.dir(), &["--repair"]).unwrap_err().contains("base.rdb"));
    assert!(files::contents(&launcher.dir()) == damaged);
}

#[test]
fn a_redis_aof_can_be_inspected_and_repaired() {
    let file = tempfile::tempdir().unwrap();
    let (path, sound) =
        (file.path().join("appendonly.aof"), commands(&["#TS:86400", "SELECT 3", "SET k 'a b'"]));
    fs::write(&path, [&sound[..], b"junk", &sound].concat()).unwrap();
    assert_eq!(check(&path)["to_drop"][0]["offset"], sound.len());
    tool("check", &path, &["--repair"]).unwrap();
    assert_eq!(tool("inspect", &path, &[]).unwrap(), "- 1970-01-02T00:00:00.000Z db3 SET k \"a b\"\n");
    let line: Value = serde_json::from_str(&tool("inspect", &path, &["--json"]).unwrap()).unwrap();
    assert_eq!(line["command"], json!(["SET", "k", "a b"]));
}

#[test]
fn a_dump_is_listed_largest_key_first() {
    let server = Server::holdfast().with("rdbcompression", "no").start();
    run_all(
        &mut server.client(),
        &["SET small v", "SETRANGE large 999 x", "RPUSH middle aaaaaaaaaa bbbbbbbbbb", "BGSAVE"],
    );
    let dump = server.dir().join("dump.rdb");
    wait_until("the dump appears", || dump.exists());
    let report: Value =
        serde_json::from_str(&tool("inspect", &dump, &["--json", "--top", "2"]).unwrap()).unwrap();
    let listed: Vec<_> =
        report["largest"].as_array().unwrap().iter().map(|key| json!([key["key"], key["type"]])).collect();
    assert_eq!(listed, [json!(["large", "string"]), json!(["middle", "list"])]);
    assert_eq!(report["types"]["string"]["keys"], 2);
    assert!(tool("inspect", &server.dir(), &[]).unwrap().contains("small"));
    assert_eq!(check(&dump)["keys"], 3);
    files::edit(&dump, |bytes| bytes.truncate(100));
    assert_eq!(check(&dump)["status"], "damaged");
}
