//! What a core owns, and the view of it that a turn works with.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use super::coordinator::Coordinator;
use super::journals::Journals;
use crate::client::{MessageQueue, Waiter};
use crate::connection::{Connections, Core, Io, IoEvent, Queues, Token};
use crate::eviction::Evictor;
use crate::memory::PeakTracker;
use crate::migration::Shipper;
use crate::order::{Engine, Poster, Runner};
use crate::replication::Links;
use crate::request::{Args, Command, Flags, Place, Plan};
use crate::stats::Stats;
use crate::time::Moment;

#[derive(Default)]
pub(super) struct Background {
    pub snapshot: bool,
    /// Remove what expired before this time. A moving target would never be reached.
    pub expiry: Option<i64>,
    pub garbage: bool,
    pub last_turn: usize,
}

/// Events for a connection whose command is running.
#[derive(Default)]
pub(super) struct Postponed {
    pub events: Vec<IoEvent>,
    pub input_bytes: usize,
}

pub(super) struct Parsed {
    pub words: Range<usize>,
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
    pub fn joins_runs(&self) -> bool {
        !self.plan.shards.is_empty() && !self.plan.flags.intersects(RUNS_ALONE)
    }
}

/// Buffers that are reused from one connection to the next.
#[derive(Default)]
pub(super) struct Scratch {
    pub words: Vec<&'static [u8]>,
    pub parsed: Vec<Parsed>,
}

const RUNS_ALONE: Flags = Flags::BLOCKING
    .union(Flags::ALL_SHARDS)
    .union(Flags::PUSHES)
    .union(Flags::TRANSACTION)
    .union(Flags::NOT_QUEUED)
    .union(Flags::ANSWERS_LATER);

#[derive(Default)]
pub(super) struct CoreState {
    pub events: VecDeque<IoEvent>,
    pub postponed: Postponed,
    pub connections: Connections,
    pub queues: Queues,
    /// What `reply_watermark` gave when the gated connections were last looked at.
    pub watermark_seen: (u64, bool),
    /// Blocked clients by deadline.
    pub timeouts: BTreeMap<(Moment, Token), Arc<Waiter>>,
    /// Clients in `WAIT` or `WAITAOF`.
    pub acknowledgement_waiters: Vec<Arc<Waiter>>,
    pub poster: Poster,
    pub background: Background,
    pub evictor: Evictor,
    pub links: Links,
    pub shipper: Shipper,
    pub coordinator: Option<Coordinator>,
    /// When something last happened, as a `Clock::stamp`.
    pub last_event: u64,
    pub next_tick: Moment,
    pub memory_trend: PeakTracker,
    pub scratch: Scratch,
}

/// Everything that one turn works with. A feature gets only its own state, and a [`Core`].
pub(super) struct Turn<'a> {
    pub engine: &'a Arc<Engine>,
    pub runner: &'a mut Runner,
    pub journals: &'a mut Journals,
    pub core: &'a mut CoreState,
    pub io: &'a mut dyn Io,
}

/// A turn, taken apart for the features.
pub(super) struct Parts<'a> {
    pub core: Core<'a>,
    pub journals: &'a mut Journals,
    pub links: &'a mut Links,
    pub shipper: &'a mut Shipper,
    pub evictor: &'a mut Evictor,
}

impl<'a> Turn<'a> {
    pub fn messages(&self) -> &'a MessageQueue {
        &self.engine.cores[self.runner.core].messages
    }

    pub fn stats(&self) -> &'a Stats {
        &self.engine.cores[self.runner.core].stats
    }

    #[inline]
    pub fn parts(&mut self) -> Parts<'_> {
        let CoreState { connections, queues, links, shipper, evictor, .. } = self.core;
        let core = Core { engine: self.engine, runner: self.runner, connections, queues, io: self.io };
        Parts { core, journals: self.journals, links, shipper, evictor }
    }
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
