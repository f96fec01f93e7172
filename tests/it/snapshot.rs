//! A snapshot holds one instant, in a file that stock Redis loads.

use std::process::Command;

use crate::support::ledger::Ledger;
use crate::support::{Server, seeded_rng, wait_until};

#[test]
fn stock_redis_loads_one_instant_from_a_snapshot_taken_under_writes() {
    let mut rng = seeded_rng();
    for (shards, routing) in [(1, "auto"), (4, "post"), (4, "borrow")] {
        println!("{shards} shards, routing {routing}");
        let server = Server::holdfast().with("shards", shards).with("cross-shard-routing", routing).start();
        let mut db = server.client();
        // Ballast makes the walk last, so that many writes fall inside it.
        db.pipeline(&(0..30_000).map(|n| format!("SET ballast:{n} {n:064}")).collect::<Vec<_>>());
        let mut ledger = Ledger::new(&mut rng);
        let (before_save, _) = ledger.write_during(server.port(), |progress| {
            progress.wait_for_steps(15_000);
            let before_save = progress.mark();
            db.expect("BGSAVE", "+Background saving started");
            db.wait_for_saves();
            before_save
        });
        assert_eq!(db.info("rdb_last_bgsave_status"), "ok");

        let dump = server.dir().join("dump.rdb");
        let check = Command::new("redis-check-rdb").arg(&dump).output().expect("redis-check-rdb runs");
        assert!(check.status.success(), "{}", String::from_utf8_lossy(&check.stdout));
        let oracle = Server::oracle().with_dump(&dump).start();
        let instant = ledger.assert_prefix(&mut oracle.client(), before_save);
        assert_eq!(oracle.client().run("KEYS ballast:*").into_items().len(), 30_000);

        let reloaded = server.kill().with("shards", 3).start();
        assert_eq!(ledger.assert_prefix(&mut reloaded.client(), before_save), instant);
    }
}

#[test]
fn writes_all_over_one_large_value_are_held_to_the_snapshots_pace() {
    const PIECES: usize = 1000;
    let (element, piece) = ("x".repeat(1000), "x".repeat(64 << 10));
    // Each value takes 64 MB, and the writes touch nearly all its chunks.
    let commands = |kind: &str, n: usize| {
        let each = |format: &dyn Fn(usize) -> String| (64 * n..64 * n + 64).map(format).collect::<String>();
        match kind {
            "string" => [format!("APPEND k {piece}"), format!("SETRANGE k {} y", (PIECES - 1 - n) << 16)],
            "list" => {
                [format!("RPUSH k{}", each(&|_| format!(" {element}"))), format!("LSET k -{} y", 64 * n + 1)]
            }
            _ => [format!("HSET k{}", each(&|i| format!(" {i} {element}"))), format!("HSET k {n} y 1{n} y")],
        }
    };
    for (kind, routing) in [("string", "borrow"), ("string", "post"), ("list", "auto"), ("hash", "auto")] {
        let server =
            Server::holdfast().with("cross-shard-routing", routing).with("rdbcompression", "no").start();
        let (build, mut change): (Vec<String>, Vec<String>) =
            (0..PIECES).map(|n| <(_, _)>::from(commands(kind, n))).unzip();
        let mut db = server.client();
        db.pipeline(&build);
        let digest = db.run("DEBUG DIGEST");
        change.insert(0, "BGSAVE".into());
        // The limit is looked at between batches, so these are short.
        change.chunks(32).for_each(|commands| _ = db.pipeline(commands));
        db.wait_for_saves();
        let held: usize = db.info("rdb_last_cow_size").parse().unwrap();
        assert!((1..16 << 20).contains(&held), "{held} bytes for a {kind}");
        assert_eq!(server.crash_and_restart().client().run("DEBUG DIGEST"), digest);
    }
}

#[test]
fn a_flush_during_a_snapshot_does_not_reach_it() {
    for interruption in ["FLUSHDB", "SWAPDB 0 1"] {
        let server = Server::holdfast().start();
        let mut db = server.client();
        db.pipeline(&(0..20_000).map(|n| format!("SET key:{n} {n}")).collect::<Vec<_>>());
        db.pipeline(&["BGSAVE", interruption, "SET later 1"]);
        db.wait_for_saves();
        let oracle = Server::oracle().with_dump(&server.dir().join("dump.rdb")).start();
        oracle.client().expect("DBSIZE", ":20000");
    }
}

#[test]
fn a_save_point_saves_by_itself() {
    let server = Server::holdfast().with("save", "1 1").start();
    let mut db = server.client();
    db.expect("SET k v", "+OK");
    wait_until("a snapshot appears", || server.dir().join("dump.rdb").exists());
    server.crash_and_restart().client().expect("GET k", "'v'");
}

#[test]
fn shutdown_saves_as_it_is_told() {
    for (save_points, command, value) in [
        ("", "SHUTDOWN", "nil"),
        ("", "SHUTDOWN SAVE", "'v'"),
        ("3600 1", "SHUTDOWN", "'v'"),
        ("3600 1", "SHUTDOWN NOSAVE", "nil"),
    ] {
        let server = Server::holdfast().with("save", save_points).start();
        let mut db = server.client();
        db.expect("SET k v", "+OK");
        db.send(command);
        db.expect_closed();
        server.wait_for_exit().start().client().expect("GET k", value);
    }
}

#[test]
fn huge_elements_come_back_from_either_format_here_and_in_redis() {
    let mut rng = seeded_rng();
    let noise: String = (0..200_000).map(|_| rng.alphanumeric()).collect();
    let wide: String = (0..40_000).map(|n| format!(" n{n} {n}")).collect();
    let mut commands = vec![format!("XADD wide 1-1{wide}")];
    for (huge, n) in [noise, "ab".repeat(100_000), "c".repeat((64 << 10) + 1)].iter().zip(1..) {
        commands.extend([
            format!("RPUSH list before {huge} after"),
            format!("SADD set {n} {huge}"),
            format!("ZADD zset 1 {n} 2.5 {huge}"),
            format!("HSET hash {n} {huge} {huge} {n}"),
            format!("XADD stream {n}-1 f short"),
            format!("XADD stream {n}-2 f {huge} {huge} 7"),
        ]);
    }
    commands.push("PEXPIREAT hash 4000000000000".into());
    for (preamble, compression) in [("yes", "yes"), ("yes", "no"), ("no", "no")] {
        let launcher = Server::holdfast().with_log("no").with("aof-use-rdb-preamble", preamble);
        let server = launcher.with("rdbcompression", compression).start();
        let mut db = server.client();
        assert!(!db.pipeline(&commands).iter().any(|reply| reply.is_error()));
        let digest = db.run("DEBUG DIGEST");
        db.expect("SAVE", "+OK");
        let redis = Server::oracle().with("sanitize-dump-payload", "yes");
        let redis = redis.with_dump(&server.dir().join("dump.rdb")).start();
        assert_eq!(redis.client().run("DEBUG DIGEST"), digest);
        redis.client().expect("XADD stream 9-9 f v", "'9-9'");
        redis.client().expect("XREVRANGE stream + - COUNT 1", "[['9-9', ['f', 'v']]]");

        let timed = format!("FIELDS 2 1 {}", "ab".repeat(100_000));
        db.expect(&format!("HPEXPIREAT hash 3000000000000 {timed}"), "[:1, :1]");
        let digest = db.run("DEBUG DIGEST");
        assert!(!db.run("BGREWRITEAOF").is_error());
        db.wait_for_saves();
        let server = server.crash_and_restart();
        assert_eq!(server.client().run("DEBUG DIGEST"), digest);
        server.client().expect(&format!("HPEXPIRETIME hash {timed}"), "[:3000000000000, :3000000000000]");
    }
}
