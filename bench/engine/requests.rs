//! Real workers under the benchmark's usual load, with clients and a log that cost nothing.

use std::collections::VecDeque;
use std::sync::Barrier;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use holdfast::internals::client::{CoreMessage, Peer};
use holdfast::internals::config::Endpoint;
use holdfast::internals::connection::{DiskUser, Io, IoEvent, Received, Token};
use holdfast::internals::durability::{Handover, recover};
use holdfast::internals::order::{BlockingJob, Engine};
use holdfast::internals::persist::{Completion, DiskOp};
use holdfast::internals::resp::{Outgoing, write_command};
use holdfast::internals::worker::Worker;

use crate::RUN;

const KEYS: usize = 1_000_000;
const CONNECTIONS_PER_CORE: usize = 50;
/// Enough that the keys do not stay in the cache.
const PREPARED_REQUESTS: usize = 400_000;

struct Clients<'a> {
    engine: &'a Engine,
    events: VecDeque<IoEvent>,
    /// Pipelines that take turns.
    requests: VecDeque<Box<[u8]>>,
}

impl Clients<'_> {
    fn ask(&mut self, token: Token) {
        let buffer = self.requests.pop_front().expect("there are more than connections");
        self.events.push_back(IoEvent::Received(token, Received { len: buffer.len(), buffer, id: 0 }));
    }
}

impl Io for Clients<'_> {
    fn poll(&mut self, _: Duration, events: &mut VecDeque<IoEvent>) {
        events.append(&mut self.events);
    }

    fn adopt(&mut self, token: Token, _: &Peer, _: u32) {
        self.ask(token);
    }

    fn set_receiving(&mut self, _: Token, _: bool) {}

    fn connect(&mut self, _: Token, target: &Endpoint, _: bool) {
        panic!("nothing here names {target}");
    }

    fn offload(&mut self, _: BlockingJob) {
        panic!("nothing here needs a helper thread");
    }

    fn recycle(&mut self, received: Received) {
        self.requests.push_back(received.buffer);
    }

    fn send(&mut self, token: Token, outgoing: Outgoing) {
        let bytes = outgoing.into_buffer();
        assert!(!bytes.starts_with(b"-"), "{}", bytes.escape_ascii());
        self.events.push_back(IoEvent::Sent(token, bytes));
        self.ask(token);
    }

    fn close(&mut self, _: Token) {
        panic!("no client gives cause");
    }

    fn disk(&mut self, user: DiskUser, mut op: DiskOp) {
        let result = match (user, &op) {
            (DiskUser::Log, DiskOp::Write { buffer, start, .. }) => Ok((buffer.len() - start) as u64),
            (DiskUser::Log, _) => Ok(0),
            _ => self.engine.files.perform(&mut op),
        };
        self.events.push_back(IoEvent::Disk(user, Box::new(Completion { op, result })));
    }
}

fn prepare(core: usize, pipeline: usize) -> VecDeque<Box<[u8]>> {
    let mut random = fastrand::Rng::with_seed(core as u64);
    let one = |_| {
        let mut bytes = Vec::new();
        for _ in 0..pipeline {
            let key = format!("key:{}", random.usize(..KEYS));
            let (set, get) = ([&b"SET"[..], key.as_bytes(), &[b'x'; 64]], [b"GET", key.as_bytes()]);
            write_command(&mut bytes, if random.bool() { &set[..] } else { &get });
        }
        bytes.into()
    };
    (0..PREPARED_REQUESTS / pipeline).map(one).collect()
}

pub struct Outcome {
    pub per_second: f64,
    pub per_numbered_ticket: f64,
}

pub fn run(threads: usize, pipeline: usize, settings: &[(&str, &str)]) -> Outcome {
    let dir = tempfile::tempdir().expect("a temporary directory");
    let engine = crate::engine(threads, &[settings, &[("dir", &*dir.path().to_string_lossy())]].concat());
    let handover = Handover::new(Some(recover(&engine).expect("there is nothing to load")).into());
    let (start, running) = (Barrier::new(threads), AtomicUsize::new(threads));
    let serve = |core: usize| {
        let mut worker = Worker::new(engine.clone(), core, handover.clone());
        let mut clients =
            Clients { engine: &engine, events: VecDeque::new(), requests: prepare(core, pipeline) };
        while engine.status.is_loading() {
            worker.turn(&mut clients);
            worker.background_step(&mut clients);
        }
        if core == 0 {
            // Outside the log, since nothing reads it back.
            fill(&engine);
        }
        (0..CONNECTIONS_PER_CORE)
            .for_each(|_| engine.cores[core].messages.send(CoreMessage::Adopt(Box::default())));
        start.wait();
        let (started, before) = (Instant::now(), engine.commands_processed());
        while started.elapsed() < RUN {
            worker.turn(&mut clients);
        }
        let rate = (engine.commands_processed() - before) as f64 / started.elapsed().as_secs_f64();
        running.fetch_sub(1, Relaxed);
        while running.load(Relaxed) > 0 {
            worker.turn(&mut clients);
        }
        rate
    };
    let per_second = thread::scope(|scope| {
        (1..threads).for_each(|core| drop(scope.spawn(move || serve(core))));
        serve(0)
    });
    Outcome {
        per_second,
        per_numbered_ticket: engine.commands_processed() as f64 / engine.sequencer.watermarks.issued() as f64,
    }
}

fn fill(engine: &Engine) {
    for number in 0..KEYS {
        let key = format!("key:{number}");
        let place = engine.place_of(key.as_bytes());
        let mut shard = std::iter::repeat_with(|| engine.latch_shard(place.shard, true))
            .flatten()
            .next()
            .expect("it is endless");
        shard.keys.insert(
            0,
            place.hash,
            holdfast::internals::store::Entry::string(key.as_bytes(), &[b'x'; 64], None),
        );
    }
}
