//! The one snapshot job that runs at a time, and its stages.

use std::sync::Arc;

use crate::client::Handle;
use crate::persist::snapshot::Snapshot;
use crate::time::Moment;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Job {
    /// A snapshot that a client waits for.
    Save,
    BackgroundSave,
    Rewrite,
    /// A snapshot for replicas.
    Sync,
}

pub struct Running {
    pub job: Job,
    pub started_at: Moment,
    pub waiters: Vec<Arc<Handle>>,
}

#[derive(Default)]
pub enum JobState {
    #[default]
    Idle,
    /// Its cut is yet to be made. A rewrite first gives the log new segments.
    Preparing(Running),
    Writing(Running, Arc<Snapshot>),
}

impl JobState {
    pub fn is_idle(&self) -> bool {
        matches!(self, Self::Idle)
    }

    pub fn running(&self) -> Option<&Running> {
        match self {
            Self::Idle => None,
            Self::Preparing(running) | Self::Writing(running, _) => Some(running),
        }
    }

    pub fn job(&self) -> Option<Job> {
        self.running().map(|running| running.job)
    }

    pub fn snapshot(&self) -> Option<&Arc<Snapshot>> {
        if let Self::Writing(_, snapshot) = self { Some(snapshot) } else { None }
    }

    pub fn begin(&mut self, job: Job, started_at: Moment, waiters: Vec<Arc<Handle>>) {
        assert!(self.is_idle(), "one job runs at a time");
        *self = Self::Preparing(Running { job, started_at, waiters });
    }

    pub(super) fn cut(&mut self, snapshot: Arc<Snapshot>) {
        let Self::Preparing(running) = std::mem::take(self) else { panic!("a job has one cut") };
        *self = Self::Writing(running, snapshot);
    }

    pub(super) fn end(&mut self) -> Running {
        match std::mem::take(self) {
            Self::Preparing(running) | Self::Writing(running, _) => running,
            Self::Idle => panic!("no job is running"),
        }
    }
}
