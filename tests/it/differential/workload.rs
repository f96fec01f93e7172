//! Draws commands from the templates, and the way that each is sent.

use fastrand::Rng;

use super::known::Allowances;
use crate::generator::grammar::{self, Command, Node};
use crate::generator::templates;
use crate::generator::values::Values;
use crate::support::{Client, Reply};

/// These would wait for ever on an empty key, except inside a transaction.
const BLOCKING: &[&str] =
    &["BLPOP", "BRPOP", "BLMOVE", "BRPOPLPUSH", "BLMPOP", "BZPOPMIN", "BZPOPMAX", "BZMPOP"];

/// How a command reaches the server. Each way has its own path to the shards and to the log.
#[derive(Clone, Copy, Debug)]
pub enum Wrapping {
    Plain,
    Transaction,
    Script,
}

impl Wrapping {
    pub fn run(self, db: &mut Client, command: &Command) -> Reply {
        match self {
            Self::Plain => db.call(command),
            Self::Transaction => {
                db.expect("MULTI", "+OK");
                let queued = db.call(command);
                match db.run("EXEC") {
                    Reply::Array(mut replies) if replies.len() == 1 => replies.remove(0),
                    aborted => Reply::Array(vec![queued, aborted]),
                }
            }
            Self::Script => {
                let script = ["EVAL", "return redis.pcall(unpack(ARGV))", "0"].map(Vec::from);
                db.call(&[&script[..], command].concat())
            }
        }
    }
}

/// Random commands of every kind.
pub struct Workload {
    rng: Rng,
    pub(super) values: Values,
    common: Vec<Node>,
    rare: Vec<Node>,
    pub(super) allowances: Allowances,
}

impl Workload {
    /// It leaves out what `oracle` is too old for.
    pub fn new(rng: Rng, oracle: &mut Client) -> Self {
        Self {
            rng,
            values: Values::default(),
            common: templates::FAMILIES.concat().into_iter().map(grammar::parse).collect(),
            rare: templates::RARE.iter().copied().map(grammar::parse).collect(),
            allowances: Allowances::for_oracle(oracle),
        }
    }

    pub(super) fn next_command(&mut self) -> (String, Command, Wrapping) {
        loop {
            let templates = if self.rng.u8(..100) == 0 { &self.rare } else { &self.common };
            let mut command = Command::new();
            self.rng.choice(templates).unwrap().expand(&mut self.rng, &mut self.values, &mut command);
            if self.rng.u8(..8) == 0 {
                grammar::spoil(&mut command, &mut self.rng);
            }
            let name = String::from_utf8_lossy(&command[0]).to_uppercase();
            if self.allowances.skips(&name, &command) {
                continue;
            }
            let wrapping = match self.rng.u8(..10) {
                _ if BLOCKING.contains(&name.as_str()) => Wrapping::Transaction,
                0 => Wrapping::Transaction,
                1 if command.len() < 100 => Wrapping::Script,
                _ => Wrapping::Plain,
            };
            return (name, command, wrapping);
        }
    }

    /// Sends commands to one server, whatever it answers.
    pub fn run(&mut self, db: &mut Client, count: usize) {
        let is_stock = !db.run("INFO server").text().contains("holdfast_version");
        for _ in 0..count {
            let (name, command, wrapping) = self.next_command();
            if is_stock && self.allowances.is_replicated_wrongly(&name, &command) {
                continue;
            }
            self.allowances.prepare(&name, &command, db);
            if let ("DUMP", Reply::Bulk(payload)) = (name.as_str(), wrapping.run(db, &command)) {
                self.values.payload = payload;
            }
        }
    }
}
