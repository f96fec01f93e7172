//! A replica's link to its primary: when to make an attempt, and what follows from one. It lives on the last core,
//! since the first has the coordinator and the listeners to look after.

use std::cell::RefCell;
use std::io;
use std::rc::Rc;

use super::download::Workspace;
use super::handshake::{Stream, reach_stream};
use super::state::{FailoverStage, HasReplication, LinkState};
use super::wire::{Failure, Wire};
use crate::connection::{Core, DiskUser, OutboundTask, Token};
use crate::order::BlockingJob;
use crate::persist::{Completion, Disk, Exchange};
use crate::time::Moment;

const RETRY_MS: i64 = 1000;
/// Each full sync costs the primary a snapshot, so those that end badly come ever less often, down to this.
const RETRY_MS_MAX: i64 = 32_000;
/// A link that was up is tried again at once, but not more often than this.
const RECONNECT_MS: i64 = 100;

struct Attempt {
    task: OutboundTask<Result<Stream, Failure>>,
    disk: Rc<RefCell<Exchange>>,
    job: Rc<RefCell<Option<BlockingJob>>>,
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

#[derive(Default)]
pub struct Link {
    attempt: Option<Attempt>,
    pub backoff: Backoff,
}

impl Link {
    pub fn complete_disk_op(&self, completion: Completion) {
        self.attempt.as_ref().expect("it made the request").disk.borrow_mut().response = Some(completion);
    }

    /// Runs on each turn while no stream is being applied. Gives a stream that is ready, with the role's count of changes that it is for.
    #[inline]
    pub fn advance(&mut self, core: &mut Core<'_>) -> Option<(Token, Stream, u64)> {
        let is_wanted = core.engine.status.is_replica() && core.runner.core + 1 == core.engine.shard_count();
        if is_wanted && self.attempt.is_none() {
            self.attempt = self.begin_attempt(core);
        }
        self.attempt.take().and_then(|attempt| self.advance_attempt(core, attempt))
    }

    #[cold]
    fn begin_attempt(&mut self, core: &mut Core<'_>) -> Option<Attempt> {
        let (engine, backoff) = (core.engine, &mut self.backoff);
        let (generation, primary) = {
            let upstream = engine.replication().upstream.lock();
            (engine.status.role.changes(), upstream.primary.clone()?)
        };
        if backoff.generation != generation {
            *backoff = Backoff { generation, ..Backoff::default() };
        }
        // A former primary's last writes may still be on their way to the stream.
        let is_settled = !engine.status.is_loading()
            && engine.replication().feed.lock().merged() >= engine.sequencer.last_feed_number();
        if !is_settled || core.runner.now < backoff.next_at {
            return None;
        }
        backoff.last_started_at = core.runner.now;
        let (disk, job) = (Rc::<RefCell<Exchange>>::default(), Rc::<RefCell<_>>::default());
        let workspace = Workspace { disk: Disk::Queued(disk.clone()), job: job.clone() };
        let task = core.open_outbound(&primary.clone(), core.runner.config.tls_replication, |connection| {
            reach_stream(Wire::new(engine.clone(), generation, connection), primary, workspace)
        });
        Some(Attempt { task, disk, job })
    }

    #[cold]
    fn advance_attempt(&mut self, core: &mut Core<'_>, mut attempt: Attempt) -> Option<(Token, Stream, u64)> {
        let generation = self.backoff.generation;
        if core.engine.status.role.changes() != generation {
            attempt.task.connection.fail(io::Error::other("the server has been given another primary"));
        }
        match core.poll_outbound(&mut attempt.task) {
            None => {
                let request = attempt.disk.borrow_mut().request.take();
                request.into_iter().for_each(|op| core.io.disk(DiskUser::Download, op));
                attempt.job.take().into_iter().for_each(|job| core.io.offload(job));
                self.attempt = Some(attempt);
            }
            Some(Ok(stream)) => return Some((attempt.task.token, stream, generation)),
            Some(Err(failure)) => {
                core.close_outbound(attempt.task.token);
                self.note_failed_attempt(core, failure);
            }
        }
        None
    }

    fn note_failed_attempt(&mut self, core: &mut Core<'_>, failure: Failure) {
        let (engine, backoff, now) = (core.engine, &mut self.backoff, core.runner.now);
        let mut upstream = engine.replication().upstream.lock();
        let reason = match failure {
            Failure::Link(reason) if engine.status.role.changes() == backoff.generation => {
                backoff.next_at = now + RETRY_MS;
                reason
            }
            Failure::Data(reason) if engine.status.role.changes() == backoff.generation => {
                backoff.penalize(now);
                reason
            }
            _ => return core.queues.wake_at(now),
        };
        if let Some(primary) = upstream.primary.as_ref().filter(|_| upstream.error.as_ref() != Some(&reason))
        {
            tracing::warn!("Cannot sync with the primary {primary}: {reason}");
        }
        upstream.error = Some(reason);
        upstream.set_link_state(engine, LinkState::Down);
        upstream.end_failover(engine, FailoverStage::Failed);
    }
}
