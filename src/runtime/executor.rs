//! A core's glommio executor: requests in one task queue, background work in another, with shares.
//!
//! While there is no background work the foreground task never yields, and sleeps in its own ring.

use std::cell::RefCell;
use std::io;
use std::rc::Rc;
use std::time::{Duration, Instant};

use glommio::sync::Semaphore;
use glommio::{Latency, LocalExecutor, LocalExecutorBuilder, Placement, Shares};

use super::Backend;
use super::core_io::CoreIo;
use crate::worker::Worker;

/// Against the foreground's 1000, when both have work.
const BACKGROUND_SHARES: usize = 500;
/// The foreground gets a turn this often even without events, for its timers and the log.
const BACKGROUND_STRETCH: Duration = Duration::from_millis(1);

struct Shared<B> {
    parts: RefCell<(Worker, CoreIo<B>)>,
    /// Holds one unit while the background task should run, and never more.
    stretch_wanted: Semaphore,
    /// Gains a unit each time the background task has run.
    stretches_done: Semaphore,
}

pub struct Executor(LocalExecutor);

impl Executor {
    /// Pins the calling thread, if a CPU is given.
    pub fn new(cpu: Option<usize>) -> io::Result<Self> {
        // glommio's own rings stay idle, so they are as small as can be, and its timer fires rarely.
        let builder = LocalExecutorBuilder::new(cpu.map_or(Placement::Unbound, Placement::Fixed));
        let made = builder.io_memory(0).ring_depth(8).preempt_timer(Duration::from_secs(1)).make();
        // glommio blames the kernel's age whenever its trial ring fails, but our own ring has ruled that out.
        made.map(Self).map_err(|error| io::Error::other(io::Error::from(error)))
    }

    /// Serves for ever.
    pub fn run(self, worker: Worker, io: CoreIo<impl Backend + 'static>) {
        let (stretch_wanted, stretches_done) = (Semaphore::new(0), Semaphore::new(0));
        let shared = Rc::new(Shared { parts: RefCell::new((worker, io)), stretch_wanted, stretches_done });
        self.0.run(async {
            let shares = Shares::Static(BACKGROUND_SHARES);
            let queue = glommio::executor().create_task_queue(shares, Latency::NotImportant, "background");
            let _task =
                glommio::spawn_local_into(run_background(shared.clone()), queue).expect("the queue exists");
            run_foreground(&shared).await;
        });
    }
}

async fn run_foreground<B: Backend>(shared: &Shared<B>) {
    loop {
        let (had_events, has_background_work) = {
            let (worker, io) = &mut *shared.parts.borrow_mut();
            (worker.turn(io), worker.has_background_work())
        };
        if has_background_work {
            shared.stretch_wanted.signal(1 - shared.stretch_wanted.available());
            if had_events {
                glommio::executor().yield_task_queue_now().await;
            } else {
                let one_more = shared.stretches_done.available() + 1;
                shared.stretches_done.acquire(one_more).await.expect("it is never closed");
            }
        }
    }
}

async fn run_background<B: Backend>(shared: Rc<Shared<B>>) {
    while shared.stretch_wanted.acquire(1).await.is_ok() {
        let started = Instant::now();
        {
            let (worker, io) = &mut *shared.parts.borrow_mut();
            while worker.has_background_work() {
                let may_go_on = worker.background_step(io);
                if !may_go_on
                    || io.has_events()
                    || worker.is_woken()
                    || started.elapsed() > BACKGROUND_STRETCH
                {
                    break;
                }
            }
        }
        shared.stretches_done.signal(1);
        glommio::executor().yield_task_queue_now().await;
    }
}
