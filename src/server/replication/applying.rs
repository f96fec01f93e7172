//! Applies the primary's stream, in runs that each take one ticket, and reports back how far it has come.
//!
//! A transaction is applied only once all of it has arrived, so the offset never stands inside one. A command
//! that cannot be applied ends the link and forces a full sync, rather than let the data drift.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::handshake::Stream;
use crate::command::replay::{Source, Verdict, judge};
use crate::command::{self, renaming};
use crate::engine::replication::LinkState;
use crate::engine::{Args, Client, Command, Ctx, Flags, Handle, Place, Plan, ShardSet, Traits};
use crate::persist::Stage;
use crate::resp::{Parser, Reply, Request, RequestLimits, write_command};
use crate::server::connection::{Connection, TURN_BYTES_MAX};
use crate::server::{Token, Turn};
use crate::time::Moment;

const RUN_COMMANDS_MAX: usize = 64;
const REPORT_PERIOD_MS: i64 = 1000;
/// Under `appendfsync no` nothing is ever synced, so the list must not grow for ever.
const UNSYNCED_MAX: usize = 1024;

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

struct Relayed {
    words: Range<usize>,
    step: Step,
}

enum Step {
    Run(&'static Command, Option<Place>),
    Skip,
    Report,
    Refuse(String),
}

/// Whole commands and transactions from the start of the input.
struct Run<'a> {
    words: Vec<&'a [u8]>,
    commands: Vec<Relayed>,
    plan: Plan,
    len: usize,
}

/// The length of the next command, whose words are appended, or `None` if it is not all there.
fn next_command<'a>(
    parser: &mut Parser,
    input: &'a [u8],
    words: &mut Vec<&'a [u8]>,
) -> Result<Option<usize>, String> {
    match parser.parse(input, RequestLimits::NONE, words) {
        Ok(Request::Incomplete) => Ok(None),
        Ok(Request::Array(len)) => Ok(Some(len)),
        Ok(Request::Inline { len, words }) if words.is_empty() => Ok(Some(len)),
        Ok(Request::Inline { .. }) => Err("the stream holds something other than a command".into()),
        Err(error) => Err(format!("the stream is malformed: {error}")),
    }
}

fn is(words: &[&[u8]], name: &str) -> bool {
    words.first().is_some_and(|first| first.eq_ignore_ascii_case(name.as_bytes()))
}

impl Turn<'_> {
    pub(super) fn adopt_primary(&mut self, token: Token, Stream { peer, unread }: Stream, generation: u64) {
        let (engine, now) = (self.engine, self.local.now);
        engine.cores[self.local.core].connections.fetch_add(1, Relaxed);
        let handle = Arc::new(Handle::new(engine, self.local.core, token, peer));
        *handle.user.lock() = b"(superuser)"[..].into();
        let mut connection = Box::new(Connection::new(Client::new(handle.clone())));
        let (offset, db) = {
            let feed = engine.replication.feed.lock();
            (feed.offset(), feed.relayed_db)
        };
        (connection.client.traits, connection.client.db) = (Traits::MASTER, db);
        connection.client.show();
        engine.clients.lock().insert(handle.id, handle.clone());
        let (unsynced, synced) = Default::default();
        self.core.links.primary = Some(Applying {
            token,
            offset,
            logged_offset: 0,
            scanned: 0,
            is_asked: true,
            reported_at: now,
            unsynced,
            synced,
        });
        let mut upstream = engine.replication.upstream.lock();
        if upstream.generation == generation {
            engine.replication.set_link_state(&mut upstream, LinkState::Up, now);
            upstream.handle = Some(handle);
        } else {
            handle.close(engine);
        }
        drop(upstream);
        self.core.connections.put(connection);
        self.receive(token, &unread);
    }

    /// Follows the close of the primary's connection.
    pub(in crate::server) fn lose_primary(&mut self) {
        self.core.links.primary = None;
        let replication = &self.engine.replication;
        let mut upstream = replication.upstream.lock();
        if upstream.handle.take().is_some() {
            tracing::warn!("The connection with the primary has ended");
            replication.set_link_state(&mut upstream, LinkState::Down, self.local.now);
        }
        self.core.links.backoff.note_lost_stream(upstream.error.is_some(), self.local.now);
    }

    /// Returns the bytes consumed.
    pub(in crate::server) fn apply_stream(&mut self, connection: &mut Connection, input: &[u8]) -> usize {
        let Some(mut applying) = self.core.links.primary.take() else { return 0 };
        let mut run = Run { words: Vec::new(), commands: Vec::new(), plan: Plan::NOTHING, len: 0 };
        let mut consumed = 0;
        while consumed < input.len()
            && !connection.client.handle.is_closed()
            && !self.has_had_its_share(connection)
        {
            let input = &input[consumed..];
            if let Err(reason) = self.gather(&mut applying.scanned, &mut connection.parser, input, &mut run) {
                self.give_up_stream(&connection.client.handle, reason);
            } else if run.len == 0 {
                break;
            } else if self.apply(&mut applying, &mut connection.client, &run, &input[..run.len]) {
                consumed += run.len;
                connection.share.charge(run.commands.len(), run.len);
            } else {
                (connection.parser, applying.scanned) = (Parser::default(), 0);
                self.set_aside(connection);
                break;
            }
        }
        self.core.links.primary = Some(applying);
        consumed
    }

    fn gather<'a>(
        &self,
        scanned: &mut usize,
        parser: &mut Parser,
        input: &'a [u8],
        run: &mut Run<'a>,
    ) -> Result<(), String> {
        run.commands.clear();
        (run.plan, run.len) = (Plan::NOTHING, 0);
        while *scanned > 0 {
            run.words.clear();
            let Some(len) = next_command(parser, &input[*scanned..], &mut run.words)? else { return Ok(()) };
            *scanned = if is(&run.words, "exec") { 0 } else { *scanned + len };
        }
        run.words.clear();
        let (mut end, mut whole, mut is_in_transaction) = (0, 0, false);
        while whole < RUN_COMMANDS_MAX && run.len < TURN_BYTES_MAX {
            let first = run.words.len();
            let Some(len) = next_command(parser, &input[end..], &mut run.words)? else { break };
            let words = &mut run.words[first..];
            is_in_transaction = (is_in_transaction || is(words, "multi")) && !is(words, "exec");
            let step = self.step_for(words, &mut run.plan);
            run.commands.push(Relayed { words: first..run.words.len(), step });
            end += len;
            if !is_in_transaction {
                (run.len, whole) = (end, run.commands.len());
            }
        }
        run.commands.truncate(whole);
        *scanned = end - run.len;
        // Any one latch orders the run with a change of role and with a snapshot's cut.
        if run.plan.shards.is_empty() {
            run.plan.shards = ShardSet::of(self.local.core);
        }
        Ok(())
    }

    fn step_for(&self, words: &mut [&[u8]], plan: &mut Plan) -> Step {
        let Some(name) = words.first_mut() else { return Step::Skip };
        *name = renaming::standard_name(&self.local.config, name).unwrap_or(name);
        let command = match command::resolve(Args(words)) {
            Ok(command) => command,
            Err((_, error)) => return Step::Refuse(error.text().escape_ascii().to_string()),
        };
        match command.name {
            "ping" | "multi" | "exec" => return Step::Skip,
            "replconf" => return Step::Report,
            "select" | "publish" | "spublish" | "script|load" | "script|flush" => {}
            name if name != "debug" && command.is(Flags::WRITE | Flags::MAY_WRITE) => {}
            name => return Step::Refuse(format!("{name} is not a write")),
        }
        let (needs, place) = self.engine.plan(command, Args(words));
        *plan |= needs;
        Step::Run(command, place)
    }

    /// Returns false if the run must be set aside.
    fn apply(&mut self, applying: &mut Applying, client: &mut Client, run: &Run<'_>, source: &[u8]) -> bool {
        if !self.make_room(run.plan.flags) {
            return false;
        }
        let Some(mut borrowed) = self.borrow(run.plan) else { return false };
        let (engine, ticket, mut failure) = (self.engine, borrowed.ticket, None);
        if !client.handle.is_closed() {
            let mut ctx = borrowed.context(self.local, client);
            applying.is_asked |= run.commands.iter().any(|relayed| matches!(relayed.step, Step::Report));
            failure = run_commands(&mut ctx, run);
            drop(ctx);
            let mut feed = engine.replication.feed.lock();
            feed.gate = feed.gate.max(ticket.sequence.unwrap_or(0));
            feed.relay(source, client.db);
            feed.trim(engine, self.local.config.repl_backlog_size);
            applying.offset = feed.offset();
            self.local.unpoked |= feed.cores() - ShardSet::of(self.local.core);
        }
        match failure {
            // Its own clients may have put anything in the way, and a full sync would lose their writes.
            Some(Unapplied { reason, is_conflict: true }) if !self.local.config.replica_read_only => {
                tracing::warn!("A command from the primary failed on this writable replica: {reason}");
                engine.replication.upstream.lock().has_diverged = true;
            }
            Some(Unapplied { reason, .. }) => self.give_up_stream(&client.handle, reason),
            None => {}
        }
        drop(borrowed);
        self.log_effects(ticket);
        true
    }

    #[cold]
    fn give_up_stream(&self, handle: &Handle, reason: String) {
        let replication = &self.engine.replication;
        let mut upstream = replication.upstream.lock();
        if upstream.handle.as_ref().is_some_and(|current| current.id == handle.id) {
            tracing::warn!("Cannot follow the primary's stream, so a full sync is needed: {reason}");
            upstream.error = Some(format!("cannot follow the stream: {reason}"));
            replication.feed.lock().deactivate(self.engine);
        }
        handle.close(self.engine);
    }

    /// Reports the offset when asked, when more of it is synced, and every second.
    pub(super) fn answer_primary(&mut self) {
        let (engine, now) = (self.engine, self.local.now);
        let Some(applying) = &mut self.core.links.primary else { return };
        let Some(connection) = self.core.connections.get(applying.token) else { return };
        let synced_before = applying.synced;
        applying.follow_log(
            engine
                .log
                .is_on()
                .then(|| (engine.watermarks.issued(), engine.watermarks.reached(Stage::Synced))),
        );
        let is_due = now - applying.reported_at >= REPORT_PERIOD_MS;
        if !(std::mem::take(&mut applying.is_asked) || is_due || applying.synced != synced_before) {
            return;
        }
        applying.reported_at = now;
        // Input that waits for this server is no fault of the primary's.
        let heard_at = if connection.is_waiting() { now } else { connection.last_input_at };
        engine.replication.upstream.lock().heard_at = heard_at;
        if (now - heard_at) / 1000 > self.local.config.repl_timeout {
            tracing::warn!("The primary has been silent for longer than repl-timeout");
            return connection.client.handle.close(engine);
        }
        if !engine.log.lacks_base() {
            applying.logged_offset = applying.offset;
        }
        let mut words = vec!["REPLCONF".into(), "ACK".into(), applying.logged_offset.to_string()];
        words.extend(applying.synced.into_iter().flat_map(|synced| ["FACK".into(), synced.to_string()]));
        // Like any acknowledgement, it leaves only once the log has the writes.
        connection.output.hold(engine.watermarks.issued(), true);
        write_command(&mut connection.output.reply.bytes, &words);
        connection.list_as_unflushed(&mut self.core.unflushed);
    }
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
                // Such a source would be forgiven the errors that follow from the data alone.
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
