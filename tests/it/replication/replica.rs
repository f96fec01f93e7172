//! A replica as its own clients see it, and what it does with a primary that misbehaves.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::{fs, thread};

use super::{assert_equal_data, attach, point_at, redis, scratch_files, wait_for_catch_up, wait_for_info};
use crate::support::{Server, files, free_port, shared_dir, wait_until};
use crate::tls;

const READONLY: &str = "-READONLY You can't write against a read only replica.";

/// A primary played by the test.
struct Impostor(TcpListener);

impl Impostor {
    fn for_replica(replica: &Server) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        point_at(replica, listener.local_addr().unwrap().port());
        Self(listener)
    }

    /// Answers the next handshake, and returns the socket and the words of its `PSYNC`.
    fn accept(&self) -> (TcpStream, Vec<String>) {
        let mut socket = self.0.accept().unwrap().0;
        let mut lines = BufReader::new(socket.try_clone().unwrap()).lines().map(Result::unwrap);
        loop {
            let count: usize = lines.next().unwrap()[1..].parse().unwrap();
            let words: Vec<_> = (&mut lines).take(2 * count).skip(1).step_by(2).collect();
            if words[0] == "PSYNC" {
                return (socket, words);
            }
            socket.write_all(b"+OK\r\n").unwrap();
        }
    }

    fn offer(&self, framed_snapshot: &[u8]) -> TcpStream {
        let mut socket = self.accept().0;
        write!(socket, "\n+FULLRESYNC {} 100\r\n\n", "a".repeat(40)).unwrap();
        socket.write_all(framed_snapshot).unwrap();
        socket
    }
}

fn snapshot_after(commands: &[&str]) -> Vec<u8> {
    let server = Server::oracle().with("databases", 32).start();
    server.client().pipeline(&[commands, &["SAVE"]].concat());
    fs::read(server.dir().join("dump.rdb")).unwrap()
}

fn sized(snapshot: &[u8]) -> Vec<u8> {
    [format!("${}\r\n", snapshot.len()).as_bytes(), snapshot].concat()
}

#[test]
fn a_replica_refuses_writes_until_it_is_promoted() {
    let (primary, replica) = (redis(), Server::holdfast().start());
    let (mut db, mut blocked, mut queued) = (replica.client(), replica.client(), replica.client());
    blocked.send("BLPOP jobs 0");
    queued.pipeline(&["MULTI", "SET a 1"]);
    wait_for_info(&mut db, "blocked_clients:1");
    attach(&replica, &primary);
    blocked.expect_next("-UNBLOCKED force unblock...");
    queued.expect("EXEC", "-EXECABORT Transaction discarded because of: READONLY...");
    db.expect("SET a 1", READONLY);
    db.expect(r#"EVAL "return redis.pcall('SET', 'a', 1)" 0"#, READONLY);
    db.expect("EVAL '#!lua\nreturn 1' 0", "-READONLY...");
    db.expect(r#"EVAL "return redis.call('EXISTS', 'a')" 0"#, ":0");
    db.expect("ROLE", &format!("['slave', '127.0.0.1', :{}, 'connected', :...", primary.port()));
    db.expect(&format!("SLAVEOF 127.0.0.1 {}", primary.port()), "+OK Already connected to specified master");
    db.expect("REPLICAOF 127.0.0.1 x", "-ERR Invalid master port");
    db.expect("REPLICAOF 'a\r\nrole:master' 1", "-ERR Invalid host name or address");
    db.expect("CONFIG SET replica-read-only no", "+OK");
    db.expect("SET own 1", "+OK");
    db.expect("CONFIG SET replica-read-only yes", "+OK");
    db.expect("REPLICAOF NO ONE", "+OK");
    db.expect("SET a 1", "+OK");
    wait_for_info(&mut primary.client(), "connected_slaves:0");
}

#[test]
fn clients_of_a_replica_are_woken_and_told_by_the_stream() {
    let (primary, replica) = (Server::holdfast().start(), Server::holdfast().start());
    attach(&replica, &primary);
    let (mut reader, mut listener, mut cache) =
        (replica.client(), replica.client(), replica.client().resp3());
    reader.send("XREAD BLOCK 0 STREAMS s 1-1");
    listener.expect("SUBSCRIBE news", "['subscribe', 'news', :1]");
    cache.pipeline(&["CLIENT TRACKING on", "GET a"]);
    wait_for_info(&mut replica.client(), "blocked_clients:1");
    let library = "FUNCTION LOAD \"#!lua name=l\nredis.register_function{function_name='f', callback=function() return 7 end, flags={'no-writes'}}\"";
    primary.client().pipeline(&["XADD s 1-1 f v", "XADD s 1-2 f v", library, "PUBLISH news hi", "SET a 1"]);
    reader.expect_next("[['s', [['1-2', ['f', 'v']]]]]");
    listener.expect_next("['message', 'news', 'hi']");
    cache.expect_next(">['invalidate', ['a']]");
    reader.expect("FCALL f 0", ":7");
}

#[test]
fn a_replica_hides_what_has_expired_and_leaves_its_removal_to_the_primary() {
    let replica = Server::holdfast().with_log("always").start();
    let mut primary = Impostor::for_replica(&replica).offer(&sized(&snapshot_after(&["SET kept 1"])));
    let mut send = |command: &str| {
        write!(primary, "*{}\r\n", command.split(' ').count()).unwrap();
        command.split(' ').for_each(|word| write!(primary, "${}\r\n{word}\r\n", word.len()).unwrap());
    };
    ["SET old 1 PXAT 5", "HSET h a 1 b 2", "HPEXPIREAT h 5 FIELDS 1 a", "INCR old", "SET mark 1"]
        .into_iter()
        .for_each(&mut send);
    let mut db = replica.client();
    db.wait_for("GET mark", "'1'");
    db.expect("GET old", "nil");
    db.expect(r#"EVAL "return redis.call('EXISTS', 'old')" 0"#, ":0");
    db.expect("HGETALL h", "['b', '2']");
    db.expect("BGREWRITEAOF", "+Background...");
    db.wait_for_saves();
    db.expect("DBSIZE", ":4");
    ["PERSIST old", "HPERSIST h FIELDS 1 a", "SET mark 2"].into_iter().for_each(&mut send);
    db.wait_for("GET mark", "'2'");
    let mut restarted = replica.crash_and_restart();
    db = restarted.client();
    db.expect("GET old", "'2'");
    db.expect("HGET h a", "'1'");
    restarted = restarted.crash_and_restart();
    restarted.client().expect("DBSIZE", ":4");
}

#[test]
fn a_sync_that_breaks_off_or_cannot_be_read_leaves_the_old_data_whole() {
    let good = snapshot_after(&["DEBUG POPULATE 1000"]);
    let mut damaged = good.clone();
    damaged[good.len() - 20] ^= 1;
    old_data_outlasts([
        (sized(&good)[..5000].to_vec(), "closed the connection"),
        (sized(&damaged), "checksum"),
        (sized(b"REDIS9999"), "its snapshot is unusable"),
        (sized(&snapshot_after(&["SELECT 20", "SET a 1"])), "databases is 16"),
        (b"-ERR out of disk\r\n".to_vec(), "out of disk"),
    ]);
}

#[test]
#[ignore = "needs HOLDFAST_SHARED"]
fn a_sync_that_needs_a_module_leaves_the_old_data_whole() {
    let corpus = files::with_extension(&shared_dir().join("rdb-corpus"), "rdb");
    let module = corpus.iter().find(|path| path.to_string_lossy().contains("module")).unwrap();
    old_data_outlasts([(sized(&fs::read(module).unwrap()), "module")]);
}

/// Each offer of a snapshot comes with the reason that the log must give for its failure.
fn old_data_outlasts(offers: impl IntoIterator<Item = (Vec<u8>, &'static str)>) {
    let replica = Server::holdfast().with_log("always").with("save", "3600 1").start();
    let mut db = replica.client();
    db.pipeline(&["SET precious 1", "SAVE"]);
    let dump = fs::read(replica.dir().join("dump.rdb")).unwrap();
    for (offer, reason) in offers {
        drop(Impostor::for_replica(&replica).offer(&offer));
        wait_until(reason, || replica.log().contains(reason));
        assert_eq!(db.info("master_link_status"), "down");
        db.expect("KEYS *", "['precious']");
    }
    assert_eq!(fs::read(replica.dir().join("dump.rdb")).unwrap(), dump);
    assert_eq!(scratch_files(&replica), 0);
    replica.crash_and_restart().client().expect("KEYS *", "['precious']");
}

#[test]
fn a_full_sync_replaces_the_data_in_the_log_and_in_the_dump() {
    let replica = Server::holdfast().with_log("everysec").with("save", "3600 1").start();
    let mut db = replica.client();
    db.pipeline(&["SET old 1", "SAVE"]);
    // The end mark arrives in pieces, with the stream right behind it.
    let mark = "m".repeat(40);
    let framed =
        [format!("$EOF:{mark}\r\n").as_bytes(), &snapshot_after(&["SET new 1"]), &mark.as_bytes()[..17]]
            .concat();
    let mut primary = Impostor::for_replica(&replica).offer(&framed);
    wait_for_info(&mut db, "master_sync_in_progress:1");
    write!(primary, "{}*2\r\n$4\r\nINCR\r\n$3\r\nnew\r\n", &mark[17..]).unwrap();
    db.wait_for("GET new", "'2'");
    db.wait_for_saves();
    let restarted = replica.crash_and_restart();
    restarted.client().expect("MGET old new", "[nil, '2']");
    restarted.kill().with("appendonly", "no").start().client().expect("KEYS *", "['new']");
}

#[test]
fn half_a_transaction_is_asked_for_again_and_an_unknown_command_forces_a_full_sync() {
    let replica = Server::holdfast().start();
    let (impostor, mut db) = (Impostor::for_replica(&replica), replica.client());
    let (incr, multi) = ("*2\r\n$4\r\nINCR\r\n$1\r\nn\r\n", "*1\r\n$5\r\nMULTI\r\n");
    let mut primary = impostor.offer(&sized(&snapshot_after(&[])));
    write!(primary, "{incr}{multi}{incr}").unwrap();
    db.wait_for("GET n", "'1'");
    drop(primary);

    let (mut primary, request) = impostor.accept();
    assert_eq!(request[1..], ["a".repeat(40), (101 + incr.len()).to_string()]);
    db.expect("GET n", "'1'");
    for byte in format!("+CONTINUE\r\n{multi}{incr}{incr}*1\r\n$4\r\nEXEC\r\n").bytes() {
        primary.write_all(&[byte]).unwrap();
        assert_ne!(db.run("GET n").text(), "2");
    }
    db.wait_for("GET n", "'3'");
    primary.write_all(b"*2\r\n$8\r\nJSON.DEL\r\n$1\r\nn\r\n").unwrap();
    assert_eq!(impostor.accept().1[1..], ["?", "-1"]);
    assert!(replica.log().contains("JSON.DEL"));
}

#[test]
fn a_write_that_cannot_be_applied_is_never_passed_over_in_silence() {
    let conditional = b"*5\r\n$3\r\nSET\r\n$1\r\ns\r\n$1\r\nb\r\n$5\r\nIFODD\r\n$1\r\na\r\n";
    for is_read_only in ["yes", "no"] {
        let replica = Server::holdfast().with("replica-read-only", is_read_only).start();
        let (impostor, mut db) = (Impostor::for_replica(&replica), replica.client());
        let mut primary = impostor.offer(&sized(&snapshot_after(&["SET s a"])));
        wait_for_info(&mut db, "slave_in_sync:1");
        primary.write_all(conditional).unwrap();
        assert_eq!(impostor.accept().1[1..], ["?", "-1"]);
        let fields = ["master_link_status", "slave_in_sync", "slave_failed_writes"].map(|name| db.info(name));
        assert_eq!(fields, ["down", "0", "1"]);
        assert!(replica.log().contains("set gave -ERR syntax error"));
    }
}

#[test]
#[ignore = "needs valkey-server"]
fn a_replica_of_valkey_ends_with_the_value_of_a_conditional_set() {
    let primary = Server::stock("valkey-server").with("repl-diskless-sync-delay", 0).start();
    for is_read_only in ["yes", "no"] {
        let (replica, mut db) =
            (Server::holdfast().with("replica-read-only", is_read_only).start(), primary.client());
        db.expect("SET s a", "+OK");
        attach(&replica, &primary);
        db.expect("SET s b IFEQ a", "+OK");
        replica.client().wait_for("GET s", "'b'");
    }
}

#[test]
fn a_writable_replica_keeps_its_own_writes_but_admits_that_it_differs() {
    let (primary, replica) =
        (Server::holdfast().start(), Server::holdfast().with("replica-read-only", "no").start());
    attach(&replica, &primary);
    let mut db = replica.client();
    db.expect("SET list mine", "+OK");
    primary.client().expect("RPUSH list theirs", ":1");
    wait_for_info(&mut db, "slave_failed_writes:1");
    wait_for_info(&mut db, "slave_in_sync:0");
    assert_eq!(db.info("master_link_status"), "up");
    db.expect("GET list", "'mine'");
}

#[test]
fn a_replica_can_refuse_stale_reads_and_gives_up_on_a_silent_primary() {
    let replica = Server::holdfast().with("replica-serve-stale-data", "no").with("repl-timeout", 1).start();
    let (impostor, mut db) = (Impostor::for_replica(&replica), replica.client());
    let refusal = "-MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.";
    db.expect("GET a", refusal);
    db.expect("EVAL 'return 1' 0", refusal);
    db.expect("EVAL '#!lua flags=no-writes,allow-stale\nreturn 1' 0", ":1");
    let _silent = impostor.offer(&sized(&snapshot_after(&["SET a 1"])));
    db.wait_for("GET a", "'1'");
    db.wait_for("GET a", refusal);
    // It is silent in the handshake too.
    wait_for_info(&mut db, "master_link_last_error:the primary has been silent");
}

#[test]
fn a_replica_logs_in_and_finds_its_primary_again_after_both_restart() {
    let port = free_port();
    let launcher = Server::holdfast().on_port(port).with_log("always");
    let users = launcher.dir().with_file_name("users.acl");
    fs::write(&users, "user copier on >secret +psync +replconf +ping\n").unwrap();
    let primary = launcher.with("aclfile", users.display()).start();
    let mut db = primary.client();
    db.pipeline(&["SET a 1"]);
    let launcher = Server::holdfast();
    let file = launcher.dir().with_file_name("replica.conf");
    fs::write(&file, "masteruser copier\nmasterauth wrong-secret\n").unwrap();
    let replica = launcher.with_file(&file).start();
    let mut copy = replica.client();
    point_at(&replica, port);
    wait_for_info(&mut copy, "master_link_last_error:it answered AUTH with -WRONGPASS");
    assert!(!replica.log().contains("wrong-secret"));
    copy.expect("CONFIG SET masterauth secret", "+OK");
    assert_equal_data(&replica, &primary);
    copy.expect("CONFIG REWRITE", "+OK");

    let (stopped, replica) = (primary.kill(), replica.crash_and_restart());
    let primary = stopped.start();
    primary.client().expect("SET b 2", "+OK");
    wait_for_catch_up(&replica, &primary);
    replica.client().expect("MGET a b", "['1', '2']");
}

#[test]
fn replication_runs_over_tls_with_a_trusted_primary_only() {
    let certificates = tls::make_certificates();
    let replica_trusting = |authority: &str| {
        let files = [
            ("tls-cert-file", "client.crt"),
            ("tls-key-file", "client.key"),
            ("tls-ca-cert-file", authority),
        ];
        let launcher = Server::holdfast().with("tls-replication", "yes");
        files
            .iter()
            .fold(launcher, |it, (name, file)| it.with(name, certificates.path().join(file).display()))
            .start()
    };
    for launcher in [Server::holdfast(), Server::oracle().with("repl-diskless-sync-delay", 0)] {
        let (launcher, port) = tls::with_tls(launcher, certificates.path());
        let (primary, replica) = (launcher.start(), replica_trusting("ca.crt"));
        let mut db = primary.client();
        db.expect("DEBUG POPULATE 50000", "+OK");
        point_at(&replica, port);
        // Writes that go on put the start of the stream in the same records as the end of the handshake.
        thread::scope(|scope| {
            scope.spawn(|| (0..3000).for_each(|_| drop(db.run("INCR n"))));
            wait_for_info(&mut replica.client(), "master_link_status:up");
            replica.client().expect("CLIENT KILL TYPE master", ":1");
        });
        wait_for_info(&mut db, "sync_partial_ok:1");
        assert_equal_data(&replica, &primary);

        let doubter = replica_trusting("stranger.crt");
        point_at(&doubter, port);
        wait_for_info(&mut doubter.client(), "master_link_last_error:invalid peer certificate");
    }
}

#[test]
fn the_log_shows_the_role() {
    let primary = Server::holdfast().start();
    let replica = Server::holdfast().with("replicaof", format!("127.0.0.1 {}", primary.port())).start();
    let role_after = |command: &str| {
        let mut db = replica.client();
        db.expect(command, "+OK");
        db.expect("DEBUG LOG marker", "+OK");
        let log = replica.log();
        let line = log.lines().rfind(|line| line.ends_with("marker")).unwrap();
        line.split([':', ' ']).nth(1).unwrap().to_owned()
    };
    wait_for_info(&mut replica.client(), "master_link_status:up");
    assert_eq!(role_after("SELECT 0"), "S");
    assert_eq!(role_after("REPLICAOF NO ONE"), "M");
    assert_eq!(role_after(&format!("REPLICAOF 127.0.0.1 {}", primary.port())), "S");
}
