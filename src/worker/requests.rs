//! From a connection's bytes to commands that have run, or have been staged for posting.
//!
//! Consecutive commands on keys form a *run*, which shares one ticket and one frame of the log, and whose
//! keys are fetched from memory together. A command that blocks, or changes the connection or the server,
//! is a run of its own.

use super::admission::{Delay, admit, delay, enqueue, may_be_delayed, refuse};
use super::nested::Nested;
use super::state::{Parsed, Parts, Requests, Scratch, Turn};
use crate::client::{Client, Parked, Replies, Traits};
use crate::connection::{Connection, TURN_BYTES_MAX, take_delivery};
use crate::order::{Ctx, transact};
use crate::request::{Args, Flags, Plan};
use crate::resp::{Parser, ProtocolError, Reply, Request, RequestLimits, write_command};

/// A load that ends this soon just delays the first commands; after that they get `-LOADING`.
const QUIET_LOADING_MS: i64 = 1000;

/// Keeps an empty vector's allocation while its lifetime changes.
fn recycled<'b>(mut words: Vec<&[u8]>) -> Vec<&'b [u8]> {
    words.clear();
    words.shrink_to(4096);
    words.into_iter().map(|_| &[][..]).collect()
}

impl Turn<'_> {
    /// Runs the whole requests in `input` until the connection must wait. Returns the bytes consumed.
    pub(super) fn run_requests(&mut self, connection: &mut Connection, input: &[u8]) -> usize {
        if connection.client.traits.contains(Traits::MASTER) {
            let Parts { mut core, journals, links, evictor, .. } = self.parts();
            let Some(primary) = &mut links.primary else { return 0 };
            return primary.apply_stream(&mut core, (journals, evictor), connection, input);
        }
        let Scratch { words, mut parsed } = std::mem::take(&mut self.core.scratch);
        let (mut words, mut consumed) = (recycled(words), 0);
        while consumed < input.len() && !connection.client.quitting && connection.client.parked.is_none() {
            if self.core.queues.has_had_its_share(connection) {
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
                _ if connection.is_in_batch() => {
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

    /// Parses ahead, and returns what stopped it. An `Array` there is an empty request, or a full run.
    #[inline]
    fn parse<'a>(
        &self,
        connection: &mut Connection,
        input: &'a [u8],
        words: &mut Vec<&'a [u8]>,
        parsed: &mut Vec<Parsed>,
    ) -> Result<Request, ProtocolError> {
        let config = &self.runner.config;
        let authenticated = !connection.client.must_log_in(&self.engine.acl);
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
            let command = self.engine.commands.resolve_as_sent(config, args).ok();
            let (plan, mut place) =
                command.map_or((Plan::NOTHING, None), |command| self.engine.plan(command, args));
            if let Some(name) =
                self.engine.commands.standard_name(config, args[0]).filter(|_| command.is_some())
            {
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
        let is_http =
            |name: &Vec<u8>| name.eq_ignore_ascii_case(b"post") || name.eq_ignore_ascii_case(b"host:");
        if words.first().is_some_and(is_http) {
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
        let _pushes = match requests.parsed {
            [first, _, ..] => self.engine.reserve_push_pipeline(first.plan, self.runner.may_wait),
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
        let has_memory =
            self.core.evictor.enforce_limit(engine, self.runner, self.journals, first.plan.flags);
        let is_in_batch = connection.is_in_batch();
        let (client, out, args) =
            (&mut connection.client, &mut connection.output.reply, first.args(requests.words));
        engine.refresh_admission(client);
        let reply_start = out.bytes.len();
        let resolved =
            first.command.map_or_else(|| self.engine.commands.resolve_as_sent(&self.runner.config, args), Ok);
        let admitted = resolved.and_then(|command| {
            admit(engine, self.runner, client, command, args, out)
                .map(|()| command)
                .map_err(|error| (Some(command), error))
        });
        let command = match admitted {
            Ok(command) => command,
            Err(_) if is_in_batch => return 0,
            Err(_)
                if engine.status.is_loading()
                    && self.runner.now - engine.identity.started_at < QUIET_LOADING_MS =>
            {
                return self.set_aside(connection);
            }
            Err(refusal) => {
                refuse(engine, self.runner, client, refusal, out);
                self.mark_paused(client, false);
                client.end_request(None, out, reply_start);
                return 1;
            }
        };
        client.handle.profile.note_command(command.id);
        let may_be_delayed = may_be_delayed(engine, self.runner);
        if may_be_delayed || client.traits.contains(Traits::PAUSED) {
            if is_in_batch {
                return 0;
            }
            let delay = delay(engine, self.runner, client, command, args);
            self.mark_paused(client, delay == Some(Delay::Pause));
            if delay.is_some() {
                return self.set_aside(connection);
            }
        }
        if client.transaction.is_some() && !command.is(Flags::NOT_QUEUED) {
            enqueue(client, command, args, first.plan, out);
            client.end_request(None, out, reply_start);
            return 1;
        }
        let (mut plan, mut len) = (first.plan, 1);
        let may_grow = first.joins_runs() && !may_be_delayed;
        for next in requests.parsed[1..].iter().take_while(|next| may_grow && next.joins_runs()) {
            if next.command.is_none_or(|command| {
                admit(engine, self.runner, client, command, next.args(requests.words), out).is_err()
            }) {
                break;
            }
            plan |= next.plan;
            len += 1;
        }
        // What may get past a busy script cannot wait for the push registry, which the script holds.
        if (command.flags & (Flags::ALLOW_BUSY | Flags::SUBSCRIBER)) != Flags::ALLOW_BUSY
            || engine.status.busy.current().is_none()
        {
            plan.flags |= client.standing_flags();
        }
        if command.is(Flags::TRANSACTION) {
            plan |= engine.plan_for_exec(client);
        }
        let run = Requests { parsed: &requests.parsed[..len], ..requests };
        let may_run = has_memory || !plan.flags.intersects(Flags::DENYOOM | Flags::MAY_WRITE);
        if let Some(last) = run.parsed[len - 1].command {
            client.handle.profile.note_command(last.id);
        }
        let may_post = may_run && may_grow && client.replies == Replies::On;
        if may_post && self.try_to_stage(connection, run, start, plan) {
            len
        } else if connection.is_in_batch() {
            0
        } else if may_run && self.run_borrowed(connection, run, start, plan) {
            len
        } else {
            self.set_aside(connection)
        }
    }

    fn set_aside(&mut self, connection: &mut Connection) -> usize {
        self.core.queues.set_aside(connection);
        0
    }

    /// A paused client counts as blocked.
    pub(super) fn mark_paused(&self, client: &mut Client, is_paused: bool) {
        if client.traits.contains(Traits::PAUSED) != is_paused {
            client.traits.toggle(Traits::PAUSED);
            self.stats().blocked_clients.add(if is_paused { 1 } else { u64::MAX });
        }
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
        let (engine, index, mut nested) = (self.engine, self.runner.core, None);
        let has_run = transact(engine, plan, self.runner, self.journals, |txn, journals| {
            let Connection { client, output, .. } = connection;
            if !engine.admission_is_current(client) {
                return false;
            }
            client.last_feed_number = txn.feed_number().unwrap_or(client.last_feed_number);
            // Pushes from earlier tickets go before these replies.
            if txn.holds_pushes() {
                take_delivery(client, output);
            }
            output.expect_replies();
            let gate = if txn.gate() > self.core.watermark_seen.0 { txn.gate() } else { 0 };
            output.hold(gate, plan.may_write());
            self.io.note_order(client, txn.time(), run.source(start));
            let mut host =
                Nested { engine, index, journals, core: self.core, io: self.io, runner: &mut nested };
            let mut ctx = txn.context(client);
            ctx.host = Some(&mut host);
            execute_run(&mut ctx, run, plan, &mut output.reply);
            true
        });
        if has_run != Some(true) {
            return false;
        }
        if let Some(nested) = nested {
            self.end_nested_turns(*nested, connection);
        }
        if let Some(Parked::OnKeys(waiter)) = &connection.client.parked {
            self.core.timeouts.extend(waiter.deadline.map(|at| ((at, connection.token), waiter.clone())));
            self.core.acknowledgement_waiters.extend(waiter.acknowledgements().map(|_| waiter.clone()));
        }
        true
    }
}

#[inline]
fn execute_run(ctx: &mut Ctx<'_>, run: Requests<'_>, plan: Plan, out: &mut Reply) {
    if run.parsed.len() > 1 {
        let db = ctx.client.db;
        ctx.prefetch(run.parsed.iter().filter_map(|request| Some((db, request.place?))));
    }
    for request in run.parsed {
        let (command, args, reply_start) =
            (request.command.expect("it was admitted"), request.args(run.words), out.bytes.len());
        if plan.flags.contains(Flags::ANSWERS_LATER) {
            ctx.execute_with_late_replies(command, args, request.place, out);
        } else {
            ctx.execute(command, args, request.place, out);
        }
        ctx.client.end_request(Some(command), out, reply_start);
        if ctx.client.parked.is_none() {
            ctx.runner.outbox.take_for(ctx.client.handle.id, &mut out.bytes);
        }
    }
}
