//! Brings two replies to one form, wherever Redis itself leaves order, choice or time open.

use crate::support::Reply;

/// Two deadlines, set by the same command on two servers, may differ by this many seconds.
const CLOCK_SLACK_SECONDS: u64 = 30;

/// Fields of `XINFO` that show the clock or Redis's own data structure.
const UNSTABLE_FIELDS: &[&str] =
    &["idle", "inactive", "seen-time", "active-time", "radix-tree-keys", "radix-tree-nodes"];

/// `name` is the command in capitals.
pub fn normalise(name: &str, arguments: &[Vec<u8>], reply: &mut Reply) {
    match name {
        "SMEMBERS" | "SINTER" | "SUNION" | "SDIFF" | "KEYS" | "HKEYS" | "HVALS" => sort(reply, 1),
        "HGETALL" => sort(reply, 2),
        "SSCAN" | "HSCAN" | "ZSCAN" => {
            let pairs = name != "SSCAN" && !super::has_word(arguments, "NOVALUES");
            children(reply).into_iter().for_each(|page| sort(page, 1 + usize::from(pairs)));
        }
        "SPOP" | "SRANDMEMBER" | "HRANDFIELD" | "ZRANDMEMBER" | "RANDOMKEY" | "DUMP" => {
            keep_only_shape(reply)
        }
        "XPENDING" => children(reply).into_iter().for_each(hide_delivery_time),
        "XINFO" => hide_unstable_fields(reply),
        _ => {}
    }
}

/// Whether normalised replies agree. `same_text` judges strings that are not identical.
pub fn agree(name: &str, ours: &Reply, theirs: &Reply, same_text: &impl Fn(&[u8], &[u8]) -> bool) -> bool {
    let both = |ours, theirs| agree(name, ours, theirs, same_text);
    match (ours, theirs) {
        _ if ours == theirs => true,
        (Reply::Array(ours), Reply::Array(theirs)) | (Reply::Set(ours), Reply::Set(theirs)) => {
            ours.len() == theirs.len() && ours.iter().zip(theirs).all(|(ours, theirs)| both(ours, theirs))
        }
        (Reply::Map(ours), Reply::Map(theirs)) => {
            ours.len() == theirs.len() && ours.iter().zip(theirs).all(|(a, b)| a.0 == b.0 && both(&a.1, &b.1))
        }
        (Reply::Bulk(_), Reply::Bulk(_)) | (Reply::Double(_), Reply::Double(_)) => {
            same_text(ours.bytes(), theirs.bytes())
        }
        (Reply::Integer(ours @ 1..), Reply::Integer(theirs @ 1..)) => match name.trim_start_matches('H') {
            "TTL" | "EXPIRETIME" => ours.abs_diff(*theirs) <= CLOCK_SLACK_SECONDS,
            "PTTL" | "PEXPIRETIME" => ours.abs_diff(*theirs) <= CLOCK_SLACK_SECONDS * 1000,
            _ => false,
        },
        _ => false,
    }
}

/// The members of a collection; those of a map alternate between key and value.
pub fn children(reply: &mut Reply) -> Vec<&mut Reply> {
    match reply {
        Reply::Array(items) | Reply::Set(items) => items.iter_mut().collect(),
        Reply::Map(pairs) => pairs.iter_mut().flat_map(|(key, value)| [key, value]).collect(),
        _ => Vec::new(),
    }
}

/// Sorts a collection whose entries are each `width` members long.
fn sort(reply: &mut Reply, width: usize) {
    match reply {
        Reply::Array(items) | Reply::Set(items) => {
            let mut entries: Vec<_> = items.chunks(width).collect();
            entries.sort();
            *items = entries.concat();
        }
        Reply::Map(pairs) => pairs.sort(),
        _ => {}
    }
}

fn keep_only_shape(reply: &mut Reply) {
    match reply {
        Reply::Bulk(bytes) => bytes.clear(),
        Reply::Double(text) => text.clear(),
        _ => children(reply).into_iter().for_each(keep_only_shape),
    }
}

/// A pending entry ends with a time and a count of deliveries.
fn hide_delivery_time(entry: &mut Reply) {
    if let Reply::Array(fields) = entry
        && let [Reply::Bulk(_), .., Reply::Integer(time), Reply::Integer(_)] = fields.as_mut_slice()
    {
        *time = 0;
    }
}

fn hide_unstable_fields(reply: &mut Reply) {
    hide_delivery_time(reply);
    let mut hide = false;
    for child in children(reply) {
        match child {
            Reply::Integer(value) if hide => *value = 0,
            _ => hide_unstable_fields(child),
        }
        hide = matches!(child, Reply::Bulk(name) if UNSTABLE_FIELDS.iter().any(|field| field.as_bytes() == name));
    }
}
