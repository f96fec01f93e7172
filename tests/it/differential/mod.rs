//! Sends the same random commands, valid and invalid, to Holdfast and to the oracle, and compares the replies
//! and the data. Between rounds Holdfast is killed and recovers, from its log or from a snapshot.
//!
//! `HOLDFAST_ROUNDS` makes a run longer. Hash field expiry is covered only by an oracle of 7.4 or later.

mod compare;
mod dataset;

mod known;

mod workload;

use std::collections::BTreeSet;
use std::{env, fs};

use fastrand::Rng;
use grammar::Command;
use holdfast::internals::request::{Flags, find_subcommand};
use holdfast::internals::worker::COMMANDS;
use values::Values;

use crate::generator::{grammar, templates, values};
use crate::support::{Client, Reply, Server, seeded_rng};
use dataset::Dataset;
use known::Allowances;

pub use workload::Workload;

const ROUNDS: usize = 6;
const COMMANDS_PER_ROUND: usize = 1500;

fn has_word(arguments: &[Vec<u8>], word: &str) -> bool {
    arguments.iter().any(|argument| argument.eq_ignore_ascii_case(word.as_bytes()))
}

fn abbreviated(text: String) -> String {
    if text.len() > 600 { format!("{}...", &text[..text.floor_char_boundary(600)]) } else { text }
}

fn shown(command: &Command) -> String {
    abbreviated(command.iter().map(|word| format!("\"{}\" ", word.escape_ascii())).collect())
}

struct Comparison {
    workload: Workload,
    allowances: Allowances,
    /// The commands of this round, to explain a difference with.
    sent: Vec<Command>,
}

impl Comparison {
    fn step(&mut self, holdfast: &mut Client, oracle: &mut Client) {
        let (name, command, wrapping) = self.workload.next_command();
        self.sent.push(command.clone());
        self.allowances.prepare(&name, &command, holdfast);
        self.allowances.prepare(&name, &command, oracle);
        let (mut ours, mut theirs) = (wrapping.run(holdfast, &command), wrapping.run(oracle, &command));
        let raw = (ours.clone(), theirs.clone());
        compare::normalise(&name, &command, &mut ours);
        compare::normalise(&name, &command, &mut theirs);
        assert!(
            self.agree(&name, &ours, &theirs) || self.allowances.excuses(&name, &ours),
            "the replies differ: {} ({wrapping:?})\n  Holdfast: {}\n  oracle:   {}\n{}",
            shown(&command),
            abbreviated(ours.to_string()),
            abbreviated(theirs.to_string()),
            self.history(|word| word.contains(&b':') && command.contains(word)),
        );
        match (name.as_str(), raw) {
            ("DUMP", (_, Reply::Bulk(payload))) => self.workload.values.payload = payload,
            ("SPOP", (ours, theirs)) => follow_pop(oracle, &command, ours, theirs),
            _ => {}
        }
    }

    fn agree(&self, name: &str, ours: &Reply, theirs: &Reply) -> bool {
        let mut ours = ours.clone();
        if name == "XINFO" {
            self.allowances.drop_newer_fields(&mut ours);
        }
        compare::agree(name, &ours, theirs, &|ours, theirs| self.allowances.same_number(name, ours, theirs))
    }

    /// The last commands that hold a word of interest.
    fn history(&self, is_of_interest: impl Fn(&Vec<u8>) -> bool) -> String {
        let related: Vec<_> =
            self.sent.iter().filter(|command| command.iter().any(&is_of_interest)).collect();
        related[related.len().saturating_sub(25)..]
            .iter()
            .map(|command| format!("    {}\n", shown(command)))
            .collect()
    }

    fn assert_same_data(
        &self,
        when: &str,
        ours: &Dataset,
        expected: &Dataset,
        agree: impl Fn(&str, &Reply, &Reply) -> bool,
    ) {
        for probe @ (db, key, name) in ours.keys().chain(expected.keys()) {
            let (ours, expected) = (ours.get(probe), expected.get(probe));
            assert!(
                ours.zip(expected).is_some_and(|(ours, expected)| agree(name, ours, expected)),
                "the data differ {when}: {name} {} in database {db}\n  Holdfast: {}\n  expected: {}\n{}",
                key.escape_ascii(),
                abbreviated(format!("{ours:?}")),
                abbreviated(format!("{expected:?}")),
                self.history(|word| word == key),
            );
        }
    }
}

/// `SPOP` chooses freely, so the oracle puts back what it took and gives up what Holdfast took.
fn follow_pop(oracle: &mut Client, command: &Command, ours: Reply, theirs: Reply) {
    let members = |reply: Reply| -> BTreeSet<Vec<u8>> {
        let items = if let Reply::Array(items) | Reply::Set(items) = reply { items } else { vec![reply] };
        items
            .into_iter()
            .filter_map(|item| if let Reply::Bulk(member) = item { Some(member) } else { None })
            .collect()
    };
    let (ours, theirs) = (members(ours), members(theirs));
    for (verb, members) in [("SADD", theirs.difference(&ours)), ("SREM", ours.difference(&theirs))] {
        for member in members {
            let changed = oracle.call(&[verb.as_bytes(), &command[1], member]);
            assert_eq!(changed, Reply::Integer(1), "SPOP gave {}, which is no member", member.escape_ascii());
        }
    }
}

/// Kills the server and starts it again: from the log as it is, from a rewritten log, or from a snapshot alone.
fn recover(server: Server, round: usize) -> (&'static str, Server) {
    let mut db = server.client();
    match round % 3 {
        0 => ("after a crash", server.crash_and_restart()),
        1 => {
            db.wait_for_saves();
            db.expect("SAVE", "+OK");
            let launcher = server.kill();
            fs::remove_dir_all(launcher.dir().join("appendonlydir")).unwrap();
            ("after a snapshot reload", launcher.start())
        }
        _ => {
            db.expect("BGREWRITEAOF", "+Background append only file rewriting...");
            db.wait_for_saves();
            ("after a rewrite and a crash", server.crash_and_restart())
        }
    }
}

fn compare_with_oracle(shards: usize, routing: &str, resp3: bool) {
    let rng = seeded_rng();
    let oracle = Server::oracle().start();
    let mut holdfast =
        Server::holdfast().with("shards", shards).with("cross-shard-routing", routing).with_log("no").start();
    let workload = Workload::new(rng, &mut oracle.client());
    let mut comparison = Comparison { allowances: workload.allowances, workload, sent: Vec::new() };
    let connect = |server: &Server| if resp3 { server.client().resp3() } else { server.client() };
    for round in
        0..env::var("HOLDFAST_ROUNDS").map_or(ROUNDS, |text| text.parse().expect("a count of rounds"))
    {
        let (mut ours, mut theirs) = (connect(&holdfast), connect(&oracle));
        comparison.sent.clear();
        (0..COMMANDS_PER_ROUND).for_each(|_| comparison.step(&mut ours, &mut theirs));

        let read = |server: &Server| dataset::read(server, comparison.allowances);
        let before = read(&holdfast);
        comparison.assert_same_data("from the oracle's", &before, &read(&oracle), |name, ours, theirs| {
            comparison.agree(name, ours, theirs)
        });
        let when;
        (when, holdfast) = recover(holdfast, round);
        comparison.assert_same_data(when, &read(&holdfast), &before, |_, after, before| after == before);
    }
}

#[test]
fn one_shard_agrees_with_redis_in_resp2() {
    compare_with_oracle(1, "auto", false);
}

#[test]
fn one_shard_agrees_with_redis_in_resp3() {
    compare_with_oracle(1, "auto", true);
}

#[test]
fn four_shards_agree_with_redis_in_resp2() {
    compare_with_oracle(4, "post", false);
}

#[test]
fn four_shards_agree_with_redis_in_resp3() {
    compare_with_oracle(4, "auto", true);
}

#[test]
fn every_write_command_has_a_generator() {
    let (mut rng, mut values) = (Rng::with_seed(0), Values::default());
    let mut generated = BTreeSet::new();
    for template in templates::FAMILIES.concat().iter().chain(templates::RARE).copied().map(grammar::parse) {
        for _ in 0..100 {
            let mut command = Command::new();
            template.expand(&mut rng, &mut values, &mut command);
            let parent =
                COMMANDS.find(&command[0]).unwrap_or_else(|| panic!("{} is unknown", shown(&command)));
            generated
                .insert(command.get(1).and_then(|word| find_subcommand(parent, word)).unwrap_or(parent).name);
        }
    }
    let is_exempt = |name: &str| {
        templates::NOT_GENERATED.iter().any(|(exempt, _)| name.split('|').next() == Some(exempt))
    };
    let writes = COMMANDS.rows().filter(|row| row.flags.contains(Flags::WRITE)).map(|row| row.name);
    let missing: Vec<_> = writes.filter(|name| !generated.contains(name) && !is_exempt(name)).collect();
    assert!(missing.is_empty(), "templates.rs has nothing for {missing:?}");
}
