//! `maxmemory` and its policies.

use crate::support::{Client, Server, wait_until};

const OOM: &str = "-OOM command not allowed when used memory > 'maxmemory'.";
const MEGABYTE: u64 = 1 << 20;

fn figure(db: &mut Client, field: &str) -> u64 {
    db.info(field).parse().expect("a number")
}

/// Sets the limit this far from present use, and returns it.
fn limit_growth(db: &mut Client, policy: &str, bytes: i64) -> u64 {
    let limit = figure(db, "used_memory").saturating_add_signed(bytes);
    db.expect(&format!("CONFIG SET maxmemory-policy {policy} maxmemory {limit}"), "+OK");
    limit
}

/// Runs `command` for each number below `count`, in place of `#`. A `$` stands for a value of 1000 bytes.
fn repeat(db: &mut Client, count: usize, command: &str) -> Vec<String> {
    let command = command.replace('$', &"v".repeat(1000));
    let commands: Vec<_> = (0..count).map(|number| command.replace('#', &number.to_string())).collect();
    commands.chunks(50).flat_map(|chunk| db.pipeline(chunk)).map(|reply| reply.to_string()).collect()
}

fn fill(db: &mut Client, count: usize, command: &str) {
    let refusal = repeat(db, count, command).into_iter().find(|reply| reply != "+OK");
    assert_eq!(refusal, None, "{command}");
}

fn count(db: &mut Client, pattern: &str) -> usize {
    db.call(&["KEYS", pattern]).into_items().len()
}

#[test]
fn without_eviction_only_commands_that_may_grow_are_refused() {
    let server = Server::holdfast().start();
    let (mut db, mut other) = (server.client(), server.client());
    db.pipeline(&["SET a 1", "SET b 2", "MULTI", "SET c 3"]);
    other.expect("CONFIG SET maxmemory 1", "+OK");
    db.expect("EXEC", "-EXECABORT Transaction discarded because of: OOM command not allowed...");
    db.expect("SET c 3", OOM);
    db.expect("GET a", "'1'");
    db.expect("MULTI", "+OK");
    db.expect("SET c 3", OOM);
    db.expect("EXEC", "-EXECABORT Transaction discarded because of previous errors.");
    db.pipeline(&["MULTI", "DEL a"]);
    db.expect("EXEC", "[:1]");
    db.expect("CONFIG SET maxmemory 0", "+OK");
    db.expect("SET c 3", "+OK");
}

#[test]
fn a_script_is_refused_before_its_first_write_or_not_at_all() {
    let server = Server::holdfast().with("maxmemory", 1).start();
    let mut db = server.client();
    let mut eval = |script: &str| db.call(&["EVAL", script, "0"]).to_string();
    assert!(eval("return redis.call('set', 'a', 1)").starts_with(OOM));
    assert_eq!(eval("redis.call('del', 'a') return redis.call('set', 'a', 1)"), "+OK");
    assert_eq!(eval("#!lua\nreturn 1"), OOM);
    assert_eq!(eval("#!lua flags=no-writes\nreturn redis.call('get', 'a')"), "'1'");
    assert_eq!(eval("#!lua flags=allow-oom\nreturn redis.call('set', 'b', 1)"), "+OK");
}

#[test]
fn every_policy_keeps_the_limit_and_volatile_ones_spare_lasting_keys() {
    let server = Server::holdfast().start();
    let mut db = server.client();
    for policy in
        "allkeys-lru allkeys-lfu allkeys-random volatile-lru volatile-lfu volatile-random volatile-ttl"
            .split(' ')
    {
        db.pipeline(&["CONFIG SET maxmemory 0", "FLUSHALL", "CONFIG RESETSTAT"]);
        let limit = limit_growth(&mut db, policy, 2 << 20);
        fill(&mut db, 500, "SET lasting:# $");
        fill(&mut db, 6000, "SET volatile:# $ EX 1000");
        assert!(figure(&mut db, "used_memory") < limit + MEGABYTE / 8, "{policy}");
        assert_eq!(count(&mut db, "lasting:*") == 500, policy.starts_with("volatile"), "{policy}");
        db.expect("CONFIG SET maxmemory 0", "+OK");
        let kept = db.run("DBSIZE").integer() as u64;
        assert!(kept > 1300, "{policy} kept only {kept}");
        assert_eq!(kept + figure(&mut db, "evicted_keys"), 6500, "{policy}");
    }
}

#[test]
fn a_volatile_policy_refuses_writes_once_no_key_has_a_deadline() {
    let server = Server::holdfast().start();
    let mut db = server.client();
    db.expect("SET volatile v EX 1000", "+OK");
    limit_growth(&mut db, "volatile-lru", 1 << 20);
    assert_eq!(repeat(&mut db, 2000, "SET lasting:# $").last().unwrap(), OOM);
    db.expect("EXISTS volatile", ":0");
}

#[test]
fn the_least_useful_keys_go_whichever_shard_and_database_they_are_in() {
    for (policy, poor, good) in [
        ("allkeys-lru", "RESTORE {poor}# 0 DUMP IDLETIME 1000", "SET {good}# $"),
        ("allkeys-lfu", "RESTORE {poor}# 0 DUMP FREQ 0", "SET {good}# $"),
        ("volatile-ttl", "RESTORE {poor}# 500000 DUMP", "SET {good}# $ EX 9000"),
    ] {
        let server = Server::holdfast().start();
        let (mut db, mut other) = (server.client(), server.client());
        limit_growth(&mut db, policy, 6 << 20);
        other.expect("SELECT 3", "+OK");
        fill(&mut other, 1, "SET model $");
        let payload = other.run("DUMP model");
        for number in 0..4000 {
            let command = poor.replace('#', &number.to_string());
            let words =
                command.split(' ').map(|word| if word == "DUMP" { payload.bytes() } else { word.as_bytes() });
            assert!(!other.call(&words.collect::<Vec<_>>()).is_error());
        }
        fill(&mut db, 3500, good);
        assert_eq!(count(&mut db, "*"), 3500, "{policy}");
        assert!(count(&mut other, "*") < 3000, "{policy}");
    }
}

#[test]
fn evictions_are_announced_and_survive_a_crash() {
    let server = Server::holdfast().with_log("everysec").with("notify-keyspace-events", "Ee").start();
    let (mut db, mut listener, mut watcher) = (server.client(), server.client(), server.client());
    listener.expect("SUBSCRIBE __keyevent@0__:evicted", "['subscribe'...");
    db.pipeline(&["SET lasting v", "SET doomed v EX 1000"]);
    watcher.expect("WATCH doomed", "+OK");
    db.expect("CONFIG SET maxmemory-policy volatile-lru maxmemory 1", "+OK");
    listener.expect_next("['message', '__keyevent@0__:evicted', 'doomed']");
    watcher.expect("MULTI", "+OK");
    watcher.expect("EXEC", "*nil");
    db.expect("KEYS *", "['lasting']");
    server.crash_and_restart().client().expect("KEYS *", "['lasting']");
}

#[test]
fn memory_that_waits_to_be_freed_costs_no_key() {
    let server = Server::holdfast().start();
    let mut db = server.client();
    fill(&mut db, 1000, "SET small:# $");
    repeat(&mut db, 20_000, "HSET large # $");
    let limit = figure(&mut db, "used_memory") - 10 * MEGABYTE;
    db.pipeline(&["UNLINK large", &format!("CONFIG SET maxmemory-policy allkeys-lru maxmemory {limit}")]);
    wait_until("memory is within the limit", || figure(&mut db, "used_memory") < limit);
    db.expect("DBSIZE", ":1000");
}

#[test]
fn a_snapshot_and_the_log_do_not_empty_the_cache() {
    let server = Server::holdfast().with_log("everysec").start();
    let mut db = server.client();
    limit_growth(&mut db, "allkeys-random", 12 << 20);
    let large = format!("SET large:# {}", "$".repeat(100));
    fill(&mut db, 12_000, "SET small:# $");
    fill(&mut db, 30, &large);
    for round in 0..6 {
        db.run("BGSAVE");
        fill(&mut db, 500, &format!("SET {round}:# $"));
        let kept = db.run("DBSIZE").integer();
        assert!(kept > 4000, "only {kept} keys are left");
    }
}
