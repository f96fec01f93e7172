//! Replication with Holdfast at either end or both, and with stock Redis at the other.

mod failover;
mod primary;
mod relay;
mod replica;
mod sentinel;
mod stream;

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
        if ours.run("DEBUG DIGEST") == theirs.run("DEBUG DIGEST") {
            return;
        }
        let difference = first_difference(&mut ours, &mut theirs);
        if is_mixed && difference.is_none() {
            return;
        }
        // Only a key that expired meanwhile is an excuse.
        let has_moved = theirs.info("master_repl_offset") != offset;
        assert!(has_moved && attempt < 3, "the digests differ; first at {difference:?}");
    }
}

/// Goes key by key, and compares scores as numbers. Their digests depend on the version of Redis, which before 7.2
/// prints 17 digits, and on the encoding, which decides whether zero keeps its sign.
fn first_difference(ours: &mut Client, theirs: &mut Client) -> Option<[Reply; 3]> {
    let by_number = |reply: Reply| -> Option<Vec<(Reply, f64)>> {
        let Reply::Array(items) = reply else { return None };
        Some(items.chunks(2).map(|pair| (pair[0].clone(), pair[1].text().parse().unwrap())).collect())
    };
    (0..16).find_map(|number| {
        let mut both = |words: &[&[u8]]| [ours.call(words), theirs.call(words)];
        both(&[b"SELECT", number.to_string().as_bytes()]);
        both(&[b"KEYS", b"*"]).into_iter().flat_map(Reply::into_items).find_map(|key| {
            let digests = both(&[b"DEBUG", b"DIGEST-VALUE", key.bytes()]);
            let deadlines = both(&[b"PEXPIRETIME", key.bytes()]);
            let scores = both(&[b"ZRANGE", key.bytes(), b"0", b"-1", b"WITHSCORES"]).map(by_number);
            let is_same_set = scores[0].is_some() && scores[0] == scores[1];
            if deadlines[0] == deadlines[1] && (digests[0] == digests[1] || is_same_set) {
                return None;
            }
            let [ours, theirs] = both(&[b"DUMP", key.bytes()]);
            Some([key, ours, theirs])
        })
    })
}

fn scratch_files(server: &Server) -> usize {
    let names = server.dir().read_dir().unwrap().map(|entry| entry.unwrap().file_name());
    names.filter(|name| name.to_string_lossy().ends_with(".tmp")).count()
}
