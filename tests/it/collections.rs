//! Lists, hashes, sets, sorted sets and `SORT`, as a client sees them.

use std::collections::BTreeSet;

use crate::support::{Client, Reply, Server, wait_until};

fn start() -> (Server, Client) {
    let server = Server::holdfast().start();
    let db = server.client();
    (server, db)
}

/// Sends a command from a new client, and returns that client once it is blocked.
fn blocked(server: &Server, command: &str) -> Client {
    let (mut observer, mut client) = (server.client(), server.client());
    let before = observer.info("blocked_clients");
    client.send(command);
    wait_until("the client blocks", || observer.info("blocked_clients") != before);
    client
}

fn numbered(prefix: &str, count: usize) -> String {
    (0..count).map(|number| format!("{prefix}{number} ")).collect()
}

fn texts(reply: Reply) -> Vec<String> {
    reply.into_items().iter().map(Reply::text).collect()
}

#[test]
fn a_list_is_edited_by_position_and_by_value() {
    let (_server, mut db) = start();
    db.expect("RPUSH l a b a c a", ":5");
    db.expect("LPOS l a RANK -1 COUNT 2", "[:4, :2]");
    db.expect("LREM l -2 a", ":2");
    db.expect("LINSERT l AFTER b x", ":4");
    db.expect("LSET l -1 z", "+OK");
    db.expect("LSET l 4 z", "-ERR index out of range");
    db.expect("LMOVE l l LEFT RIGHT", "'a'");
    db.expect("LRANGE l -100 100", "['b', 'x', 'z', 'a']");
    db.expect("RPOP l 2", "['a', 'z']");
    db.expect("LTRIM l 5 1", "+OK");
    db.expect("EXISTS l", ":0");
    db.expect("LPOP l 1", "*nil");
}

#[test]
fn a_refused_write_changes_nothing() {
    let (_server, mut db) = start();
    db.pipeline(&["RPUSH l a", "SADD s a", "SET text 1", "ZADD z inf a"]);
    db.expect("RPOPLPUSH l text", "-WRONGTYPE ...");
    db.expect("SMOVE s text a", "-WRONGTYPE ...");
    db.expect("ZADD z 1 b nan c", "-ERR value is not a valid float");
    db.expect("ZINCRBY z -inf a", "-ERR resulting score is not a number (NaN)");
    db.expect("ZADD new XX 1 a", ":0");
    db.expect("LRANGE l 0 -1", "['a']");
    db.expect("SMEMBERS s", "['a']");
    db.expect("ZRANGE z 0 -1 WITHSCORES", "['a', 'inf']");
    db.expect("EXISTS new", ":0");
}

#[test]
fn blocked_clients_are_served_in_order_and_through_a_chain_of_moves() {
    let (server, mut db) = start();
    let mut mover = blocked(&server, "BLMOVE first second LEFT RIGHT 0");
    let mut next = blocked(&server, "BLMPOP 0 2 other first LEFT COUNT 5");
    let mut last = blocked(&server, "BRPOP second 0");
    let mut scored = blocked(&server, "BZPOPMAX first z 0");
    db.expect("RPUSH first a b c", ":3");
    mover.expect_next("'a'");
    next.expect_next("['first', ['b', 'c']]");
    last.expect_next("['second', 'a']");
    db.expect("ZADD z 1 low 2 high", ":2");
    scored.expect_next("['z', 'high', '2']");
    db.expect("BLPOP first 0.01", "*nil");
}

#[test]
fn hash_fields_expire_one_by_one_and_the_last_takes_the_key() {
    let (_server, mut db) = start();
    db.expect("HSET h a 1 b 2 c 3", ":3");
    db.expect("HEXPIREAT h 40000000000 FIELDS 3 a b absent", "[:1, :1, :-2]");
    db.expect("HEXPIRE h 10 GT FIELDS 2 a c", "[:0, :0]");
    db.expect("HINCRBY h a 1", ":2");
    db.expect("HSET h b 5", ":0");
    db.expect("HEXPIRETIME h FIELDS 2 a b", "[:40000000000, :-1]");
    db.expect("HPERSIST h FIELDS 2 a b", "[:1, :-1]");
    db.expect("HEXPIRE h 0 FIELDS 1 a", "[:2]");
    db.expect("HPEXPIRE h 1 FIELDS 1 b", "[:1]");
    db.wait_for("HGETALL h", "['c', '3']");
    db.expect("HPEXPIRE h 1 FIELDS 1 c", "[:1]");
    db.wait_for("DBSIZE", ":0");
}

#[test]
fn a_mass_of_expired_fields_is_hidden_without_being_removed_at_once() {
    let server = Server::holdfast().with_log("always").start();
    let mut db = server.client();
    db.expect("DEBUG SET-ACTIVE-EXPIRE 0", "+OK");
    db.expect(
        &format!("HSET h live 1 {}", (0..1000).map(|n| format!("f{n} 7 ")).collect::<String>()),
        ":1001",
    );
    db.expect(&format!("HPEXPIRE h 1 FIELDS 1000 {}", numbered("f", 1000)), "[:1, ...");
    db.wait_for("HGET h f0", "nil");
    db.expect("HLEN h", ":1001");
    db.expect("HSCAN h 0 COUNT 5000", "['0', ['live', '1']]");
    db.expect("HINCRBY h f1 1", ":1");
    db.expect("HPERSIST h FIELDS 1 f2", "[:-2]");
    let server = server.crash_and_restart();
    let mut db = server.client();
    db.expect("HMGET h f1 f2 live", "['1', nil, '1']");
    db.wait_for("HLEN h", ":2");
}

#[test]
fn sorted_set_ranges_follow_their_bounds() {
    let (_server, mut db) = start();
    db.expect("ZADD z 1 a 2 b 2 c 3 d", ":4");
    db.expect("ZRANGE z (3 -inf BYSCORE REV LIMIT 1 5", "['b', 'a']");
    db.expect("ZREVRANGE z 0 1", "['d', 'c']");
    db.expect("ZCOUNT z (1 2", ":2");
    db.expect("ZADD z GT CH 0 a 5 b", ":1");
    db.expect("ZREVRANK z b WITHSCORE", "[:0, '5']");
    db.expect("ZADD names 0 a 0 b 0 c", ":3");
    db.expect("ZRANGESTORE part names (a + BYLEX", ":2");
    db.expect("ZREMRANGEBYLEX part - [b", ":1");
    db.expect("ZRANGE part 0 -1", "['c']");
}

#[test]
fn resp3_nests_pairs_only_where_redis_does() {
    let server = Server::holdfast().start();
    let mut db = server.client().resp3();
    db.pipeline(&["ZADD z 1 a 2.5 b 3 c", "HSET h f v", "SADD s m"]);
    db.expect("ZPOPMIN z", "['a', ,1]");
    db.expect("ZPOPMIN z 1", "[['b', ,2.5]]");
    db.expect("ZSCAN z 0", "['0', ['c', '3']]");
    db.expect("HGETALL h", "{'f': 'v'}");
    db.expect("HRANDFIELD h -2 WITHVALUES", "[['f', 'v'], ['f', 'v']]");
    db.expect("SPOP s 2", "~['m']");
}

#[test]
fn sets_combine_across_shards() {
    let (_server, mut db) = start();
    db.pipeline(&["SADD a 1 2 3 4", "SADD b 3 4 5", "ZADD c 10 4 20 9"]);
    db.expect("SINTER a b", "['3', '4']");
    db.expect("SINTERCARD 2 a b LIMIT 1", ":1");
    db.expect("SDIFF a b absent", "['1', '2']");
    db.expect("ZINTER 3 a b c WEIGHTS 1 2 3 WITHSCORES", "['4', '33']");
    db.expect("ZUNION 2 b c AGGREGATE MIN", "['3', '4', '5', '9']");
    db.expect("SUNIONSTORE c a b", ":5");
    db.expect("SINTERSTORE c a absent", ":0");
    db.expect("EXISTS c", ":0");
}

#[test]
fn a_large_set_is_scanned_and_sampled_whole() {
    let (_server, mut db) = start();
    db.expect(&format!("SADD s {}", numbered("m", 2000)), ":2000");
    let (mut seen, mut cursor, mut calls) = (BTreeSet::new(), "0".to_owned(), 0);
    while calls == 0 || cursor != "0" {
        let [next, members] =
            <[Reply; 2]>::try_from(db.run(&format!("SSCAN s {cursor}")).into_items()).unwrap();
        seen.extend(texts(members));
        (cursor, calls) = (next.text(), calls + 1);
    }
    assert!(seen.len() == 2000 && calls > 10);
    for count in [5, 1500] {
        let picks = BTreeSet::from_iter(texts(db.run(&format!("SRANDMEMBER s {count}"))));
        assert!(picks.len() == count && picks.is_subset(&seen));
    }
    db.expect("SRANDMEMBER s -9223372036854775807", "-ERR value is out of range");
}

#[test]
fn sort_reads_weights_and_values_from_any_shard() {
    let (_server, mut db) = start();
    db.pipeline(&["RPUSH l 3 1 2", "MSET w1 30 w2 10 w3 20", "HSET h2 name two"]);
    db.expect("SORT l DESC LIMIT 0 2", "['3', '2']");
    db.expect("SORT l BY w* GET # GET h*->name LIMIT 0 2", "['2', 'two', '3', nil]");
    db.expect("SORT l BY nothing DESC STORE out", ":3");
    db.expect("LRANGE out 0 -1", "['2', '1', '3']");
    db.expect("SORT_RO l STORE out", "-ERR syntax error");
    db.expect("SORT l BY h*->name", "-ERR One or more scores can't be converted into double");
}

#[test]
fn what_depends_on_chance_time_or_layout_replays_the_same() {
    let server = Server::holdfast().with_log("always").start();
    let mut db = server.client();
    let mut waiter = blocked(&server, "BRPOPLPUSH queue taken 0");
    let scattered: String = (0..600).map(|number| format!("{} m{number} ", number * 7 % 13)).collect();
    let replies = db.pipeline(&[
        &format!("SADD s {}", numbered("m", 3000)),
        "SPOP s",
        "SPOP s 1500",
        "SORT s BY absent* ALPHA LIMIT 0 20 STORE sorted",
        "HSET h f 1.5",
        "HEXPIRE h 1000 FIELDS 1 f",
        "HINCRBYFLOAT h f 0.1",
        &format!("ZADD z {scattered}"),
        "ZRANGESTORE part z [m2 [m5 BYLEX",
        "ZREMRANGEBYLEX z [m3 [m4",
        "BZMPOP 0 2 absent z MAX COUNT 3",
        "RPUSH queue a b",
    ]);
    assert!(!replies.iter().any(Reply::is_error), "{replies:?}");
    waiter.expect_next("'b'");
    let state = ["DEBUG DIGEST", "HPEXPIRETIME h FIELDS 1 f"];
    let before = db.pipeline(&state);
    assert!(!before[0].is_error());
    let server = server.crash_and_restart();
    assert_eq!(server.client().pipeline(&state), before);
}
