//! A row's keys in Redis's two notations: key specifications, and the older first, last and step.

use super::statuses;
use crate::command::prelude::*;

// A row says only whether a key is written. These tell the kinds of write apart; the rest update in place.
const DELETING: &str = "blmove blmpop blpop brpop brpoplpush bzmpop bzpopmax bzpopmin getdel hdel lmove lmpop lpop \
    lrem ltrim migrate rename renamenx rpop rpoplpush smove spop srem xautoclaim xdel xgroup|delconsumer \
    xgroup|destroy xtrim zmpop zpopmax zpopmin zrem zremrangebylex zremrangebyrank zremrangebyscore";
const INSERTING: &str = "append hsetnx linsert lpush lpushx pfadd pfmerge rpush rpushx sadd xgroup|create \
    xgroup|createconsumer";
const OVERWRITING: &str = "bitop copy georadius georadiusbymember mset psetex rename restore set setex sort";

/// What a command does with a key to which it has this access.
pub fn flags(command: &Command, access: Access) -> Vec<&'static str> {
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

/// The first, last and step of the keys whose places are fixed, and whether there can be others.
pub fn fixed_range(command: &Command) -> ([i64; 3], bool) {
    let (mut range, mut keys_move) = ([0; 3], false);
    for keys in command.keys {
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

/// One half of a specification: its type and its numbers.
fn write_step(title: &str, kind: &str, numbers: &[(&str, i64)], out: &mut Reply) {
    out.bulk(title);
    out.map(2);
    ["type", kind, "spec"].iter().for_each(|word| out.bulk(word));
    out.map(numbers.len());
    for (name, number) in numbers {
        out.bulk(name);
        out.integer(*number);
    }
}

pub fn write(command: &Command, out: &mut Reply) {
    let range = |last, step| ("range", vec![("lastkey", last), ("keystep", step), ("limit", 0)]);
    out.set(command.keys.len());
    for keys in command.keys {
        let (first, (kind, numbers), access) = match *keys {
            Keys::At(index, access) => (Some(index), range(0, 1), access),
            Keys::Range(first, last, step, access) => {
                let last = if last < 0 { last as i64 } else { last as i64 - first as i64 };
                (Some(first), range(last, step as i64), access)
            }
            Keys::Counted(index, access) => {
                (Some(index), ("keynum", vec![("keynumidx", 0), ("firstkey", 1), ("keystep", 1)]), access)
            }
            // Clients then ask `COMMAND GETKEYS`. After a fixed source, such a key is a destination.
            Keys::Custom(_) => {
                (None, ("unknown", vec![]), if command.keys.len() > 1 { Access::WRITE } else { Access::READ })
            }
        };
        out.map(3);
        out.bulk("flags");
        statuses(&flags(command, access), out);
        match first {
            Some(index) => write_step("begin_search", "index", &[("index", index as i64)], out),
            None => write_step("begin_search", "unknown", &[], out),
        }
        write_step("find_keys", kind, &numbers, out);
    }
}
