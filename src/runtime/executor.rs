//! A core's glommio executor: requests in one task queue, background work in another, with shares.
//!
//! While there is no background work the foreground task never yields, and sleeps in its own ring.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io;
use std::rc::Rc;
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use glommio::{Latency, LocalExecutor, LocalExecutorBuilder, Placement, Shares};

use super::Backend;
use super::core_io::CoreIo;
use crate::server::Worker;

/// Against the foreground's 1000, when both have work.
const BACKGROUND_SHARES: usize = 500;
/// The foreground gets a turn this often even without events, for its timers and the log.
const BACKGROUND_STRETCH: Duration = Duration::from_millis(1);

/// Lets one task wait until the other says so.
#[derive(Default)]
struct Signal {
    is_set: Cell<bool>,
    waker: Cell<Option<Waker>>,
}

impl Signal {
    fn set(&self) {
        self.is_set.set(true);
        self.waker.take().into_iter().for_each(Waker::wake);
    }

    async fn wait(&self) {
        poll_fn(|context| {
            if self.is_set.take() {
                return Poll::Ready(());
            }
            self.waker.set(Some(context.waker().clone()));
            Poll::Pending
        })
        .await;
    }
}

struct Shared<B> {
    parts: RefCell<(Worker, CoreIo<B>)>,
    foreground: Signal,
    background: Signal,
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
        let (foreground, background) = Default::default();
        let shared = Rc::new(Shared { parts: RefCell::new((worker, io)), foreground, background });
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
            shared.background.set();
            if had_events {
                glommio::executor().yield_task_queue_now().await;
            } else {
                shared.foreground.is_set.set(false);
                shared.foreground.wait().await;
            }
        }
    }
}

async fn run_background<B: Backend>(shared: Rc<Shared<B>>) {
    loop {
        shared.background.wait().await;
        let started = Instant::now();
        {
            let (worker, io) = &mut *shared.parts.borrow_mut();
            while worker.has_background_work() {
                let may_go_on = worker.background_step(io);
                if !may_go_on
                    || io.has_events()
                    || worker.is_poked()
                    || started.elapsed() > BACKGROUND_STRETCH
                {
                    break;
                }
            }
        }
        shared.foreground.set();
        glommio::executor().yield_task_queue_now().await;
    }
}
