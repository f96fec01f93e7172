//! Redis's persistence controls, its files, our tools, and a failing disk.

mod controls;
mod disk_faults;
mod missing_base;
mod moving_in;
mod reloading;
mod replaying;
mod subcommands;

use std::fs;
use std::path::Path;

use crate::support::{Client, Reply, files};

#[track_caller]
fn run_all(db: &mut Client, commands: &[impl AsRef<str>]) {
    for (command, reply) in commands.iter().zip(db.pipeline(commands)) {
        assert!(!reply.is_error(), "{:.80}: {reply}", command.as_ref());
    }
}

/// Every type, small and large, in two databases, under names that start with `prefix`.
fn fill(db: &mut Client, prefix: &str) {
    let many = |element: fn(usize) -> String| (0..3000).map(element).collect::<Vec<_>>().join(" ");
    let library = "redis.register_function('@f', function() return 7 end)";
    let commands = [
        "SET @string text",
        "SET @volatile 12 PXAT 4000000000000",
        "SETRANGE @long 200000 end",
        "RPUSH @list a 2 ''",
        &format!("RPUSH @long-list {}", many(|n| format!("element-{n}"))),
        "PEXPIREAT @long-list 4000000000001",
        "SADD @set 1 2 3",
        &format!("SADD @long-set {}", many(|n| format!("member-{n}"))),
        "ZADD @zset 1.5 a -inf b",
        &format!("ZADD @long-zset {}", many(|n| format!("{n} member-{n}"))),
        "HSET @hash f v",
        &format!("HSET @long-hash {}", many(|n| format!("field-{n} {n}"))),
        "PFADD @sketch a b c",
        "XADD @emptied MAXLEN 0 5-5 f v",
        "XGROUP CREATE @unused g 0 MKSTREAM",
        "EVAL \"for n = 1, 2000 do redis.call('XADD', KEYS[1], n .. '-1', 'n', n) end\" 1 @stream",
        "XDEL @stream 7-1",
        "XGROUP CREATE @stream readers 0",
        "XGROUP CREATECONSUMER @stream readers idle",
        "XREADGROUP GROUP readers busy COUNT 3 STREAMS @stream >",
        &format!("FUNCTION LOAD \"#!lua name=@lib\n{library}\""),
        "MULTI",
        "INCR @count",
        "SELECT 5",
        "INCR @count",
        "EXEC",
        "SET @elsewhere 1",
        "SELECT 0",
    ];
    run_all(db, &commands.map(|command| command.replace('@', prefix)));
}

/// The digest, and what it leaves out of the data that `fill` wrote under these prefixes.
fn observe(db: &mut Client, prefixes: &[&str]) -> Vec<Reply> {
    let probes = [
        "PEXPIRETIME @volatile",
        "PEXPIRETIME @long-list",
        "XPENDING @stream readers",
        "XINFO GROUPS @unused",
        "XADD @emptied 5-5 f v",
        "FCALL @f 0",
    ];
    let probes = prefixes.iter().flat_map(|prefix| probes.map(|probe| probe.replace('@', prefix)));
    db.pipeline(&probes.chain(["DEBUG DIGEST".into()]).collect::<Vec<_>>())
}

#[track_caller]
fn rewrite(db: &mut Client) {
    run_all(db, &["BGREWRITEAOF"]);
    db.wait_for_saves();
    assert_eq!(db.info("aof_last_bgrewrite_status"), "ok");
}

fn copy_tree(from: &Path, to: &Path) {
    for (path, bytes) in files::contents(from) {
        let copy = to.join(path.strip_prefix(from).unwrap());
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        fs::write(copy, bytes).unwrap();
    }
}
