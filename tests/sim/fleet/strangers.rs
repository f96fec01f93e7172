//! Stands in for a newer server, whose stream and files have writes that this one does not know.

use std::path::Path;
use std::sync::Arc;

use holdfast::internals::client::Client;
use holdfast::internals::config::Config;
use holdfast::internals::durability::recover;
use holdfast::internals::order::{Engine, Runner, Unrecorded, transact};
use holdfast::internals::persist::{self, block_on};
use holdfast::internals::replication::HasReplication;
use holdfast::internals::request::{Args, Flags, Plan};
use holdfast::internals::resp::{Reply, write_command};
use holdfast::internals::worker::COMMANDS;
use holdfast::internals::worker::new_engine;

use super::workload::words;
use super::world::World;
use crate::disk::{Disk, ROOT};
use crate::generator::grammar::Command;
use crate::{Broken, Violation, trace};

impl World {
    fn empty_server(&mut self) -> (Arc<Engine>, Arc<Disk>) {
        let disk = Arc::new(Disk::new(self.random.fork(), None));
        let mut config = Config::default();
        (config.dir, config.shards, config.appendonly, config.proto_max_bulk_len) =
            (ROOT.into(), 1, true, 1 << 20);
        (new_engine(config, self.nodes[0].clock(), disk.clone(), 0), disk)
    }

    /// A write with a new name or a new option, which a client would be told makes no sense.
    fn unknown_write(&mut self) -> Command {
        let (mut command, _) = self.workload.data_command();
        command.extend(words(["NEWOPTION", "NEWOPTION 1"][self.random.usize(..2)]));
        let (engine, _) = self.empty_server();
        let is_unknown = Args::with(&command, |args| {
            let Some(row) =
                COMMANDS.resolve(args).ok().filter(|row| row.is(Flags::WRITE) && !row.is(Flags::BLOCKING))
            else {
                return false;
            };
            let (mut runner, mut client, mut reply) =
                (Runner::new(&engine, 0), Client::internal(), Reply::default());
            let plan = Plan::new(engine.all_shards(), Flags::ALL_SHARDS | Flags::WRITE);
            transact(&engine, plan, &mut runner, &mut Unrecorded, |txn, _| {
                txn.context(&mut client).execute(row, args, None, &mut reply)
            })
            .expect("nothing else runs");
            reply.bytes.starts_with(b"-ERR syntax")
        });
        match self.random.u8(..3) {
            _ if is_unknown => command,
            0 => words("NEWCOMMAND string:0 value"),
            _ => words("SET string:0 value NEWOPTION 1"),
        }
    }

    pub fn send_unknown_write(&mut self, node: usize) {
        let Some(socket) = self.link_of(node) else { return };
        let mut bytes = Vec::new();
        write_command(&mut bytes, &self.unknown_write());
        trace!("node {node} is sent {}", bytes.escape_ascii());
        self.network.put(socket, &bytes);
        self.forged.push(socket);
    }

    pub fn check_unknown_writes_were_refused(&self) -> Result<(), Violation> {
        for (index, node) in self.nodes.iter().enumerate() {
            let has_taken_all = || {
                let upstream = node.engine().map(|engine| engine.replication().upstream.lock());
                upstream.is_some_and(|it| {
                    it.handle.as_ref().is_some_and(|handle| handle.profile.buffer_bytes()[0] == 0)
                })
            };
            if self
                .link_of(index)
                .is_some_and(|socket| self.forged.contains(&socket) && self.network.is_drained(socket))
                && has_taken_all()
            {
                return Broken::Replica
                    .because(format!("node {index} has passed over a write, and its link is up"));
            }
        }
        Ok(())
    }

    pub fn check_unknown_write_in_a_file(&mut self) -> Result<(), Violation> {
        let (unknown, mut bytes) = (self.unknown_write(), Vec::new());
        [&words("SET before 1"), &unknown, &words("SET after 1")]
            .iter()
            .for_each(|command| write_command(&mut bytes, command));
        let (engine, disk) = self.empty_server();
        let files = persist::Disk::Blocking(disk.clone());
        block_on(files.create_synced(&Path::new(ROOT).join("appendonly.aof"), bytes.clone()), || {})
            .expect("the disk is healthy");
        let before = disk.storage().image();
        match recover(&engine) {
            Ok(_) => {
                Broken::Prefix.because(format!("a start has passed over a write in {}", bytes.escape_ascii()))
            }
            Err(error) if disk.storage().image() != before => {
                Broken::Start.because(format!("it changed files, yet said: {error}"))
            }
            Err(_) => Ok(()),
        }
    }
}
