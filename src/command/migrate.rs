//! `MIGRATE`: sends keys to another server as `RESTORE`s, and deletes those that it acknowledges.
//!
//! The keys' shards stay latched and the core waits, so no client sees a key in both places or changes one
//! in flight. Each call has a connection of its own.

use std::io::{BufRead, BufReader, Read, Write};
use std::ops::Range;
use std::time::Duration;

use super::prelude::*;
use crate::engine::Link;
use crate::persist::rdb;
use crate::resp::write_command;

/// Replies are read after this much has been sent. That bounds memory, and the replies that the target must hold.
const BATCH_BYTES: usize = 256 << 10;
const BATCH_KEYS_MAX: usize = 256;
/// A longer line is no reply to what was sent.
const REPLY_BYTES_MAX: u64 = 4096;
/// For a timeout of zero or less.
const DEFAULT_TIMEOUT_MS: u64 = 1000;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::new("migrate", -6, migrate, "write dangerous", &[Keys::Custom(find_keys)]).doc("2.6.0", "Moves keys to another server."),
];

struct Options<'a> {
    copy: bool,
    replace: bool,
    /// The arguments of `AUTH`, if there are any.
    credentials: &'a [&'a [u8]],
    /// Where the keys are among the words.
    keys: Range<usize>,
}

impl<'a> Options<'a> {
    fn parse(args: Args<'a>) -> Result<Self, CommandError> {
        let (mut options, mut at) = (Self { copy: false, replace: false, credentials: &[], keys: 3..4 }, 6);
        while at < args.len() {
            if args.is(at, "COPY") {
                options.copy = true;
            } else if args.is(at, "REPLACE") {
                options.replace = true;
            } else if args.is(at, "AUTH") || args.is(at, "AUTH2") {
                let count = if args.is(at, "AUTH") { 1 } else { 2 };
                options.credentials = args.from(at + 1).get(..count).ok_or(CommandError::Syntax)?;
                at += count;
            } else if !args.is(at, "KEYS") {
                return Err(CommandError::Syntax);
            } else if args[3].is_empty() {
                return Ok(Self { keys: at + 1..args.len(), ..options });
            } else {
                return Err(CommandError::Message(
                    "When using MIGRATE KEYS option, the key argument must be set to the empty string",
                ));
            }
            at += 1;
        }
        Ok(options)
    }
}

fn find_keys(args: Args<'_>, visit: &mut dyn FnMut(usize, Access)) -> bool {
    Options::parse(args).map(|options| options.keys.for_each(|at| visit(at, Access::READ_WRITE))).is_ok()
}

/// The other server.
struct Target {
    link: BufReader<Box<dyn Link>>,
    unsent: Vec<u8>,
    /// The first error that it replied with.
    refusal: Option<CommandError>,
}

fn link_failure(activity: &str) -> CommandError {
    CommandError::line(format!("IOERR error or timeout {activity}"))
}

impl Target {
    fn connect(ctx: &Ctx<'_>, host: &[u8], port: &[u8], timeout: Duration) -> Result<Self, CommandError> {
        let dial = || {
            let (host, port) = (str::from_utf8(host).ok()?, str::from_utf8(port).ok()?.parse().ok()?);
            ctx.engine.dial(host, port, timeout, false).ok()
        };
        let link = dial().ok_or_else(|| link_failure("connecting to the client"))?;
        Ok(Self { link: BufReader::new(link), unsent: Vec::new(), refusal: None })
    }

    fn flush(&mut self) -> Outcome {
        let link = self.link.get_mut();
        let sent = link.write_all(&self.unsent).and_then(|()| link.flush());
        self.unsent.clear();
        sent.map_err(|_| link_failure("writing to target instance"))
    }

    /// Whether the next reply is `+OK`. Nothing else, from whatever listens there, may cost a key.
    fn acknowledges(&mut self) -> Result<bool, CommandError> {
        let mut line = Vec::new();
        let read = self.link.by_ref().take(REPLY_BYTES_MAX).read_until(b'\n', &mut line);
        match read.ok().and(line.strip_suffix(b"\r\n")) {
            Some(b"+OK") => Ok(true),
            Some([b'-', error @ ..]) => {
                let quoted = || CommandError::quoting(&[b"Target instance replied with error: ", error]);
                self.refusal.get_or_insert_with(quoted);
                Ok(false)
            }
            _ => Err(link_failure("reading to target instance")),
        }
    }

    fn verdict(&mut self) -> Outcome {
        self.refusal.take().map_or(Ok(()), Err)
    }

    /// No key is sent until this has worked, or it could land in the wrong database.
    fn enter(&mut self, credentials: &[&[u8]], db: i64) -> Outcome {
        if !credentials.is_empty() {
            write_command(&mut self.unsent, &[&[&b"AUTH"[..]], credentials].concat());
        }
        write_command(&mut self.unsent, &["SELECT", &db.to_string()]);
        self.flush()?;
        if credentials.is_empty() || self.acknowledges()? {
            self.acknowledges()?;
        }
        self.verdict()
    }
}

/// Returns whether the key exists.
fn write_restore(ctx: &Ctx<'_>, key: &[u8], replace: bool, out: &mut Vec<u8>) -> bool {
    let Some(entry) = ctx.peek_entry(key) else { return false };
    // The clock, since earlier batches took time. A TTL of 0 would mean none.
    let ttl =
        entry.deadline().map_or(0, |deadline| deadline.saturating_sub(ctx.engine.clock.unix_millis()).max(1));
    let name = if ctx.config().cluster_enabled { "RESTORE-ASKING" } else { "RESTORE" };
    let (ttl, payload) = (ttl.to_string(), rdb::dump(entry.content(), ctx.config().rdbcompression));
    let words = [name.as_bytes(), key, ttl.as_bytes(), &payload, b"REPLACE"];
    write_command(out, &words[..4 + usize::from(replace)]);
    true
}

/// Adds to `arrived` the keys that the target acknowledged, also if it fails.
fn send<'a>(
    ctx: &Ctx<'_>,
    target: &mut Target,
    keys: &[&'a [u8]],
    replace: bool,
    arrived: &mut Vec<&'a [u8]>,
) -> Outcome {
    let mut in_flight = Vec::new();
    for (count, &key) in (1..).zip(keys) {
        in_flight.extend(write_restore(ctx, key, replace, &mut target.unsent).then_some(key));
        if count == keys.len() || in_flight.len() == BATCH_KEYS_MAX || target.unsent.len() >= BATCH_BYTES {
            target.flush()?;
            for key in in_flight.drain(..) {
                arrived.extend(target.acknowledges()?.then_some(key));
            }
        }
    }
    target.verdict()
}

fn delete(ctx: &mut Ctx<'_>, keys: &[&[u8]]) {
    let mut effect = vec![&b"DEL"[..]];
    for &key in keys {
        if ctx.delete(key) {
            ctx.changed(key, Event::DEL, 1);
            effect.push(key);
        }
    }
    if effect.len() > 1 {
        ctx.log_as(&effect);
    }
}

fn migrate(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    // No server logs it, and reading a file must never open a connection.
    if ctx.is_replaying() {
        return Err(CommandError::Message("MIGRATE cannot be replayed"));
    }
    let (options, timeout, db) = (Options::parse(args)?, args.integer(5)?, args.integer(4)?);
    let timeout = u64::try_from(timeout.min(i32::MAX.into())).ok().filter(|&millis| millis > 0);
    let timeout = Duration::from_millis(timeout.unwrap_or(DEFAULT_TIMEOUT_MS));
    let keys: Vec<_> = args[options.keys].iter().copied().filter(|key| ctx.lookup(key).is_some()).collect();
    if keys.is_empty() {
        out.status("NOKEY");
        return Ok(());
    }
    let (mut target, mut arrived) = (Target::connect(ctx, args[1], args[2], timeout)?, Vec::new());
    target.enter(options.credentials, db)?;
    // Unlike other commands, it may fail after a change: what has arrived must not stay here too.
    let outcome = send(ctx, &mut target, &keys, options.replace, &mut arrived);
    if !options.copy {
        delete(ctx, &arrived);
    }
    outcome.map(|()| out.ok())
}
