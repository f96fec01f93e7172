//! What a primary sends, and what it promises its own clients about replicas.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::Command;

use super::{assert_equal_data, attach, redis, scratch_files, wait_for_info};
use crate::support::{Client, Server, wait_until};

/// A client that has taken a snapshot, and now reads the stream.
fn tap(primary: &Server) -> Client {
    let mut socket = TcpStream::connect(("127.0.0.1", primary.port())).unwrap();
    socket.write_all(b"SYNC\r\n").unwrap();
    let mut reader = BufReader::with_capacity(1, &socket);
    let header = (&mut reader).lines().map(Result::unwrap).find(|line| !line.is_empty()).unwrap();
    reader.read_exact(&mut vec![0; header[1..].parse().unwrap()]).unwrap();
    Client::over(socket).unwrap()
}

#[test]
fn the_stream_holds_effects_and_keeps_transactions_whole() {
    let primary = Server::holdfast().with("repl-ping-replica-period", 3600).start();
    let (mut db, mut stream) = (primary.client(), tap(&primary));
    let steps: &[(&[&str], &[&str])] = &[
        (&["GET a", "DEL absent", "SET a 1"], &["SELECT 0", "SET a 1"]),
        (&["SELECT 2", "SADD s x"], &["SELECT 2", "SADD s x"]),
        (&["SPOP s"], &["SREM s x"]),
        (&["PUBLISH news hello"], &["PUBLISH news hello"]),
        (
            &["MULTI", "INCR a", "PUBLISH c m", "INCR b", "EXEC"],
            &["MULTI", "INCR a", "PUBLISH c m", "INCR b", "EXEC"],
        ),
        (
            &[r#"EVAL "redis.call('DEL', 'a') redis.call('DEL', 'b')" 0"#],
            &["MULTI", "DEL a", "DEL b", "EXEC"],
        ),
        (&["SET brief 1"], &["SET brief 1"]),
    ];
    let mut next = || stream.read().into_items().iter().map(|word| word.text()).collect::<Vec<_>>().join(" ");
    for (requests, effects) in steps {
        db.pipeline(requests);
        effects.iter().for_each(|effect| assert_eq!(next(), *effect));
    }
    db.expect("PEXPIRE brief 20", ":1");
    assert!(next().starts_with("PEXPIREAT brief "));
    assert_eq!(next(), "DEL brief");
    db.pipeline(&["FLUSHALL", "SET victim 1", "CONFIG SET maxmemory-policy allkeys-random maxmemory 1"]);
    assert_eq!([next(), next(), next()], ["FLUSHALL", "SET victim 1", "DEL victim"]);
}

#[test]
fn redis_cli_gets_a_valid_snapshot_and_no_file_stays() {
    let primary = Server::holdfast().start();
    let mut db = primary.client();
    db.expect("DEBUG POPULATE 100000", "+OK");
    let copy = Server::oracle();
    let path = copy.dir().join("dump.rdb");
    let fetched =
        Command::new("redis-cli").args(["-p", &primary.port().to_string(), "--rdb"]).arg(&path).output();
    assert!(fetched.as_ref().unwrap().status.success(), "{fetched:?}");
    assert!(Command::new("redis-check-rdb").arg(&path).output().unwrap().status.success());
    assert_eq!(copy.start().client().run("DEBUG DIGEST"), db.run("DEBUG DIGEST"));
    wait_for_info(&mut db, "connected_slaves:0");
    wait_until("the snapshot is removed", || primary.dir().read_dir().unwrap().next().is_none());
}

#[test]
fn redis_cli_gets_the_functions_alone() {
    let (primary, copy) = (Server::holdfast().start(), Server::oracle());
    let mut db = primary.client();
    db.expect("SET k v", "+OK");
    db.expect("FUNCTION LOAD \"#!lua name=l\nredis.register_function('f', function() return 7 end)\"", "'l'");
    let port = primary.port().to_string();
    let fetched = Command::new("redis-cli")
        .args(["-p", &port, "--functions-rdb"])
        .arg(copy.dir().join("dump.rdb"))
        .output();
    assert!(fetched.as_ref().unwrap().status.success(), "{fetched:?}");
    let copy = copy.start();
    copy.client().expect("FCALL f 0", ":7");
    copy.client().expect("DBSIZE", ":0");
    db.expect("REPLCONF rdb-filter-only keys", "-ERR Unsupported rdb-filter-only option: keys");
}

#[test]
fn wait_counts_the_replicas_that_have_the_write() {
    let primary = Server::holdfast().start();
    let replicas = [redis(), Server::holdfast().with_log("everysec").start()];
    replicas.iter().for_each(|replica| attach(replica, &primary));
    let mut db = primary.client();
    for round in 0..20 {
        db.expect(&format!("SET n {round}"), "+OK");
        db.expect("WAIT 2 0", ":2");
        replicas.iter().for_each(|replica| replica.client().expect("GET n", &format!("'{round}'")));
    }
    db.expect("WAITAOF 0 1 0", "[:0, :1]");
    replicas[0].signal("STOP");
    db.expect("SET n last", "+OK");
    db.expect("WAIT 1 0", ":1");
    db.expect("WAIT 2 50", ":1");
    primary.client().expect("WAIT 2 0", ":2");
    db.send("WAIT 2 0");
    replicas[0].signal("CONT");
    db.expect_next(":2");
    replicas[1].client().expect("WAIT 1 0", "-ERR WAIT cannot be used with replica instances...");
    assert!(db.run("ROLE").to_string().contains(&format!("['127.0.0.1', '{}', '", replicas[0].port())));
}

#[test]
fn writes_need_enough_good_replicas() {
    let primary = Server::holdfast().with("min-replicas-to-write", 1).with("min-replicas-max-lag", 2).start();
    let (mut db, replica) = (primary.client(), Server::holdfast().start());
    let refusal = "-NOREPLICAS Not enough good replicas to write.";
    db.expect("SET a 1", refusal);
    db.expect(r#"EVAL "return redis.pcall('SET', 'a', 1)" 0"#, refusal);
    db.expect("GET a", "nil");
    attach(&replica, &primary);
    db.wait_for("SET a 1", "+OK");
    replica.signal("STOP");
    db.wait_for("SET a 1", refusal);
    replica.signal("CONT");
    db.wait_for("SET a 1", "+OK");
}

#[test]
fn a_replica_that_does_not_read_is_dropped_and_holds_nobody_up() {
    let primary = Server::holdfast().with("client-output-buffer-limit", "replica 8mb 0 0").start();
    let (mut db, _idle) = (primary.client(), tap(&primary));
    let write = format!("SET big {}", "x".repeat(1 << 20));
    (0..40).for_each(|_| db.expect(&write, "+OK"));
    wait_for_info(&mut db, "connected_slaves:0");
    assert_eq!(db.info("client_output_buffer_limit_disconnections"), "1");
    wait_until("the stream is freed", || {
        db.info("mem_total_replication_buffers").parse::<usize>().unwrap() < 2 << 20
    });
}

#[test]
fn a_silent_replica_times_out_and_then_the_backlog_is_freed() {
    let primary = Server::holdfast().with("repl-timeout", 2).with("repl-backlog-ttl", 1).start();
    let (mut db, replica) = (primary.client(), Server::holdfast().start());
    assert_eq!(db.info("repl_backlog_active"), "0");
    attach(&replica, &primary);
    replica.signal("STOP");
    wait_for_info(&mut db, "repl_backlog_active:0");
    db.expect("SET unseen 1", "+OK");
    replica.signal("CONT");
    assert_equal_data(&replica, &primary);
}

#[test]
fn a_shutdown_waits_for_replicas_unless_it_is_aborted() {
    let (primary, replica) =
        (Server::holdfast().with("shutdown-timeout", 600).start(), Server::holdfast().start());
    attach(&replica, &primary);
    let (mut db, mut stopping) = (primary.client(), primary.client());
    replica.signal("STOP");
    db.expect(&format!("SET last {}", "x".repeat(20 << 20)), "+OK");
    stopping.send("SHUTDOWN");
    db.wait_for("SHUTDOWN ABORT", "+OK");
    stopping.expect_next("-ERR Errors trying to SHUTDOWN. Check logs.");
    stopping.send("SHUTDOWN");
    replica.signal("CONT");
    primary.wait_for_exit();
    replica.client().expect("STRLEN last", &format!(":{}", 20 << 20));
}

#[test]
fn a_start_removes_only_the_snapshots_of_dead_servers() {
    let launcher = Server::holdfast();
    std::fs::write(launcher.dir().join("holdfast-sync-0123456789abcdef-out-0.tmp"), "old").unwrap();
    let primary = launcher.start();
    assert_eq!(scratch_files(&primary), 0);
    let mut db = primary.client();
    db.expect("CONFIG SET rdbcompression no", "+OK");
    db.expect("DEBUG POPULATE 40 key 1000000", "+OK");
    let mut idle = primary.client();
    idle.send("SYNC");
    wait_for_info(&mut db, "state=send_bulk");
    let _neighbour = Server::holdfast().with("dir", primary.dir().display()).start();
    assert_eq!(scratch_files(&primary), 1);
}
