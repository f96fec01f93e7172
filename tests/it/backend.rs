//! The server starts on hosts that deny io_uring, and stays within what the host allows.

use std::fs;
use std::time::Duration;

use crate::support::Server;

/// Installs a seccomp filter that fails `io_uring_setup` (425 everywhere) with EPERM, as Docker's does.
const DENY_IO_URING: &str = r#"
import ctypes, os, struct, sys
rules = [(0x20, 0, 0, 0), (0x15, 0, 1, 425), (6, 0, 0, 0x50001), (6, 0, 0, 0x7FFF0000)]
code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *rule) for rule in rules))
libc = ctypes.CDLL(None)
assert libc.prctl(38, 1, 0, 0, 0) == 0
assert libc.prctl(22, 2, struct.pack("HP", len(rules), ctypes.addressof(code)), 0, 0) == 0
os.execv(sys.argv[1], sys.argv[1:])
"#;

#[test]
fn without_io_uring_it_serves_durably_through_epoll_and_says_why() {
    for (wrapper, remedy) in
        [(&["python3", "-c", DENY_IO_URING][..], "seccomp"), (&["prlimit", "--memlock=0"], "io_uring")]
    {
        let server = Server::holdfast().with("io-backend", "auto").with_log("always").under(wrapper).start();
        assert!(
            server.log().contains("Serving through epoll") && server.log().contains(remedy),
            "{}",
            server.log()
        );
        assert_eq!(server.client().info("multiplexing_api"), "epoll");
        server.client().expect("MSET a 1 b 2", "+OK");
        server.crash_and_restart().client().expect("EXISTS a b", ":2");
    }
}

#[test]
fn insisting_on_io_uring_fails_where_it_is_denied() {
    let launcher = Server::holdfast().with("io-backend", "io_uring").under(&["python3", "-c", DENY_IO_URING]);
    assert!(launcher.start_refused().contains("cannot use io_uring"));
}

#[test]
fn every_thread_stays_inside_the_affinity_mask() {
    let allowed = |status: String| {
        status.lines().find_map(|line| Some(line.strip_prefix("Cpus_allowed_list:")?.trim().to_owned()))
    };
    let own = allowed(fs::read_to_string("/proc/self/status").unwrap()).unwrap();
    let cpu = own.rsplit([',', '-']).next().unwrap();
    let server =
        Server::holdfast().with("shards", 0).with_log("always").under(&["taskset", "-c", cpu]).start();
    server.client().expect("SET k v", "+OK");
    assert_eq!(server.client().info("shards"), "1");
    for task in fs::read_dir(format!("/proc/{}/task", server.pid())).unwrap() {
        if let Ok(status) = fs::read_to_string(task.unwrap().path().join("status")) {
            assert_eq!(allowed(status).unwrap(), cpu);
        }
    }
}

/// The CPU time that a server uses in a second.
pub fn cpu_in_a_second(server: &Server) -> Duration {
    let used = || {
        let tasks = fs::read_dir(format!("/proc/{}/task", server.pid())).unwrap();
        let stats = tasks.filter_map(|task| fs::read_to_string(task.ok()?.path().join("schedstat")).ok());
        Duration::from_nanos(stats.map(|stat| stat.split(' ').next().unwrap().parse::<u64>().unwrap()).sum())
    };
    let before = used();
    std::thread::sleep(Duration::from_secs(1));
    used().saturating_sub(before)
}

#[test]
fn an_idle_server_sleeps() {
    let server = Server::holdfast().with_log("everysec").start();
    server.client().expect("SET k v EX 1000", "+OK");
    // The bound tells sleeping from spinning, with room for an unoptimised build on a busy machine.
    assert!(cpu_in_a_second(&server) < Duration::from_millis(50));
}

#[test]
fn the_doctor_times_the_disk_notices_a_denial_and_changes_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let doctor = |wrapper: &[&str]| {
        let mut command = std::process::Command::new(wrapper[0]);
        command.args(&wrapper[1..]).arg(crate::support::holdfast_binary()).args(["doctor", "--json"]);
        let report: Vec<serde_json::Value> =
            serde_json::from_slice(&command.arg(dir.path()).output().unwrap().stdout).unwrap();
        move |subject: &str| report.iter().find(|finding| finding["subject"] == subject).unwrap().clone()
    };
    let denied = doctor(&["python3", "-c", DENY_IO_URING]);
    assert!(denied("io_uring")["advice"].as_str().unwrap().contains("seccomp"));
    assert!(denied("fsync")["found"].as_str().unwrap().starts_with("median "));
    let cramped = doctor(&["prlimit", "--nofile=100"]);
    assert_eq!(cramped("open files")["found"], "at most 100");
    let backend = Server::holdfast().with("io-backend", "auto").start().client().info("multiplexing_api");
    assert_eq!(cramped("io_uring")["advice"].is_null(), backend == "io_uring");
    assert_eq!(dir.path().read_dir().unwrap().count(), 0);
}

#[test]
fn long_values_reach_a_slow_reader_as_they_were_when_it_asked() {
    let mut rng = crate::support::seeded_rng();
    // The longest has more chunks than one send takes, and together they overfill the socket.
    let values =
        [65_537, 200_000, 9 << 20].map(|len| (0..len).map(|_| rng.alphanumeric()).collect::<String>());
    for backend in ["auto", "epoll"] {
        let server = Server::holdfast().with("io-backend", backend).with_log("always").start();
        let (mut reader, mut writer) = (server.client(), server.client());
        for (key, value) in ["a", "b", "c"].into_iter().zip(&values) {
            writer.call(&["SET", key, value]);
        }
        let requests = ["GET c", "GET a", "CLIENT REPLY SKIP", "GET b", "MGET b none c", "SET asked 1"];
        requests.into_iter().for_each(|request| reader.send(request));
        writer.wait_for("EXISTS asked", ":1");
        writer.pipeline(&["SETRANGE c 8000000 changed", "APPEND a more", "DEL b", "FLUSHALL"]);
        assert!(reader.read().text() == values[2] && reader.read().text() == values[0]);
        let items = reader.read().into_items();
        assert!(items[0].text() == values[1] && items[1].is_null() && items[2].text() == values[2]);
        reader.expect_next("+OK");
    }
}
