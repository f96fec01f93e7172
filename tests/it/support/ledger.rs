//! Concurrent writers whose every step is recorded, to check that a recovered state is a prefix of what they did.
//!
//! A writer owns its keys and sends its steps in one order: pipelined within a batch, and each batch on the next
//! of its connections once the last is answered. So a prefix of the server's order holds a prefix of its steps.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;

use fastrand::Rng;

use super::{Client, Reply, wait_until, words};

const WRITERS: usize = 4;
const CONNECTIONS_PER_WRITER: usize = 3;
const BATCH_STEPS_MAX: usize = 24;
/// Many strings, so that a snapshot meets writes both behind and ahead of its walk.
const STRINGS: u32 = 1000;
/// Few collections, so that they outgrow their packed forms.
const COLLECTIONS: u32 = 2;
const MEMBERS: i64 = 2000;

const RUN_EACH_ARGUMENT: &str = "for _, line in ipairs(ARGV) do local words = {} \
    for word in line:gmatch('%S+') do words[#words + 1] = word end redis.call(unpack(words)) end";

#[derive(Clone, Debug, PartialEq)]
enum Value {
    Number(i64),
    List(VecDeque<i64>),
    /// A hash or sorted set, or a set with 1 for each member.
    Counts(BTreeMap<i64, i64>),
}

type State = BTreeMap<String, Value>;

/// A command on one key. Most are not idempotent, so that replaying one twice shows.
#[derive(Clone, Debug)]
enum Write {
    Set(i64),
    Incr,
    Del,
    Push(i64),
    Pop,
    HashIncr(i64),
    ScoreIncr(i64),
    SetAdd(i64),
}

impl Write {
    fn random(writer: usize, rng: &mut Rng) -> (String, Self) {
        let member = rng.i64(0..MEMBERS);
        let (kind, write) = match rng.u8(..16) {
            0..4 => ("string", Self::Set(rng.i64(0..1 << 40))),
            4..7 => ("string", Self::Incr),
            7 => ("string", Self::Del),
            8..10 => ("list", Self::Push(member)),
            10 => ("list", Self::Pop),
            11..13 => ("hash", Self::HashIncr(member)),
            13..15 => ("zset", Self::ScoreIncr(member)),
            _ => ("set", Self::SetAdd(member)),
        };
        (
            format!("w{writer}:{kind}:{}", rng.u32(..if kind == "string" { STRINGS } else { COLLECTIONS })),
            write,
        )
    }

    fn command(&self, key: &str) -> String {
        match self {
            Self::Set(value) => format!("SET {key} {value}"),
            Self::Incr => format!("INCR {key}"),
            Self::Del => format!("DEL {key}"),
            Self::Push(value) => format!("RPUSH {key} {value}"),
            Self::Pop => format!("LPOP {key}"),
            Self::HashIncr(field) => format!("HINCRBY {key} {field} 1"),
            Self::ScoreIncr(member) => format!("ZINCRBY {key} 1 {member}"),
            Self::SetAdd(member) => format!("SADD {key} {member}"),
        }
    }

    fn apply(&self, key: &str, state: &mut State) {
        let (mut number, mut list, mut counts) = (0, VecDeque::new(), BTreeMap::new());
        match state.remove(key) {
            Some(Value::Number(old)) => number = old,
            Some(Value::List(old)) => list = old,
            Some(Value::Counts(old)) => counts = old,
            None => {}
        }
        let value = match *self {
            Self::Set(value) => Some(Value::Number(value)),
            Self::Incr => Some(Value::Number(number + 1)),
            Self::Del => None,
            Self::Push(value) => {
                list.push_back(value);
                Some(Value::List(list))
            }
            Self::Pop => {
                list.pop_front();
                (!list.is_empty()).then_some(Value::List(list))
            }
            Self::HashIncr(member) | Self::ScoreIncr(member) => {
                *counts.entry(member).or_default() += 1;
                Some(Value::Counts(counts))
            }
            Self::SetAdd(member) => {
                counts.insert(member, 1);
                Some(Value::Counts(counts))
            }
        };
        state.extend(value.map(|value| (key.to_owned(), value)));
    }
}

/// Writes that must survive together or not at all, and the commands that make them.
struct Step {
    writes: Vec<(String, Write)>,
    commands: Vec<String>,
}

impl Step {
    fn random(writer: usize, rng: &mut Rng) -> Self {
        let form = rng.u8(..12);
        let count = if form < 9 { 1 } else { 4 };
        let mut writes: Vec<_> = (0..count).map(|_| Write::random(writer, rng)).collect();
        let lines = writes.iter().map(|(key, write)| write.command(key));
        let commands = match form {
            0..9 => lines.collect(),
            9 => ["MULTI".to_owned()].into_iter().chain(lines).chain(["EXEC".to_owned()]).collect(),
            10 => vec![
                lines.fold(format!("EVAL \"{RUN_EACH_ARGUMENT}\" 0"), |all, line| format!("{all} '{line}'")),
            ],
            _ => {
                let value = rng.i64(0..1 << 40);
                writes.fill_with(|| (format!("w{writer}:string:{}", rng.u32(..STRINGS)), Write::Set(value)));
                vec![writes.iter().fold("MSET".to_owned(), |all, (key, _)| format!("{all} {key} {value}"))]
            }
        };
        Self { writes, commands }
    }
}

struct Writer {
    id: usize,
    rng: Rng,
    /// Every step that was sent, answered or not.
    steps: Vec<Step>,
}

impl Writer {
    fn write(
        &mut self,
        connections: &mut [Client],
        acknowledged: &AtomicUsize,
        stop: &AtomicBool,
    ) -> io::Result<()> {
        for turn in (0..connections.len()).cycle().take_while(|_| !stop.load(SeqCst)) {
            let first = self.steps.len();
            for _ in 0..self.rng.usize(1..=BATCH_STEPS_MAX) {
                self.steps.push(Step::random(self.id, &mut self.rng));
            }
            let batch = &self.steps[first..];
            let commands = batch.iter().flat_map(|step| &step.commands);
            connections[turn].try_send_all(commands.map(|command| words(command)))?;
            for step in batch {
                for command in &step.commands {
                    let reply = connections[turn].try_read()?;
                    assert!(!reply.is_error(), "{command}: {reply}");
                }
                acknowledged.fetch_add(1, SeqCst);
            }
        }
        Ok(())
    }

    /// The number of steps, no fewer than `at_least`, after which this writer's keys were as `db` has them.
    fn prefix_in(&self, db: &mut Client, at_least: usize) -> usize {
        let found = read_state(db, self.id);
        let mut state = State::new();
        let mut closest = None;
        for done in 0..=self.steps.len() {
            if done >= at_least && state == found {
                return done;
            }
            if done == at_least {
                closest = Some(state.clone());
            }
            for (key, write) in self.steps.get(done).into_iter().flat_map(|step| &step.writes) {
                write.apply(key, &mut state);
            }
        }
        let acknowledged = closest.unwrap_or_default();
        let differing =
            acknowledged.keys().chain(found.keys()).filter(|key| acknowledged.get(*key) != found.get(*key));
        panic!(
            "writer {} is in no state between steps {at_least} and {}; these keys differ from the first: {:?}",
            self.id,
            self.steps.len(),
            differing.take(20).collect::<Vec<_>>()
        );
    }
}

fn read_state(db: &mut Client, writer: usize) -> State {
    let keys: Vec<_> = db.run(&format!("KEYS w{writer}:*")).into_items().iter().map(Reply::text).collect();
    let read = |key: &String| match key.split(':').nth(1) {
        Some("list") => format!("LRANGE {key} 0 -1"),
        Some("hash") => format!("HGETALL {key}"),
        Some("zset") => format!("ZRANGE {key} 0 -1 WITHSCORES"),
        Some("set") => format!("SMEMBERS {key}"),
        _ => format!("GET {key}"),
    };
    let replies = db.pipeline(&keys.iter().map(read).collect::<Vec<_>>());
    let value = |key: &str, reply: Reply| {
        if key.contains(":string:") {
            return Value::Number(reply.integer());
        }
        let numbers: Vec<i64> = reply.into_items().iter().map(Reply::integer).collect();
        match key.split(':').nth(1) {
            Some("list") => Value::List(numbers.into()),
            Some("set") => Value::Counts(numbers.into_iter().map(|member| (member, 1)).collect()),
            _ => Value::Counts(numbers.chunks(2).map(|pair| (pair[0], pair[1])).collect()),
        }
    };
    keys.into_iter().zip(replies).map(|(key, reply)| (key.clone(), value(&key, reply))).collect()
}

/// How many steps of each writer had been acknowledged at some moment.
pub type Mark = [usize; WRITERS];

/// A view of running writers.
#[derive(Default)]
pub struct Progress {
    acknowledged: [AtomicUsize; WRITERS],
    stop: AtomicBool,
}

impl Progress {
    pub fn mark(&self) -> Mark {
        self.acknowledged.each_ref().map(|count| count.load(SeqCst))
    }

    /// Waits until the writers together have had this many more steps acknowledged.
    pub fn wait_for_steps(&self, steps: usize) {
        let total = || self.mark().iter().sum::<usize>();
        let goal = total() + steps;
        wait_until("the writers advance", || total() >= goal);
    }
}

/// Stops the writers even when the test panics.
struct StopOnDrop<'a>(&'a Progress);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.stop.store(true, SeqCst);
    }
}

pub struct Ledger {
    writers: [Writer; WRITERS],
}

impl Ledger {
    pub fn new(rng: &mut Rng) -> Self {
        Self { writers: std::array::from_fn(|id| Writer { id, rng: rng.fork(), steps: Vec::new() }) }
    }

    /// Writes until `meanwhile` returns, which may kill the server. Also returns what was acknowledged in the end.
    pub fn write_during<T>(&mut self, port: u16, meanwhile: impl FnOnce(&Progress) -> T) -> (T, Mark) {
        let progress = Progress::default();
        let outcome = thread::scope(|scope| {
            let _stop = StopOnDrop(&progress);
            for (writer, acknowledged) in self.writers.iter_mut().zip(&progress.acknowledged) {
                acknowledged.store(writer.steps.len(), SeqCst);
                let mut connections =
                    [(); CONNECTIONS_PER_WRITER].map(|()| Client::try_connect(port).unwrap());
                let stop = &progress.stop;
                scope.spawn(move || {
                    // A killed server breaks connections, but never garbles a reply.
                    let error = writer.write(&mut connections, acknowledged, stop).err();
                    assert!(
                        error.as_ref().is_none_or(|error| error.kind() != io::ErrorKind::InvalidData),
                        "{error:?}"
                    );
                });
            }
            meanwhile(&progress)
        });
        (outcome, progress.mark())
    }

    /// Checks that `db` holds, for each writer, the state after whole steps up to `at_least` or beyond.
    pub fn assert_prefix(&self, db: &mut Client, at_least: Mark) -> Mark {
        self.writers.each_ref().map(|writer| writer.prefix_in(db, at_least[writer.id]))
    }

    /// Forgets the steps after `kept`, so that writing can go on from a recovered state.
    pub fn rewind(&mut self, kept: Mark) {
        self.writers.iter_mut().for_each(|writer| writer.steps.truncate(kept[writer.id]));
    }
}
