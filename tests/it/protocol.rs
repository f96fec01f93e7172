//! The wire: malformed requests, odd splits, deep pipelines and lone clients.

use std::time::{Duration, Instant};

use crate::support::{Reply, Server, seeded_rng};

#[test]
fn a_malformed_request_closes_only_its_own_connection() {
    let server = Server::holdfast().start();
    let mut bystander = server.client();
    let endless = |start: &str| format!("{start}{}", "1".repeat(64 * 1024 + 1));
    for (request, error) in [
        ("*x\r\n", "invalid multibulk length"),
        ("*3000000000\r\n", "invalid multibulk length"),
        ("*1\r\n:1\r\n", "expected '$', got ':'"),
        ("*1\r\n$-5\r\n", "invalid bulk length"),
        ("*1\r\n$2000000000\r\n", "invalid bulk length"),
        ("GET \"k\r\n", "unbalanced quotes in request"),
        (&endless(""), "too big inline request"),
        (&endless("*"), "too big mbulk count string"),
        (&endless("*1\r\n$"), "too big bulk count string"),
    ] {
        let mut db = server.client();
        db.send_raw(format!("SET before 1\r\n{request}").as_bytes());
        db.expect_next("+OK");
        db.expect_next(&format!("-ERR Protocol error: {error}"));
        db.expect_closed();
        bystander.expect("GETDEL before", "'1'");
    }
}

#[test]
fn empty_requests_are_passed_over() {
    let server = Server::holdfast().start();
    let mut db = server.client();
    db.send_raw(b"\r\n*0\r\n*-1\r\n  \nECHO \"a\\x41 b\"\n");
    db.expect_next("'aA b'");
}

#[test]
fn a_request_may_arrive_a_byte_at_a_time() {
    let server = Server::holdfast().start();
    let (mut db, mut other) = (server.client(), server.client());
    for byte in b"*3\r\n$3\r\nSET\r\n$0\r\n\r\n$4\r\n\r\n\0\xff\r\nGET ''\r\n" {
        db.send_raw(&[*byte]);
        // A round trip gives the server time to read the byte by itself.
        other.expect("PING", "+PONG");
    }
    db.expect_next("+OK");
    db.expect_next(r"'\r\n\x00\xff'");
}

#[test]
fn large_values_come_back_whole() {
    let mut rng = seeded_rng();
    let server = Server::holdfast().with_log("no").start();
    let mut value = vec![0; 5 << 20];
    rng.fill(&mut value);
    assert!(!server.client().call(&[b"SET", &b"k"[..], &value]).is_error());
    assert!(server.client().run("GET k").bytes() == value);
    assert!(server.crash_and_restart().client().run("GET k").bytes() == value);
}

#[test]
fn half_a_million_requests_may_be_written_before_any_reply_is_read() {
    const REQUESTS: usize = 500_000;
    let server = Server::holdfast().start();
    let mut db = server.client();
    let values = ["a", "b", "c", "d"].map(|key| key.repeat(100));
    values.iter().for_each(|value| db.expect(&format!("SET {} {value}", &value[..1]), "+OK"));
    let requests = values.iter().map(|value| format!("*2\r\n$3\r\nGET\r\n$1\r\n{}\r\n", &value[..1]));
    db.send_raw(requests.collect::<String>().repeat(REQUESTS / values.len()).as_bytes());
    for value in values.iter().cycle().take(REQUESTS) {
        assert_eq!(db.read().bytes(), value.as_bytes());
    }
    db.expect("PING", "+PONG");
}

#[test]
fn a_lone_client_meets_no_stalls() {
    // Nagle's algorithm, or a wake-up left to a timer, would cost tens of milliseconds on most round trips.
    for routing in ["auto", "post", "borrow"] {
        let server = Server::holdfast().with("cross-shard-routing", routing).with_log("everysec").start();
        let mut db = server.client();
        let mut round_trips: Vec<Duration> = (0..101)
            .map(|n| {
                let start = Instant::now();
                let replies = db.pipeline(&[format!("INCR a{n}"), format!("INCR b{n}")]);
                assert_eq!(replies, [Reply::Integer(1), Reply::Integer(1)]);
                start.elapsed()
            })
            .collect();
        round_trips.sort();
        assert!(round_trips[25] < Duration::from_millis(10), "{routing}: {round_trips:?}");
    }
}

#[test]
fn debug_error_gives_any_error_on_one_line() {
    for launcher in [Server::holdfast(), Server::oracle()] {
        let server = launcher.with("enable-debug-command", "yes").start();
        let mut client = server.client();
        client.expect("DEBUG ERROR 'LOADING not really'", "-LOADING not really");
        assert_eq!(client.call(&["DEBUG", "ERROR", "OOM a\r\n+OK"]).to_string(), "-OOM a  +OK");
        assert_eq!(client.call(&["DEBUG", "ERROR", ""]).to_string(), "-");
        client.expect("PING", "+PONG");
    }
}
