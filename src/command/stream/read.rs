//! `XREAD` and `XREADGROUP`.

use std::ops::Range;

use super::claim::{Claim, Counting};
use super::{GroupName, count_or_all, id, reply_each, reply_entry};
use crate::client::{Wait, WaitFor};
use crate::command::prelude::*;
use crate::number::parse_i64;
use crate::store::value::Stream;
use crate::store::value::stream::{Entry, StreamId};
use crate::time::Moment;

/// Stands for `>`, the entries that no consumer of the group has had. No entry can come after it.
const UNDELIVERED: StreamId = StreamId::MAX;

struct Request<'a> {
    count: usize,
    /// With `BLOCK`: the deadline, if there is one.
    wait: Option<Option<Moment>>,
    /// The names of the group and the consumer.
    reader: Option<(&'a [u8], &'a [u8])>,
    no_ack: bool,
    /// Where the keys are among the words. As many IDs follow.
    keys: Range<usize>,
}

pub fn find_keys(args: Args<'_>, visit: &mut dyn FnMut(usize, Access)) -> bool {
    let mut at = 1;
    while !args.is(at, "STREAMS") {
        let options = [("BLOCK", 2), ("COUNT", 2), ("GROUP", 3), ("NOACK", 1)];
        let Some((_, words)) = options.into_iter().find(|(name, _)| args.is(at, name)) else { return false };
        at += words;
    }
    let words = args.len() - at - 1;
    let is_balanced = words > 0 && words.is_multiple_of(2);
    if is_balanced {
        (at + 1..=at + words / 2).for_each(|index| visit(index, Access::READ));
    }
    is_balanced
}

impl<'a> Request<'a> {
    fn parse(ctx: &Ctx<'_>, args: Args<'a>, is_group: bool) -> Result<Self, CommandError> {
        let group_only = |option: &str| {
            let text = format_args!(
                "The {option} option is only supported by XREADGROUP. You called XREAD instead."
            );
            if is_group { Ok(()) } else { Err(CommandError::formatted(text)) }
        };
        let mut request = Self { count: usize::MAX, wait: None, reader: None, no_ack: false, keys: 0..0 };
        let mut at = 1;
        while !(args.is(at, "STREAMS") && at + 1 < args.len()) {
            at += if args.is(at, "BLOCK") {
                let complaint = CommandError::Message("timeout is not an integer or out of range");
                request.wait = Some(ctx.deadline_in_millis(parse_i64(args.word(at + 1)?).ok_or(complaint)?)?);
                2
            } else if args.is(at, "COUNT") {
                request.count = count_or_all(args.integer(at + 1)?);
                2
            } else if args.is(at, "GROUP") {
                request.reader = Some((args.word(at + 1)?, args.word(at + 2)?));
                group_only("GROUP").map(|()| 3)?
            } else if args.is(at, "NOACK") {
                request.no_ack = true;
                group_only("NOACK").map(|()| 1)?
            } else {
                return Err(CommandError::Syntax);
            };
        }
        let words = args.len() - at - 1;
        if !words.is_multiple_of(2) {
            let (name, newest) = (ctx.command().name, if is_group { '>' } else { '$' });
            return Err(CommandError::formatted(format_args!(
                "Unbalanced '{name}' list of streams: for each stream key an ID or '{newest}' must be specified."
            )));
        }
        if is_group && request.reader.is_none() {
            return Err(CommandError::Message("Missing GROUP option for XREADGROUP"));
        }
        Ok(Self { keys: at + 1..at + 1 + words / 2, ..request })
    }

    /// Checks one stream, and gives the ID after which to read it.
    fn position(&self, ctx: &mut Ctx<'_>, key: &[u8], word: &[u8]) -> Result<StreamId, CommandError> {
        let stream = ctx.read::<Stream>(key)?;
        if let Some((name, _)) = self.reader {
            let group = GroupName { key, name };
            group.find(stream).map_err(|_| group.unknown(" in XREADGROUP with GROUP option"))?;
        }
        match (word, self.reader, stream) {
            (b">", Some(_), _) => Ok(UNDELIVERED),
            (b">", None, _) => Err(CommandError::Message(
                "The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> option.",
            )),
            ([sign @ (b'$' | b'+')], Some(_), _) => Err(CommandError::formatted(format_args!(
                "The {0} ID is meaningless in the context of XREADGROUP: you want to read the history of this \
                 consumer by specifying a proper ID, or use the > ID to get new messages. The {0} ID would just \
                 return an empty result set.",
                char::from(*sign)
            ))),
            (b"$" | b"+", None, None) => Ok(StreamId::MIN),
            (b"$", None, Some(stream)) => Ok(stream.last_id),
            (b"+", None, Some(stream)) => {
                stream.last_id.predecessor().ok_or(CommandError::Message("the stream last element ID is 0-0"))
            }
            _ => id::parse(word),
        }
    }

    /// Replies with one stream's part, if it has one.
    fn serve(
        &self,
        ctx: &mut Ctx<'_>,
        key: &[u8],
        after: StreamId,
        out: &mut Reply,
    ) -> Result<bool, CommandError> {
        let Some((name, consumer)) = self.reader else {
            return Ok(ctx.peek(key)?.is_some_and(|stream| self.reply_after(out, key, stream, after, drop)));
        };
        let group = GroupName { key, name };
        if after == UNDELIVERED {
            self.deliver_new(ctx, group, consumer, out)
        } else {
            self.deliver_again(ctx, group, consumer, after, out).map(|()| true)
        }
    }

    /// Replies with the entries after an ID, unless there are none, and shows each one's ID to `visit`.
    fn reply_after(
        &self,
        out: &mut Reply,
        key: &[u8],
        stream: &Stream,
        after: StreamId,
        mut visit: impl FnMut(StreamId),
    ) -> bool {
        let Some(start) = after.successor().filter(|_| after < stream.last_id) else { return false };
        let mut entries = stream.range(start..=StreamId::MAX).take(self.count).peekable();
        let has_entries = entries.peek().is_some();
        if has_entries {
            reply_key(out, key);
            reply_each(out, entries.inspect(|entry| visit(entry.id)), reply_entry);
        }
        has_entries
    }

    fn deliver_new(
        &self,
        ctx: &mut Ctx<'_>,
        name: GroupName<'_>,
        consumer: &[u8],
        out: &mut Reply,
    ) -> Result<bool, CommandError> {
        let mut claim = Claim::begin(ctx, name, consumer, Counting::Set(1))?;
        let stream = name.stream_mut(ctx)?;
        let (group, mut ids) = (name.find(Some(stream))?, Vec::new());
        self.reply_after(out, name.key, stream, group.last_delivered, |id| ids.push(id));
        let Some(&last) = ids.last() else { return Ok(false) };
        let entries_read = ids.iter().fold(group.entries_read, |read, &id| stream.count_read(read, id));

        let group = name.find_mut(stream)?;
        claim.advance(group, last, entries_read);
        if !self.no_ack {
            ids.into_iter().for_each(|id| claim.take(group, id));
        }
        claim.note_activity(group);
        claim.finish(ctx, 1);
        Ok(true)
    }

    /// Replies with the consumer's own pending entries after an ID.
    fn deliver_again(
        &self,
        ctx: &mut Ctx<'_>,
        name: GroupName<'_>,
        consumer: &[u8],
        after: StreamId,
        out: &mut Reply,
    ) -> Outcome {
        let mut claim = Claim::begin(ctx, name, consumer, Counting::Increment)?;
        let stream = name.stream_mut(ctx)?;
        let owner = name.find(Some(stream))?.consumers().get(consumer);
        let pending =
            owner.into_iter().flat_map(|owner| owner.pending().iter_from(&after)).map(|(id, ())| *id);
        let mut delivered = Vec::new();
        reply_key(out, name.key);
        reply_each(out, pending.filter(|&id| id > after).take(self.count), |out, id| {
            let entry = stream.get(id).inspect(|_| delivered.push(id));
            reply_entry_or_gap(out, id, entry);
        });
        let group = name.find_mut(stream)?;
        delivered.into_iter().for_each(|id| claim.take(group, id));
        claim.finish(ctx, 0);
        Ok(())
    }
}

/// Opens one stream's part of the reply: a pair in RESP2, an item of a map in RESP3.
fn reply_key(out: &mut Reply, key: &[u8]) {
    if !out.is_resp3() {
        out.array(2);
    }
    out.bulk(key);
}

fn reply_entry_or_gap(out: &mut Reply, id: StreamId, entry: Option<Entry<'_>>) {
    if let Some(entry) = entry {
        return reply_entry(out, entry);
    }
    out.array(2);
    out.bulk(&*id.text());
    out.null_array();
}

pub fn read(ctx: &mut Ctx<'_>, args: Args<'_>, kind: WaitFor, out: &mut Reply) -> Outcome {
    let request = Request::parse(ctx, args, kind == WaitFor::Group)?;
    let (keys, words) = (&args[request.keys.clone()], args.from(request.keys.end));
    let positions = keys.iter().zip(words).map(|(key, word)| request.position(ctx, key, word));
    let positions = positions.collect::<Result<Vec<_>, _>>()?;

    let (header, mut served) = (out.defer(), 0);
    for (key, &after) in keys.iter().zip(&positions) {
        served += usize::from(request.serve(ctx, key, after, out)?);
    }
    match request.wait {
        _ if served > 0 => {
            out.fill(header, |out| if out.is_resp3() { out.map(served) } else { out.array(served) })
        }
        None => out.null_array(),
        Some(deadline) => {
            // `$` must keep the meaning that it has now, or the entry that ends the wait would be skipped.
            let texts: Vec<_> = positions.iter().map(|id| id.text()).collect();
            let pinned =
                words.iter().zip(&texts).map(|(&word, text)| if word == b"$" { &text[..] } else { word });
            let again: Vec<_> = args[..request.keys.end].iter().copied().chain(pinned).collect();
            ctx.block(Args(&again), Wait { keys, kind, deadline }, out);
        }
    }
    Ok(())
}
