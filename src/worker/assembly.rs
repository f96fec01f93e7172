//! Puts a server together from the commands and the state of every feature.

use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;

use crate::config::Config;
use crate::durability::{self, Durability};
use crate::migration::{self, Shipments};
use crate::order::{Engine, Feature, Functions, Row, Run};
use crate::persist::FileSystem;
use crate::replication::{self, Replication};
use crate::request::{Command, Group, Table};
use crate::script::{self, Interpreters, Scripts};
use crate::time::Clock;
use crate::{admin, cluster, command};

const FAMILIES: &[(Group, &[Row])] = &[
    (Group::String, command::string::COMMANDS),
    (Group::String, command::lcs::COMMANDS),
    (Group::List, command::list::COMMANDS),
    (Group::List, command::list::pop::COMMANDS),
    (Group::Hash, command::hash::COMMANDS),
    (Group::Hash, command::hash::expiry::COMMANDS),
    (Group::Set, command::set::COMMANDS),
    (Group::Set, command::set::algebra::COMMANDS),
    (Group::SortedSet, command::sorted_set::COMMANDS),
    (Group::SortedSet, command::sorted_set::range::COMMANDS),
    (Group::SortedSet, command::sorted_set::algebra::COMMANDS),
    (Group::Generic, command::sort::COMMANDS),
    (Group::Generic, command::keyspace::COMMANDS),
    (Group::Generic, command::expire::COMMANDS),
    (Group::Generic, command::object::COMMANDS),
    (Group::Generic, command::scan::COMMANDS),
    (Group::Generic, command::dump::COMMANDS),
    (Group::Generic, migration::commands::COMMANDS),
    (Group::Generic, replication::wait::COMMANDS),
    (Group::Stream, command::stream::COMMANDS),
    (Group::Bitmap, command::bitmap::COMMANDS),
    (Group::HyperLogLog, command::hyperloglog::COMMANDS),
    (Group::Geo, command::geo::COMMANDS),
    (Group::Server, admin::database::COMMANDS),
    (Group::Server, admin::config::COMMANDS),
    (Group::Server, admin::debug::COMMANDS),
    (Group::Server, admin::info::COMMANDS),
    (Group::Server, admin::latency::COMMANDS),
    (Group::Server, admin::memory::COMMANDS),
    (Group::Server, admin::module::COMMANDS),
    (Group::Server, durability::commands::COMMANDS),
    (Group::Server, replication::commands::COMMANDS),
    (Group::Cluster, cluster::COMMANDS),
    (Group::Connection, command::connection::COMMANDS),
    (Group::Connection, admin::client::COMMANDS),
    (Group::Server, command::acl::COMMANDS),
    (Group::Server, command::catalog::COMMANDS),
    (Group::Server, admin::monitoring::COMMANDS),
    (Group::PubSub, command::pubsub::COMMANDS),
    (Group::Scripting, script::eval::COMMANDS),
    (Group::Scripting, script::function::COMMANDS),
    (Group::Transactions, command::transaction::COMMANDS),
];

fn rows() -> impl Iterator<Item = Row> {
    FAMILIES.iter().flat_map(|&(group, rows)| {
        rows.iter().map(move |row| Row { command: Command { group, ..row.command }, ..*row })
    })
}

pub static COMMANDS: LazyLock<Table> = LazyLock::new(|| Table::new(rows().map(|row| row.command)));
static FUNCTIONS: LazyLock<Vec<Run>> = LazyLock::new(|| rows().map(|row| row.run).collect());

/// `config.shards` must be resolved. `seed` decides every random choice.
pub fn new_engine(config: Config, clock: Clock, files: Arc<dyn FileSystem>, seed: u64) -> Arc<Engine> {
    // They are searched in this order.
    let features: Vec<Feature> = vec![
        Box::new(Functions(&FUNCTIONS)),
        Box::new(Replication::new(&config)),
        Box::new(Durability::new(config.shards, &clock)),
        Box::new(Scripts::default()),
        Box::new(Mutex::new(Interpreters::default())),
        Box::new(Shipments::new(config.shards)),
    ];
    Arc::new(Engine::new(config, &COMMANDS, features, clock, files, seed))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::request::find_subcommand;

    #[test]
    fn every_row_is_documented_and_reachable() {
        assert_eq!(
            COMMANDS.rows().count(),
            FAMILIES.iter().map(|(_, rows)| rows.len()).sum::<usize>(),
            "a subcommand has no container"
        );
        for row in COMMANDS.rows() {
            let upper = row.name.to_uppercase();
            let mut names = upper.split('|').map(str::as_bytes);
            let parent = COMMANDS.find(names.next().unwrap()).unwrap();
            let found = names.next().map_or(parent, |name| find_subcommand(parent, name).unwrap());
            assert_eq!(found.id, row.id, "{} is declared twice", row.name);
            assert!(!row.since.is_empty() && !row.summary.is_empty(), "{} has no doc", row.name);
        }
    }
}
