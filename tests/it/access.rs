//! Passwords, ACL users, the ACL file and renamed commands.

use std::fs;
use std::path::PathBuf;

use crate::support::{Client, Launcher, Server, wait_until};

/// A connection of the user `u`, who gets these rules.
fn user_with(server: &Server, rules: &str) -> Client {
    server.client().expect(&format!("ACL SETUSER u reset on >pw {rules}"), "+OK");
    let mut user = server.client();
    user.expect("AUTH u pw", "+OK");
    user
}

fn with_text(name: &str, text: impl AsRef<[u8]>) -> (Launcher, PathBuf) {
    let launcher = Server::holdfast();
    let path = launcher.dir().join(name);
    fs::write(&path, text).unwrap();
    (if name.ends_with(".acl") { launcher.with("aclfile", name) } else { launcher.with_file(&path) }, path)
}

#[test]
fn requirepass_is_the_password_of_the_default_user() {
    let server = Server::holdfast().start();
    let mut admin = server.client();
    admin.expect("CONFIG SET requirepass one", "+OK");
    admin.expect("ACL SETUSER default >two", "+OK");
    let mut db = server.client();
    db.expect("GET k", "-NOAUTH Authentication required.");
    db.expect("AUTH three", "-WRONGPASS invalid username-password pair or user is disabled.");
    db.expect("AUTH two", "+OK");
    db.expect("RESET", "+RESET");
    db.expect("PING", "-NOAUTH...");
    db.expect("HELLO 3 AUTH default one", "{'server': ...");
    admin.expect("CONFIG SET requirepass ''", "+OK");
    server.client().expect("ACL WHOAMI", "'default'");
}

#[test]
fn commands_keys_and_channels_are_checked() {
    let server = Server::holdfast().start();
    let mut db = user_with(&server, "~a* %R~r* %W~w* &news.* +@all -@dangerous +sort -client|id (~s* +incr)");
    for (command, expected) in [
        ("MSET a1 x w1 x", "+OK"),
        ("MGET a1 r1", "['x', nil]"),
        ("MGET a1 w1", "-NOPERM No permissions to access a key"),
        ("SET r1 x", "-NOPERM..."),
        ("SET w1 y GET", "-NOPERM..."),
        ("STRLEN w1", ":1"),
        ("INCR s", ":1"),
        ("GET s", "-NOPERM..."),
        ("SORT a BY w*", "-ERR BY option of SORT denied due to insufficient ACL permissions."),
        ("FLUSHALL", "-NOPERM User u has no permissions to run the 'flushall' command"),
        ("CLIENT ID", "-NOPERM User u has no permissions to run the 'client|id' command"),
        ("CLIENT GETNAME", "nil"),
        ("PUBLISH news.1 x", ":0"),
        ("SUBSCRIBE news.1 other", "-NOPERM No permissions to access a channel"),
        ("PSUBSCRIBE news.1*", "-NOPERM..."),
        ("EVAL \"return redis.acl_check_cmd('get', 'r')\" 0", ":1"),
        ("EVAL \"return redis.acl_check_cmd('del', 'r')\" 0", "nil"),
        (
            "EVAL \"return redis.call('get', 'w1')\" 0",
            "-ERR ACL failure in script: No permissions to access a key...",
        ),
    ] {
        db.expect(command, expected);
    }
    let mut admin = server.client();
    admin.expect(
        "ACL LOG 1",
        "[['count', :1, 'reason', 'key', 'context', 'lua', 'object', 'w1', 'username', 'u', ...",
    );
    admin.expect("ACL DRYRUN u GET x", r"'User u has no permissions to access the \'x\' key'");
    assert_eq!(admin.info("acl_access_denied_cmd"), "2");
}

#[test]
fn a_refused_command_in_a_posted_pipeline_keeps_its_place() {
    let server = Server::holdfast().with("shards", 4).with("cross-shard-routing", "post").start();
    let commands: Vec<_> =
        (0..200).map(|n| format!("INCRBY {}{n} {n}", if n % 7 == 0 { "b" } else { "a" })).collect();
    for (n, reply) in user_with(&server, "~a* +@all").pipeline(&commands).iter().enumerate() {
        assert_eq!(reply.is_error(), n % 7 == 0);
        assert!(reply.is_error() || reply.integer() == n as i64);
    }
}

#[test]
fn a_change_reaches_open_connections() {
    let server = Server::holdfast().start();
    let mut admin = server.client();
    let [mut queuing, mut blocked, mut listening] = [(); 3].map(|()| user_with(&server, "~* &c +@all"));
    queuing.pipeline(&["MULTI", "SET k v"]);
    blocked.send("BLPOP list 0");
    listening.expect("SUBSCRIBE c", "['subscribe', 'c', :1]");
    wait_until("it blocks", || admin.info("blocked_clients") == "1");
    admin.expect("ACL SETUSER u resetkeys resetchannels", "+OK");
    listening.expect_closed();
    queuing.expect("EXEC", "[-NOPERM ACLs rules changed...");
    admin.expect("RPUSH list x", ":1");
    blocked.expect_next("-NOPERM No permissions to access a key");
    admin.expect("EXISTS list k", ":1");
    admin.expect("ACL DELUSER u nobody", ":1");
    blocked.expect_closed();
}

#[test]
fn rules_are_described_as_redis_describes_them() {
    let server = Server::holdfast().start();
    let mut db = server.client();
    db.expect("ACL SETUSER u on %r~a %W~a %R~b &c +GET +config|get -config +select|1 (~d +@set)", "+OK");
    db.expect(
        "ACL SETUSER u off +nosuch",
        "-ERR Error in ACL SETUSER modifier '+nosuch': Unknown command...",
    );
    db.expect(
        "ACL LIST",
        "['user default on nopass sanitize-payload ~* &* +@all', 'user u on sanitize-payload ~a %R~b resetchannels &c \
         -@all +get -config +select|1 (~d resetchannels -@all +@set)']",
    );
    db.expect("ACL DRYRUN u SELECT 1", "+OK");
    db.expect("ACL DRYRUN u SELECT 2", "'User u has no permissions...");
    assert_ne!(db.run("ACL GENPASS").text(), db.run("ACL GENPASS").text());
}

#[test]
fn the_acl_file_is_saved_and_loaded_whole_or_not_at_all() {
    let (launcher, path) =
        with_text("users.acl", "\u{feff}# ours\r\nuser a\ton >pw ~* +@all -cluster|reset\r\n");
    let server = launcher.start();
    let mut db = server.client();
    db.expect("ACL SETUSER b on >secret (%R~x +get)", "+OK");
    db.expect("ACL SAVE", "+OK");
    let (listed, saved) = (db.run("ACL LIST").to_string(), fs::read_to_string(&path).unwrap());
    assert!(!saved.contains("secret"));
    fs::write(&path, "user c on\nuser d hunter2\n").unwrap();
    let refusal = db.run("ACL LOAD").to_string();
    assert!(refusal.contains("users.acl:2: Syntax error") && !refusal.contains("hunter2"), "{refusal}");
    db.expect("ACL LIST", &listed);
    let launcher = server.kill();
    assert!(launcher.start_refused().contains("users.acl:2"));
    fs::write(&path, saved).unwrap();
    launcher.start().client().expect("ACL LIST", &listed);
}

#[test]
fn config_rewrite_keeps_the_users() {
    let server = with_text("main.conf", "user a on >pw ~* +get\nuser b on\n").0.start();
    for command in ["ACL DELUSER b", "ACL SETUSER c on >x (~\"k +set)", "CONFIG REWRITE"] {
        assert!(!server.client().run(command).is_error(), "{command}");
    }
    let listed = server.client().run("ACL LIST").to_string();
    server.crash_and_restart().client().expect("ACL LIST", &listed);
}

#[test]
fn a_renamed_command_is_logged_under_its_standard_name() {
    let (launcher, path) = with_text("main.conf", "rename-command SET put\nrename-command FLUSHALL \"\"\n");
    let server = launcher.with_log("always").with("cross-shard-routing", "post").start();
    let mut db = server.client();
    db.expect("SET a 1", "-ERR unknown command 'SET'...");
    db.expect("FLUSHALL", "-ERR unknown command...");
    db.expect("''", "-ERR unknown command...");
    db.expect("EVAL \"return redis.call('flushall')\" 0", "-ERR Unknown Redis command...");
    db.pipeline(&[
        "INCR n",
        "PUT a 1",
        "INCR n",
        "MULTI",
        "put b 2",
        "EXEC",
        "EVAL \"redis.call('put', 'c', 3)\" 0",
    ]);
    let launcher = server.kill();
    fs::write(&path, "rename-command GET set\n").unwrap();
    assert!(launcher.start_refused().contains("line 1: Target command name already exists"));
    fs::write(&path, "").unwrap();
    launcher.start().client().expect("MGET a b c n", "['1', '2', '3', '2']");
}

#[test]
fn an_acl_file_in_a_legacy_code_page_is_reported() {
    let server = with_text("users.acl", b"user plain on\nuser app on >m\xf6tley +@all\n").0.start();
    assert!(server.log().contains("users.acl:2 is not UTF-8"), "{}", server.log());
    assert_eq!(server.client().call(&[&b"AUTH"[..], b"app", b"m\xf6tley"]).text(), "OK");
}
