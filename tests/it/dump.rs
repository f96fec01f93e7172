//! `DUMP` and `RESTORE`.

use crate::support::{Client, Reply, Server};

fn restore(db: &mut Client, key: &str, ttl: &str, payload: &Reply, options: &[&str]) -> String {
    let head = [&b"RESTORE"[..], key.as_bytes(), ttl.as_bytes(), payload.bytes()];
    let arguments: Vec<_> = head.into_iter().chain(options.iter().map(|option| option.as_bytes())).collect();
    db.call(&arguments).to_string()
}

#[test]
fn restore_honours_its_options_and_checks_the_payload() {
    let server = Server::holdfast().start();
    let db = &mut server.client();
    db.expect("DUMP k", "nil");
    db.expect("SET k value", "+OK");
    let payload = db.run("DUMP k");
    assert_eq!(restore(db, "k", "0", &payload, &[]), "-BUSYKEY Target key name already exists.");
    assert_eq!(restore(db, "k", "-1", &payload, &["REPLACE"]), "-ERR Invalid TTL value, must be >= 0");
    assert_eq!(restore(db, "k", "4000000000000", &payload, &["REPLACE", "ABSTTL"]), "+OK");
    db.expect("PEXPIRETIME k", ":4000000000000");
    assert_eq!(restore(db, "k", "1", &payload, &["REPLACE", "ABSTTL"]), "+OK");
    db.expect("EXISTS k", ":0");
    db.expect("RESTORE k 0 not-a-real-payload", "-ERR DUMP payload version or checksum are wrong");
}

#[test]
fn a_relative_ttl_is_logged_as_its_deadline() {
    let server = Server::holdfast().with_log("always").start();
    let db = &mut server.client();
    db.expect("RPUSH list a b", ":2");
    let payload = db.run("DUMP list");
    assert_eq!(restore(db, "copy", "1000000", &payload, &[]), "+OK");
    let checks = ["PEXPIRETIME copy", "LRANGE copy 0 -1"];
    assert_eq!(db.pipeline(&checks), server.crash_and_restart().client().pipeline(&checks));
}

#[test]
fn payloads_travel_to_and_from_a_stock_server() {
    let (ours, theirs) = (Server::holdfast().start(), Server::oracle().start());
    let long = format!("SETRANGE long 200000 {}", "ab".repeat(50));
    let stream = [
        "XADD stream 1-5 a 1",
        "XADD stream 2-0 a -70000",
        "XADD stream 3-1 b x c y",
        "XGROUP CREATE stream g 0",
        "XREADGROUP GROUP g ann COUNT 2 STREAMS stream >",
        "XDEL stream 1-5",
    ];
    let cases: [(&str, &[&str], &[&str]); 6] = [
        ("long", &[&long], &["GET long"]),
        ("list", &["RPUSH list a 1 -300 007"], &["LRANGE list 0 -1"]),
        ("set", &["SADD set 3 1 70000"], &["SMEMBERS set"]),
        ("zset", &["ZADD zset 1.5 a -inf b 3 c"], &["ZRANGE zset 0 -1 WITHSCORES"]),
        ("hash", &["HSET hash a 1 b text"], &["HGETALL hash"]),
        (
            "stream",
            &stream,
            &["XRANGE stream - +", "XREVRANGE stream + -", "XPENDING stream g", "XINFO GROUPS stream"],
        ),
    ];
    for (from, to) in [(&ours, &theirs), (&theirs, &ours)] {
        let (from, to) = (&mut from.client(), &mut to.client());
        for (key, writes, reads) in cases {
            from.run(&format!("DEL {key}"));
            from.pipeline(writes);
            let payload = from.run(&format!("DUMP {key}"));
            assert_eq!(restore(to, key, "0", &payload, &["REPLACE"]), "+OK", "{key}");
            assert_eq!(to.pipeline(reads), from.pipeline(reads));
        }
    }
}
