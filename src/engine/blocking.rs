//! Clients that wait for keys. A waiter holds no latch.
//!
//! The write that makes a key ready runs the waiters' commands again, in arrival order and under its own
//! ticket, so nothing can come between. Serving, timing out and unblocking all need every shard that the
//! waiter's command touches, so exactly one of them happens.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Release;

use hashbrown::HashMap;

use super::{
    Acknowledgements, Args, Chore, Client, Command, CommandError, Ctx, Engine, Parked, Replies, ShardSet,
};
use crate::number::parse_f64;
use crate::resp::Reply;
use crate::time::Moment;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WaitFor {
    List,
    SortedSet,
    Stream,
    /// A consumer group also wakes, to fail, when its stream is gone.
    Group,
    /// No key: the client's core watches the log for it.
    Acknowledgements(Acknowledgements),
}

impl WaitFor {
    fn is_woken_by(self, type_name: Option<&str>) -> bool {
        match self {
            Self::List => type_name == Some("list"),
            Self::SortedSet => type_name == Some("zset"),
            Self::Stream => type_name == Some("stream"),
            Self::Group => true,
            Self::Acknowledgements(_) => false,
        }
    }
}

pub struct Wait<'a> {
    pub keys: &'a [&'a [u8]],
    pub kind: WaitFor,
    /// `None` waits for ever.
    pub deadline: Option<Moment>,
}

pub struct Waiter {
    client: Client,
    pub command: &'static Command,
    words: Vec<Box<[u8]>>,
    keys: Vec<Box<[u8]>>,
    kind: WaitFor,
    pub deadline: Option<Moment>,
    pub span: ShardSet,
}

impl Waiter {
    pub fn acknowledgements(&self) -> Option<Acknowledgements> {
        if let WaitFor::Acknowledgements(wanted) = self.kind { Some(wanted) } else { None }
    }

    pub(super) fn needs_key_in_transit(&self, engine: &Engine) -> bool {
        !engine.in_transit.is_empty()
            && Args::with(&self.words, |args| engine.in_transit.concerns(self.command, args))
    }

    pub fn is_waiting(self: &Arc<Self>) -> bool {
        self.client.handle.waiter.lock().as_ref().is_some_and(|current| Arc::ptr_eq(current, self))
    }
}

#[derive(Default)]
struct Queue {
    waiters: VecDeque<Arc<Waiter>>,
    groups: usize,
}

#[derive(Default)]
pub(super) struct Waiters(HashMap<Box<[u8]>, Queue, ahash::RandomState>);

impl Waiters {
    #[inline]
    pub fn includes(&self, key: &[u8]) -> bool {
        !self.0.is_empty() && self.0.contains_key(key)
    }

    pub fn keys(&self) -> impl Iterator<Item = &[u8]> {
        self.0.keys().map(|key| &**key)
    }
}

impl super::Shard {
    /// How many keys have blocked clients, and how many of those have one that wakes when the key goes.
    pub fn blocking_keys(&self) -> (usize, usize) {
        (self.waiters.0.len(), self.waiters.0.values().filter(|queue| queue.groups > 0).count())
    }
}

impl Ctx<'_> {
    /// Reads a timeout in seconds, as the list and sorted set commands take it.
    pub fn deadline_in_seconds(&self, word: &[u8]) -> Result<Option<Moment>, CommandError> {
        let seconds =
            parse_f64(word).ok_or(CommandError::Message("timeout is not a float or out of range"))?;
        if seconds * 1000.0 >= i64::MAX as f64 {
            return Err(CommandError::Message("timeout is out of range"));
        }
        self.deadline_in_millis((seconds * 1000.0).ceil() as i64)
    }

    pub fn deadline_in_millis(&self, millis: i64) -> Result<Option<Moment>, CommandError> {
        match millis {
            ..0 => Err(CommandError::Message("timeout is negative")),
            0 => Ok(None),
            _ => self
                .engine
                .clock
                .moment()
                .checked_add(millis)
                .map(Some)
                .ok_or(CommandError::Message("timeout is out of range")),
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
        self.blocked = true;
        if self.serving {
            return;
        }
        let mut keys: Vec<Box<[u8]>> = Args(wait.keys).to_owned();
        keys.sort_unstable();
        keys.dedup();
        let command = self.command();
        let waiter = Arc::new(Waiter {
            client: self.client.stand_in(),
            span: self.engine.plan(command, args).0.shards,
            command,
            words: args.to_owned(),
            keys,
            kind: wait.kind,
            deadline: wait.deadline,
        });
        for key in &waiter.keys {
            let queue = self.shard_mut(self.engine.shard_of(key)).waiters.0.entry(key.clone()).or_default();
            queue.groups += usize::from(waiter.kind == WaitFor::Group);
            queue.waiters.push_back(waiter.clone());
        }
        self.count_waiter(&waiter, 1);
        *self.client.handle.waiter.lock() = Some(waiter.clone());
        self.client.parked = Some(Parked::OnKeys(waiter));
    }

    fn count_waiter(&self, waiter: &Waiter, change: i32) {
        self.stats.blocked_clients.add(i64::from(change) as u64);
        if waiter.span.is_several() {
            let mut sequencer = self.engine.sequencer.lock();
            sequencer.count_spanning_waiter(waiter.span, change);
            self.engine.has_spanning_waiters.store(!sequencer.spanning.is_empty(), Release);
        }
    }

    /// Ends a wait with the reply that `answer` writes. Returns false if the wait had already ended.
    pub fn unblock(&mut self, waiter: &Arc<Waiter>, answer: impl FnOnce(&mut Reply)) -> bool {
        let handle = &waiter.client.handle;
        if handle.waiter.lock().take_if(|current| Arc::ptr_eq(current, waiter)).is_none() {
            return false;
        }
        for key in &waiter.keys {
            let queues = &mut self.shard_mut(self.engine.shard_of(key)).waiters.0;
            let Some(queue) = queues.get_mut(key) else { continue };
            queue.groups -= usize::from(waiter.kind == WaitFor::Group);
            let position = queue.waiters.iter().position(|other| Arc::ptr_eq(other, waiter));
            position.and_then(|position| queue.waiters.remove(position));
            if queue.waiters.is_empty() {
                queues.remove(key);
            }
        }
        self.count_waiter(waiter, -1);
        let mut out = Reply::new(handle.protocol());
        if waiter.client.replies == Replies::On {
            answer(&mut out);
        }
        handle.deliver(self.engine, &out.bytes, self.gate, true);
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

    /// Ends a wait with the reply that a timeout gives. Returns false if the wait had already ended.
    pub fn time_out(&mut self, waiter: &Arc<Waiter>) -> bool {
        let (engine, config) = (self.engine, self.local.config.clone());
        let was_waiting = self.unblock(waiter, |out| match waiter.acknowledgements() {
            Some(wanted) => {
                wanted.answer(engine, &config, out).unwrap_or_else(|error| out.error(error.text()))
            }
            None => out.null_array(),
        });
        self.stats.commands[waiter.command.id].calls.add(was_waiting.into());
        was_waiting
    }

    pub(super) fn serve_waiters_of(&mut self, db: usize, key: Box<[u8]>) {
        self.ready.push_back((db, key));
        self.serve_waiters();
    }

    #[cold]
    pub(super) fn serve_waiters(&mut self) {
        while let Some((db, key)) = self.ready.pop_front() {
            let mut position = 0;
            loop {
                let type_name = self.in_db(db, |ctx| ctx.inspect(&key).map(|entry| entry.type_name()));
                let queue = self.shard(self.engine.shard_of(&key)).waiters.0.get(&key);
                let queue = queue.filter(|queue| type_name.is_some() || queue.groups > 0);
                let Some(waiter) = queue.and_then(|queue| queue.waiters.get(position)).cloned() else {
                    break;
                };
                let client = &waiter.client;
                if client.db != db || !waiter.kind.is_woken_by(type_name) || client.handle.is_closed() {
                    position += 1;
                } else if waiter.needs_key_in_transit(self.engine) {
                    self.local.chores.push(Chore::Serve { db, key, held_up: Some(waiter) });
                    break;
                } else if !self.ticket.may_write || !self.holds(waiter.span) {
                    self.local.chores.push(Chore::Serve { db, key, held_up: None });
                    break;
                } else if !self.serve(&waiter) {
                    position += 1;
                }
            }
        }
    }

    /// Returns whether the waiter's command ended.
    fn serve(&mut self, waiter: &Arc<Waiter>) -> bool {
        let waker = std::mem::replace(self.client, waiter.client.stand_in());
        let mut reply = Reply::new(waiter.client.handle.protocol());
        (self.serving, self.blocked) = (true, false);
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
        self.serving = false;
        *self.client = waker;
        let has_ended = !std::mem::take(&mut self.blocked) && self.unblock(waiter, |out| *out = reply);
        if self.observed {
            self.send_postponed_invalidations(waiter.client.handle.id);
        }
        has_ended
    }
}
