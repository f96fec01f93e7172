//! `MIGRATE`, to and from a stock server, and to targets that misbehave.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::mpsc;
use std::{fs, thread};

use crate::support::{Server, free_port};

const READ_FAILURE: &str = "-IOERR error or timeout reading to target instance";

fn migrate(port: u16, rest: &str) -> String {
    format!("MIGRATE 127.0.0.1 {port} {rest}")
}

/// A target that accepts `SELECT`, calls `answer` once a `RESTORE` has come, sends the result and ends.
fn scripted_target(answer: impl FnOnce() -> String + Send + 'static) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    thread::spawn(move || {
        let mut stream = &listener.accept().unwrap().0;
        let mut lines = BufReader::new(stream).split(b'\n').map_while(Result::ok);
        stream.write_all(b"+OK\r\n").unwrap();
        assert!(lines.any(|line| line == b"RESTORE\r"));
        stream.write_all(answer().as_bytes()).unwrap();
        let _ = stream.shutdown(std::net::Shutdown::Write);
        lines.for_each(drop);
    });
    port
}

#[test]
fn every_type_travels_to_a_stock_server_and_back() {
    let (ours, theirs) = (Server::holdfast().start(), Server::oracle().start());
    let db = &mut ours.client();
    let typed = ["RPUSH list a 1", "SADD set 1 x", "ZADD zset 1.5 a", "HSET hash a 1", "XADD stream 1-1 a b"];
    db.pipeline(&typed);
    // Enough keys, and bytes that do not compress, for several batches.
    let mut random = fastrand::Rng::with_seed(1);
    for n in 0..600 {
        let value: String = (0..if n < 5 { 200_000 } else { 9 }).map(|_| random.alphanumeric()).collect();
        db.expect(&format!("SET k{n} {value}"), "+OK");
    }
    db.expect("EXPIRE list 1000", ":1");
    let digest = db.run("DEBUG DIGEST");
    let keys: Vec<_> = db.run("KEYS *").into_items().iter().map(|key| key.text()).collect();
    for (from, to) in [(&ours, &theirs), (&theirs, &ours)] {
        from.client()
            .expect(&migrate(to.port(), &format!("'' 0 60000 KEYS absent {}", keys.join(" "))), "+OK");
        from.client().expect("DBSIZE", ":0");
        assert_eq!(to.client().run("DEBUG DIGEST"), digest);
        assert!((900..=1000).contains(&to.client().run("TTL list").integer()));
    }
}

#[test]
fn options_and_errors_are_those_of_a_stock_server() {
    let steps = [
        "MIGRATE <to> absent 0 9000",
        "MIGRATE <to> '' 0 9000 KEYS",
        "MIGRATE <to> a 0 9000 KEYS b",
        "MIGRATE <to> a 0 9000 AUTH",
        "MIGRATE <to> a 0 9000 AUTH2 ann",
        "MIGRATE <to> a 0 9000 MOVE",
        "MIGRATE <to> a x 9000",
        "MIGRATE <to> a 0 x",
        "MIGRATE <to> a 0 9000",
        "MIGRATE <to> a 0 9000 AUTH wrong",
        "MIGRATE <to> a 0 9000 AUTH secret COPY",
        "MIGRATE <to> '' 0 9000 AUTH secret KEYS a b",
        "MGET a b c",
        "MIGRATE <to> a 0 9000 REPLACE AUTH2 ann KEYS",
        "MIGRATE <to> '' 3 9000 AUTH2 ann KEYS KEYS c c",
        "DBSIZE",
        "COMMAND GETKEYSANDFLAGS MIGRATE <to> a 0 0 AUTH KEYS",
        "COMMAND GETKEYS MIGRATE <to> '' 0 0 AUTH2 ann KEYS KEYS a KEYS",
    ];
    let [ours, theirs] = [Server::holdfast(), Server::oracle()].map(|source| {
        let (source, target) = (source.start(), Server::oracle().start());
        let (mut db, mut admin) = (source.client(), target.client());
        admin.expect("ACL SETUSER ann on >KEYS ~* +@all", "+OK");
        admin.expect("CONFIG SET requirepass secret", "+OK");
        db.expect("MSET a 1 b 2 c 3", "+OK");
        let address = format!("127.0.0.1 {}", target.port());
        let replies = steps.map(|step| db.run(&step.replace("<to>", &address)));
        (replies, admin.run("DEBUG DIGEST"))
    });
    (0..steps.len()).for_each(|at| assert_eq!(ours.0[at], theirs.0[at], "{}", steps[at]));
    assert_eq!(ours.1, theirs.1);
}

#[test]
fn no_key_is_sent_after_a_refused_select() {
    let (source, target) = (Server::holdfast().start(), Server::holdfast().start());
    let db = &mut source.client();
    db.expect("SET k v", "+OK");
    let refusal = "-ERR Target instance replied with error: ERR DB index is out of range";
    db.expect(&migrate(target.port(), "k 99 9000"), refusal);
    db.expect("EXISTS k", ":1");
    target.client().expect("EXISTS k", ":0");
}

#[test]
fn only_acknowledged_keys_go_and_the_log_agrees() {
    let mut server = Server::holdfast().with_log("always").start();
    let cases = [
        ("+OK\r\n+OK\r\n+OK\r\n", "+OK", "[nil, nil, nil]"),
        (
            "+OK\r\n-OOM full\r\n+OK\r\n",
            "-ERR Target instance replied with error: OOM full",
            "[nil, '2', nil]",
        ),
        ("+OK\r\n+O", READ_FAILURE, "[nil, '2', '3']"),
        ("HTTP/1.1 400 Bad Request\r\n\r\n\r\n", READ_FAILURE, "['1', '2', '3']"),
    ];
    for (answer, reply, left) in cases {
        let db = &mut server.client();
        db.expect("MSET a 1 b 2 c 3", "+OK");
        db.expect(&migrate(scripted_target(|| answer.into()), "'' 0 60000 KEYS a b c"), reply);
        db.expect("MGET a b c", left);
        server = server.crash_and_restart();
        server.client().expect("MGET a b c", left);
    }
}

#[test]
fn a_replica_loses_the_keys_that_moved() {
    let (source, target, replica) =
        (Server::holdfast().start(), Server::holdfast().start(), Server::oracle().start());
    let (db, follower) = (&mut source.client(), &mut replica.client());
    db.expect("MSET a 1 b 2", "+OK");
    follower.expect(&format!("REPLICAOF 127.0.0.1 {}", source.port()), "+OK");
    follower.wait_for("MGET a b", "['1', '2']");
    db.expect(&migrate(target.port(), "a 0 9000"), "+OK");
    follower.wait_for("MGET a b", "[nil, '2']");
    assert!(follower.run("INFO commandstats").text().contains("cmdstat_del:calls=1,"));
}

#[test]
fn a_write_waits_for_the_keys_in_flight() {
    let server = Server::holdfast().start();
    let (mut mover, mut writer) = (server.client(), server.client());
    mover.expect("MSET a 1 b 2", "+OK");
    let (hand_back, writers) = mpsc::channel();
    let port = scripted_target(move || {
        writer.send("INCR b");
        // Time for the write to run, if nothing held it back.
        thread::sleep(std::time::Duration::from_millis(100));
        hand_back.send(writer).unwrap();
        "+OK\r\n+OK\r\n".into()
    });
    mover.expect(&migrate(port, "'' 0 60000 KEYS a b"), "+OK");
    writers.recv().unwrap().expect_next(":1");
    mover.expect("MGET a b", "[nil, '1']");
}

#[test]
fn a_closed_port_a_silent_target_and_the_server_itself_end_in_an_error() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    for shards in [1, 4] {
        let server = Server::holdfast().with("shards", shards).with_log("always").start();
        let db = &mut server.client();
        db.expect("SET k v", "+OK");
        for port in [free_port().to_string(), "65536".into()] {
            let refusal = "-IOERR error or timeout connecting to the client";
            db.expect(&format!("MIGRATE 127.0.0.1 {port} k 0 9000"), refusal);
        }
        db.expect(&migrate(silent.local_addr().unwrap().port(), "k 0 100"), READ_FAILURE);
        (0..shards).for_each(|_| db.expect(&migrate(server.port(), "k 0 100 REPLACE"), READ_FAILURE));
        db.expect("GET k", "'v'");
    }
}

#[test]
fn a_move_is_a_deletion_to_watchers_and_its_password_is_never_shown() {
    let server = Server::holdfast().with("slowlog-log-slower-than", 0).start();
    let target = Server::holdfast().with("requirepass", "secret").start();
    let (db, watcher, monitor) = (&mut server.client(), &mut server.client(), &mut server.client());
    db.expect("MSET a 1 b 2", "+OK");
    watcher.expect("WATCH b", "+OK");
    monitor.expect("MONITOR", "+OK");
    for rest in ["a 0 9000 AUTH secret", "'' 0 9000 AUTH2 default secret KEYS b"] {
        db.expect(&migrate(target.port(), rest), "+OK");
        let line = monitor.read().text();
        assert!(line.contains("(redacted)") && !line.contains("secret"), "{line}");
    }
    let slow = db.run("SLOWLOG GET").to_string();
    assert!(
        slow.contains("'AUTH2', '(redacted)', '(redacted)', 'KEYS'") && !slow.contains("secret"),
        "{slow}"
    );
    assert!(watcher.pipeline(&["MULTI", "EXEC"])[1].is_null());
}

#[test]
fn permissions_cover_the_keys_wherever_they_stand() {
    let server = Server::holdfast().start();
    let db = &mut server.client();
    db.expect("ACL SETUSER ann on nopass ~own* %R~shared +@all", "+OK");
    db.expect("AUTH ann any", "+OK");
    db.expect(&migrate(server.port(), "'' 0 1 AUTH KEYS KEYS own1 own2"), "+NOKEY");
    db.expect(&migrate(server.port(), "'' 0 1 KEYS own1 shared"), "-NOPERM...");
    db.expect(&migrate(server.port(), "other 0 1"), "-NOPERM...");
}

#[test]
fn nodes_in_cluster_mode_send_restore_asking() {
    let [source, target] =
        [(); 2].map(|()| Server::holdfast().with("cluster-enabled", "yes").with_log("always").start());
    source.client().expect("SET k v EX 1000", "+OK");
    source.client().expect(&migrate(target.port(), "k 0 9000"), "+OK");
    assert!(target.client().run("INFO commandstats").text().contains("cmdstat_restore-asking:calls=1,"));
    let checks = ["GET k", "PEXPIRETIME k"];
    assert_eq!(target.client().pipeline(&checks), target.crash_and_restart().client().pipeline(&checks));
}

#[test]
fn a_migrate_in_a_log_opens_no_connection() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let commands = ["SET k v".into(), migrate(listener.local_addr().unwrap().port(), "k 0 100")];
    let encode = |command: String| {
        let words: Vec<_> = command.split(' ').map(|word| format!("${}\r\n{word}\r\n", word.len())).collect();
        format!("*{}\r\n{}", words.len(), words.concat())
    };
    let launcher = Server::holdfast().with_log("always");
    fs::write(launcher.dir().join("appendonly.aof"), commands.map(encode).concat()).unwrap();
    assert!(launcher.start_refused().contains("MIGRATE cannot be replayed"));
    let server = launcher.with("aof-load-skip-errors", "yes").start();
    server.client().expect("GET k", "'v'");
    assert!(server.log().contains("MIGRATE cannot be replayed"));
    listener.set_nonblocking(true).unwrap();
    assert!(listener.accept().is_err());
}
