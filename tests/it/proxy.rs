//! Three servers behind twemproxy.

use std::fs;
use std::process::{Child, Command};

use tempfile::TempDir;

use crate::support::programs::{against, memtier, run_cleanly};
use crate::support::{Client, Server, free_port, wait_until};

/// A running twemproxy. Dropping it kills the process.
struct Proxy {
    child: Child,
    port: u16,
    _files: TempDir,
}

impl Proxy {
    fn start(servers: &[Server]) -> Self {
        let (files, port) = (TempDir::new().unwrap(), free_port());
        let mut pool = format!(
            "pool:\n  listen: 127.0.0.1:{port}\n  redis: true\n  hash: fnv1a_64\n  hash_tag: \"{{}}\"\n  \
             distribution: ketama\n  servers:\n"
        );
        for (index, server) in servers.iter().enumerate() {
            pool += &format!("    - 127.0.0.1:{}:1 server{index}\n", server.port());
        }
        fs::write(files.path().join("pool.yml"), pool).unwrap();
        let options = format!("-c pool.yml -o log --stats-addr=127.0.0.1 --stats-port={}", free_port());
        // Debian puts it where only root's PATH looks.
        let child = ["nutcracker", "/usr/sbin/nutcracker"]
            .iter()
            .find_map(|program| {
                Command::new(program).args(options.split(' ')).current_dir(&files).spawn().ok()
            })
            .expect("cannot run nutcracker; scripts/test installs it");
        let log = files.path().join("log");
        let mut proxy = Self { child, port, _files: files };
        wait_until("the proxy listens", || {
            assert!(proxy.child.try_wait().unwrap().is_none(), "{:?}", fs::read_to_string(&log));
            Client::try_connect(port).is_ok()
        });
        proxy
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn three_servers() -> [Server; 3] {
    [1, 2, 4].map(|shards| Server::holdfast().with("shards", shards).with_log("everysec").start())
}

/// Checks that every server has some.
fn total_keys(servers: &[Server]) -> i64 {
    let counts: Vec<_> = servers.iter().map(|server| server.client().run("DBSIZE").integer()).collect();
    assert!(!counts.contains(&0), "{counts:?}");
    counts.iter().sum()
}

#[test]
fn commands_are_split_over_the_servers_and_their_replies_joined() {
    let servers = three_servers();
    let proxy = Proxy::start(&servers);
    let db = &mut Client::try_connect(proxy.port).unwrap();
    let keys: Vec<_> = (0..300).map(|n| format!("{n}:key")).collect();
    let pairs: Vec<_> = keys.iter().map(|key| format!("{key} {key}")).collect();
    db.expect(&format!("MSET {}", pairs.join(" ")), "+OK");
    assert_eq!(total_keys(&servers), 300);
    let values = db.run(&format!("MGET {}", keys.join(" "))).into_items();
    assert_eq!(values.iter().map(|value| value.text()).collect::<Vec<_>>(), keys);
    db.expect(&format!("DEL absent {}", keys.join(" ")), ":300");

    db.expect("RPUSH {job}:waiting a", ":1");
    db.expect("RPOPLPUSH {job}:waiting {job}:active", "'a'");
    db.expect("EVAL \"return redis.call('LLEN', KEYS[1])\" 1 {job}:active", ":1");
    db.expect("INCR {job}:active", "-WRONGTYPE...");
}

#[test]
#[ignore = "needs memtier_benchmark"]
fn memtier_runs_through_the_proxy() {
    let memtier = memtier();
    let servers = three_servers();
    let proxy = Proxy::start(&servers);
    let load = "-t 2 -c 5 -n 1000 --pipeline=8 --key-minimum=1 --key-maximum=1000 --key-pattern=S:S";
    for ratio in ["1:0", "0:1"] {
        run_cleanly(&mut against(proxy.port, &memtier, &format!("{load} --ratio={ratio}")));
    }
    assert_eq!(total_keys(&servers), 1000);
    let total = |field| servers.iter().map(|it| it.client().info(field).parse::<u64>().unwrap()).sum::<u64>();
    assert_eq!([total("keyspace_hits"), total("keyspace_misses")], [10_000, 0]);
}
