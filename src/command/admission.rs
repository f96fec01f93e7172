//! Whether a request may run: the checks that come before any latch, in Redis's order.

use super::prelude::*;
use super::{script, table};
use crate::config::{AppendFsync, Config};
use crate::engine::{Client, Engine, Flags, Group, Local, LogState, Plan, Queued, Traits};

/// How much of a client's words an error repeats.
const QUOTED_BYTES_MAX: usize = 128;

pub const PRIMARY_IS_DOWN: &str =
    "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.";

/// A request that will not run, and its row if it has one.
pub type Refusal = (Option<&'static Command>, CommandError);

/// Finds the row for some words, and checks their number.
#[inline]
pub fn resolve(args: Args<'_>) -> Result<&'static Command, Refusal> {
    let mut command = table::find(args[0]).ok_or_else(|| (None, unknown_command(args)))?;
    if !command.subcommands.is_empty() && args.len() > 1 {
        command = table::find_subcommand(command, args[1]).ok_or_else(|| (None, unknown_subcommand(args)))?;
    }
    if command.accepts(args.len()) {
        Ok(command)
    } else {
        Err((Some(command), CommandError::arity(command.name)))
    }
}

fn clipped(word: &[u8], room: usize) -> &[u8] {
    &word[..memchr::memchr(0, word).unwrap_or(word.len()).min(room)]
}

#[cold]
pub(super) fn unknown_command(args: Args<'_>) -> CommandError {
    let mut quoted = Vec::new();
    for word in args.from(1) {
        let Some(room @ 1..) = QUOTED_BYTES_MAX.checked_sub(quoted.len()) else { break };
        quoted.extend([b"'", clipped(word, room), b"' "].concat());
    }
    let name = clipped(args[0], QUOTED_BYTES_MAX);
    CommandError::quoting(&[b"unknown command '", name, b"', with args beginning with: ", &quoted])
}

#[cold]
fn unknown_subcommand(args: Args<'_>) -> CommandError {
    let name = clipped(args[1], QUOTED_BYTES_MAX);
    CommandError::quoting(&[
        b"unknown subcommand '",
        name,
        b"'. Try ",
        &args[0].to_ascii_uppercase(),
        b" HELP.",
    ])
}

/// Checks a command against the state of its client and of the server.
#[inline]
pub fn admit(
    engine: &Engine,
    local: &Local,
    client: &Client,
    command: &Command,
    args: Args<'_>,
    out: &Reply,
) -> Outcome {
    if client.is_stranger(engine) && !command.is(Flags::NO_AUTH) {
        return Err(CommandError::line("NOAUTH Authentication required."));
    }
    let mut flags = command.flags;
    if let Some(transaction) = &client.transaction {
        if command.is(Flags::NO_MULTI) {
            return Err(CommandError::Message("Command not allowed inside a transaction"));
        }
        if command.is(Flags::TRANSACTION) {
            flags |= transaction.plan.flags & (Flags::WRITE | Flags::DENYOOM);
        }
    }
    client.check_permission(command, args).map_err(CommandError::Denied)?;
    check_memory(local, flags)?;
    if flags.contains(Flags::WRITE) || command.name == "ping" {
        check_disk(engine, &local.config)?;
    }
    if flags.contains(Flags::WRITE) {
        check_role(engine, &local.config)?;
    }
    if client.subscriptions.is_some() && !out.is_resp3() && !command.is(Flags::SUBSCRIBER) {
        return Err(CommandError::formatted(format_args!(
            "Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context",
            command.name
        )));
    }
    if client.traits.intersects(Traits::MONITOR | Traits::REPLICA) {
        let is_replica = client.traits.contains(Traits::REPLICA);
        if command.is(Flags::READONLY | Flags::WRITE) || (is_replica && command.name != "replconf") {
            return Err(CommandError::Message("Replica can't interact with the keyspace"));
        }
    }
    if refuses_stale_reads(engine, &local.config) && !all_have(client, command, Flags::STALE) {
        return Err(CommandError::line(PRIMARY_IS_DOWN));
    }
    if engine.saving.is_loading() && !all_have(client, command, Flags::LOADING) {
        return Err(CommandError::line("LOADING Redis is loading the dataset in memory"));
    }
    match engine.busy.current() {
        Some(work) if !command.is(Flags::ALLOW_BUSY) => Err(work.refusal()),
        _ => Ok(()),
    }
}

/// Whether a command has a flag, and if it is `EXEC`, everything that it would run.
#[cold]
fn all_have(client: &Client, command: &Command, flag: Flags) -> bool {
    command.is(flag) && queue_of(client, command).all(|queued| queued.command.is(flag))
}

fn queue_of<'a>(client: &'a Client, command: &Command) -> impl Iterator<Item = &'a Queued> {
    let transaction = client.transaction.as_ref().filter(|_| command.is(Flags::TRANSACTION));
    transaction.into_iter().flat_map(|transaction| &transaction.queue)
}

#[inline]
pub fn refuses_stale_reads(engine: &Engine, config: &Config) -> bool {
    !config.replica_serve_stale_data && engine.replication.is_stale()
}

/// Refuses a write on a replica, or on a primary with too few.
#[inline]
pub fn check_role(engine: &Engine, config: &Config) -> Outcome {
    if engine.replication.is_replica() {
        if config.replica_read_only {
            return Err(CommandError::line("READONLY You can't write against a read only replica."));
        }
    } else if config.min_replicas_to_write > 0
        && config.min_replicas_max_lag > 0
        && engine.replication.good_replicas() < config.min_replicas_to_write
    {
        return Err(CommandError::line("NOREPLICAS Not enough good replicas to write."));
    }
    Ok(())
}

/// Refuses a command that may need more memory, when none could be found before it began.
#[inline]
pub fn check_memory(local: &Local, flags: Flags) -> Outcome {
    if local.is_out_of_memory && flags.contains(Flags::DENYOOM) {
        return Err(CommandError::line("OOM command not allowed when used memory > 'maxmemory'."));
    }
    Ok(())
}

/// Why a command that was admitted cannot run yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delay {
    Pause,
    /// Under `appendfsync always`, a write waits until the log has its first base.
    LogIsStarting,
    KeyInTransit,
}

/// Whether [`delay`] can be anything but `None`.
#[inline]
pub fn may_be_delayed(engine: &Engine, local: &Local) -> bool {
    engine.pause.is_on(local.now) || log_is_starting(engine, &local.config) || !engine.in_transit.is_empty()
}

#[inline]
fn log_is_starting(engine: &Engine, config: &Config) -> bool {
    engine.log.get() == LogState::Starting && config.appendfsync == AppendFsync::Always
}

#[cold]
pub fn delay(
    engine: &Engine,
    local: &Local,
    client: &Client,
    command: &Command,
    args: Args<'_>,
) -> Option<Delay> {
    let any = |holds: &dyn Fn(&Command, Args<'_>) -> bool| {
        holds(command, args)
            || queue_of(client, command)
                .any(|queued| Args::with(&queued.words, |args| holds(queued.command, args)))
    };
    let writes = |command: &Command, args: Args<'_>| match command.group {
        Group::Scripting if command.is(Flags::MAY_WRITE) => {
            !script::declares_no_writes(engine, command, args)
        }
        _ => command.is(Flags::WRITE) || command.flags.contains(Flags::READONLY | Flags::MAY_WRITE),
    };
    let publishes =
        |command: &Command, _: Args<'_>| command.group == Group::PubSub && command.name.ends_with("publish");
    let is_paused = || engine.pause.stops_reads(local.now) || any(&writes) || any(&publishes);
    if client.traits.intersects(Traits::REPLICA | Traits::MASTER) {
        None
    } else if engine.pause.is_on(local.now) && is_paused() {
        Some(Delay::Pause)
    } else if client.transaction.is_some() && !command.is(Flags::NOT_QUEUED) {
        None
    } else if log_is_starting(engine, &local.config) && any(&writes) {
        Some(Delay::LogIsStarting)
    } else {
        any(&|command, args| engine.in_transit.concerns(command, args)).then_some(Delay::KeyInTransit)
    }
}

/// Refuses a write that could not be kept.
#[inline]
pub fn check_disk(engine: &Engine, config: &Config) -> Outcome {
    if let Some(fault) = engine.log_failure() {
        return Err(CommandError::line(format!("MISCONF Errors writing to the AOF file: {fault}")));
    }
    if engine.saving.last_save_failed() && config.stop_writes_on_bgsave_error && !config.save.is_empty() {
        return Err(CommandError::line(
            "MISCONF Redis is configured to save RDB snapshots, but it's currently unable to persist to disk. \
             Writes are refused until a snapshot succeeds (stop-writes-on-bgsave-error). The log has the cause.",
        ));
    }
    Ok(())
}

/// Answers a request that will not run. Inside `MULTI` that dooms the transaction.
#[cold]
pub fn refuse(engine: &Engine, local: &mut Local, client: &mut Client, refusal: Refusal, out: &mut Reply) {
    let (command, mut error) = refusal;
    let stats = &engine.cores[local.core].stats;
    command.inspect(|command| client.handle.profile.note_command(command.id));
    if let CommandError::Denied(denial) = &error {
        let context = if client.transaction.is_some() { "multi" } else { "toplevel" };
        engine.log_denial(&local.config, client, denial, context);
    }
    if let Some(transaction) = &mut client.transaction {
        transaction.is_doomed = true;
    }
    if let Some(command) = command {
        stats.commands[command.id].rejected.add(1);
        if command.name == "exec" {
            client.transaction = None;
            client.unwatch_all(local, stats);
            let reason = error.text().into_owned();
            let reason = reason.strip_prefix(b"ERR ").unwrap_or(&reason);
            error = CommandError::line([b"EXECABORT Transaction discarded because of: ", reason].concat());
        }
    }
    stats.count_error(&error.text());
    out.error(error.text());
}

/// Adds a command to the client's open transaction.
pub fn enqueue(client: &mut Client, command: &'static Command, args: Args<'_>, plan: Plan, out: &mut Reply) {
    if let Some(transaction) = client.transaction.as_mut().filter(|transaction| !transaction.is_doomed) {
        transaction.plan |= plan;
        transaction.queued_bytes +=
            args.iter().map(|word| word.len() + size_of::<Box<[u8]>>()).sum::<usize>();
        transaction.queue.push(Queued { command, words: args.to_owned() });
    }
    out.raw(b"+QUEUED\r\n");
}
