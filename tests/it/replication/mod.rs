//! Replication with Holdfast at either end or both, and with stock Redis at the other.

mod failover;
mod primary;
mod relay;
mod replica;
mod sentinel;
mod stream;

use crate::support::{Client, Server, wait_until};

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
    wait_for_catch_up(replica, primary);
    assert_eq!(replica.client().run("DEBUG DIGEST"), primary.client().run("DEBUG DIGEST"));
}
