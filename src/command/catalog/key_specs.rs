//! A row's keys in Redis's two notations: key specifications, and the older first, last and step.

use super::statuses;
use crate::command::prelude::*;
use crate::request::Flags;

// A row says only whether a key is written. These tell the kinds of write apart; the rest update in place.
const DELETING: &str = "blmove blmpop blpop brpop brpoplpush bzmpop bzpopmax bzpopmin getdel hdel lmove lmpop lpop \
    lrem ltrim migrate rename renamenx rpop rpoplpush smove spop srem xautoclaim xdel xgroup|delconsumer \
    xgroup|destroy xtrim zmpop zpopmax zpopmin zrem zremrangebylex zremrangebyrank zremrangebyscore";
const INSERTING: &str = "append hsetnx linsert lpush lpushx pfadd pfmerge rpush rpushx sadd xgroup|create \
    xgroup|createconsumer";
const OVERWRITING: &str = "bitop copy georadius georadiusbymember mset psetex rename restore \
    restore-asking set setex sort";

/// What a command does with a key to which it has this access.
pub fn flags(command: &Command, access: Access) -> Vec<&'static str> {
    if command.is(Flags::PUBSUB) {
        return vec!["not_key"];
    }
    let is_among = |names: &str| names.split(' ').any(|name| name == command.name);
    let is_destination = access == Access::WRITE && command.keys.len() > 1;
    let (mode, change) = match command.name {
        _ if !access.contains(Access::WRITE) => ("RO", None),
        "del" | "unlink" => ("RM", Some("delete")),
        "setnx" | "msetnx" | "renamenx" if access == Access::WRITE => ("OW", Some("insert")),
        name if access == Access::WRITE && (name.ends_with("store") || is_among(OVERWRITING)) => {
            ("OW", Some("update"))
        }
        _ if is_destination || is_among(INSERTING) => ("RW", Some("insert")),
        _ if is_among(DELETING) => ("RW", Some("delete")),
        _ => ("RW", Some("update")),
    };
    [Some(mode), access.contains(Access::READ).then_some("access"), change].into_iter().flatten().collect()
}

/// `MIGRATE` has either its one key, or those that are searched for after `KEYS`.
const MIGRATED: &[Keys] = &[Keys::At(3, Access::READ_WRITE), Keys::Custom(|_, _| true)];

/// What clients route by, which includes shard channels.
fn routing_words(command: &Command) -> &'static [Keys] {
    match command.name {
        "spublish" => Keys::READ,
        "migrate" => MIGRATED,
        "ssubscribe" | "sunsubscribe" => Keys::READ_ALL,
        _ => command.keys,
    }
}

/// The first, last and step of the keys whose places are fixed, and whether there can be others.
pub fn fixed_range(command: &Command) -> ([i64; 3], bool) {
    // The patterns of `SORT_RO` name keys too.
    let (mut range, mut keys_move) = ([0; 3], command.name == "sort_ro");
    for keys in routing_words(command) {
        let next = match *keys {
            Keys::At(index, _) => [index as i64, index as i64, 1],
            Keys::Range(first, last, step, _) => [first as i64, last as i64, step as i64],
            Keys::Counted(..) | Keys::Custom(_) => {
                keys_move = true;
                continue;
            }
        };
        range = if range[0] == 0 { next } else { [range[0], next[1], 1] };
    }
    (range, keys_move)
}

/// One half of a specification: its type, its keyword if it has one, and its numbers.
struct Step(&'static str, Option<&'static str>, Vec<(&'static str, i64)>);

impl Step {
    fn write(&self, out: &mut Reply) {
        let Self(kind, keyword, numbers) = self;
        out.map(2);
        ["type", kind, "spec"].iter().for_each(|word| out.bulk(word));
        out.map(numbers.len() + usize::from(keyword.is_some()));
        keyword.iter().flat_map(|keyword| ["keyword", keyword]).for_each(|word| out.bulk(word));
        for (name, number) in numbers {
            out.field(name).integer(*number);
        }
    }
}

/// Where the search for some keys begins, how it goes on, and the access to what it finds.
fn specifications(command: &Command, keys: Keys) -> Vec<(Step, Step, Access)> {
    let index = |index: usize| Step("index", None, vec![("index", index as i64)]);
    let after = |keyword, from| Step("keyword", Some(keyword), vec![("startfrom", from)]);
    let range =
        |last, step, limit| Step("range", None, vec![("lastkey", last), ("keystep", step), ("limit", limit)]);
    let stores =
        |from| ["STORE", "STOREDIST"].map(|word| (after(word, from), range(0, 1, 0), Access::WRITE)).into();
    vec![match (keys, command.name) {
        (Keys::At(at, access), _) => (index(at), range(0, 1, 0), access),
        (Keys::Range(first, last, step, access), _) => {
            let last = if last < 0 { last as i64 } else { last as i64 - first as i64 };
            (index(first), range(last, step as i64, 0), access)
        }
        (Keys::Counted(at, access), _) => {
            (index(at), Step("keynum", None, vec![("keynumidx", 0), ("firstkey", 1), ("keystep", 1)]), access)
        }
        (Keys::Custom(_), "xread") => (after("STREAMS", 1), range(-1, 1, 2), Access::READ),
        (Keys::Custom(_), "xreadgroup") => (after("STREAMS", 4), range(-1, 1, 2), Access::READ),
        (Keys::Custom(_), "migrate") => (after("KEYS", -2), range(-1, 1, 0), Access::READ_WRITE),
        (Keys::Custom(_), "georadius") => return stores(6),
        (Keys::Custom(_), "georadiusbymember") => return stores(5),
        // Clients then ask `COMMAND GETKEYS`.
        (Keys::Custom(_), _) => (Step("unknown", None, vec![]), Step("unknown", None, vec![]), Access::WRITE),
    }]
}

pub fn write(command: &Command, out: &mut Reply) {
    let all: Vec<_> = routing_words(command).iter().flat_map(|keys| specifications(command, *keys)).collect();
    out.set(all.len());
    for (begin, find, access) in all {
        let flags = match command.name {
            // What they need depends on their options.
            "set" | "bitfield" => vec!["RW", "access", "update", "variable_flags"],
            // A key may be named `KEYS`.
            "migrate" if begin.1.is_some() => [flags(command, access), vec!["incomplete"]].concat(),
            _ => flags(command, access),
        };
        out.map(3);
        statuses(&flags, out.field("flags"));
        begin.write(out.field("begin_search"));
        find.write(out.field("find_keys"));
    }
}
