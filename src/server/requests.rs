//! From a connection's bytes to commands that have run, or have been staged for posting.
//!
//! Consecutive commands on keys form a *run*, which shares one ticket and one frame of the log, and whose
//! keys are fetched from memory together. A command that blocks, or changes the connection or the server,
//! is a run of its own.

use std::ops::Range;

use super::Turn;
use super::connection::{self, Connection, TURN_BYTES_MAX};
use super::nested::Nested;
use crate::command::{self, Delay, renaming};
use crate::engine::{Args, Client, Command, Flags, Parked, Place, Plan, Replies, Traits};
use crate::resp::{Parser, ProtocolError, Request, RequestLimits, write_command};

/// A load that ends this soon just delays the first commands; after that they get `-LOADING`.
const QUIET_LOADING_MS: i64 = 1000;

const RUNS_ALONE: Flags = Flags::BLOCKING
    .union(Flags::ALL_SHARDS)
    .union(Flags::HUB)
    .union(Flags::TRANSACTION)
    .union(Flags::NOT_QUEUED)
    .union(Flags::ANSWERS_LATER);

pub(super) struct Parsed {
    words: Range<usize>,
    /// Where it ends in the input.
    pub end: usize,
    /// `None` if it is unknown or has the wrong number of words.
    pub command: Option<&'static Command>,
    pub plan: Plan,
    pub place: Option<Place>,
}

impl Parsed {
    #[inline]
    pub fn args<'a>(&self, words: &'a [&'a [u8]]) -> Args<'a> {
        Args(&words[self.words.clone()])
    }

    #[inline]
    fn joins_runs(&self) -> bool {
        !self.plan.shards.is_empty() && !self.plan.flags.intersects(RUNS_ALONE)
    }
}

/// Buffers that are reused from one connection to the next.
#[derive(Default)]
pub(super) struct Scratch {
    words: Vec<&'static [u8]>,
    parsed: Vec<Parsed>,
}

/// Keeps an empty vector's allocation while its lifetime changes.
fn recycled<'b>(mut words: Vec<&[u8]>) -> Vec<&'b [u8]> {
    words.clear();
    words.shrink_to(4096);
    words.into_iter().map(|_| &[][..]).collect()
}

/// Requests that were parsed together, from `input`.
#[derive(Clone, Copy)]
pub(super) struct Requests<'a> {
    pub input: &'a [u8],
    pub words: &'a [&'a [u8]],
    pub parsed: &'a [Parsed],
}

impl<'a> Requests<'a> {
    /// Their bytes, given where the first begins.
    #[inline]
    pub fn source(self, start: usize) -> &'a [u8] {
        &self.input[start..self.parsed.last().map_or(start, |last| last.end)]
    }
}

impl Turn<'_> {
    /// Runs the whole requests in `input` until the connection must wait. Returns the bytes consumed.
    pub(super) fn run_requests(&mut self, connection: &mut Connection, input: &[u8]) -> usize {
        if connection.client.traits.contains(Traits::MASTER) {
            return self.apply_stream(connection, input);
        }
        let Scratch { words, mut parsed } = std::mem::take(&mut self.core.scratch);
        let (mut words, mut consumed) = (recycled(words), 0);
        while consumed < input.len() && !connection.client.quitting && connection.client.parked.is_none() {
            if self.has_had_its_share(connection) {
                break;
            }
            let input = &input[consumed..];
            words.clear();
            parsed.clear();
            let stop = self.parse(connection, input, &mut words, &mut parsed);
            let output_before = connection.output.len();
            let done = self.run_parsed(connection, Requests { input, words: &words, parsed: &parsed });
            let len = parsed[..done].last().map_or(0, |request| request.end);
            connection.share.charge(done, len + connection.output.len().saturating_sub(output_before));
            consumed += len;
            if done < parsed.len() || self.output_is_over_hard_limit(connection) {
                connection.parser = Parser::default();
                break;
            }
            match stop {
                Ok(Request::Incomplete) => break,
                Ok(Request::Array(skipped)) if parsed.is_empty() => consumed += skipped,
                // Earlier commands may have changed what is allowed, so the request is parsed again.
                _ if !parsed.is_empty() => connection.parser = Parser::default(),
                _ if connection.is_in_batch => {
                    connection.parser = Parser::default();
                    break;
                }
                Ok(Request::Inline { len, words }) if self.run_inline(connection, &words) => consumed += len,
                Ok(_) => break,
                Err(error) => self.reject_protocol(connection, &error),
            }
        }
        self.core.scratch = Scratch { words: recycled(words), parsed };
        consumed
    }

    /// If so, it goes on in the next turn.
    #[inline]
    pub(super) fn has_had_its_share(&mut self, connection: &mut Connection) -> bool {
        let has_had_it = connection.share.is_used_up(self.core.turns);
        if has_had_it && !connection.is_waiting() {
            connection.is_stalled = true;
            self.core.ready.push(connection.token);
        }
        has_had_it
    }

    /// Parses ahead, and returns what stopped it. An `Array` there is an empty request, or a full run.
    #[inline]
    fn parse<'a>(
        &self,
        connection: &mut Connection,
        input: &'a [u8],
        words: &mut Vec<&'a [u8]>,
        parsed: &mut Vec<Parsed>,
    ) -> Result<Request, ProtocolError> {
        let config = &self.local.config;
        let authenticated = !connection.client.is_stranger(self.engine);
        let limits =
            RequestLimits { bulk_bytes: config.proto_max_bulk_len.min(usize::MAX >> 2), authenticated };
        let mut end = 0;
        while parsed.len() < config.pipeline_batch_size && end < TURN_BYTES_MAX {
            let first_word = words.len();
            match connection.parser.parse(&input[end..], limits, words)? {
                Request::Array(len) if words.len() > first_word => end += len,
                other => return Ok(other),
            }
            let args = Args(&words[first_word..]);
            let command = renaming::resolve_as_sent(config, args).ok();
            let (plan, mut place) =
                command.map_or((Plan::NOTHING, None), |command| self.engine.plan(command, args));
            if let Some(name) = renaming::standard_name(config, args[0]).filter(|_| command.is_some()) {
                // A batch can hold only words that are in the input, and takes no command without a place.
                (words[first_word], place) = (name, None);
            }
            parsed.push(Parsed { words: first_word..words.len(), end, command, plan, place });
        }
        Ok(Request::Array(0))
    }

    /// Returns whether it ran.
    #[cold]
    fn run_inline(&mut self, connection: &mut Connection, words: &[Vec<u8>]) -> bool {
        // A web page can make a browser send these to a local port, with commands in the body.
        if words
            .first()
            .is_some_and(|name| [&b"post"[..], b"host:"].iter().any(|http| name.eq_ignore_ascii_case(http)))
        {
            tracing::warn!("Closing a connection that sent HTTP, which may be a cross-protocol attack");
            connection.client.quitting = true;
            return false;
        }
        let mut request = Vec::new();
        write_command(&mut request, words);
        self.run_requests(connection, &request) > 0
    }

    #[cold]
    fn reject_protocol(&mut self, connection: &mut Connection, error: &ProtocolError) {
        let text = format!("ERR Protocol error: {error}");
        self.stats().count_error(text.as_bytes());
        connection.output.reply.error(text);
        connection.client.quitting = true;
    }

    /// Returns how many of the requests it dealt with.
    #[inline]
    fn run_parsed(&mut self, connection: &mut Connection, requests: Requests<'_>) -> usize {
        let _floor = match requests.parsed {
            [first, _, ..] => self.engine.take_the_floor(first.plan, self.local),
            _ => None,
        };
        let mut done = 0;
        while done < requests.parsed.len()
            && connection.client.parked.is_none()
            && !connection.client.quitting
        {
            let start = done.checked_sub(1).map_or(0, |previous| requests.parsed[previous].end);
            match self.run_next(connection, Requests { parsed: &requests.parsed[done..], ..requests }, start)
            {
                0 => break,
                count => done += count,
            }
        }
        done
    }

    /// Deals with the first run, which begins at `start` in the input. Returns its length, or 0 to wait.
    #[inline]
    fn run_next(&mut self, connection: &mut Connection, requests: Requests<'_>, start: usize) -> usize {
        let (engine, first) = (self.engine, &requests.parsed[0]);
        let has_room = self.make_room(first.plan.flags);
        let (client, out, args) =
            (&mut connection.client, &mut connection.output.reply, first.args(requests.words));
        engine.refresh_admission(client);
        let reply_start = out.bytes.len();
        let resolved = first.command.map_or_else(|| renaming::resolve_as_sent(&self.local.config, args), Ok);
        let admitted = resolved.and_then(|command| {
            command::admit(engine, self.local, client, command, args, out)
                .map(|()| command)
                .map_err(|error| (Some(command), error))
        });
        let command = match admitted {
            Ok(command) => command,
            Err(_) if connection.is_in_batch => return 0,
            Err(_) if engine.saving.is_loading() && self.local.now - engine.started_at < QUIET_LOADING_MS => {
                return self.set_aside(connection);
            }
            Err(refusal) => {
                command::refuse(engine, self.local, client, refusal, out);
                self.mark_paused(client, false);
                client.end_request(None, out, reply_start);
                return 1;
            }
        };
        client.handle.profile.note_command(command.id);
        let may_be_delayed = command::may_be_delayed(engine, self.local);
        if may_be_delayed || client.traits.contains(Traits::PAUSED) {
            if connection.is_in_batch {
                return 0;
            }
            let delay = command::delay(engine, self.local, client, command, args);
            self.mark_paused(client, delay == Some(Delay::Pause));
            if delay.is_some() {
                return self.set_aside(connection);
            }
        }
        if client.transaction.is_some() && !command.is(Flags::NOT_QUEUED) {
            command::enqueue(client, command, args, first.plan, out);
            client.end_request(None, out, reply_start);
            return 1;
        }
        let (mut plan, mut len) = (first.plan, 1);
        let may_grow = first.joins_runs() && !may_be_delayed;
        for next in requests.parsed[1..].iter().take_while(|next| may_grow && next.joins_runs()) {
            if next.command.is_none_or(|command| {
                command::admit(engine, self.local, client, command, next.args(requests.words), out).is_err()
            }) {
                break;
            }
            plan |= next.plan;
            len += 1;
        }
        // What may get past a busy script cannot wait for the hub, which the script holds.
        if (command.flags & (Flags::ALLOW_BUSY | Flags::SUBSCRIBER)) != Flags::ALLOW_BUSY
            || engine.busy.current().is_none()
        {
            plan.flags |= client.standing_flags();
        }
        if command.is(Flags::TRANSACTION) {
            plan |= client.transaction_plan(engine);
        }
        let run = Requests { parsed: &requests.parsed[..len], ..requests };
        let may_run = has_room || !plan.flags.intersects(Flags::DENYOOM | Flags::MAY_WRITE);
        if let Some(last) = run.parsed[len - 1].command {
            client.handle.profile.note_command(last.id);
        }
        let may_post = may_run && may_grow && client.replies == Replies::On;
        if may_post && self.try_to_stage(connection, run, start, plan) {
            len
        } else if connection.is_in_batch {
            0
        } else if may_run && self.run_borrowed(connection, run, start, plan) {
            len
        } else {
            self.set_aside(connection)
        }
    }

    /// A paused client counts as blocked.
    pub(super) fn mark_paused(&self, client: &mut Client, is_paused: bool) {
        if client.traits.contains(Traits::PAUSED) != is_paused {
            client.traits.toggle(Traits::PAUSED);
            self.stats().blocked_clients.add(if is_paused { 1 } else { u64::MAX });
        }
    }

    pub(super) fn set_aside(&mut self, connection: &mut Connection) -> usize {
        connection.is_stalled = true;
        self.core.stalled.push(connection.token);
        0
    }

    /// Returns whether it ran.
    #[inline]
    fn run_borrowed(
        &mut self,
        connection: &mut Connection,
        run: Requests<'_>,
        start: usize,
        plan: Plan,
    ) -> bool {
        let Some(mut borrowed) = self.borrow(plan) else { return false };
        let (ticket, Connection { client, output, .. }) = (borrowed.ticket, &mut *connection);
        if !self.engine.admission_is_current(client) {
            drop(borrowed);
            self.log_effects(ticket);
            return false;
        }
        client.last_fed = ticket.fed.unwrap_or(client.last_fed);
        self.io.note_order(client, ticket.time, run.source(start));
        // Pushes from earlier tickets go before these replies, and a command's own go right after its reply.
        let receives_pushes = borrowed.holds_hub();
        if receives_pushes {
            connection::take_delivery(client, output);
        }
        output.expect_replies();
        output.hold(if borrowed.gate > self.core.gate_seen.0 { borrowed.gate } else { 0 }, plan.may_write());

        let mut host =
            Nested { engine: self.engine, index: self.local.core, core: self.core, io: self.io, local: None };
        let mut ctx = borrowed.context(self.local, client);
        ctx.host = Some(&mut host);
        if run.parsed.len() > 1 {
            let db = ctx.client.db;
            ctx.prefetch(run.parsed.iter().filter_map(|request| Some((db, request.place?))));
        }
        for request in run.parsed {
            let command = request.command.expect("it was admitted");
            let reply_start = output.reply.bytes.len();
            let args = request.args(run.words);
            if plan.flags.contains(Flags::ANSWERS_LATER) {
                ctx.execute_with_late_replies(command, args, request.place, &mut output.reply);
            } else {
                ctx.execute(command, args, request.place, &mut output.reply);
            }
            ctx.client.end_request(Some(command), &mut output.reply, reply_start);
            if receives_pushes && ctx.client.parked.is_none() {
                connection::take_delivery(ctx.client, output);
            }
        }
        drop(ctx);
        drop(borrowed);
        if let Some(nested) = host.local {
            self.end_nested_turns(*nested, connection);
        }
        self.log_effects(ticket);
        if let Some(Parked::OnKeys(waiter)) = &connection.client.parked {
            self.core.timeouts.extend(waiter.deadline.map(|at| ((at, connection.token), waiter.clone())));
            self.core.log_waiters.extend(waiter.acknowledgements().map(|_| waiter.clone()));
        }
        true
    }
}
