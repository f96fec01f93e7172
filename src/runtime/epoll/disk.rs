//! File I/O on helper threads, since epoll has none and a core must not block.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};

use parking_lot::Mutex;

use crate::connection::{DiskUser, IoEvent};
use crate::persist::{Completion, DiskOp, FileSystem};
use crate::runtime::host::Doorbell;

/// The log's write, its fsync the coordinator's operation and a read for a replica must not wait for each other.
const THREADS: usize = 4;

pub struct DiskThreads {
    requests: Sender<(DiskUser, DiskOp)>,
    completions: Receiver<IoEvent>,
}

impl DiskThreads {
    pub fn start(files: &Arc<dyn FileSystem>, doorbell: &Arc<Doorbell>) -> io::Result<Self> {
        let ((requests, queue), (report, completions)) = (channel(), channel());
        let queue = Arc::new(Mutex::new(queue));
        for _ in 0..THREADS {
            let (queue, report, files, doorbell) =
                (queue.clone(), report.clone(), files.clone(), doorbell.clone());
            std::thread::Builder::new().name("disk".into()).spawn(move || {
                for (user, mut op) in std::iter::from_fn(|| queue.lock().recv().ok()) {
                    let result = files.perform(&mut op);
                    let _ = report.send(IoEvent::Disk(user, Box::new(Completion { op, result })));
                    doorbell.ring();
                }
            })?;
        }
        Ok(Self { requests, completions })
    }

    pub fn submit(&self, user: DiskUser, op: DiskOp) {
        self.requests.send((user, op)).expect("the threads last as long as the channel");
    }

    pub fn completed(&self) -> impl Iterator<Item = IoEvent> {
        self.completions.try_iter()
    }
}
