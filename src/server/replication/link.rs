//! A replica's link to its primary: when to make an attempt, and what follows from one. It lives on the last core,
//! since the first has the coordinator and the listeners to look after.

use std::cell::RefCell;
use std::io;
use std::rc::Rc;

use super::download::Workspace;
use super::handshake::{Stream, reach_stream};
use super::wire::{Failure, Wire};
use crate::engine::BlockingJob;
use crate::engine::replication::{FailoverStage, LinkState};
use crate::persist::{Completion, Disk, Exchange};
use crate::server::outbound::OutboundTask;
use crate::server::{DiskUser, Turn};
use crate::time::Moment;

const RETRY_MS: i64 = 1000;
/// Each full sync costs the primary a snapshot, so those that end badly come ever less often, down to this.
const RETRY_MS_MAX: i64 = 32_000;
/// A link that was up is tried again at once, but not more often than this.
const RECONNECT_MS: i64 = 100;

pub struct Attempt {
    task: OutboundTask<Result<Stream, Failure>>,
    disk: Rc<RefCell<Exchange>>,
    job: Rc<RefCell<Option<BlockingJob>>>,
}

impl Attempt {
    pub fn complete(&self, completion: Completion) {
        self.disk.borrow_mut().response = Some(completion);
    }
}

/// The pace of the attempts to reach one primary.
#[derive(Default)]
pub struct Backoff {
    generation: u64,
    last_started_at: Moment,
    next_at: Moment,
    penalty_millis: i64,
}

impl Backoff {
    fn penalize(&mut self, now: Moment) {
        self.penalty_millis = (2 * self.penalty_millis).clamp(RETRY_MS, RETRY_MS_MAX);
        self.next_at = now + self.penalty_millis;
    }

    /// Follows the end of a link that was up. It has failed if its stream could not be applied.
    pub fn note_lost_stream(&mut self, has_failed: bool, now: Moment) {
        if now - self.last_started_at > RETRY_MS_MAX {
            self.penalty_millis = 0;
        }
        self.next_at = self.last_started_at + RECONNECT_MS;
        if has_failed {
            self.penalize(now);
        }
    }
}

impl Turn<'_> {
    /// Runs on each turn while no stream is being applied.
    #[inline]
    pub(super) fn tend_link(&mut self) {
        let is_wanted =
            self.engine.replication.is_replica() && self.local.core + 1 == self.engine.shard_count();
        if is_wanted && self.core.links.attempt.is_none() {
            self.core.links.attempt = self.begin_attempt();
        }
        if let Some(attempt) = self.core.links.attempt.take() {
            self.advance_attempt(attempt);
        }
    }

    #[cold]
    fn begin_attempt(&mut self) -> Option<Attempt> {
        let (engine, backoff) = (self.engine, &mut self.core.links.backoff);
        let (generation, primary) = {
            let upstream = engine.replication.upstream.lock();
            (upstream.generation, upstream.primary.clone()?)
        };
        if backoff.generation != generation {
            *backoff = Backoff { generation, ..Backoff::default() };
        }
        // A former primary's last writes may still be on their way to the stream.
        let is_settled = !engine.saving.is_loading()
            && engine.replication.feed.lock().merged() >= engine.replication.issued();
        if !is_settled || self.local.now < backoff.next_at {
            return None;
        }
        backoff.last_started_at = self.local.now;
        let (disk, job) = (Rc::<RefCell<Exchange>>::default(), Rc::<RefCell<_>>::default());
        let workspace = Workspace { disk: Disk::Queued(disk.clone()), job: job.clone() };
        let task = self.open_outbound(&primary.clone(), self.local.config.tls_replication, |connection| {
            reach_stream(Wire::new(engine.clone(), generation, connection), primary, workspace)
        });
        Some(Attempt { task, disk, job })
    }

    #[cold]
    fn advance_attempt(&mut self, mut attempt: Attempt) {
        let generation = self.core.links.backoff.generation;
        if self.engine.replication.upstream.lock().generation != generation {
            attempt.task.connection.fail(io::Error::other("the server has been given another primary"));
        }
        match self.poll_outbound(&mut attempt.task) {
            None => {
                attempt
                    .disk
                    .borrow_mut()
                    .request
                    .take()
                    .into_iter()
                    .for_each(|op| self.io.disk(DiskUser::Download, op));
                attempt.job.take().into_iter().for_each(|job| self.io.offload(job));
                self.core.links.attempt = Some(attempt);
            }
            Some(Ok(stream)) => self.adopt_primary(attempt.task.token, stream, generation),
            Some(Err(failure)) => {
                self.close_outbound(attempt.task.token);
                self.note_failed_attempt(failure);
            }
        }
    }

    fn note_failed_attempt(&mut self, failure: Failure) {
        let (engine, backoff, now) = (self.engine, &mut self.core.links.backoff, self.local.now);
        let mut upstream = engine.replication.upstream.lock();
        let reason = match failure {
            Failure::Link(reason) if upstream.generation == backoff.generation => {
                backoff.next_at = now + RETRY_MS;
                reason
            }
            Failure::Data(reason) if upstream.generation == backoff.generation => {
                backoff.penalize(now);
                reason
            }
            _ => return self.core.wake_at = now,
        };
        if let Some(primary) = upstream.primary.as_ref().filter(|_| upstream.error.as_ref() != Some(&reason))
        {
            tracing::warn!("Cannot sync with the primary {primary}: {reason}");
        }
        upstream.error = Some(reason);
        engine.replication.set_link_state(&mut upstream, LinkState::Down, now);
        upstream.end_failover(engine, FailoverStage::Failed);
    }
}
