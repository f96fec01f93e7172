//! Hosts that differ from a developer's machine: their signals, file systems, networks and limits.

use std::fs;
use std::process::Command;
use std::sync::LazyLock;

use crate::support::programs::run_cleanly;
use crate::support::{Launcher, Server, holdfast_binary};

/// The setting of the environment that loads `support/odd_host.c`.
static PRELOAD: LazyLock<String> = LazyLock::new(|| {
    let library = concat!(env!("CARGO_TARGET_TMPDIR"), "/odd_host.so");
    // Another process may be running the last one.
    let fresh = format!("{library}.{}", std::process::id());
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/it/support/odd_host.c");
    run_cleanly(Command::new("cc").args(["-shared", "-fPIC", "-o", &fresh, source, "-ldl"]));
    fs::rename(fresh, library).unwrap();
    format!("LD_PRELOAD={library}")
});

fn on_host(oddity: &str) -> Launcher {
    Server::holdfast().under(&["env", &PRELOAD, &format!("ODD_HOST={oddity}")])
}

#[test]
fn a_hangup_is_ignored() {
    let server = Server::holdfast().with("save", "3600 1").start();
    server.client().expect("SET k v", "+OK");
    server.signal("HUP");
    server.client().expect("PING", "+PONG");
    server.terminate().start().client().expect("GET k", "'v'");
}

/// The library cannot reach the ring's fsyncs, but their results take the same path as those of epoll's threads.
#[test]
fn files_are_saved_where_a_directory_cannot_be_synced() {
    let launcher = on_host("no-directory-sync").with_log("always").with("aclfile", "users.acl");
    let file = launcher.dir().join("holdfast.conf");
    fs::write(&file, "").and_then(|()| fs::write(launcher.dir().join("users.acl"), "")).unwrap();
    let server = launcher.with_file(&file).start();
    let mut db = server.client();
    for command in ["SET k v", "SAVE", "CONFIG REWRITE", "ACL SAVE"] {
        db.expect(command, "+OK");
    }
    db.expect("BGREWRITEAOF", "+Background...");
    db.wait_for_saves();
    assert_eq!(db.info("aof_last_bgrewrite_status"), "ok");
    let server = server.crash_and_restart();
    server.client().expect("GET k", "'v'");

    let stopped = server.terminate();
    let mut export = Command::new("env");
    export.args([&PRELOAD, "ODD_HOST=no-directory-sync"]).arg(holdfast_binary()).arg("export");
    run_cleanly(export.arg(stopped.dir()).arg("--output").arg(stopped.dir().with_file_name("exported.aof")));
}

#[test]
fn a_real_failure_to_sync_a_directory_is_still_reported() {
    let launcher = on_host("broken-directory-sync").with("io-backend", "epoll");
    let file = launcher.dir().join("holdfast.conf");
    fs::write(&file, "").unwrap();
    let server = launcher.with_file(&file).start();
    server.client().expect("SAVE", "-ERR...");
    server.client().expect("CONFIG REWRITE", "-ERR Rewriting config file: Input/output error");
}

#[test]
fn without_ipv6_it_listens_on_the_other_addresses() {
    for oddity in ["no-ipv6", "ipv6-turned-off"] {
        let server = on_host(oddity).with("bind", "127.0.0.1 ::1").start();
        server.client().expect("PING", "+PONG");
        assert!(server.log().contains("this host has no IPv6"), "{}", server.log());
        assert!(on_host(oddity).with("bind", "::1").start_refused().contains("no address of bind"));
    }
}

#[test]
#[ignore = "needs io_uring"]
fn it_serves_wherever_locked_memory_runs_out_while_rings_are_set_up() {
    // Two cores make 20 such calls, between their own rings and glommio's.
    for calls in 0..20 {
        let wrapper =
            ["env", &PRELOAD, "ODD_HOST=little-locked-memory", &format!("ODD_HOST_RING_CALLS={calls}")];
        let launcher = Server::holdfast().with("io-backend", "auto").with("shards", 2).with_log("always");
        let server = launcher.under(&wrapper).start();
        // Each core gets one of them.
        for mut db in [server.client(), server.client()] {
            db.expect("MSET a 1 b 2", "+OK");
        }
        let has_fallen_back = server.log().contains("Serving through epoll");
        assert!(calls > 10 || has_fallen_back && server.log().contains("ulimit -l"), "{}", server.log());
    }
}

/// The server sees made-up files in place of the kernel's, so no real cgroup is touched.
#[test]
#[ignore = "needs a mount namespace"]
fn the_shard_count_follows_a_cpu_quota_of_either_cgroup_version() {
    let version_1 = "echo 4:cpu,cpuacct:/app >membership && mkdir -p cpu/app && \
        echo 100000 >cpu/app/cpu.cfs_quota_us && echo 100000 >cpu/app/cpu.cfs_period_us";
    let version_2 = "echo 0::/app >membership && mkdir app && touch app/cgroup.controllers && echo 100000 100000 >app/cpu.max";
    for files in [version_1, version_2] {
        let script = format!(
            "mount -t tmpfs none /sys/fs/cgroup && (cd /sys/fs/cgroup && {files}) && \
             mount --bind /sys/fs/cgroup/membership /proc/$$/cgroup && exec \"$@\""
        );
        let wrapper = ["unshare", "--map-root-user", "--mount", "sh", "-c", &script, "sh"];
        assert_eq!(Server::holdfast().with("shards", 0).under(&wrapper).start().client().info("shards"), "1");
    }
}
