//! `MIGRATE`: sends keys to another server as `RESTORE`s, and deletes those that it acknowledges.

use std::ops::Range;
use std::sync::mpsc;

use super::ending::{Ending, Parking, delete_moved};
use super::shipper::Shipments;
use super::target::{Arrivals, Shipment};
use crate::client::{Parked, Replies};
use crate::command::prelude::*;
use crate::config::Endpoint;
use crate::persist::rdb;
use crate::request::ShardSet;
use crate::resp::write_command;

/// For a timeout of zero or less.
const DEFAULT_TIMEOUT_MS: i64 = 1000;

#[rustfmt::skip]
pub const COMMANDS: &[Row] = &[
    Row::new("migrate", -6, migrate, "write dangerous answers_later", &[Keys::Custom(find_keys)]).doc("2.6.0", "Moves keys to another server."),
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

fn encoded(words: &[&[u8]]) -> Vec<u8> {
    let mut bytes = Vec::new();
    write_command(&mut bytes, words);
    bytes
}

/// `None` if the key does not exist.
fn restore_command(ctx: &mut Ctx<'_>, key: &[u8], replace: bool) -> Option<Vec<u8>> {
    let (now, compress) = (ctx.now(), ctx.config().rdbcompression);
    let name = if ctx.config().cluster_enabled { "RESTORE-ASKING" } else { "RESTORE" };
    let entry = ctx.lookup(key)?;
    // A TTL of 0 would mean none.
    let ttl = entry.deadline().map_or(0, |deadline| deadline.saturating_sub(now).max(1)).to_string();
    let words = [name.as_bytes(), key, ttl.as_bytes(), &rdb::dump(entry.content(), compress), b"REPLACE"];
    Some(encoded(&words[..4 + usize::from(replace)]))
}

fn endpoint(host: &[u8], port: &[u8]) -> Option<Endpoint> {
    Some(Endpoint { host: str::from_utf8(host).ok()?.into(), port: str::from_utf8(port).ok()?.parse().ok()? })
}

fn migrate(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    // No server logs it, and reading a file must never open a connection.
    if ctx.is_replaying() {
        return Err(CommandError::Message("MIGRATE cannot be replayed"));
    }
    let (options, timeout, db) = (Options::parse(args)?, args.integer(5)?, args.integer(4)?);
    let keys = args[options.keys].iter();
    let keys: Vec<_> =
        keys.filter_map(|&key| Some((key.into(), restore_command(ctx, key, options.replace)?))).collect();
    if keys.is_empty() {
        out.status("NOKEY");
        return Ok(());
    }
    let auth =
        (!options.credentials.is_empty()).then(|| encoded(&[&[&b"AUTH"[..]], options.credentials].concat()));
    let shipment = Shipment {
        target: endpoint(args[1], args[2])
            .ok_or(CommandError::line("IOERR error or timeout connecting to the client"))?,
        timeout_millis: if timeout > 0 { timeout } else { DEFAULT_TIMEOUT_MS },
        opening: auth.into_iter().chain([encoded(&[b"SELECT", db.to_string().as_bytes()])]).collect(),
        keys,
    };
    if ctx.is_nested() {
        return migrate_in_place(ctx, shipment, options.copy, out);
    }
    park(ctx, shipment, options.copy);
    Ok(())
}

fn park(ctx: &mut Ctx<'_>, shipment: Shipment, is_copy: bool) {
    let (engine, names) = (ctx.engine, || shipment.keys.iter().map(|(key, _)| key));
    let parking = Parking {
        command: ctx.command(),
        handle: ctx.client.handle.clone(),
        wants_reply: ctx.client.replies == Replies::On,
        db: ctx.client.db,
        moving: names().filter(|_| !is_copy).cloned().collect(),
        shards: names().fold(ShardSet::EMPTY, |set, key| set | ShardSet::of(engine.shard_of(key))),
        role_changes: engine.status.role.changes(),
    };
    engine.status.in_transit.change(|keys| keys.extend(parking.moving.iter().cloned()));
    // Whoever was admitted earlier and waits for these latches must look again.
    engine.clients.readmit();
    ctx.client.parked = Some(Parked::OnServer);
    Shipments::begin(engine, ctx.runner.core, shipment, Ending::Parked(parking));
}

/// A transaction or a script is one step, so it keeps its latches while the core takes nested turns.
fn migrate_in_place(ctx: &mut Ctx<'_>, shipment: Shipment, is_copy: bool, out: &mut Reply) -> Outcome {
    let host = ctx.host.as_mut().ok_or(CommandError::Message("MIGRATE needs a client"))?;
    let (sender, outcome) = mpsc::channel();
    Shipments::begin(ctx.engine, ctx.runner.core, shipment, Ending::InPlace(sender));
    let Arrivals { keys, verdict } = loop {
        host.take_turn(true);
        if let Ok(arrivals) = outcome.try_recv() {
            break arrivals;
        }
    };
    // Unlike other commands, it may fail after a change: what has arrived must not stay here too.
    if !is_copy {
        delete_moved(ctx, &keys);
    }
    verdict.map(|()| out.ok())
}
