//! A real disk that takes no more: reads go on, nothing acknowledged is lost, and service resumes by itself.

use std::fs::{self, File};
use std::process::Command;
use std::{io, thread};

use tempfile::TempDir;

use super::{rewrite, run_all};
use crate::support::{Client, Server, files, report_skip, wait_until};

const WRITERS: usize = 4;
/// Enough to run into each fault, and few enough for the small disk once it has room.
const PUSHES_MAX: i64 = 200;

fn limit_file_size(server: &Server, bytes: &str) {
    let status = Command::new("prlimit")
        .arg(format!("--pid={}", server.pid()))
        .arg(format!("--fsize={bytes}:"))
        .status();
    assert!(status.expect("prlimit runs").success());
}

/// A file system of two megabytes, which a filler can take up.
struct SmallDisk(TempDir);

impl SmallDisk {
    fn mount() -> Option<Self> {
        let dir = TempDir::new().unwrap();
        let mounted =
            Command::new("mount").args(["-t", "tmpfs", "-o", "size=2m", "tmpfs"]).arg(dir.path()).output();
        if !mounted.is_ok_and(|output| output.status.success()) {
            report_skip("this user cannot mount a tmpfs");
            return None;
        }
        Some(Self(dir))
    }

    fn fill(&self) {
        let filled = io::copy(&mut io::repeat(1), &mut File::create(self.0.path().join("filler")).unwrap());
        assert_eq!(filled.unwrap_err().kind(), io::ErrorKind::StorageFull);
    }

    fn make_room(&self) {
        fs::remove_file(self.0.path().join("filler")).unwrap();
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(self.0.path()).status();
    }
}

/// Pushes until a write is refused or the server dies. Returns how many were acknowledged.
fn push_until_refused(mut db: Client, writer: usize) -> i64 {
    let (push, mut acknowledged) = ([format!("RPUSH list:{writer} {}", "x".repeat(700))], 0);
    while acknowledged < PUSHES_MAX
        && let Ok(replies) = db.try_pipeline(&push)
    {
        if replies[0].is_error() {
            assert!(
                replies[0].to_string().starts_with("-MISCONF Errors writing to the AOF file"),
                "{}",
                replies[0]
            );
            break;
        }
        acknowledged = replies[0].integer();
    }
    acknowledged
}

/// Writes into a fault that `begin` causes, and ends it with `end`: once beside the server, once after a crash.
fn ride_out(mut server: Server, begin: impl Fn(&Server), end: impl Fn(Option<&Server>)) {
    for crashes in [false, true] {
        let mut db = server.client();
        db.expect("SET read-me v", "+OK");
        begin(&server);
        let start = |writer| {
            let db = server.client();
            thread::spawn(move || push_until_refused(db, writer))
        };
        let writers: Vec<_> = (0..WRITERS).map(start).collect();
        wait_until("the fault is reported", || db.info("aof_last_write_status") == "err");
        db.expect("GET read-me", "'v'");
        db.expect("SET refused v", "-MISCONF Errors writing to the AOF file...");
        if !crashes {
            end(Some(&server));
            db.wait_for("SET resumed v", "+OK");
            assert_eq!(db.info("aof_last_write_status"), "ok");
        }
        let launcher = server.kill();
        let acknowledged: Vec<_> = writers.into_iter().map(|writer| writer.join().unwrap()).collect();
        if crashes {
            end(None);
        }
        server = launcher.start();
        let mut db = server.client();
        db.expect("MGET read-me refused resumed", "['v', nil, 'v']");
        for (writer, acknowledged) in acknowledged.into_iter().enumerate() {
            let kept = db.run(&format!("LLEN list:{writer}")).integer();
            assert!(kept >= acknowledged, "{kept} of {acknowledged} writes were kept");
            db.run(&format!("DEL list:{writer}"));
        }
        rewrite(&mut db);
    }
}

#[test]
fn a_file_size_limit_is_ridden_out() {
    for (policy, backend) in [("always", "auto"), ("everysec", "auto"), ("everysec", "epoll")] {
        ride_out(
            Server::holdfast().with_log(policy).with("io-backend", backend).start(),
            |server| limit_file_size(server, "50000"),
            |server| server.into_iter().for_each(|server| limit_file_size(server, "unlimited")),
        );
    }
}

#[test]
fn a_full_disk_is_ridden_out() {
    for policy in ["always", "everysec"] {
        let Some(disk) = SmallDisk::mount() else { return };
        let server = Server::holdfast().with_log(policy).with("dir", disk.0.path().display()).start();
        ride_out(server, |_| disk.fill(), |_| disk.make_room());
    }
}

#[test]
fn snapshots_that_find_the_disk_full_leave_the_old_files_and_no_others() {
    let Some(disk) = SmallDisk::mount() else { return };
    let server = Server::holdfast().with_log("always").with("dir", disk.0.path().display()).start();
    let mut db = server.client();
    run_all(&mut db, &["SET k saved", "SAVE", "SET k logged"]);
    disk.fill();
    let names = || files::contents(disk.0.path()).into_keys().collect::<Vec<_>>();
    let before = names();
    db.expect("SAVE", "-ERR cannot save: No space left on device...");
    run_all(&mut db, &["BGREWRITEAOF"]);
    wait_until("the rewrite fails", || db.info("aof_last_bgrewrite_status") == "err");
    assert_eq!(names(), before);

    // A start needs no room.
    let server = server.crash_and_restart();
    server.client().expect("GET k", "'logged'");
    disk.make_room();
    rewrite(&mut server.client());
    server.kill().with("appendonly", "no").start().client().expect("GET k", "'saved'");
}

#[test]
fn a_log_that_is_switched_on_without_room_starts_once_there_is_some() {
    let Some(disk) = SmallDisk::mount() else { return };
    let server = Server::holdfast().with("dir", disk.0.path().display()).start();
    let mut db = server.client();
    disk.fill();
    run_all(&mut db, &["SET a 1", "CONFIG SET appendonly yes"]);
    wait_until("the first base fails", || db.info("aof_last_bgrewrite_status") == "err");
    db.expect("WAITAOF 1 0 20", "[:0, :0]");
    db.expect("SHUTDOWN", "-ERR Errors trying to SHUTDOWN. Check logs.");
    disk.make_room();
    db.expect("WAITAOF 1 0 0", "[:1, :0]");
    server.kill().with_log("always").start().client().expect("GET a", "'1'");
}
