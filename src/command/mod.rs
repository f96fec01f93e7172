//! The commands: a function and a table row each, in a file per family.

mod acl;
mod admission;
mod bitmap;
mod catalog;
mod client;
mod cluster;
mod collection;
mod config;
mod connection;
mod database;
mod debug;
mod dump;
mod expire;
mod geo;
mod hash;
mod help;
mod hyperloglog;
mod info;
mod keyspace;
mod latency;
mod lcs;
mod list;
mod memory;
mod migrate;
mod module;
mod monitoring;
mod object;
mod persistence;
mod pubsub;
mod reload;
pub mod renaming;
pub mod replay;
mod replication;
pub mod scan;
mod script;
mod set;
mod sort;
mod sorted_set;
mod stream;
mod string;
pub mod table;
mod transaction;
mod wait;

pub use acl::load_access;
pub use admission::{Delay, admit, delay, enqueue, may_be_delayed, refuse, resolve};
pub use cluster::load_node_id;

/// What every family needs.
mod prelude {
    pub use crate::engine::{Access, Args, Command, CommandError, Ctx, Event, Keys, Outcome, Ttl};
    pub use crate::resp::Reply;
}

use crate::engine::{Command, Group};

const FAMILIES: &[(Group, &[Command])] = &[
    (Group::String, string::COMMANDS),
    (Group::String, lcs::COMMANDS),
    (Group::List, list::COMMANDS),
    (Group::List, list::pop::COMMANDS),
    (Group::Hash, hash::COMMANDS),
    (Group::Hash, hash::expiry::COMMANDS),
    (Group::Set, set::COMMANDS),
    (Group::Set, set::algebra::COMMANDS),
    (Group::SortedSet, sorted_set::COMMANDS),
    (Group::SortedSet, sorted_set::range::COMMANDS),
    (Group::SortedSet, sorted_set::algebra::COMMANDS),
    (Group::Generic, sort::COMMANDS),
    (Group::Generic, keyspace::COMMANDS),
    (Group::Generic, expire::COMMANDS),
    (Group::Generic, object::COMMANDS),
    (Group::Generic, scan::COMMANDS),
    (Group::Generic, dump::COMMANDS),
    (Group::Generic, migrate::COMMANDS),
    (Group::Generic, wait::COMMANDS),
    (Group::Stream, stream::COMMANDS),
    (Group::Bitmap, bitmap::COMMANDS),
    (Group::HyperLogLog, hyperloglog::COMMANDS),
    (Group::Geo, geo::COMMANDS),
    (Group::Server, database::COMMANDS),
    (Group::Server, config::COMMANDS),
    (Group::Server, debug::COMMANDS),
    (Group::Server, info::COMMANDS),
    (Group::Server, latency::COMMANDS),
    (Group::Server, memory::COMMANDS),
    (Group::Server, module::COMMANDS),
    (Group::Server, persistence::COMMANDS),
    (Group::Server, replication::COMMANDS),
    (Group::Cluster, cluster::COMMANDS),
    (Group::Connection, connection::COMMANDS),
    (Group::Connection, client::COMMANDS),
    (Group::Server, acl::COMMANDS),
    (Group::Server, catalog::COMMANDS),
    (Group::Server, monitoring::COMMANDS),
    (Group::PubSub, pubsub::COMMANDS),
    (Group::Scripting, script::eval::COMMANDS),
    (Group::Scripting, script::function::COMMANDS),
    (Group::Transactions, transaction::COMMANDS),
];
