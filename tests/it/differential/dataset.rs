//! Everything that a client can read from a server, in a form that two servers can be compared by.

use std::collections::{BTreeMap, BTreeSet};

use super::compare::normalise;
use super::known::Allowances;
use crate::generator::grammar::Command;
use crate::support::{Client, Reply, Server};

/// The generated commands use no database beyond these.
const DATABASES: usize = 3;

/// The reply to each probe, by database, key and command.
pub type Dataset = BTreeMap<(usize, Vec<u8>, &'static str), Reply>;

pub fn read(server: &Server, allowances: Allowances) -> Dataset {
    let mut db = server.client();
    let mut dataset = Dataset::new();
    for number in 0..DATABASES {
        db.expect(&format!("SELECT {number}"), "+OK");
        let keys = scan(&mut db);
        // Expired keys count until they are collected.
        db.wait_for("DBSIZE", &format!(":{}", keys.len()));
        for key in keys {
            for (name, command) in probes(&mut db, &key) {
                if !allowances.skips(name, &command) {
                    let mut reply = db.call(&command);
                    assert!(!reply.is_error(), "{name} {}: {reply}", key.escape_ascii());
                    normalise(name, &command, &mut reply);
                    dataset.insert((number, key.clone(), name), reply);
                }
            }
        }
    }
    dataset
}

fn scan(db: &mut Client) -> BTreeSet<Vec<u8>> {
    let mut keys = BTreeSet::new();
    let mut cursor = 0;
    loop {
        let [next, page] = db.run(&format!("SCAN {cursor}")).into_items().try_into().unwrap();
        keys.extend(page.into_items().iter().map(|key| key.bytes().to_vec()));
        cursor = next.integer();
        assert!(cursor < 1 << 53, "JavaScript clients would round the cursor {cursor}");
        if cursor == 0 {
            return keys;
        }
    }
}

/// The commands that together read all of a key.
fn probes(db: &mut Client, key: &[u8]) -> Vec<(&'static str, Command)> {
    let probe = |template: &'static str| {
        let words =
            template.split(' ').map(|word| if word == "key" { key } else { word.as_bytes() }.to_vec());
        (template.split(' ').next().unwrap(), words.collect::<Command>())
    };
    let mut probes = vec![probe("PEXPIRETIME key")];
    match db.call(&probe("TYPE key").1).text().as_str() {
        "string" => probes.push(probe("GET key")),
        "list" => probes.push(probe("LRANGE key 0 -1")),
        "set" => probes.push(probe("SMEMBERS key")),
        "zset" => probes.push(probe("ZRANGE key 0 -1 WITHSCORES")),
        "stream" => probes.push(probe("XINFO STREAM key FULL COUNT 0")),
        "hash" => {
            let mut fields = db.call(&probe("HKEYS key").1).into_items();
            fields.sort();
            let (name, mut deadlines) = probe("HPEXPIRETIME key FIELDS");
            deadlines.push(fields.len().to_string().into());
            deadlines.extend(fields.iter().map(|field| field.bytes().to_vec()));
            probes.extend([probe("HGETALL key"), (name, deadlines)]);
        }
        other => panic!("{} has the type {other}", key.escape_ascii()),
    }
    probes
}
