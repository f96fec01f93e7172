//! Messages, keyspace events and invalidations, and their order among replies.

use std::thread;

use crate::support::{Client, Reply, Server, wait_until};

fn logging_server() -> Server {
    Server::holdfast().with_log("everysec").start()
}

fn tracking(server: &Server, options: &str) -> Client {
    let mut client = server.client().resp3();
    client.expect(&format!("CLIENT TRACKING ON {options}"), "+OK");
    client
}

/// The next reply, and the pushes that came before it.
fn reply_after_pushes(client: &mut Client) -> (Reply, Vec<Vec<Reply>>) {
    let mut pushes = Vec::new();
    loop {
        match client.read() {
            Reply::Push(items) => pushes.push(items),
            reply => return (reply, pushes),
        }
    }
}

#[test]
fn messages_reach_each_kind_of_subscriber() {
    let server = logging_server();
    let (mut db, mut old, mut new) = (server.client(), server.client(), server.client().resp3());
    old.expect("SUBSCRIBE news", "['subscribe', 'news', :1]");
    old.expect("GET k", "-ERR Can't execute 'get'...");
    new.expect("PSUBSCRIBE n*", ">['psubscribe', 'n*', :1]");
    new.expect("SSUBSCRIBE news", ">['ssubscribe', 'news', :1]");
    db.expect("PUBSUB NUMSUB news other", "['news', :1, 'other', :0]");
    db.expect("PUBLISH news a", ":2");
    db.expect("SPUBLISH news b", ":1");
    old.expect_next("['message', 'news', 'a']");
    new.expect_next(">['pmessage', 'n*', 'news', 'a']");
    new.expect_next(">['smessage', 'news', 'b']");
    old.expect("UNSUBSCRIBE", "['unsubscribe', 'news', :0]");
    old.expect("UNSUBSCRIBE", "['unsubscribe', nil, :0]");
    drop(new);
    db.wait_for("PUBSUB NUMPAT", ":0");
}

#[test]
fn expiry_is_announced_although_nobody_touches_the_key() {
    let server = logging_server();
    let (mut db, mut listener) = (server.client(), server.client());
    db.expect("CONFIG SET notify-keyspace-events Egx", "+OK");
    listener.run("PSUBSCRIBE __keyevent@0__:*");
    db.expect("SET e v PX 5", "+OK");
    for event in ["expire", "expired"] {
        listener.expect_next(&format!("['pmessage', '__keyevent@0__:*', '__keyevent@0__:{event}', 'e']"));
    }
}

#[test]
fn messages_and_replies_arrive_in_ticket_order() {
    const ROUNDS: usize = 1000;
    let server = logging_server();
    let (mut reader, mut writer) = (server.client().resp3(), server.client());
    reader.run("SUBSCRIBE c");
    thread::scope(|scope| {
        scope.spawn(|| {
            (0..ROUNDS).for_each(|_| drop(writer.pipeline(&["MULTI", "INCR n", "PUBLISH c m", "EXEC"])))
        });
        let mut messages = 0;
        while messages < ROUNDS {
            reader.send("INCRBY n 0");
            let (count, pushes) = reply_after_pushes(&mut reader);
            messages += pushes.len();
            assert_eq!(count.integer(), messages as i64);
        }
    });
}

#[test]
fn a_value_changes_between_two_reads_exactly_when_an_invalidation_comes_between() {
    const ROUNDS: i64 = 1000;
    let server = logging_server();
    let (mut reader, mut writer) = (tracking(&server, ""), server.client());
    writer.run("SET n 0");
    reader.expect("GET n", "'0'");
    thread::scope(|scope| {
        scope.spawn(|| (0..ROUNDS).for_each(|_| drop(writer.run("INCR n"))));
        let mut cached = 0;
        while cached < ROUNDS {
            reader.send("GET n");
            let (value, pushes) = reply_after_pushes(&mut reader);
            let value = value.text().parse().unwrap();
            assert_eq!(pushes.len(), usize::from(value != cached));
            cached = value;
        }
    });
}

#[test]
fn a_clients_own_invalidations_follow_its_reply() {
    let server = logging_server();
    let (mut db, mut other) = (tracking(&server, ""), server.client());
    db.pipeline(&["GET a", "LLEN to", "MULTI", "SET a 1", "PING"]);
    db.expect("EXEC", "[+OK, +PONG]");
    db.expect_next(">['invalidate', ['a']]");
    db.send("BLMOVE from to LEFT LEFT 0");
    wait_until("it blocks", || other.info("blocked_clients") == "1");
    other.run("RPUSH from x");
    db.expect_next("'x'");
    db.expect_next(">['invalidate', ['to']]");
    db.expect("FLUSHALL", "+OK");
    db.expect_next(">['invalidate', _]");
    db.expect("PING", "+PONG");
}

#[test]
fn options_choose_which_changes_are_reported() {
    let server = logging_server();
    let mut db = server.client();
    let [mut optin, mut optout, mut broadcast] =
        ["OPTIN", "OPTOUT", "BCAST PREFIX a NOLOOP"].map(|options| tracking(&server, options));
    broadcast.expect("SET a0 own", "+OK");
    optin.pipeline(&["CLIENT CACHING YES", "GET a1", "GET a2"]);
    optout.pipeline(&["CLIENT CACHING NO", "GET a1", "GET a2"]);
    db.run("MSET a2 x a1 x b x");
    for (client, keys) in [(&mut optin, "'a1'"), (&mut optout, "'a2'"), (&mut broadcast, "'a1', 'a2'")] {
        client.expect_next(&format!(">['invalidate', [{keys}]]"));
        client.expect("PING", "+PONG");
    }
    broadcast.expect(
        "CLIENT TRACKINGINFO",
        "{'flags': ~['on', 'bcast', 'noloop'], 'redirect': :0, 'prefixes': ['a']}",
    );
    broadcast.expect(
        "CLIENT TRACKING ON BCAST PREFIX ab",
        "-ERR Prefix 'ab' overlaps with an existing prefix 'a'...",
    );
}

#[test]
fn invalidations_can_be_redirected_and_the_table_is_bounded() {
    let server = Server::holdfast().with("tracking-table-max-keys", 2).start();
    let (mut target, mut other) = (server.client(), server.client());
    let id = target.run("CLIENT ID").integer();
    target.run("SUBSCRIBE __redis__:invalidate");
    let mut db = tracking(&server, &format!("REDIRECT {id}"));
    db.run("MGET a b c");
    target.expect_next("['message', '__redis__:invalidate', ['a']]");
    assert_eq!(other.info("tracking_total_keys"), "2");
    other.expect(&format!("CLIENT KILL ID {id}"), ":1");
    other.run("SET b 1");
    db.expect_next(&format!(">['tracking-redir-broken', :{id}]"));
    drop(db);
    wait_until("the table is dropped", || other.info("tracking_total_keys") == "0");
}

#[test]
fn a_client_that_has_had_its_last_reply_gets_no_more_pushes() {
    let server = Server::holdfast().with("shards", 4).start();
    let mut other = server.client();
    for farewell in ["QUIT", "CLIENT KILL ID {id} SKIPME no", "*x"].repeat(100) {
        let mut target = server.client().resp3();
        let id = target.run("CLIENT ID").integer();
        target.run("SUBSCRIBE news");
        let mut db = tracking(&server, &format!("REDIRECT {id}"));
        db.run("GET key");
        target.send_raw(format!("{}\r\n", farewell.replace("{id}", &id.to_string())).as_bytes());
        target.read();
        let replies = other.pipeline(&["PUBLISH news late", "PUBSUB NUMSUB news", "SET key 1"]);
        assert_eq!(replies[0].integer(), 0, "after {farewell}");
        if farewell == "QUIT" {
            assert_eq!(replies[1].to_string(), "['news', :0]");
        }
        db.expect("PING", &format!(">['tracking-redir-broken', :{id}]"));
        other.wait_for("PUBSUB NUMSUB news", "['news', :0]");
    }
}
