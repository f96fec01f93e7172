//! Replication with Holdfast at either end or both, and with stock Redis at the other.

mod failover;
mod primary;
mod relay;
mod replica;
mod sentinel;
mod stream;

use std::process::Command;

use crate::support::{Client, Reply, Server, wait_until};

fn point_at(replica: &Server, port: u16) {
    replica.client().expect(&format!("REPLICAOF 127.0.0.1 {port}"), "+OK");
}

#[track_caller]
fn wait_for_info(db: &mut Client, line: &str) {
    wait_until(&format!("INFO shows {line}"), || db.run("INFO").text().contains(line));
}

/// Makes one server a replica of the other, and waits until it has reported back.
#[track_caller]
fn attach(replica: &Server, primary: &Server) {
    point_at(replica, primary.port());
    wait_for_info(&mut replica.client(), "master_link_status:up");
    wait_for_info(&mut primary.client(), &format!("port={},state=online", replica.port()));
}

/// Stock Redis, without its wait for more replicas before a sync.
fn redis() -> Server {
    Server::oracle().with("repl-diskless-sync-delay", 0).start()
}

#[track_caller]
fn wait_for_catch_up(replica: &Server, primary: &Server) {
    let (mut theirs, mut ours) = (primary.client(), replica.client());
    wait_until("the replica has caught up", || {
        let fields = ["master_replid", "master_repl_offset"];
        ours.info("master_link_status") == "up" && fields.iter().all(|it| ours.info(it) == theirs.info(it))
    });
}

#[track_caller]
fn assert_equal_data(replica: &Server, primary: &Server) {
    let [mut ours, mut theirs] = [replica, primary].map(Server::client);
    let is_mixed =
        [&mut ours, &mut theirs].iter_mut().any(|db| !db.run("INFO").text().contains("holdfast_version"));
    for attempt in 1.. {
        let offset = theirs.info("master_repl_offset");
        wait_for_catch_up(replica, primary);
        let is_equal = ours.run("DEBUG DIGEST") == theirs.run("DEBUG DIGEST");
        if is_equal || (is_mixed && digest_by_oracle(replica) == digest_by_oracle(primary)) {
            return;
        }
        // Only a key that expired meanwhile is an excuse.
        if theirs.info("master_repl_offset") == offset || attempt == 3 {
            panic!("the digests differ; first at {:?}", first_difference(&mut ours, &mut theirs));
        }
    }
}

/// Before 7.2 Redis digests a score as 17 digits, so equal data can have two digests. One judge gives one.
fn digest_by_oracle(server: &Server) -> Reply {
    server.client().expect("SAVE", "+OK");
    Server::oracle().with_dump(&server.dir().join("dump.rdb")).start().client().run("DEBUG DIGEST")
}

fn first_difference(ours: &mut Client, theirs: &mut Client) -> Option<[Reply; 3]> {
    (0..16).find_map(|number| {
        let mut both = |words: &[&[u8]]| [ours.call(words), theirs.call(words)];
        both(&[b"SELECT", number.to_string().as_bytes()]);
        both(&[b"KEYS", b"*"]).into_iter().flat_map(Reply::into_items).find_map(|key| {
            let [first, second] = both(&[b"DEBUG", b"DIGEST-VALUE", key.bytes()]);
            let [ours, theirs] = both(&[b"DUMP", key.bytes()]);
            (first != second).then_some([key, ours, theirs])
        })
    })
}

fn signal(server: &Server, name: &str) {
    assert!(
        Command::new("sh")
            .args(["-c", &format!("kill -{name} {}", server.pid())])
            .status()
            .unwrap()
            .success()
    );
}

fn scratch_files(server: &Server) -> usize {
    let names = server.dir().read_dir().unwrap().map(|entry| entry.unwrap().file_name());
    names.filter(|name| name.to_string_lossy().ends_with(".tmp")).count()
}
