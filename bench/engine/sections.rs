//! Each shared section by itself, entered as often as the threads can. No load can pass it more often than that.

use std::hint::black_box;
use std::sync::Barrier;
use std::thread;
use std::time::Instant;

use holdfast::internals::order::{Engine, Journal, Mode, Record, Runner, Stage, Watermarks, transact};
use holdfast::internals::request::{Flags, Plan, ShardSet};
use holdfast::internals::time::Moment;

use crate::RUN;

/// `prepare` gives each thread the step that it repeats.
fn passes_per_second<S: FnMut()>(threads: usize, prepare: impl Fn(usize) -> S + Sync) -> f64 {
    const BETWEEN_LOOKS: u32 = 1000;
    let start = Barrier::new(threads);
    let repeat = |index| {
        let (mut step, mut passes) = (prepare(index), 0);
        start.wait();
        let started = Instant::now();
        while started.elapsed() < RUN {
            (0..BETWEEN_LOOKS).for_each(|_| step());
            passes += BETWEEN_LOOKS;
        }
        f64::from(passes) / started.elapsed().as_secs_f64()
    };
    thread::scope(|scope| {
        let running: Vec<_> = (0..threads).map(|index| scope.spawn(move || repeat(index))).collect();
        running.into_iter().map(|thread| thread.join().expect("it does not panic")).sum()
    })
}

/// Takes numbered records and keeps none, so that only the tickets are timed.
struct Discarded;

impl Journal for Discarded {
    fn pushes_back(&self, _: &Engine, _: Plan, _: Moment) -> bool {
        false
    }

    fn open(&mut self, _: u64) {}

    fn append(&mut self, _: &Engine, _: Record<'_>) -> ShardSet {
        ShardSet::EMPTY
    }
}

/// Each thread takes write tickets on its own shard. With the log on they have numbers.
pub fn tickets(threads: usize, log_is_on: bool) -> f64 {
    let engine = &*crate::engine(threads, &[]);
    engine.sequencer.set_mode(Mode::LOGGING, log_is_on);
    passes_per_second(threads, |index| {
        let (mut runner, plan) = (Runner::new(engine, index), Plan::new(ShardSet::of(index), Flags::WRITE));
        move || {
            _ = black_box(
                transact(engine, plan, &mut runner, &mut Discarded, |txn, _| txn.gate())
                    .expect("nobody else holds the shard"),
            )
        }
    })
}

/// A core passes twice for each write to its segment, once for each watermark.
pub fn watermarks(threads: usize) -> f64 {
    let marks = &Watermarks::new(threads.max(64));
    marks.start_after(u64::MAX / 2);
    passes_per_second(threads, |index| {
        let mut oldest = 0;
        move || {
            oldest += 1;
            black_box(marks.set_oldest_pending(index, Stage::Written, Some(oldest)));
        }
    })
}

/// A core passes for each 16 KiB by which its use has changed. Other counters belong to one core.
pub fn memory_reports(threads: usize) -> f64 {
    2.0 * passes_per_second(threads, |_| || drop(black_box(Vec::<u8>::with_capacity(32 << 10))))
}
