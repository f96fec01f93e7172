//! `OBJECT`: how a value is stored and used.

use super::prelude::*;
use crate::number::parse_i64;
use crate::store::Entry;
use crate::store::value::ValueRef;

const KEY: &[Keys] = &[Keys::At(2, Access::empty())];
/// The longest string that Redis calls `embstr`.
const EMBEDDED_BYTES_MAX: usize = 44;
const POLICY_NOTE: &str = "Please note that when switching between policies at runtime LRU and LFU data will take some time to adjust.";

#[rustfmt::skip]
pub const COMMANDS: &[Row] = &[
    Row::container("object").doc("2.2.3", "Looks at how a value is stored and used."),
    Row::new("object|encoding", 3, encoding, "readonly", KEY).doc("2.2.3", "Names the form in which a value is stored."),
    Row::new("object|refcount", 3, refcount, "readonly", KEY).doc("2.2.3", "Counts the references to a value: always one."),
    Row::new("object|idletime", 3, with!(usage, false), "readonly", KEY).doc("2.2.3", "Gives the seconds since a key was used."),
    Row::new("object|freq", 3, with!(usage, true), "readonly", KEY).doc("4.0.0", "Gives the logarithmic count of a key's uses."),
    help::row("object|help", "6.2.0"),
];

pub fn encoding_name(entry: &Entry) -> &'static str {
    match entry.content() {
        ValueRef::Str(bytes) if parse_i64(bytes).is_some() => "int",
        ValueRef::Str(bytes) if bytes.len() <= EMBEDDED_BYTES_MAX => "embstr",
        ValueRef::Str(_) => "raw",
        ValueRef::Value(value) => value.encoding(),
    }
}

fn encoding(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.bulk_or_null(ctx.lookup_silently(args[2]).map(encoding_name));
    Ok(())
}

fn refcount(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    if ctx.lookup_silently(args[2]).is_some() {
        out.count(1)
    } else {
        out.null()
    }
    Ok(())
}

/// A key records either how often it is used or when it last was, as the eviction policy needs.
fn usage(ctx: &mut Ctx<'_>, args: Args<'_>, wants_frequency: bool, out: &mut Reply) -> Outcome {
    let untracked = |reason| Err(CommandError::formatted(format_args!("{reason} {POLICY_NOTE}")));
    let access = ctx.lookup_silently(args[2]).map(Entry::access);
    match (access, wants_frequency, ctx.config().maxmemory_policy.is_lfu()) {
        (None, ..) => out.null(),
        (Some(access), true, true) => out.integer(ctx.access_clock().frequency(access).into()),
        (Some(access), false, false) => out.integer(ctx.access_clock().idle_seconds(access).into()),
        (_, false, true) => return untracked("An LFU maxmemory policy is selected, idle time not tracked."),
        (_, true, false) => {
            return untracked("An LFU maxmemory policy is not selected, access frequency not tracked.");
        }
    }
    Ok(())
}
