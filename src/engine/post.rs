//! Posting: one ticket for a batch of single-shard commands, which each shard runs on its own.
//!
//! The ticket step appends one descriptor to a global list. A shard's inbox is the part of the list that it
//! has yet to pass, so all inboxes agree on order. Whoever holds a shard's latch may run its inbox: usually
//! the owner, but the poster does it for an owner that sleeps or is slow, so posting wakes nobody.

use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::Mutex;
use smallvec::{SmallVec, smallvec};

use super::{
    Args, Client, Command, Ctx, Effects, Engine, Flags, Local, Mode, Place, Plan, Shard, ShardSet, Ticket,
};
use crate::resp::{Protocol, Reply};

/// Commands whose keys are fetched from memory together.
const PREFETCH_GROUP: usize = 32;
const KEPT_REPLY_BYTES_MAX: usize = 128 << 10;

/// A descriptor in the global list. It does not keep its batch alive for shards that have no part in it.
#[derive(Default)]
pub struct Post {
    pub(super) number: u64,
    shards: ShardSet,
    ticket: Ticket,
    batch: Weak<Batch>,
    pub(super) next: OnceLock<Arc<Post>>,
}

impl Drop for Post {
    /// Frees a long list without recursion.
    fn drop(&mut self) {
        let mut next = self.next.take();
        while let Some(mut post) = next.and_then(Arc::into_inner) {
            next = post.next.take();
        }
    }
}

/// Consecutive commands of one connection.
struct Run {
    client: Client,
    protocol: Protocol,
    token: usize,
    /// The requests as they arrived.
    source: Range<usize>,
    commands: Range<usize>,
}

struct Staged {
    command: &'static Command,
    words: Range<usize>,
    place: Place,
    run: usize,
}

/// One shard's share of a batch, and then its results.
#[derive(Default)]
struct Part {
    commands: Vec<usize>,
    replies: Reply,
    effects: Effects,
    /// Where each command's reply and effects end.
    ends: Vec<(usize, usize)>,
}

pub struct Batch {
    bytes: Vec<u8>,
    words: Vec<Range<usize>>,
    commands: Vec<Staged>,
    runs: Vec<Run>,
    parts: Box<[Mutex<Part>]>,
    plan: Plan,
    parts_left: AtomicUsize,
}

impl Batch {
    pub fn new(shards: usize) -> Self {
        Self {
            bytes: Vec::new(),
            words: Vec::new(),
            commands: Vec::new(),
            runs: Vec::new(),
            parts: (0..shards).map(|_| Mutex::default()).collect(),
            plan: Plan::NOTHING,
            parts_left: AtomicUsize::new(0),
        }
    }

    /// Empties it, and keeps its buffers.
    fn clear(&mut self) {
        for part in self.plan.shards.iter() {
            let Part { commands, replies, effects, ends } = self.parts[part].get_mut();
            commands.clear();
            replies.bytes.clear();
            replies.bytes.shrink_to(KEPT_REPLY_BYTES_MAX);
            effects.clear();
            ends.clear();
        }
        self.bytes.clear();
        self.words.clear();
        self.commands.clear();
        self.runs.clear();
        self.plan = Plan::NOTHING;
    }

    pub fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    pub fn plan(&self) -> Plan {
        self.plan
    }

    /// Copies a connection's run. The words of `commands` must be slices of `source`.
    pub fn stage<'a>(
        &mut self,
        (token, client, protocol): (usize, &Client, Protocol),
        source: &'a [u8],
        commands: impl Iterator<Item = (&'static Command, Args<'a>, Place)>,
    ) {
        let (offset, first) = (self.bytes.len(), self.commands.len());
        self.bytes.extend_from_slice(source);
        for (command, args, place) in commands {
            let words = self.words.len()..self.words.len() + args.len();
            self.words.extend(args.iter().map(|word| {
                let start = offset + (word.as_ptr().addr() - source.as_ptr().addr());
                start..start + word.len()
            }));
            self.parts[place.shard].get_mut().commands.push(self.commands.len());
            self.plan |= Plan::new(ShardSet::of(place.shard), command.flags);
            self.commands.push(Staged { command, words, place, run: self.runs.len() });
        }
        let (source, commands) = (offset..self.bytes.len(), first..self.commands.len());
        self.runs.push(Run { client: client.stand_in(), protocol, token, source, commands });
    }

    /// The bytes of its requests.
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    /// The token, client and requests of each run.
    pub fn sources(&self) -> impl DoubleEndedIterator<Item = (usize, &Client, &[u8])> {
        self.runs.iter().map(|run| (run.token, &run.client, &self.bytes[run.source.clone()]))
    }

    fn run_part(&self, engine: &Engine, shard: &mut Shard, ticket: Ticket, local: &mut Local) {
        let Part { commands, replies, effects, ends } = &mut *self.parts[shard.index].lock();
        let Some(first_run) = commands.first().map(|&index| self.commands[index].run) else { return };
        let (mut run, set) = (usize::MAX, ShardSet::of(shard.index));
        let mut client = self.runs[first_run].client.stand_in();
        shard.last_write = ticket.sequence.unwrap_or(shard.last_write);
        effects.assume_db(client.db);
        std::mem::swap(&mut local.effects, effects);
        let mut ctx =
            Ctx::new(engine, (smallvec![shard], set), None, (ticket, ticket.issued), local, &mut client);
        let mut words = SmallVec::<[&[u8]; 8]>::new();
        for group in commands.chunks(PREFETCH_GROUP) {
            let group = group.iter().map(|&index| &self.commands[index]);
            ctx.prefetch(group.clone().map(|staged| (self.runs[staged.run].client.db, staged.place)));
            for staged in group {
                if std::mem::replace(&mut run, staged.run) != run {
                    *ctx.client = self.runs[run].client.stand_in();
                    replies.protocol = self.runs[run].protocol;
                    if !ends.is_empty() {
                        ctx.local.effects.assume_db(ctx.client.db);
                    }
                }
                words.clear();
                words.extend(self.words[staged.words.clone()].iter().map(|word| &self.bytes[word.clone()]));
                ctx.execute(staged.command, Args(&words), Some(staged.place), replies);
                ctx.local.effects.select(ctx.client.db);
                ends.push((replies.bytes.len(), ctx.local.effects.bytes().len()));
            }
        }
        drop(ctx);
        std::mem::swap(&mut local.effects, effects);
    }
}

/// A batch with its ticket.
pub struct Posted {
    batch: Arc<Batch>,
    pub ticket: Ticket,
}

/// Receives the replies of one run, in order.
pub trait Collector {
    fn output(&mut self, token: usize, client_id: u64) -> Option<&mut Vec<u8>>;
}

impl Posted {
    pub fn batch(&self) -> &Batch {
        &self.batch
    }

    /// The batch, empty, for the next turn. `None` if the last shard to run it has yet to let go.
    pub fn recycle(self) -> Option<Batch> {
        let mut batch = Arc::into_inner(self.batch)?;
        batch.clear();
        Some(batch)
    }

    pub fn command_count(&self) -> usize {
        self.batch.commands.len()
    }

    pub fn is_done(&self) -> bool {
        self.batch.parts_left.load(Acquire) == 0
    }

    /// The sequence number that the log must reach before its replies may leave.
    pub fn gate(&self) -> u64 {
        self.ticket.issued
    }

    pub fn shards(&self) -> ShardSet {
        self.batch.plan.shards
    }

    /// The token and client id of each run, and whether it may write.
    pub fn runs(&self) -> impl Iterator<Item = (usize, u64, bool)> {
        self.batch.runs.iter().map(|run| {
            let writes = |staged: &Staged| staged.command.is(Flags::WRITE | Flags::MAY_WRITE);
            (run.token, run.client.handle.id, self.batch.commands[run.commands.clone()].iter().any(writes))
        })
    }

    /// Puts the parts' replies and effects back into the order in which the commands were sent.
    pub fn collect(&self, effects: &mut Effects, collector: &mut impl Collector) {
        let mut parts: SmallVec<[_; 4]> =
            self.shards().iter().map(|shard| (self.batch.parts[shard].lock(), 0)).collect();
        effects.is_transaction |= parts.iter().any(|(part, _)| part.effects.is_transaction);
        for run in &self.batch.runs {
            let mut output = collector.output(run.token, run.client.handle.id);
            for staged in &self.batch.commands[run.commands.clone()] {
                let (part, taken) = &mut parts[self.shards().rank(staged.place.shard)];
                let start = if *taken == 0 { (0, 0) } else { part.ends[*taken - 1] };
                let end = part.ends[*taken];
                *taken += 1;
                effects.append(run.client.db, &part.effects.bytes()[start.1..end.1]);
                if let Some(output) = &mut output {
                    output.extend_from_slice(&part.replies.bytes[start.0..end.0]);
                }
            }
        }
    }
}

impl Engine {
    /// Whether posting is worth preparing for. The ticket step has the last word.
    #[inline]
    pub fn may_post(&self, plan: Plan) -> bool {
        let needs_more_latches = plan.flags.contains(Flags::WAKES) && self.has_spanning_waiters.load(Acquire);
        let must_wait = (plan.may_write() && self.shards_behind_snapshot.load(Acquire) > 0)
            || self.bulletin.mode().contains(Mode::FROZEN);
        !self.observed.load(Acquire) && !needs_more_latches && !must_wait
    }

    /// Whether a ticket that may write must pass through the global section, for the log or for replicas.
    #[inline]
    pub fn numbers_writes(&self) -> bool {
        self.bulletin.mode().intersects(Mode::LOGGING | Mode::FEEDING)
    }

    /// Takes a ticket for the batch, or gives the batch back if its commands must borrow after all.
    pub fn post(&self, mut batch: Batch, local: &Local) -> Result<Posted, Arc<Batch>> {
        let plan = batch.plan;
        *batch.parts_left.get_mut() = plan.shards.iter().count();
        let batch = Arc::new(batch);
        let mut post = Arc::new(Post::default());
        let descriptor = Arc::get_mut(&mut post).expect("it is not shared yet");
        (descriptor.shards, descriptor.batch) = (plan.shards, Arc::downgrade(&batch));

        let mut sequencer = self.sequencer.lock();
        let is_admitted = batch.runs.first().is_none_or(|oldest| self.admission_is_current(&oldest.client));

        if sequencer.fences > 0 || !is_admitted || !self.may_post(plan) {
            return Err(batch);
        }
        let ticket = sequencer.ticket(self, local.core, local.unix_now, plan);
        (descriptor.ticket, descriptor.number) = (ticket, ticket.posts + 1);
        sequencer.append_post(self, post);
        drop(sequencer);
        self.witness().inspect(|witness| witness.took_ticket(self, ticket.may_write, Some(ticket.posts + 1)));
        Ok(Posted { batch, ticket })
    }

    /// Runs a shard's inbox, if its latch can be had.
    pub fn run_inbox(&self, shard: usize, patient: bool, local: &mut Local) {
        if let Some(mut shard) = self.latch_shard(shard, patient)
            && shard.last_post.next.get().is_some()
        {
            let newest = self.bulletin.posts();
            local.refresh_config(self);
            self.run_posts(&mut shard, newest, local);
        }
    }

    pub(super) fn run_posts(&self, shard: &mut Shard, up_to: u64, local: &mut Local) {
        while let Some(post) = shard.last_post.next.get().filter(|post| post.number <= up_to).cloned() {
            if post.shards.covers(ShardSet::of(shard.index))
                && let Some(batch) = post.batch.upgrade()
            {
                batch.run_part(self, shard, post.ticket, local);
                if let Some(witness) = self.witness().filter(|_| post.ticket.may_write) {
                    witness.wrote(self, shard, Some(post.number));
                }
                batch.parts_left.fetch_sub(1, Release);
                self.note_snapshot_debt(shard);
            }
            shard.last_post = post;
        }
    }
}
