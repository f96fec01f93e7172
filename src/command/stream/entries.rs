//! Adding, removing and listing the entries of a stream.

use smallvec::SmallVec;

use super::id::{self, NewId};
use super::{reply_each, reply_entry};
use crate::command::collection::reply_changed;
use crate::command::prelude::*;
use crate::store::value::Stream;
use crate::store::value::stream::{Keep, NodeLimits, StreamId};

/// An entry must fit one listpack in a snapshot.
const ENTRY_BYTES_MAX: usize = 1 << 30;
/// Unless told otherwise, an approximate trim stops after about this many nodes, to stay short.
const TRIM_NODES: usize = 100;
const TRIM_ENTRIES_MAX: usize = 1_000_000;

/// The options that `XADD` and `XTRIM` share, and for `XADD` the ID that ends them.
#[derive(Default)]
struct Options {
    keep: Option<Keep>,
    is_approximate: bool,
    limit: Option<u64>,
    must_exist: bool,
    /// With the index of its word.
    id: Option<(NewId, usize)>,
}

fn non_negative(args: Args<'_>, at: usize, complaint: &'static str) -> Result<u64, CommandError> {
    args.integer(at)?.try_into().map_err(|_| CommandError::Message(complaint))
}

impl Options {
    fn parse(ctx: &Ctx<'_>, args: Args<'_>, is_add: bool) -> Result<Self, CommandError> {
        let (mut options, mut at) = (Self::default(), 2);
        while at < args.len() && options.id.is_none() {
            let has_operand = at + 1 < args.len();
            if has_operand && (args.is(at, "MAXLEN") || args.is(at, "MINID")) {
                at = options.parse_threshold(args, at)?;
            } else if has_operand && args.is(at, "LIMIT") {
                at += 1;
                options.limit = Some(non_negative(args, at, "The LIMIT argument must be >= 0.")?);
            } else if is_add && args.is(at, "NOMKSTREAM") {
                options.must_exist = true;
            } else if is_add {
                options.id = Some((NewId::parse(args[at])?, at));
            } else {
                return Err(CommandError::Syntax);
            }
            at += 1;
        }
        // Redis logs an approximate trim as an exact one, and leaves its `LIMIT` in.
        if ctx.is_replaying() && options.keep.is_some() {
            return Ok(Self { limit: Some(0), ..options });
        }
        Err(CommandError::Message(match (options.keep, options.limit) {
            (None, Some(1..)) => "syntax error, LIMIT cannot be used without specifying a trimming strategy",
            (None, _) if !is_add => "syntax error, XTRIM must be called with a trimming strategy",
            (_, Some(_)) if !options.is_approximate => {
                "syntax error, LIMIT cannot be used without the special ~ option"
            }
            _ => return Ok(options),
        }))
    }

    /// Reads `MAXLEN` or `MINID` at `keyword_at`, and returns the index of its last word.
    fn parse_threshold(&mut self, args: Args<'_>, keyword_at: usize) -> Result<usize, CommandError> {
        if self.keep.is_some() {
            let complaint = "syntax error, MAXLEN and MINID options at the same time are not compatible";
            return Err(CommandError::Message(complaint));
        }
        let mut at = keyword_at + 1;
        if matches!(args[at], b"~" | b"=") && at + 1 < args.len() {
            self.is_approximate = args[at] == b"~";
            at += 1;
        }
        self.keep = Some(if args.is(keyword_at, "MAXLEN") {
            Keep::Newest(non_negative(args, at, "The MAXLEN argument must be >= 0.")?)
        } else {
            Keep::From(id::parse(args[at])?)
        });
        Ok(at)
    }

    /// Returns how many entries went.
    fn trim(&self, stream: &mut Stream, nodes: NodeLimits) -> u64 {
        let limit = self.is_approximate.then(|| match self.limit {
            Some(0) => u64::MAX,
            Some(limit) => limit,
            None => {
                let per_node = if nodes.entries == 0 { NodeLimits::default().entries } else { nodes.entries };
                per_node.saturating_mul(TRIM_NODES).min(TRIM_ENTRIES_MAX) as u64
            }
        });
        self.keep.map_or(0, |keep| stream.trim(keep, limit))
    }
}

fn node_limits(ctx: &Ctx<'_>) -> NodeLimits {
    NodeLimits { entries: ctx.limits().stream_node_max_entries, bytes: ctx.limits().stream_node_max_bytes }
}

pub fn xadd(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (key, options) = (args[1], Options::parse(ctx, args, true)?);
    let id_and_fields = options.id.map(|(id, at)| (id, args.from(at + 1)));
    let (wanted, fields) = id_and_fields
        .filter(|(_, fields)| !fields.is_empty() && fields.len().is_multiple_of(2))
        .ok_or_else(|| CommandError::arity("xadd"))?;
    if wanted == NewId::Exactly(StreamId::MIN) {
        return Err(CommandError::Message("The ID specified in XADD must be greater than 0-0"));
    }
    if fields.iter().map(|field| field.len()).sum::<usize>() > ENTRY_BYTES_MAX {
        return Err(CommandError::Message("Elements are too large to be stored"));
    }
    if options.must_exist && !ctx.exists(key) {
        out.null();
        return Ok(());
    }
    let (now, nodes) = (ctx.now(), node_limits(ctx));
    let stream = ctx.write_or_create::<Stream>(key)?;
    let id = wanted.after(stream.last_id, now)?;
    stream.append(id, fields.iter().copied(), nodes);
    let kept = (options.trim(stream, nodes) > 0).then(|| stream.len());

    let id = id.text();
    out.bulk(&*id);
    ctx.changed(key, Event::stream("xadd"), 1);
    if kept.is_some() {
        ctx.notify(key, Event::stream("xtrim"));
    }
    if ctx.is_logging() {
        let mut digits = itoa::Buffer::new();
        let mut words = SmallVec::<[&[u8]; 16]>::from_slice(&[b"XADD", key]);
        if let Some(kept) = kept {
            words.extend_from_slice(&[b"MAXLEN", digits.format(kept).as_bytes()]);
        }
        words.push(&id);
        words.extend_from_slice(fields);
        ctx.log_as(&words);
    }
    Ok(())
}

pub fn xtrim(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (key, options, nodes) = (args[1], Options::parse(ctx, args, false)?, node_limits(ctx));
    let (removed, kept) =
        ctx.write(key)?.map_or((0, 0), |stream| (options.trim(stream, nodes), stream.len()));
    if removed > 0 {
        ctx.changed(key, Event::stream("xtrim"), removed as usize);
        ctx.log_as(&[b"XTRIM", key, b"MAXLEN", itoa::Buffer::new().format(kept).as_bytes()]);
    }
    out.count(removed as usize);
    Ok(())
}

pub fn xdel(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let deleted = match ctx.write::<Stream>(args[1])? {
        Some(stream) => id::parse_all(args.from(2))?.into_iter().filter(|&id| stream.delete(id)).count(),
        None => 0,
    };
    reply_changed(ctx, args[1], Event::stream("xdel"), deleted, out)
}

pub fn xsetid(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let smaller = |what: &str, than: &str| {
        Err(CommandError::formatted(format_args!("The {what} specified in XSETID is smaller than {than}")))
    };
    // Before Redis 7, the last ID could be set below that of a deleted entry.
    let minds_deleted = !ctx.is_replaying();
    let (last_id, mut entries_added, mut max_deleted_id) = (id::parse(args[2])?, None, StreamId::MIN);
    for at in (3..args.len()).step_by(2) {
        if args.is(at, "ENTRIESADDED") {
            entries_added = Some(non_negative(args, at + 1, "entries_added must be positive")?);
        } else if args.is(at, "MAXDELETEDID") {
            max_deleted_id = id::parse(args.word(at + 1)?)?;
            if minds_deleted && last_id < max_deleted_id {
                return smaller("ID", "the provided max_deleted_entry_id");
            }
        } else {
            return Err(CommandError::Syntax);
        }
    }
    let stream = ctx.write::<Stream>(args[1])?.ok_or(CommandError::NoSuchKey)?;
    if minds_deleted && last_id < stream.max_deleted_id {
        return smaller("ID", "current max_deleted_entry_id");
    }
    if stream.last_entry().is_some_and(|top| last_id < top.id) {
        return smaller("ID", "the target stream top item");
    }
    if entries_added.is_some_and(|added| added < stream.len()) {
        return smaller("entries_added", "the target stream length");
    }
    stream.last_id = last_id;
    stream.entries_added = entries_added.unwrap_or(stream.entries_added);
    if max_deleted_id != StreamId::MIN {
        stream.max_deleted_id = max_deleted_id;
    }
    super::bookkeeping_changed(ctx, args[1], "xsetid");
    out.ok();
    Ok(())
}

pub fn xlen(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.count(ctx.read(args[1])?.map_or(0, Stream::len) as usize);
    Ok(())
}

pub fn range(ctx: &mut Ctx<'_>, args: Args<'_>, is_reversed: bool, out: &mut Reply) -> Outcome {
    let (start, end) = if is_reversed { (args[3], args[2]) } else { (args[2], args[3]) };
    let (ids, mut count) = (id::parse_range(start, end)?, usize::MAX);
    for at in (4..args.len()).step_by(2) {
        if !args.is(at, "COUNT") {
            return Err(CommandError::Syntax);
        }
        count = args.integer(at + 1)?.max(0) as usize;
    }
    match ctx.read::<Stream>(args[1])? {
        None => out.array(0),
        Some(_) if count == 0 => out.null_array(),
        Some(stream) if is_reversed => reply_each(out, stream.range_rev(ids).take(count), reply_entry),
        Some(stream) => reply_each(out, stream.range(ids).take(count), reply_entry),
    }
    Ok(())
}
