//! `CLIENT`, `COMMAND`, `MONITOR` and `SLOWLOG`.

use std::collections::BTreeMap;

use crate::support::{Client, Server, wait_until};

fn wait_for_blocked(db: &mut Client, count: usize) {
    wait_until("clients are blocked", || db.info("blocked_clients") == count.to_string());
}

#[test]
fn a_client_is_listed_unblocked_and_killed_from_another_core() {
    let server = Server::holdfast().start();
    let (mut admin, mut other) = (server.client(), server.client().resp3());
    let id = other.run("CLIENT ID").integer();
    other.pipeline(&["CLIENT SETNAME worker", "CLIENT SETINFO lib-name rs", "SELECT 2", "WATCH w"]);
    other.send("BLPOP a b 0");
    let list = format!("CLIENT LIST ID {id}");
    wait_until("it is shown as blocked", || admin.run(&list).text().contains(" flags=b db=2 "));
    let line = admin.run(&list).text();
    for field in ["name=worker", "watch=1", "multi=-1", "cmd=blpop", "user=default", "resp=3", "lib-name=rs"]
    {
        assert!(line.split(' ').any(|word| word == field), "{field} is not in {line}");
    }
    admin.expect(&format!("CLIENT UNBLOCK {id} ERROR"), ":1");
    other.expect_next("-UNBLOCKED client unblocked via CLIENT UNBLOCK");
    admin.expect(&format!("CLIENT UNBLOCK {id}"), ":0");
    other.expect("SUBSCRIBE c", ">['subscribe', 'c', :1]");
    admin.expect("CLIENT KILL TYPE pubsub", ":1");
    admin.expect(&list, "''");
    admin.expect("PUBLISH c x", ":0");
    other.expect_closed();
}

#[test]
fn replies_can_be_skipped_or_turned_off() {
    let server = Server::holdfast().with("shards", 4).with("cross-shard-routing", "post").start();
    let mut db = server.client();
    let commands =
        "CLIENT REPLY SKIP,INCR a,INCR a,CLIENT REPLY OFF,INCR a,NOSUCH,INCR b,CLIENT REPLY ON,INCR a";
    db.try_send_all(commands.split(',').map(|command| command.split(' ').collect::<Vec<_>>())).unwrap();
    [":2", "+OK", ":4"].iter().for_each(|reply| db.expect_next(reply));
}

#[test]
fn a_write_pause_holds_back_writes_and_expiry() {
    let server = Server::holdfast().start();
    let mut admin = server.client();
    admin.pipeline(&["MULTI", "SET brief v PX 1", "CLIENT PAUSE 600000 WRITE", "EXEC"]);
    let mut writers = ["SET k v", "PUBLISH c m", "EVAL 'return 1' 0"].map(|command| {
        let mut writer = server.client();
        writer.send(command);
        writer
    });
    wait_for_blocked(&mut admin, 3);
    admin.wait_for("GET brief", "nil");
    admin.expect("GET k", "nil");
    admin.expect("EVAL '#!lua flags=no-writes\nreturn 2' 0", ":2");
    assert_eq!(admin.info("expired_keys"), "0");
    admin.expect("CLIENT UNPAUSE", "+OK");
    writers.iter_mut().zip(["+OK", ":0", ":1"]).for_each(|(writer, reply)| writer.expect_next(reply));
    wait_for_blocked(&mut admin, 0);
    wait_until("the key expires", || admin.info("expired_keys") == "1");
}

#[test]
fn no_write_lands_after_a_pause_is_acknowledged() {
    let server = Server::holdfast().with("shards", 4).with("cross-shard-routing", "post").start();
    let (mut admin, mut writer) = (server.client(), server.client());
    let commands: Vec<_> = (0..2000).map(|n| format!("INCR k{}", n % 4)).collect();
    std::thread::scope(|scope| {
        let writing = scope.spawn(|| (0..10).for_each(|_| drop(writer.pipeline(&commands))));
        while !writing.is_finished() {
            let replies = admin.pipeline(&["CLIENT PAUSE 600000 WRITE", "MGET k0 k1 k2 k3"]);
            admin.expect("MGET k0 k1 k2 k3", &replies[1].to_string());
            admin.expect("CLIENT UNPAUSE", "+OK");
            wait_until("the writer goes on", || {
                writing.is_finished() || admin.run("MGET k0 k1 k2 k3").to_string() != replies[1].to_string()
            });
        }
    });
    admin.expect("MGET k0 k3", "['5000', '5000']");
}

#[test]
fn commands_have_the_keys_and_categories_of_a_stock_server() {
    let (ours, theirs) = (Server::holdfast().start(), Server::oracle().start());
    let [ours, theirs] = [ours, theirs].map(|server| {
        let rows = server.client().run("COMMAND").into_items().into_iter().map(|row| row.into_items());
        rows.map(|row| (row[0].text(), format!("{:?}", &row[3..7]))).collect::<BTreeMap<_, _>>()
    });
    let shared = ours.iter().filter_map(|(name, row)| Some((name, row, theirs.get(name)?)));
    // WAIT joined @blocking in Redis 7.2, and the stock server may be older.
    let shared: Vec<_> = shared.filter(|(name, ..)| *name != "wait").collect();
    assert!(shared.len() > 200);
    shared.into_iter().for_each(|(name, ours, theirs)| assert_eq!(ours, theirs, "{name}"));
}

#[test]
fn command_finds_keys_and_documents() {
    let server = Server::holdfast().start();
    let mut db = server.client();
    db.expect("COMMAND GETKEYS ZUNIONSTORE d 2 a b", "['d', 'a', 'b']");
    db.expect("COMMAND GETKEYS ZUNIONSTORE d 3 a b", "-ERR Invalid arguments specified for command");
    db.expect("COMMAND GETKEYS PING", "-ERR The command has no key arguments");
    db.expect(
        "COMMAND GETKEYSANDFLAGS SMOVE a b m",
        "[['a', [+RW, +access, +delete]], ['b', [+RW, +insert]]]",
    );
    db.expect("COMMAND INFO nosuch config|get", "[nil, ['config|get', :-3, ...");
    db.expect("COMMAND LIST FILTERBY PATTERN getr*", "['getrange']");
    db.expect("COMMAND DOCS get nosuch", "['get', ['summary', ...");
}

#[test]
fn a_monitor_sees_commands_in_order_without_secrets() {
    let server = Server::holdfast().start();
    let (mut monitor, mut db) = (server.client(), server.client());
    monitor.expect("MONITOR", "+OK");
    db.pipeline(&[
        "PING",
        "SET a 'x\n\"'",
        "AUTH u pw",
        "CONFIG GET port",
        "EVAL \"redis.call('get','b')\" 0",
    ]);
    for end in [
        r#"] "PING""#,
        r#"] "SET" "a" "x\n\"""#,
        r#"] "AUTH" "(redacted)" "(redacted)""#,
        r#"] "EVAL" "redis.call('get','b')" "0""#,
        r#"[0 lua] "get" "b""#,
    ] {
        let line = monitor.read().to_string();
        assert!(line.ends_with(end), "{line}");
    }
    monitor.expect("RESET", "+RESET");
    db.expect("PING", "+PONG");
    monitor.expect("ECHO quiet", "'quiet'");
}

#[test]
fn the_slow_log_is_bounded_and_without_secrets() {
    let server = Server::holdfast().with("slowlog-log-slower-than", 0).with("slowlog-max-len", 3).start();
    let mut db = server.client();
    db.run(&format!("SADD s {}{}", "x".repeat(130), " m".repeat(40)));
    db.pipeline(&["CONFIG SET hz 10 masterauth pw", "ACL SETUSER u >pw"]);
    let entries = db.run("SLOWLOG GET -1").into_items().into_iter();
    let words: Vec<_> = entries.map(|entry| entry.into_items()[3].to_string()).collect();
    assert_eq!(words.len(), 3);
    assert_eq!(words[0], "['ACL', 'SETUSER', '(redacted)', '(redacted)']");
    assert_eq!(words[1], "['CONFIG', 'SET', 'hz', '10', 'masterauth', '(redacted)']");
    assert!(words[2].contains("x... (2 more bytes)'") && words[2].ends_with("'... (12 more arguments)']"));
}
