//! Applies the primary's stream, in runs that each take one ticket, and reports back how far it has come.
//!
//! A transaction is applied only once all of it has arrived, so the offset never stands inside one. A command
//! that cannot be applied ends the link and forces a full sync, rather than let the data drift.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;

use super::handshake::Stream;
use super::parsing::{Relayed, Run, Step, gather};
use super::state::{HasReplication, LinkState};
use crate::client::{Client, Handle, Traits};
use crate::connection::{Connection, Core, Token};
use crate::durability::{Source, Verdict, judge};
use crate::eviction::Evictor;
use crate::order::{Ctx, Engine, Journal, Stage, transact};
use crate::request::{Args, Plan, ShardSet};
use crate::resp::{Parser, Reply, write_command};
use crate::time::Moment;

const REPORT_PERIOD_MS: i64 = 1000;
/// Under `appendfsync no` nothing is ever synced, so the list must not grow for ever.
const UNSYNCED_MAX: usize = 1024;

#[derive(Default)]
pub struct Applying {
    token: Token,
    offset: u64,
    /// The offset that the primary is told. It stands still while the log is wanted but lacks its base.
    logged_offset: u64,
    /// How much of an unfinished transaction at the start of the input is known to be whole commands.
    scanned: usize,
    is_asked: bool,
    reported_at: Moment,
    /// Offsets that are applied, each with the sequence number that the log must sync for it.
    unsynced: VecDeque<(u64, u64)>,
    synced: Option<u64>,
}

/// A write from the primary that has had no effect here.
struct Unapplied {
    reason: String,
    /// Whether the data was in its way, rather than this server not knowing it.
    is_conflict: bool,
}

/// Returns the worst failure. The rest still runs, so that no transaction is left half done by choice.
fn run_commands(ctx: &mut Ctx<'_>, run: &Run<'_>) -> Option<Unapplied> {
    let (db, mut out, mut worst) = (ctx.client.db, Reply::default(), None::<Unapplied>);
    ctx.prefetch(run.commands.iter().filter_map(|relayed| match relayed.step {
        Step::Run(_, place) => Some((db, place?)),
        _ => None,
    }));
    for Relayed { words, step } in &run.commands {
        let failure = match step {
            Step::Run(command, place) => {
                out.bytes.clear();
                ctx.execute_for_primary(command, Args(&run.words[words.clone()]), *place, &mut out);
                let Verdict::Unapplied(reason) = judge(Source::Exact, command, &out.bytes) else { continue };
                // Such a source would get away with the errors that follow from the data alone.
                let is_conflict =
                    matches!(judge(Source::ForeignLog, command, &out.bytes), Verdict::Harmless(_));
                Unapplied { reason, is_conflict }
            }
            Step::Refuse(reason) => Unapplied { reason: reason.clone(), is_conflict: false },
            Step::Skip | Step::Report => continue,
        };
        ctx.stats.failed_primary_writes.add(1);
        worst = worst.filter(|worst| !worst.is_conflict || failure.is_conflict).or(Some(failure));
    }
    ctx.finish();
    worst
}

impl Applying {
    /// Makes a connection of the socket on which a handshake has ended.
    pub fn start(
        core: &mut Core<'_>,
        token: Token,
        Stream { peer, unread }: Stream,
        generation: u64,
    ) -> Self {
        let (engine, now) = (core.engine, core.runner.now);
        engine.cores[core.runner.core].connections.fetch_add(1, Relaxed);
        let handle = engine.new_handle(core.runner.core, token, peer);
        *handle.user.lock() = b"(superuser)"[..].into();
        let mut connection = Box::new(Connection::new(Client::new(handle.clone())));
        let (offset, db) = {
            let feed = engine.replication().feed.lock();
            (feed.offset(), feed.relayed_db)
        };
        (connection.client.traits, connection.client.db) = (Traits::MASTER, db);
        connection.client.show();
        engine.clients.open.lock().insert(handle.id, handle.clone());

        let mut upstream = engine.replication().upstream.lock();
        if engine.status.role.changes() == generation {
            upstream.set_link_state(engine, LinkState::Up);
            upstream.handle = Some(handle);
        } else {
            handle.close();
        }
        drop(upstream);
        core.stats().input_bytes.add(unread.len() as u64);
        connection.input = unread;
        core.queues.make_ready(&mut connection);
        core.connections.put(connection);
        Self { token, offset, is_asked: true, reported_at: now, ..Self::default() }
    }

    /// Returns the bytes consumed.
    pub fn apply_stream(
        &mut self,
        core: &mut Core<'_>,
        (journal, evictor): (&mut dyn Journal, &mut Evictor),
        connection: &mut Connection,
        input: &[u8],
    ) -> usize {
        let mut run = Run { words: Vec::new(), commands: Vec::new(), plan: Plan::NOTHING, len: 0 };
        let mut consumed = 0;
        while consumed < input.len()
            && !connection.client.handle.is_closed()
            && !core.queues.has_had_its_share(connection)
        {
            let input = &input[consumed..];
            if let Err(reason) =
                gather(core.engine, core.runner, &mut self.scanned, &mut connection.parser, input, &mut run)
            {
                give_up_stream(core.engine, &connection.client.handle, reason);
            } else if run.len == 0 {
                break;
            } else if evictor.enforce_limit(core.engine, core.runner, journal, run.plan.flags)
                && transact(core.engine, run.plan, core.runner, journal, |txn, _| {
                    self.apply(&mut txn.context(&mut connection.client), &run, &input[..run.len])
                })
                .is_some()
            {
                consumed += run.len;
                connection.share.charge(run.commands.len(), run.len);
            } else {
                (connection.parser, self.scanned) = (Parser::default(), 0);
                core.queues.set_aside(connection);
                break;
            }
        }

        consumed
    }

    fn apply(&mut self, ctx: &mut Ctx<'_>, run: &Run<'_>, source: &[u8]) {
        if ctx.client.handle.is_closed() {
            return;
        }
        self.is_asked |= run.commands.iter().any(|relayed| matches!(relayed.step, Step::Report));
        let (engine, failure) = (ctx.engine, run_commands(ctx, run));
        let mut feed = engine.replication().feed.lock();
        feed.gate = feed.gate.max(ctx.sequence().unwrap_or(0));
        feed.relay(source, ctx.client.db);
        feed.trim(engine, ctx.config().repl_backlog_size);
        self.offset = feed.offset();
        ctx.runner.to_wake |= feed.cores() - ShardSet::of(ctx.runner.core);
        drop(feed);
        match failure {
            // Its own clients may have put anything in the way, and a full sync would lose their writes.
            Some(Unapplied { reason, is_conflict: true }) if !ctx.config().replica_read_only => {
                tracing::warn!("A command from the primary failed on this writable replica: {reason}");
                engine.replication().upstream.lock().has_diverged = true;
            }
            Some(Unapplied { reason, .. }) => give_up_stream(engine, &ctx.client.handle, reason),
            None => {}
        }
    }

    /// Reports the offset when asked, when more of it is synced, and every second.
    pub fn answer_primary(&mut self, core: &mut Core<'_>) {
        let (engine, now) = (core.engine, core.runner.now);

        let Some(connection) = core.connections.get(self.token) else { return };
        let synced_before = self.synced;
        self.follow_log(engine.status.log.is_on().then(|| {
            (engine.sequencer.watermarks.issued(), engine.sequencer.watermarks.reached(Stage::Synced))
        }));
        let is_due = now - self.reported_at >= REPORT_PERIOD_MS;
        if !(std::mem::take(&mut self.is_asked) || is_due || self.synced != synced_before) {
            return;
        }
        self.reported_at = now;
        // Input that waits for this server is no fault of the primary's.
        let heard_at = if connection.is_waiting() { now } else { connection.last_input_at };
        engine.replication().upstream.lock().heard_at = heard_at;
        if (now - heard_at) / 1000 > core.runner.config.repl_timeout {
            tracing::warn!("The primary has been silent for longer than repl-timeout");
            return connection.client.handle.close();
        }
        if !engine.status.log.lacks_base() {
            self.logged_offset = self.offset;
        }
        let mut words = vec!["REPLCONF".into(), "ACK".into(), self.logged_offset.to_string()];
        words.extend(self.synced.into_iter().flat_map(|synced| ["FACK".into(), synced.to_string()]));
        // Like any acknowledgement, it leaves only once the log has the writes.
        connection.output.hold(engine.sequencer.watermarks.issued(), true);
        write_command(&mut connection.output.reply.bytes, &words);
        core.queues.flush_later(&mut *connection);
    }

    /// `log` is the last sequence number issued and the last synced, if the log is on.
    fn follow_log(&mut self, log: Option<(u64, u64)>) {
        let Some((issued, synced)) = log else {
            self.synced = None;
            return self.unsynced.clear();
        };
        if self.unsynced.back().map(|(offset, _)| *offset).or(self.synced) != Some(self.offset) {
            self.unsynced.truncate(UNSYNCED_MAX);
            self.unsynced.push_back((self.offset, issued));
        }
        while let Some((offset, _)) = self.unsynced.pop_front_if(|(_, sequence)| *sequence <= synced) {
            self.synced = Some(offset);
        }
    }
}

#[cold]
fn give_up_stream(engine: &Engine, handle: &Handle, reason: String) {
    let replication = engine.replication();
    let mut upstream = replication.upstream.lock();
    if upstream.handle.as_ref().is_some_and(|current| current.id == handle.id) {
        tracing::warn!("Cannot follow the primary's stream, so a full sync is needed: {reason}");
        upstream.error = Some(format!("cannot follow the stream: {reason}"));
        replication.feed.lock().deactivate(engine);
    }
    handle.close();
}
