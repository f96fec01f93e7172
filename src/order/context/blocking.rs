//! Clients that wait for keys. A waiter holds no latch.
//!
//! The write that makes a key ready runs the waiters' commands again, in arrival order and under its own
//! ticket, so nothing can come between. Serving, timing out and unblocking all need every shard that the
//! waiter's command touches, so exactly one of them happens.

use std::sync::Arc;

use super::state::Ctx;
use crate::client::{Client, Parked, Replies, Wait, Waiter};
use crate::number::parse_f64;
use crate::order::runner::FollowUp;
use crate::request::{Args, CommandError};
use crate::resp::Reply;
use crate::time::Moment;

const OUT_OF_RANGE: CommandError = CommandError::Message("timeout is out of range");

impl Ctx<'_> {
    /// Reads a timeout in seconds, as the list and sorted set commands take it.
    pub fn deadline_in_seconds(&self, word: &[u8]) -> Result<Option<Moment>, CommandError> {
        let seconds =
            parse_f64(word).ok_or(CommandError::Message("timeout is not a float or out of range"))?;
        if seconds * 1000.0 >= i64::MAX as f64 {
            return Err(OUT_OF_RANGE);
        }
        self.deadline_in_millis((seconds * 1000.0).ceil() as i64)
    }

    pub fn deadline_in_millis(&self, millis: i64) -> Result<Option<Moment>, CommandError> {
        match millis {
            ..0 => Err(CommandError::Message("timeout is negative")),
            0 => Ok(None),
            _ => self.moment().checked_add(millis).map(Some).ok_or(OUT_OF_RANGE),
        }
    }

    /// False inside a transaction or a script.
    pub fn can_block(&self) -> bool {
        self.depth == 1
    }

    /// Parks the client. When one of the keys is ready, the running command runs again with `args`, and may
    /// call this again to go on waiting. A timeout, or a client that cannot block, gets a null array.
    pub fn block(&mut self, args: Args<'_>, wait: Wait<'_>, out: &mut Reply) {
        if !self.can_block() {
            return out.null_array();
        }
        self.waking.has_blocked = true;
        if self.waking.is_serving {
            return;
        }
        let mut keys: Vec<Box<[u8]>> = Args(wait.keys).to_owned();
        keys.sort_unstable();
        keys.dedup();
        let command = self.command();
        let waiter = Arc::new(Waiter {
            handle: self.client.handle.clone(),
            db: self.client.db,
            no_touch: self.client.no_touch,
            replies: self.client.replies,
            admission_version: self.client.admission_version,
            span: self.engine.plan(command, args).0.shards,
            command,
            words: args.to_owned(),
            keys,
            kind: wait.kind,
            deadline: wait.deadline,
        });
        for key in &waiter.keys {
            self.shard_mut(self.engine.shard_of(key)).waiters.add(key, &waiter);
        }
        self.count_waiter(&waiter, 1);
        *self.client.handle.waiter.lock() = Some(waiter.clone());
        self.client.parked = Some(Parked::OnKeys(waiter));
    }

    fn count_waiter(&self, waiter: &Waiter, change: i32) {
        self.stats.blocked_clients.add(i64::from(change) as u64);
        if waiter.span.is_several() {
            self.engine.sequencer.count_spanning_waiter(waiter.span, change);
        }
    }

    /// Ends a wait with the reply that `answer` writes. Returns false if the wait had already ended.
    pub fn unblock(&mut self, waiter: &Arc<Waiter>, answer: impl FnOnce(&mut Reply)) -> bool {
        let handle = &waiter.handle;
        if handle.waiter.lock().take_if(|current| Arc::ptr_eq(current, waiter)).is_none() {
            return false;
        }
        for key in &waiter.keys {
            self.shard_mut(self.engine.shard_of(key)).waiters.remove(key, waiter);
        }
        self.count_waiter(waiter, -1);
        let mut out = Reply::new(handle.protocol());
        if waiter.replies == Replies::On {
            answer(&mut out);
        }
        self.runner.outbox.send(handle, &out.bytes, true);
        true
    }

    /// Ends a wait with an error.
    pub fn fail_waiter(&mut self, waiter: &Arc<Waiter>, error: &str) {
        if self.unblock(waiter, |out| out.error(error)) {
            self.stats.count_error(error.as_bytes());
            let stats = &self.stats.commands[waiter.command.id];
            [&stats.calls, &stats.failed].iter().for_each(|counter| counter.add(1));
        }
    }

    pub fn serve_waiters_of(&mut self, db: usize, key: Box<[u8]>) {
        self.waking.ready.push_back((db, key));
        self.serve_waiters();
    }

    #[cold]
    pub(super) fn serve_waiters(&mut self) {
        while let Some((db, key)) = self.waking.ready.pop_front() {
            let mut position = 0;
            loop {
                let type_name = self.in_db(db, |ctx| ctx.inspect(&key).map(|entry| entry.type_name()));
                let waiters = &self.shard(self.engine.shard_of(&key)).waiters;
                let Some(waiter) = waiters.get(&key, position, type_name.is_some()) else { break };
                if waiter.db != db || !waiter.kind.is_woken_by(type_name) || waiter.handle.is_closed() {
                    position += 1;
                } else if self.engine.status.in_transit.concerns_words(waiter.command, &waiter.words) {
                    self.runner.follow_ups.push(FollowUp::Serve { db, key, held_up: Some(waiter) });
                    break;
                } else if !self.ticket.may_write || !self.holds(waiter.span) {
                    self.runner.follow_ups.push(FollowUp::Serve { db, key, held_up: None });
                    break;
                } else if !self.serve(&waiter) {
                    position += 1;
                }
            }
        }
    }

    /// Returns whether the waiter's command ended.
    fn serve(&mut self, waiter: &Arc<Waiter>) -> bool {
        let waker = std::mem::replace(self.client, Client::standing_in_for(waiter));
        let mut reply = Reply::new(waiter.handle.protocol());
        (self.waking.is_serving, self.waking.has_blocked) = (true, false);
        // Its permissions matter again only if some have changed since it was admitted.
        Args::with(&waiter.words, |args| match self.check_permission(waiter.command, args, "toplevel") {
            Ok(()) => drop(self.call(waiter.command, args, &mut reply)),
            Err(denial) => {
                let error = CommandError::Denied(denial);
                self.stats.commands[waiter.command.id].rejected.add(1);
                self.stats.count_error(&error.text());
                reply.error(error.text());
            }
        });
        self.waking.is_serving = false;
        *self.client = waker;
        let has_ended =
            !std::mem::take(&mut self.waking.has_blocked) && self.unblock(waiter, |out| *out = reply);
        if self.observed {
            let (pushes, outbox) = self.pushes_and_outbox();
            pushes.tracking.send_postponed(outbox, waiter.handle.id);
        }
        has_ended
    }
}
