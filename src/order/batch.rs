//! A batch of single-key commands that share one ticket, and its entry in the global list of posted batches.

use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::Mutex;

use super::effects::Effects;
use super::ticket::Ticket;
use crate::client::Client;
use crate::request::{Args, Command, Place, Plan, ShardSet};
use crate::resp::{Protocol, Reply};

const KEPT_REPLY_BYTES_MAX: usize = 128 << 10;

/// A descriptor in the global list. It does not keep its batch alive for shards that have no part in it.
#[derive(Default)]
pub struct Post {
    pub(super) number: u64,
    pub(super) shards: ShardSet,
    pub(super) ticket: Ticket,
    pub(super) batch: Weak<Batch>,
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
pub(super) struct Run {
    pub(super) client: Client,
    pub(super) protocol: Protocol,
    pub(super) token: usize,
    /// The requests as they arrived.
    pub(super) source: Range<usize>,
    pub(super) commands: Range<usize>,
}

pub(super) struct Staged {
    pub(super) command: &'static Command,
    pub(super) words: Range<usize>,
    pub(super) place: Place,
    pub(super) run: usize,
}

/// One shard's share of a batch, and then its results.
#[derive(Default)]
pub(super) struct Part {
    pub(super) commands: Vec<usize>,
    pub(super) replies: Reply,
    pub(super) effects: Effects,
    /// Where each command's reply and effects end.
    pub(super) ends: Vec<(usize, usize)>,
}

#[derive(Default)]
pub struct Batch {
    pub(super) bytes: Vec<u8>,
    pub(super) words: Vec<Range<usize>>,
    pub(super) commands: Vec<Staged>,
    pub(super) runs: Vec<Run>,
    pub(super) parts: Box<[Mutex<Part>]>,
    pub(super) plan: Plan,
    pub(super) parts_left: AtomicUsize,
}

impl Batch {
    pub fn new(shards: usize) -> Self {
        Self { parts: (0..shards).map(|_| Mutex::default()).collect(), ..Self::default() }
    }

    /// Empties it, and keeps its buffers.
    pub(super) fn clear(&mut self) {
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
}
