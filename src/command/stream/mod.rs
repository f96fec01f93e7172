//! Streams and their consumer groups.
//!
//! What depends on the clock or on the layout of nodes is logged as its outcome: a generated ID is spelled
//! out, an approximate trim becomes an exact one, and a delivery becomes an `XCLAIM` with its time.

mod claim;
mod entries;
mod group;
mod id;
mod info;
mod read;

use super::collection::{count_or_all, reply_each};
use super::prelude::*;
use crate::client::WaitFor;
use crate::store::value::Stream;
use crate::store::value::stream::{Entry, Group};

const READ_KEYS: &[Keys] = &[Keys::Custom(read::find_keys)];
const GROUP_KEY: &[Keys] = &[Keys::At(2, Access::WRITE)];
const INFO_KEY: &[Keys] = &[Keys::At(2, Access::READ)];

#[rustfmt::skip]
pub const COMMANDS: &[Row] = &[
    Row::new("xadd", -5, entries::xadd, "write denyoom fast wakes", Keys::WRITE).doc("5.0.0", "Adds an entry to a stream."),
    Row::new("xtrim", -4, entries::xtrim, "write", Keys::WRITE).doc("5.0.0", "Removes the oldest entries."),
    Row::new("xdel", -3, entries::xdel, "write fast", Keys::WRITE).doc("5.0.0", "Removes entries by ID."),
    Row::new("xsetid", -3, entries::xsetid, "write denyoom fast", Keys::WRITE).doc("5.0.0", "Sets a stream's last ID and counters."),
    Row::new("xlen", 2, entries::xlen, "readonly fast", Keys::INSPECT).doc("5.0.0", "Counts the entries."),
    Row::new("xrange", -4, with!(entries::range, false), "readonly", Keys::READ).doc("5.0.0", "Reads a range of entries, oldest first."),
    Row::new("xrevrange", -4, with!(entries::range, true), "readonly", Keys::READ).doc("5.0.0", "Reads a range of entries, newest first."),
    Row::new("xread", -4, with!(read::read, WaitFor::Stream), "readonly blocking", READ_KEYS).doc("5.0.0", "Reads or waits for the entries after given IDs."),
    Row::new("xreadgroup", -7, with!(read::read, WaitFor::Group), "write blocking", READ_KEYS).doc("5.0.0", "Reads or waits for entries as a consumer of a group."),
    Row::new("xack", -4, group::xack, "write fast", Keys::WRITE).doc("5.0.0", "Marks pending entries as done."),
    Row::new("xpending", -3, info::xpending, "readonly", Keys::READ).doc("5.0.0", "Lists the entries delivered but not acknowledged."),
    Row::new("xclaim", -6, claim::xclaim, "write fast", Keys::WRITE).doc("5.0.0", "Gives pending entries to another consumer."),
    Row::new("xautoclaim", -6, claim::xautoclaim, "write fast", Keys::WRITE).doc("6.2.0", "Finds idle pending entries and claims them."),
    Row::container("xgroup").doc("5.0.0", "Manages consumer groups."),
    Row::new("xgroup|create", -5, group::create, "write denyoom wakes", GROUP_KEY).doc("5.0.0", "Creates a consumer group."),
    Row::new("xgroup|setid", -5, group::setid, "write", GROUP_KEY).doc("5.0.0", "Sets where a group reads from next."),
    Row::new("xgroup|destroy", 4, group::destroy, "write wakes", GROUP_KEY).doc("5.0.0", "Removes a consumer group."),
    Row::new("xgroup|createconsumer", 5, group::createconsumer, "write denyoom", GROUP_KEY).doc("6.2.0", "Adds a consumer to a group."),
    Row::new("xgroup|delconsumer", 5, group::delconsumer, "write", GROUP_KEY).doc("5.0.0", "Removes a consumer and its pending entries."),
    help::row("xgroup|help", "5.0.0"),
    Row::container("xinfo").doc("5.0.0", "Describes streams."),
    Row::new("xinfo|stream", -3, info::stream, "readonly", INFO_KEY).doc("5.0.0", "Describes a stream."),
    Row::new("xinfo|groups", 3, info::groups, "readonly", INFO_KEY).doc("5.0.0", "Describes the groups of a stream."),
    Row::new("xinfo|consumers", 4, info::consumers, "readonly", INFO_KEY).doc("5.0.0", "Describes the consumers of a group."),
    help::row("xinfo|help", "5.0.0"),
];

fn reply_entry(out: &mut Reply, entry: Entry<'_>) {
    out.array(2);
    out.bulk(&*entry.id.text());
    out.array(2 * entry.field_count);
    for (name, value) in entry.fields() {
        out.bulk(name);
        out.bulk(value);
    }
}

/// A consumer group, by the names that a client gave.
#[derive(Clone, Copy)]
struct GroupName<'a> {
    key: &'a [u8],
    name: &'a [u8],
}

impl GroupName<'_> {
    /// For a command that does not say whether it is the key or the group that is missing.
    fn unknown(self, context: &str) -> CommandError {
        let text = [
            b"NOGROUP No such key '",
            self.key,
            b"' or consumer group '",
            self.name,
            b"'",
            context.as_bytes(),
        ];
        CommandError::line(text.concat())
    }

    fn not_in_stream(self) -> CommandError {
        let text = [b"NOGROUP No such consumer group '", self.name, b"' for key name '", self.key, b"'"];
        CommandError::line(text.concat())
    }

    fn find(self, stream: Option<&Stream>) -> Result<&Group, CommandError> {
        stream.and_then(|stream| stream.groups.get(self.name)).ok_or_else(|| self.unknown(""))
    }

    fn stream_mut<'c>(self, ctx: &'c mut Ctx<'_>) -> Result<&'c mut Stream, CommandError> {
        ctx.write(self.key)?.ok_or_else(|| self.unknown(""))
    }

    fn find_mut(self, stream: &mut Stream) -> Result<&mut Group, CommandError> {
        stream.group_mut(self.name).ok_or_else(|| self.not_in_stream())
    }
}

/// Reports a change to a stream's groups or counters, which has an event but does not spoil a `WATCH`.
fn bookkeeping_changed(ctx: &mut Ctx<'_>, key: &[u8], event: &'static str) {
    ctx.changed_quietly(1);
    ctx.notify(key, Event::stream(event));
}
