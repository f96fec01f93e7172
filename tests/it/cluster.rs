//! Cluster mode: one node that owns every slot.

use std::fs;
use std::process::Command;

use crate::support::programs::{against, memtier, run_cleanly};
use crate::support::{Client, Launcher, Server, free_port, wait_until};

fn holdfast() -> Launcher {
    Server::holdfast().with("cluster-enabled", "yes")
}

/// Its bus would be 10000 above its port, which may be taken or out of range.
fn oracle() -> Launcher {
    Server::oracle().with("cluster-enabled", "yes").with("cluster-port", free_port())
}

fn wait_for_cluster(db: &mut Client) {
    wait_until("the cluster is up", || db.run("CLUSTER INFO").text().contains("cluster_state:ok"));
}

fn oracle_with_every_slot() -> Server {
    let server = oracle().start();
    server.client().expect("CLUSTER ADDSLOTSRANGE 0 16383", "+OK");
    wait_for_cluster(&mut server.client());
    server
}

fn id_of(server: &Server) -> String {
    server.client().run("CLUSTER MYID").text()
}

#[test]
fn replies_are_those_of_a_stock_node_that_owns_every_slot() {
    let commands = [
        "CONFIG SET cluster-announce-ip 192.0.2.1 cluster-announce-port 7000",
        "CLUSTER SLOTS",
        "CONFIG SET cluster-announce-hostname db.example",
        "CLUSTER SLOTS",
        "CLUSTER SHARDS",
        "CONFIG SET cluster-preferred-endpoint-type hostname",
        "CLUSTER SLOTS",
        "CLUSTER SHARDS",
        "CONFIG SET cluster-preferred-endpoint-type unknown-endpoint",
        "CLUSTER SLOTS",
        "CLUSTER SHARDS",
        "CONFIG SET cluster-announce-hostname a,b",
        "CLUSTER LINKS",
        "CLUSTER REPLICAS <id>",
        "CLUSTER SLAVES stranger",
        "CLUSTER COUNT-FAILURE-REPORTS <id>",
        "CLUSTER KEYSLOT a{foo}b",
        "SET foo 1",
        "CLUSTER GETKEYSINSLOT 12182 5",
        "CLUSTER GETKEYSINSLOT 12182 0",
        "SET {foo}2 1",
        "SET bar 1",
        "CLUSTER COUNTKEYSINSLOT 12182",
        "CLUSTER COUNTKEYSINSLOT 16383",
        "CLUSTER COUNTKEYSINSLOT 16384",
        "CLUSTER COUNTKEYSINSLOT x",
        "CLUSTER GETKEYSINSLOT 0 -1",
        "CLUSTER GETKEYSINSLOT -1 1",
        "CLUSTER SAVECONFIG",
        "CLUSTER NOSUCH",
        "CLUSTER MYID 1",
        "READONLY",
        "READWRITE",
        "ASKING",
        "SELECT 0",
        "EVAL '#!lua flags=no-cluster\nreturn 1' 0",
        "INFO cluster",
    ];
    let servers = [holdfast().start(), oracle_with_every_slot()];
    for protocol in ["2", "3"] {
        let [ours, theirs] = servers.each_ref().map(|server| {
            let (mut db, id) = (server.client(), id_of(server));
            db.run(&format!("HELLO {protocol}"));
            db.expect("FLUSHALL", "+OK");
            commands.map(|command| {
                // Redis updates its node between turns of its loop.
                db.run("PING");
                db.run(&command.replace("<id>", &id)).to_string().replace(&id, "<id>")
            })
        });
        for (at, (ours, theirs)) in ours.iter().zip(&theirs).enumerate() {
            assert_eq!(ours, theirs, "{:?} in RESP{protocol}", commands[at]);
        }
    }
    let [ours, theirs] = servers.each_ref().map(|server| server.client().run("CLUSTER INFO").text());
    assert!(ours.lines().count() > 10 && ours.lines().all(|line| theirs.contains(line)), "{ours}{theirs}");
}

#[test]
fn a_client_is_told_the_address_that_it_dialled_unless_another_is_announced() {
    let server = holdfast().start();
    let (db, id, port) = (&mut server.client(), id_of(&server), server.port());
    let line = |address: &str| format!("{id} {address} myself,master - 0 0 0 connected 0-16383\n");
    db.expect("CLUSTER SLOTS", &format!("[[:0, :16383, ['127.0.0.1', :{port}, '{id}', []]]]"));
    assert_eq!(db.run("CLUSTER NODES").text(), line(&format!("127.0.0.1:{port}@0")));
    db.expect(
        "CONFIG SET cluster-announce-ip ::1 cluster-announce-port 7 cluster-announce-hostname db",
        "+OK",
    );
    assert_eq!(db.run("CLUSTER NODES").text(), line("::1:7@0,db"));
    assert!(db.run("HELLO").to_string().contains("'mode', 'cluster'"));
    assert_eq!(db.info("redis_mode"), "cluster");
}

#[test]
fn commands_across_slots_and_databases_still_work() {
    let server = holdfast().start();
    let db = &mut server.client();
    db.expect("MSET foo 1 bar 2", "+OK");
    db.expect("MOVE foo 1", ":1");
    db.expect("CLUSTER COUNTKEYSINSLOT 12182", ":0");
    db.expect("SELECT 1", "+OK");
    db.expect("CLUSTER GETKEYSINSLOT 12182 9", "['foo']");
}

#[test]
fn what_needs_the_bus_or_the_mode_says_so() {
    let (clustered, alone) = (holdfast().start(), Server::holdfast().start());
    for words in ["MEET 127.0.0.1 1", "ADDSLOTS 1", "SETSLOT 1 STABLE", "FAILOVER", "REPLICATE x", "RESET"] {
        clustered.client().expect(&format!("CLUSTER {words}"), "-ERR Holdfast has no cluster bus...");
    }
    for command in ["CLUSTER SLOTS", "CLUSTER INFO", "CLUSTER KEYSLOT k", "CLUSTER RESET", "READONLY"] {
        alone.client().expect(command, "-ERR This instance has cluster support disabled");
    }
    assert_eq!(alone.client().info("cluster_enabled"), "0");
    assert!(!alone.dir().join("nodes.conf").exists());
}

#[test]
fn the_node_id_survives_a_crash_and_a_move_to_redis_and_back() {
    let ours = holdfast().start();
    let id = id_of(&ours);
    assert_ne!(id_of(&holdfast().start()), id);
    let ours = ours.crash_and_restart();
    assert_eq!(id_of(&ours), id);

    let theirs = oracle();
    fs::copy(ours.dir().join("nodes.conf"), theirs.dir().join("nodes.conf")).unwrap();
    let theirs = theirs.start();
    assert_eq!(id_of(&theirs), id);
    wait_for_cluster(&mut theirs.client());
    theirs.client().expect("CLUSTER SAVECONFIG", "+OK");

    let back = holdfast();
    fs::copy(theirs.dir().join("nodes.conf"), back.dir().join("nodes.conf")).unwrap();
    assert_eq!(id_of(&back.start()), id);
}

#[test]
fn the_file_of_a_larger_cluster_or_a_damaged_one_stops_start_up() {
    let member = format!(
        "{} 127.0.0.1:1@2 myself,master - 0 0 1 connected 0-8191\n{} 127.0.0.1:3@4 master - 0 0 2 connected 8192-16383\n",
        "a".repeat(40),
        "b".repeat(40)
    );
    for (text, cause) in [(&*member, "no cluster bus"), ("port 6379\n", "not a list of cluster nodes")] {
        let launcher = holdfast();
        let path = launcher.dir().join("nodes.conf");
        fs::write(&path, text).unwrap();
        let refusal = launcher.start_refused();
        assert!(refusal.contains(cause), "{refusal}");
        assert_eq!(fs::read_to_string(path).unwrap(), text);
    }
}

#[test]
fn two_servers_cannot_share_an_id() {
    let first = holdfast().start();
    let second = || holdfast().with("dir", first.dir().display());
    assert!(second().start_refused().contains("another server writes nodes.conf"));
    assert_ne!(id_of(&second().with("cluster-config-file", "").start()), id_of(&first));
}

#[test]
fn redis_cli_finds_the_cluster_sound() {
    let server = holdfast().start();
    assert_eq!(run_cleanly(&mut against(server.port(), "redis-cli", "-c SET k v")), "OK\n");
    let address = format!("127.0.0.1:{}", server.port());
    let report = run_cleanly(Command::new("redis-cli").args(["--cluster", "check", &address]));
    assert!(report.contains("1 keys in 1 masters") && report.contains("All 16384 slots covered"), "{report}");
}

#[test]
#[ignore = "needs memtier_benchmark"]
fn memtier_runs_in_cluster_mode() {
    let memtier = memtier();
    let server = holdfast().with_log("everysec").start();
    let arguments =
        "--cluster-mode -t 2 -c 5 -n 600 --pipeline=8 --ratio=1:1 --key-maximum=200 --key-pattern=S:S";
    run_cleanly(&mut against(server.port(), &memtier, arguments));
    let stats = server.client().run("INFO commandstats").text();
    assert!(stats.contains("cmdstat_cluster|slots:") && stats.contains("cmdstat_set:calls=3000,"), "{stats}");
    assert!(server.client().run("DBSIZE").integer() >= 200);
}

#[test]
fn a_script_may_not_reset_the_cluster() {
    let server = Server::holdfast().start();
    let reply = server.client().call(&["EVAL", "return redis.call('CLUSTER', 'RESET')", "0"]);
    assert!(reply.to_string().contains("not allowed from script"), "{reply}");
}
