//! Whether a request may run: the checks that come before any latch, in Redis's order.

use crate::client::{Client, Queued, Traits};
use crate::config::{AppendFsync, Config};
use crate::order::{Engine, Runner};
use crate::request::{Args, Command, CommandError, Flags, Group, Outcome, Plan, Refusal};
use crate::resp::Reply;
use crate::script::declares_no_writes;
use crate::status::{LogState, PRIMARY_IS_DOWN};

/// Checks a command against the state of its client and of the server.
#[inline]
pub fn admit(
    engine: &Engine,
    runner: &Runner,
    client: &Client,
    command: &Command,
    args: Args<'_>,
    out: &Reply,
) -> Outcome {
    if client.must_log_in(&engine.acl) && !command.is(Flags::NO_AUTH) {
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
    runner.check_memory(flags)?;
    if flags.contains(Flags::WRITE) {
        engine.status.check_write(&runner.config)?;
    } else if command.name == "ping" {
        engine.status.check_disk(&runner.config)?;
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
    if engine.status.refuses_stale_reads(&runner.config) && !all_have(client, command, Flags::STALE) {
        return Err(CommandError::line(PRIMARY_IS_DOWN));
    }
    if engine.status.is_loading() && !all_have(client, command, Flags::LOADING) {
        return Err(CommandError::line("LOADING Redis is loading the dataset in memory"));
    }
    match engine.status.busy.current() {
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
pub fn may_be_delayed(engine: &Engine, runner: &Runner) -> bool {
    engine.status.pause.is_on(runner.now)
        || log_is_starting(engine, &runner.config)
        || !engine.status.in_transit.is_empty()
}

#[inline]
fn log_is_starting(engine: &Engine, config: &Config) -> bool {
    engine.status.log.get() == LogState::Starting && config.appendfsync == AppendFsync::Always
}

#[cold]
pub fn delay(
    engine: &Engine,
    runner: &Runner,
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
        Group::Scripting if command.is(Flags::MAY_WRITE) => !declares_no_writes(engine, command, args),
        _ => command.is(Flags::WRITE) || command.flags.contains(Flags::READONLY | Flags::MAY_WRITE),
    };
    let publishes =
        |command: &Command, _: Args<'_>| command.group == Group::PubSub && command.name.ends_with("publish");
    let is_paused = || engine.status.pause.stops_reads(runner.now) || any(&writes) || any(&publishes);
    if client.traits.intersects(Traits::REPLICA | Traits::MASTER) {
        None
    } else if engine.status.pause.is_on(runner.now) && is_paused() {
        Some(Delay::Pause)
    } else if client.transaction.is_some() && !command.is(Flags::NOT_QUEUED) {
        None
    } else if log_is_starting(engine, &runner.config) && any(&writes) {
        Some(Delay::LogIsStarting)
    } else {
        any(&|command, args| engine.status.in_transit.concerns(command, args)).then_some(Delay::KeyInTransit)
    }
}

/// Answers a request that will not run. Inside `MULTI` that dooms the transaction.
#[cold]
pub fn refuse(engine: &Engine, runner: &mut Runner, client: &mut Client, refusal: Refusal, out: &mut Reply) {
    let (command, mut error) = refusal;
    let stats = &engine.cores[runner.core].stats;
    command.inspect(|command| client.handle.profile.note_command(command.id));
    if let CommandError::Denied(denial) = &error {
        let context = if client.transaction.is_some() { "multi" } else { "toplevel" };
        engine.log_denial(&runner.config, client, denial, context);
    }
    if let Some(transaction) = &mut client.transaction {
        transaction.is_doomed = true;
    }
    if let Some(command) = command {
        stats.commands[command.id].rejected.add(1);
        if command.name == "exec" {
            client.transaction = None;
            runner.cancel_watches(client, stats);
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
