//! Each shared section by itself, entered as often as the threads can. No load can pass it more often than that.

use std::hint::black_box;
use std::sync::Barrier;
use std::thread;
use std::time::Instant;

use holdfast::internals::engine::{Flags, Local, Plan, ShardSet};
use holdfast::internals::persist::{Stage, Watermarks};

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

/// Each thread takes write tickets on its own shard. With the log on they have numbers.
pub fn tickets(threads: usize, log_is_on: bool) -> f64 {
    let engine = &*crate::engine(threads, &[]);
    engine.set_log_on(log_is_on);
    passes_per_second(threads, |index| {
        let (mut local, plan) = (Local::new(engine, index), Plan::new(ShardSet::of(index), Flags::WRITE));
        move || _ = black_box(engine.borrow(plan, &mut local).expect("nobody else holds the shard").ticket)
    })
}

/// A core passes twice for each write to its segment, once for each watermark.
pub fn watermarks(threads: usize) -> f64 {
    let marks = &Watermarks::new(threads.max(64));
    marks.start_after(u64::MAX / 2);
    passes_per_second(threads, |index| {
        let mut floor = 0;
        move || {
            floor += 1;
            black_box(marks.set_floor(index, Stage::Written, Some(floor)));
        }
    })
}

/// A core passes for each 16 KiB by which its use has changed. Other counters belong to one core.
pub fn memory_reports(threads: usize) -> f64 {
    2.0 * passes_per_second(threads, |_| || drop(black_box(Vec::<u8>::with_capacity(32 << 10))))
}
