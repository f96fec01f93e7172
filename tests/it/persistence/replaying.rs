//! A replay gives the data that its writer had, or says that it cannot.

use std::fs;

use super::moving_in::{commands, on_single_file};
use super::subcommands::{check, tool};
use super::{copy_tree, rewrite, run_all};
use crate::differential::Workload;
use crate::support::{Server, files, seeded_rng, wait_until};

fn start_on_the_aof_of(redis: Server) -> Server {
    let launcher = Server::holdfast().with_log("no");
    copy_tree(&redis.terminate().dir(), &launcher.dir());
    launcher.start()
}

#[test]
fn approximate_trims_that_redis_logged_load() {
    let redis = Server::oracle().with_log("no").with("stream-node-max-entries", 4).start();
    let mut db = redis.client();
    run_all(&mut db, &["XADD a MAXLEN ~ 100 LIMIT 10 * f v"; 5]);
    for key in ["b", "c", "d", "e"] {
        run_all(&mut db, &(1..=30).map(|n| format!("XADD {key} {n}-1 f v")).collect::<Vec<_>>());
    }
    let trims = [
        "XTRIM b MAXLEN ~ 5 LIMIT 9",
        "XTRIM c MINID ~ 20 LIMIT 13",
        "XADD d NOMKSTREAM MINID ~ 99 LIMIT 8 * f v",
        "XTRIM e MINID ~ 99 LIMIT 0",
    ];
    run_all(&mut db, &trims);
    let probes = ["a", "b", "c", "d", "e"].map(|key| format!("XRANGE {key} - +"));
    let expected = db.pipeline(&probes);

    let server = start_on_the_aof_of(redis);
    let mut db = server.client();
    db.expect("XLEN a", ":5");
    assert_eq!(db.pipeline(&probes), expected);
    assert!(db.run("XTRIM a MAXLEN = 1 LIMIT 10").is_error(), "a client may not send it");
}

#[test]
fn whatever_redis_logs_of_random_commands_replays_without_an_error() {
    let rng = seeded_rng();
    let redis = Server::oracle().with_log("no").with("auto-aof-rewrite-percentage", 0).start();
    Workload::new(rng, &mut redis.client()).run(&mut redis.client(), 20_000);
    let report = check(&redis.terminate().dir());
    assert_eq!((&report["status"], &report["failed_commands"]), (&"sound".into(), &0.into()), "{report}");
    assert!(report["commands"].as_u64() > Some(1000), "{report}");
}

#[test]
fn a_write_that_cannot_be_applied_stops_start_up_unless_the_operator_drops_it() {
    let before = commands(&["SET s a"]);
    for (write, name) in [
        ("SET s b IFEQ a", "set"),
        ("XADD x KEEPREF 1-1 f v", "xadd"),
        ("ZADD z NOVEL 1 m", "zadd"),
        ("LPOP s novel", "lpop"),
        ("RESTORE r 0 payload", "restore"),
        ("COPY s t DB 99", "copy"),
        ("DELIFEQ s a", "DELIFEQ"),
        ("EVALSHA 0000000000000000000000000000000000000000 0", "evalsha"),
        ("EVAL \"redis.pcall('JSON.SET', 'j', '$', 1)\" 0", "JSON.SET"),
    ] {
        let launcher = on_single_file(&[before.clone(), commands(&[write, "SET after 1"])].concat());
        let (dir, originals) = (launcher.dir(), files::contents(&launcher.dir()));
        let elsewhere = tempfile::tempdir().unwrap();
        let output = elsewhere.path().join("out.rdb");
        let export = ["--output", output.to_str().unwrap(), "--aof-load-skip-errors", "yes"];
        let is_named = |text: &str| {
            ["appendonly.aof", name, &format!("offset {}", before.len())]
                .iter()
                .all(|part| text.contains(part))
        };
        let refusals = [tool("check", &dir, &[]), tool("export", &dir, &export[..2])].map(Result::unwrap_err);
        for text in refusals.into_iter().chain([launcher.start_refused()]) {
            assert!(is_named(&text), "{write}: {text}");
        }
        assert!(files::contents(&dir) == originals && !output.exists());

        for report in [tool("check", &dir, &export[2..]), tool("export", &dir, &export)].map(Result::unwrap) {
            assert!(report.contains("left out: 1"), "{write}: {report}");
        }
        let server = launcher.with("aof-load-skip-errors", "yes").start();
        server.client().expect("MGET s after", "['a', '1']");
        assert_eq!(server.client().info("aof_last_load_writes_skipped"), "1");
        assert!(server.log().lines().any(is_named), "{write}: {}", server.log());
    }
}

#[test]
fn a_failed_select_is_never_skipped() {
    let launcher = on_single_file(&commands(&["SELECT 99", "SET a 1"])).with("aof-load-skip-errors", "yes");
    assert!(launcher.start_refused().contains("select"));
}

#[test]
fn errors_that_the_writer_met_too_are_harmless() {
    let log = commands(&[
        "SET s text",
        "RPUSH l a",
        "MULTI",
        "LPUSH s x",
        "INCR s",
        "RENAME absent other",
        "LSET l 5 x",
        "EXEC",
        "EVAL \"redis.call('INCR', 'n') redis.call('LPUSH', 's', 'x') redis.call('INCR', 'n')\" 0",
        "EVAL \"redis.call('INCR', 'n') return redis.error_reply('NOSCRIPT of its own')\" 0",
        "EVAL \"redis.call('INCR', 'n') return nil + 1\" 0",
    ]);
    let launcher = on_single_file(&log);
    assert_eq!(check(&launcher.dir())["failed_commands"], 7);
    launcher.start().client().expect("MGET s n", "['text', '3']");
}

#[test]
fn forms_that_only_old_servers_logged_replay_on_a_replica_too() {
    let script = "return redis.call('INCR', 'n')";
    let mut lines = ["XADD x 5-1 f v", "XDEL x 5-1", "XSETID x 3-1"].map(String::from).to_vec();
    lines.push(format!("EVAL \"{script}\" 0"));
    lines.extend((0..600).map(|n| format!("EVAL \"return {n}\" 0")));
    lines.push(format!("EVALSHA {} 0", sha1_smol::Sha1::from(script).digest()));
    // It never answers, so the replica keeps what it loaded.
    let primary = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let launcher = on_single_file(&commands(&lines.iter().map(String::as_str).collect::<Vec<_>>()))
        .with("replicaof", format!("127.0.0.1 {}", primary.local_addr().unwrap().port()))
        .with("aof-use-rdb-preamble", "no");
    let server = launcher.start();
    server.client().expect("GET n", "'2'");
    server.client().expect("REPLICAOF NO ONE", "+OK");
    server.client().expect("XADD x 4-1 f v", "'4-1'");
    server.crash_and_restart().client().expect("XLEN x", ":1");
}

#[test]
fn a_stored_sort_keeps_what_it_read_from_a_field_that_has_since_expired() {
    let server = Server::holdfast().with_log("always").start();
    let mut db = server.client();
    run_all(&mut db, &["RPUSH ids 1 2", "HSET h1 f old w 9 g kept", "HSET h2 f other w 5", "SET out gone"]);
    let sorts = ["SORT ids GET h*->f STORE out", "SORT ids BY h*->w STORE order"];
    run_all(&mut db, &["MULTI", "HPEXPIRE h1 50 FIELDS 2 f w", sorts[0], sorts[1], "EXEC"]);
    db.wait_for("HGET h1 f", "nil");
    let server = server.crash_and_restart();
    server.client().expect("LRANGE out 0 -1", "['old', 'other']");
    server.client().expect("LRANGE order 0 -1", "['2', '1']");
}

#[test]
fn a_sort_that_was_logged_as_sent_sees_the_fields_that_its_writer_saw() {
    let log = ["RPUSH ids 1", "HSET h1 f old", "HPEXPIREAT h1 5 FIELDS 1 f", "SORT ids GET h*->f STORE out"];
    on_single_file(&commands(&log)).start().client().expect("LRANGE out 0 -1", "['old']");
}

#[test]
fn a_sketch_comes_back_byte_for_byte_under_other_settings() {
    let elements = |count: usize| (0..count).map(|n| format!(" {n}")).collect::<String>();
    for (written, replayed) in [(10, 3000), (3000, 10), (9000, 3000), (3000, 9000)] {
        let server = Server::holdfast().with_log("always").with("hll-sparse-max-bytes", written).start();
        let adds = [format!("PFADD few{}", elements(100)), format!("PFADD many{}", elements(2500))];
        run_all(&mut server.client(), &adds);
        run_all(
            &mut server.client(),
            &["PFMERGE merged few many", "PFADD forced a", "PFDEBUG TODENSE forced"],
        );
        let expected = server.client().run("MGET few many merged forced");
        let server = server.kill().with("hll-sparse-max-bytes", replayed).start();
        assert!(server.client().run("MGET few many merged forced") == expected, "{written} to {replayed}");
    }
}

#[test]
fn a_base_keeps_an_expired_key_until_the_log_deletes_it() {
    let server = Server::holdfast().with_log("always").start();
    let mut db = server.client();
    run_all(&mut db, &["DEBUG SET-ACTIVE-EXPIRE 0", "SET lingering v PX 1", "SET witness v PX 1"]);
    wait_until("the deadline has passed", || db.run("GET witness").is_null());
    rewrite(&mut db);
    let (base, _) = files::locate(&server.dir(), "lingering");
    assert!(fs::read(base).unwrap().starts_with(b"REDIS"));
}
