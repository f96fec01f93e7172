//! Handing entries to a consumer: `XCLAIM`, `XAUTOCLAIM`, and the bookkeeping that `XREADGROUP` shares.

use super::{GroupName, bookkeeping_changed, id, reply_each, reply_entry};
use crate::command::prelude::*;
use crate::number::parse_i64;
use crate::store::value::Stream;
use crate::store::value::stream::{Delivery, Group, StreamId};

/// `XAUTOCLAIM` looks at no more than this many pending entries for each one that it may claim.
const ATTEMPTS_PER_CLAIM: usize = 10;
const AUTOCLAIM_COUNT_DEFAULT: usize = 100;
/// The largest `COUNT` that Redis takes.
const AUTOCLAIM_COUNT_MAX: i64 = i64::MAX / 16;

/// What a claim does to an entry's count of deliveries.
#[derive(Clone, Copy)]
pub enum Counting {
    Increment,
    Keep,
    Set(u64),
}

/// One command's dealings with one consumer, gathered so that they can be logged as they turned out.
pub struct Claim<'a> {
    group: GroupName<'a>,
    consumer: &'a [u8],
    now: i64,
    time: i64,
    counting: Counting,
    pub claimed: Vec<StreamId>,
    /// Pending IDs that were dropped because their entries are gone.
    dropped: Vec<StreamId>,
    /// The group's new last delivered ID and count of entries read.
    position: Option<(StreamId, Option<u64>)>,
}

impl<'a> Claim<'a> {
    /// Marks the consumer as seen, and creates it if need be. The group must exist.
    pub fn begin(
        ctx: &mut Ctx<'_>,
        group: GroupName<'a>,
        consumer: &'a [u8],
        counting: Counting,
    ) -> Result<Self, CommandError> {
        let now = ctx.now();
        let state = group.find_mut(group.stream_mut(ctx)?)?;
        if let Some(known) = state.consumer_mut(consumer) {
            known.seen_time = now;
        } else {
            state.add_consumer(consumer, now, None);
            bookkeeping_changed(ctx, group.key, "xgroup-createconsumer");
            ctx.log_as(&[&b"XGROUP"[..], b"CREATECONSUMER", group.key, group.name, consumer]);
        }
        let (claimed, dropped) = Default::default();
        Ok(Self { group, consumer, now, time: now, counting, claimed, dropped, position: None })
    }

    /// Makes `id` pending for the consumer, whoever had it and for however long.
    pub fn take(&mut self, group: &mut Group, id: StreamId) {
        let previous = || group.pending().get(&id).map_or(1, |pending| pending.delivery.count);
        let count = match self.counting {
            Counting::Increment => previous().wrapping_add(1),
            Counting::Keep => previous(),
            Counting::Set(count) => count,
        };
        group.assign(id, self.consumer, Delivery { time: self.time, count });
        self.claimed.push(id);
    }

    /// Takes `id` if it has been pending for `min_idle` milliseconds or, with `force`, is not pending at all.
    fn attempt(&mut self, stream: &mut Stream, id: StreamId, min_idle: i64, force: bool) -> Outcome {
        let exists = stream.get(id).is_some();
        let group = self.group.find_mut(stream)?;
        let is_idle = |since: i64| min_idle <= 0 || self.now.saturating_sub(since) >= min_idle;
        if !exists {
            self.dropped.extend(group.acknowledge(id).then_some(id));
        } else if group.pending().get(&id).map_or(force, |pending| is_idle(pending.delivery.time)) {
            self.take(group, id);
        }
        Ok(())
    }

    pub fn advance(&mut self, group: &mut Group, last_delivered: StreamId, entries_read: Option<u64>) {
        (group.last_delivered, group.entries_read) = (last_delivered, entries_read);
        self.position = Some((last_delivered, entries_read));
    }

    /// Marks the consumer as active if it got anything.
    pub fn note_activity(&self, group: &mut Group) {
        if let Some(consumer) = group.consumer_mut(self.consumer).filter(|_| !self.claimed.is_empty()) {
            consumer.active_time = Some(self.now);
        }
    }

    /// Counts `changes` and logs what was done.
    pub fn finish(self, ctx: &mut Ctx<'_>, changes: usize) {
        if self.claimed.is_empty() && self.dropped.is_empty() && self.position.is_none() {
            return;
        }
        ctx.changed_quietly(changes);
        if !ctx.is_logging() {
            return;
        }
        let (GroupName { key, name }, time) = (self.group, self.time.to_string());
        let count = if let Counting::Set(count) = self.counting { count.to_string() } else { String::new() };
        let counting: &[&[u8]] = match self.counting {
            Counting::Increment => &[],
            Counting::Keep => &[b"JUSTID"],
            Counting::Set(_) => &[b"JUSTID", b"RETRYCOUNT", count.as_bytes()],
        };
        let options = [&[&b"FORCE"[..], b"TIME", time.as_bytes()], counting].concat();
        log_with_ids(ctx, &[b"XCLAIM", key, name, self.consumer, b"0"], &self.claimed, &options);
        log_with_ids(ctx, &[b"XACK", key, name], &self.dropped, &[]);
        if let Some((id, entries_read)) = self.position {
            let entries_read =
                entries_read.and_then(|count| i64::try_from(count).ok()).unwrap_or(-1).to_string();
            ctx.log_as(&[
                &b"XGROUP"[..],
                b"SETID",
                key,
                name,
                &id.text(),
                b"ENTRIESREAD",
                entries_read.as_bytes(),
            ]);
        }
    }

    fn reply_claimed(&self, out: &mut Reply, stream: &Stream, just_ids: bool) {
        if just_ids {
            reply_ids(out, &self.claimed);
        } else {
            reply_each(out, self.claimed.iter().filter_map(|&id| stream.get(id)), reply_entry);
        }
    }

    fn entry_count(&self) -> usize {
        self.claimed.len() + self.dropped.len()
    }
}

fn log_with_ids(ctx: &mut Ctx<'_>, head: &[&[u8]], ids: &[StreamId], tail: &[&[u8]]) {
    if !ids.is_empty() {
        let texts: Vec<_> = ids.iter().map(|id| id.text()).collect();
        ctx.log_as(&[head, &texts.iter().map(|text| &text[..]).collect::<Vec<_>>(), tail].concat());
    }
}

fn reply_ids(out: &mut Reply, ids: &[StreamId]) {
    out.array(ids.len());
    ids.iter().for_each(|id| out.bulk(&*id.text()));
}

fn number(word: &[u8], what: &str, command: &str) -> Result<i64, CommandError> {
    parse_i64(word)
        .ok_or_else(|| CommandError::formatted(format_args!("Invalid {what} argument for {command}")))
}

/// The options of `XCLAIM`.
#[derive(Default)]
struct Options {
    force: bool,
    just_ids: bool,
    time: Option<i64>,
    retry_count: Option<u64>,
    last_id: Option<StreamId>,
}

impl Options {
    fn parse(mut words: &[&[u8]], now: i64) -> Result<Self, CommandError> {
        let mut options = Self::default();
        while let Some(&word) = words.split_off_first() {
            let unknown = || CommandError::quoting(&[b"Unrecognized XCLAIM option '", word, b"'"]);
            let mut operand = || words.split_off_first().copied().ok_or_else(unknown);
            match &word.to_ascii_uppercase()[..] {
                b"FORCE" => options.force = true,
                b"JUSTID" => options.just_ids = true,
                b"IDLE" => {
                    options.time = Some(now.saturating_sub(number(operand()?, "IDLE option", "XCLAIM")?))
                }
                b"TIME" => options.time = Some(number(operand()?, "TIME option", "XCLAIM")?),
                b"RETRYCOUNT" => {
                    options.retry_count = number(operand()?, "RETRYCOUNT option", "XCLAIM")?.try_into().ok()
                }
                b"LASTID" => options.last_id = Some(id::parse(operand()?)?),
                _ => return Err(unknown()),
            }
        }
        Ok(options)
    }
}

pub fn xclaim(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let name = GroupName { key: args[1], name: args[2] };
    name.find(ctx.read(name.key)?)?;
    let min_idle = number(args[4], "min-idle-time", "XCLAIM")?;
    let ids: Vec<_> = args.from(5).iter().map_while(|word| id::parse(word).ok()).collect();
    let options = Options::parse(args.from(5 + ids.len()), ctx.now())?;
    let counting = if options.just_ids { Counting::Keep } else { Counting::Increment };

    let mut claim = Claim::begin(ctx, name, args[3], options.retry_count.map_or(counting, Counting::Set))?;
    // A client's clock may run ahead of ours, but the log's times stand.
    let latest = if ctx.is_replaying() { i64::MAX } else { claim.now };
    claim.time = options.time.filter(|time| (0..=latest).contains(time)).unwrap_or(claim.now);
    // This is how a base of commands gives a pending ID, whose entry may have been deleted since its delivery.
    let restores =
        ctx.is_replaying() && options.force && options.retry_count.is_some() && options.last_id.is_none();
    let stream = name.stream_mut(ctx)?;
    for id in ids {
        let group = name.find_mut(stream)?;
        if restores && group.pending().get(&id).is_none() {
            claim.take(group, id);
        } else {
            claim.attempt(stream, id, min_idle, options.force)?;
        }
    }
    let group = name.find_mut(stream)?;
    claim.note_activity(group);
    if let Some(last_id) = options.last_id.filter(|&id| id > group.last_delivered) {
        claim.advance(group, last_id, group.entries_read);
    }
    claim.reply_claimed(out, stream, options.just_ids);
    let changes = claim.entry_count().max(1);
    claim.finish(ctx, changes);
    Ok(())
}

pub fn xautoclaim(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let name = GroupName { key: args[1], name: args[2] };
    let (min_idle, start) = (number(args[4], "min-idle-time", "XAUTOCLAIM")?, id::parse_start(args[5])?);
    let (mut count, mut just_ids, mut at) = (AUTOCLAIM_COUNT_DEFAULT, false, 6);
    while at < args.len() {
        if args.is(at, "COUNT") {
            at += 1;
            let given = parse_i64(args.word(at)?).filter(|count| (1..=AUTOCLAIM_COUNT_MAX).contains(count));
            count = given.ok_or(CommandError::Message("COUNT must be > 0"))? as usize;
        } else if args.is(at, "JUSTID") {
            just_ids = true;
        } else {
            return Err(CommandError::Syntax);
        }
        at += 1;
    }
    name.find(ctx.read(name.key)?)?;

    let mut claim =
        Claim::begin(ctx, name, args[3], if just_ids { Counting::Keep } else { Counting::Increment })?;
    let stream = name.stream_mut(ctx)?;
    let pending_from = |stream: &Stream, from: StreamId| {
        stream.groups.get(name.name)?.pending().iter_from(&from).next().map(|(id, _)| *id)
    };
    let mut next = pending_from(stream, start);
    for _ in 0..count * ATTEMPTS_PER_CLAIM {
        let Some(id) = next.filter(|_| claim.entry_count() < count) else { break };
        claim.attempt(stream, id, min_idle, false)?;
        next = id.successor().and_then(|from| pending_from(stream, from));
    }
    claim.note_activity(name.find_mut(stream)?);
    out.array(3);
    out.bulk(&*next.unwrap_or(StreamId::MIN).text());
    claim.reply_claimed(out, stream, just_ids);
    reply_ids(out, &claim.dropped);
    let changes = claim.entry_count();
    claim.finish(ctx, changes);
    Ok(())
}
