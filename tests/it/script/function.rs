use crate::support::{Client, Server};

/// A library with one function that returns `result`.
fn library(name: &str, function: &str, result: &str) -> String {
    format!(
        "#!lua name={name}\nredis.register_function('{function}', function(keys, args) return {result} end)"
    )
}

#[track_caller]
fn load(db: &mut Client, source: &str) -> String {
    db.call(&["FUNCTION", "LOAD", "REPLACE", source]).to_string()
}

#[test]
fn functions_are_loaded_called_listed_and_deleted() {
    let server = Server::holdfast().start();
    let mut db = server.client().resp3();
    let source = "#!lua name=lib
        local calls = 0
        redis.register_function{function_name = 'count', description = 'd', flags = {'no-writes'},
            callback = function(keys, args) calls = calls + 1 return {calls, keys, args} end}";
    assert_eq!(load(&mut db, source), "'lib'");
    db.expect("FCALL count 1 k a", "[:1, ['k'], ['a']]");
    db.expect("FCALL_RO COUNT 0", "[:2, [], []]");
    db.expect(
        "FUNCTION LIST LIBRARYNAME l*",
        "[{'library_name': 'lib', 'engine': 'LUA', 'functions': [{'name': 'count', 'description': 'd', 'flags': ~[+no-writes]}]}]",
    );
    db.expect(
        "FUNCTION STATS",
        "{'running_script': _, 'engines': {'LUA': {'libraries_count': :1, 'functions_count': :1}}}",
    );
    db.expect("FUNCTION DELETE lib", "+OK");
    db.expect("FUNCTION DELETE lib", "-ERR Library not found");
    db.expect("FCALL count 0", "-ERR Function not found");
}

#[test]
fn a_refused_library_changes_nothing() {
    let server = Server::holdfast().start();
    let mut db = server.client();
    load(&mut db, &library("one", "f", "1"));
    load(&mut db, &library("two", "g", "2"));
    let registering = |problem: &str| format!("-ERR Error registering functions: ERR {problem}");
    for (source, expected) in [
        ("return 1", "-ERR Missing library metadata".into()),
        ("#!js name=one\n", "-ERR Engine 'js' not found".into()),
        ("#!lua name=one\n", "-ERR No functions registered".into()),
        (&library("one", "G", "3"), "-ERR Function G already exists".into()),
        ("#!lua name=one\nwhile true do end", registering("FUNCTION LOAD timeout")),
        (
            "#!lua name=one\nredis.call('PING')",
            registering("user_function:2: Script attempted to access nonexistent global variable 'call'"),
        ),
        ("#!lua name=one\nredis.register_function{flags = {'x'}}", registering("unknown flag given")),
    ] {
        assert_eq!(load(&mut db, source), expected);
    }
    assert_eq!(
        db.call(&["FUNCTION", "LOAD", &library("one", "f", "3")]).to_string(),
        "-ERR Library 'one' already exists"
    );
    db.expect("FCALL f 0", ":1");
    db.expect("FCALL_RO f 0", "-ERR Can not execute a script with write flag using *_ro command.");
}

#[test]
fn payloads_travel_to_and_from_stock_redis() {
    let (server, oracle) = (Server::holdfast().start(), Server::oracle().start());
    let (mut db, mut stock) = (server.client(), oracle.client());
    let copy = |from: &mut Client, to: &mut Client, policy: &str| {
        to.call(&[b"FUNCTION", &b"RESTORE"[..], from.run("FUNCTION DUMP").bytes(), policy.as_bytes()])
            .to_string()
    };
    load(&mut db, &library("one", "f", "1"));
    assert_eq!(copy(&mut db, &mut stock, "APPEND"), "+OK");
    load(&mut db, &library("one", "f", "11"));
    load(&mut db, &library("two", "g", "2"));
    assert_eq!(copy(&mut stock, &mut db, "APPEND"), "-ERR Library one already exists");
    assert_eq!(copy(&mut stock, &mut db, "REPLACE"), "+OK");
    db.expect("FCALL f 0", ":1");
    db.expect("FCALL g 0", ":2");
    assert_eq!(copy(&mut stock, &mut db, "FLUSH"), "+OK");
    db.expect("FCALL g 0", "-ERR Function not found");
    db.expect("FUNCTION RESTORE rubbish", "-ERR DUMP payload version or checksum are wrong");
}

#[test]
fn libraries_survive_in_a_snapshot_that_stock_redis_loads() {
    let server = Server::holdfast().start();
    let mut db = server.client();
    load(&mut db, &library("one", "f", "1"));
    db.expect("FLUSHALL", "+OK");
    db.expect("SAVE", "+OK");
    let oracle = Server::oracle().with_dump(&server.dir().join("dump.rdb")).start();
    oracle.client().expect("FCALL f 0", ":1");
    let server = server.crash_and_restart();
    let mut db = server.client();
    db.expect("FCALL f 0", ":1");
    assert_eq!(db.info("rdb_changes_since_last_save"), "0");
}

#[test]
fn libraries_survive_in_the_log_and_its_rewrites() {
    let server = Server::holdfast().with_log("always").start();
    let mut db = server.client();
    load(&mut db, &library("rewritten", "f", "1"));
    load(&mut db, &library("deleted", "g", "2"));
    db.expect("BGREWRITEAOF", "+Background...");
    db.wait_for_saves();
    db.expect("FUNCTION DELETE deleted", "+OK");
    load(&mut db, &library("logged", "h", "3"));

    let server = server.kill().with("shards", 3).start();
    let replies = server.client().pipeline(&["FCALL f 0", "FCALL g 0", "FCALL h 0"]);
    assert_eq!(format!("{replies:?}"), "[:1, -ERR Function not found, :3]");
}
