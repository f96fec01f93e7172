//! What only a snapshot keeps alive is counted, and bounded by making writers wait.

use std::io::Read;
use std::process::{Child, Command, Stdio};
use std::{fs, thread};

use crate::support::{Client, Server, wait_until};

const LIMIT: usize = 8 << 20;
const PIECES: usize = 200;
const PIECE_BYTES: usize = 100_000;
/// For one more write, and for what the snapshot earns until its queue is full.
const MARGIN: usize = 1 << 20;

/// A lease on the snapshot's temporary file, which keeps the server from opening it until this is dropped.
struct StalledDisk(Child);

impl StalledDisk {
    fn under(server: &Server) -> Self {
        let program = "import fcntl, signal, sys; signal.signal(signal.SIGIO, signal.SIG_IGN); \
            file = open(sys.argv[1]); fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK); \
            print(flush=True); sys.stdin.read()";
        let path = server.dir().join("dump.rdb.0.tmp");
        fs::write(&path, "").unwrap();
        let mut command = Command::new("python3");
        command.args(["-c", program]).arg(path).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut holder = Self(command.spawn().expect("python3 runs"));
        holder.0.stdout.take().unwrap().read_exact(&mut [0]).expect("the lease is granted");
        holder
    }
}

impl Drop for StalledDisk {
    fn drop(&mut self) {
        // Waiting closes its input, which ends it.
        _ = self.0.wait();
    }
}

fn number(db: &mut Client, field: &str) -> usize {
    db.info(field).parse().unwrap()
}

/// Runs a command for each piece, with its number for `#` and its bytes for `@`.
fn for_each_piece(db: &mut Client, template: &str) {
    for n in 1..=PIECES {
        let piece = format!("{n:05}").repeat(PIECE_BYTES / 5);
        let reply = db.run(&template.replace('#', &n.to_string()).replace('@', &piece));
        assert!(!reply.is_error(), "{template}: {reply}");
    }
}

/// Returns the most memory that the snapshot held.
fn change_while_stalled(build: &str, change: &str) -> usize {
    println!("{build}, then {change}");
    let server = Server::holdfast().with("shards", 1).with("rdbcompression", "no").start();
    let mut db = server.client();
    for_each_piece(&mut db, build);
    let digest = db.run("DEBUG DIGEST");
    thread::scope(|scope| {
        let _stall = StalledDisk::under(&server);
        db.expect("BGSAVE", "+Background saving started");
        let mut writer = server.client();
        let writing = scope.spawn(move || for_each_piece(&mut writer, change));
        wait_until("the limit is reached", || {
            assert!(!writing.is_finished(), "the writer never waited");
            number(&mut db, "current_cow_size") > LIMIT
        });
    });
    db.wait_for_saves();
    let held = number(&mut db, "rdb_last_cow_size");
    assert_eq!(number(&mut db, "current_cow_size"), 0);
    assert_eq!(server.crash_and_restart().client().run("DEBUG DIGEST"), digest);
    held
}

#[test]
fn writers_wait_for_the_large_values_that_they_take_from_their_keys() {
    for (build, change) in [
        ("SET k# @", "SET k# short"),
        ("SET k# @", "PEXPIREAT k# 1"),
        ("HSET k# f @", "DEL k#"),
        ("RPUSH k# @", "RENAME k# other"),
        ("SADD k# @", "SUNIONSTORE k# absent"),
        ("ZADD k# 1 @", "ZPOPMIN k#"),
        ("XADD k# 1-1 f @", "UNLINK k#"),
    ] {
        let held = change_while_stalled(build, change);
        assert!((LIMIT..LIMIT + MARGIN).contains(&held), "{held} bytes");
    }
}

#[test]
fn writers_wait_for_the_elements_that_they_take_from_one_value() {
    for (build, change) in [
        ("HSET k # @", "HSET k # short"),
        ("SADD k @", "SPOP k"),
        ("ZADD k # @", "ZPOPMAX k"),
        ("RPUSH k @", "RPOP k"),
        ("XADD k #-1 f @", "XDEL k #-1"),
    ] {
        let held = change_while_stalled(build, change);
        assert!((LIMIT..LIMIT + MARGIN + PIECES * PIECE_BYTES / 16).contains(&held), "{held} bytes");
    }
}

#[test]
fn what_one_command_drops_is_counted_whole() {
    let small = "EVAL \"for n = 1, 100 do redis.call('SET', n .. ':#', string.rep('x', 1000)) end\" 0";
    for (build, change) in [("APPEND k @", "DEL k"), ("HSET k # @", "FLUSHALL"), (small, "FLUSHDB ASYNC")] {
        let held = change_while_stalled(build, change);
        assert!((16 << 20..24 << 20).contains(&held), "{held} bytes");
    }
}
