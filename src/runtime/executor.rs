//! A core's glommio executor: requests in one task queue, background work in another, with shares.
//!
//! While there is no background work the foreground task never yields, and sleeps in its own ring.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io;
use std::rc::Rc;
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use glommio::{Latency, LocalExecutorBuilder, Placement, Shares};

use super::Backend;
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
    parts: RefCell<(Worker, B)>,
    foreground: Signal,
    background: Signal,
}

/// Serves on this thread for ever. `start` runs once the thread is pinned.
pub fn run<B: Backend + 'static>(
    cpu: Option<usize>,
    start: impl FnOnce() -> io::Result<(Worker, B)>,
) -> io::Result<()> {
    // glommio's own rings stay idle, so they are as small as can be, and its timer fires rarely.
    let builder = LocalExecutorBuilder::new(cpu.map_or(Placement::Unbound, Placement::Fixed));
    let executor = builder.io_memory(0).ring_depth(8).preempt_timer(Duration::from_secs(1)).make()?;
    let shared = Rc::new(Shared {
        parts: RefCell::new(start()?),
        foreground: Signal::default(),
        background: Signal::default(),
    });
    executor.run(async {
        let queue = glommio::executor().create_task_queue(
            Shares::Static(BACKGROUND_SHARES),
            Latency::NotImportant,
            "background",
        );
        let _background = glommio::spawn_local_into(background(shared.clone()), queue)?;
        foreground(&shared).await
    })
}

async fn foreground<B: Backend>(shared: &Shared<B>) -> io::Result<()> {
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

async fn background<B: Backend>(shared: Rc<Shared<B>>) {
    loop {
        shared.background.wait().await;
        let started = Instant::now();
        {
            let (worker, io) = &mut *shared.parts.borrow_mut();
            while worker.has_background_work() {
                worker.background_step(io);
                if io.has_events() || worker.is_poked() || started.elapsed() > BACKGROUND_STRETCH {
                    break;
                }
            }
        }
        shared.foreground.set();
        glommio::executor().yield_task_queue_now().await;
    }
}
