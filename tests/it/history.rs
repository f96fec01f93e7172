//! Concurrent clients see one serial order, which keeps each connection's own order and real time.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;

use fastrand::Rng;

use crate::support::{Client, Reply, Server, seeded_rng};

const CLIENTS: usize = 6;
const KEYS: usize = 8;

/// Runs `client` on several connections at once, under each way of routing, and passes what they return to `check`.
fn under_each_routing<T: Send>(
    client: impl Fn(&mut Client, &mut Rng) -> T + Sync,
    check: impl Fn(&mut Client, Vec<T>),
) {
    let mut rng = seeded_rng();
    for (routing, appendonly) in
        [("auto", "no"), ("post", "no"), ("borrow", "no"), ("auto", "yes"), ("post", "yes")]
    {
        println!("routing {routing}, appendonly {appendonly}");
        let server =
            Server::holdfast().with("cross-shard-routing", routing).with("appendonly", appendonly).start();
        let results = thread::scope(|scope| {
            let threads = [(); CLIENTS].map(|()| {
                let (mut db, mut rng, client) = (server.client(), rng.fork(), &client);
                scope.spawn(move || client(&mut db, &mut rng))
            });
            threads.map(|thread| thread.join().unwrap())
        });
        check(&mut server.client(), results.into());
    }
}

/// A counter that does not exist yet is 0.
#[test]
fn on_many_shards_a_busy_turns_lone_writes_share_a_ticket() {
    let server = Server::holdfast().with("shards", 16).with_log("no").start();
    let mut clients: Vec<Client> = (0..320).map(|_| server.client()).collect();
    clients.iter_mut().for_each(|db| db.expect("PING", "+PONG"));
    // Each core then finds all its clients' requests in one turn.
    server.signal("STOP");
    clients.iter_mut().for_each(|db| db.send("INCR n"));
    server.signal("CONT");
    let mut counts: Vec<i64> = clients.iter_mut().map(|db| db.read().integer()).collect();
    counts.sort_unstable();
    assert_eq!(counts, Vec::from_iter(1..=320));
    assert_ne!(server.client().info("total_commands_posted"), "0");
    server.crash_and_restart().client().expect("GET n", "'320'");
}

fn count(reply: &Reply) -> i64 {
    if reply.is_null() { 0 } else { reply.integer() }
}

fn total(reply: Reply) -> i64 {
    reply.into_items().iter().map(count).sum()
}

#[test]
fn transfers_between_shards_never_show_a_wrong_total() {
    let audit = (0..KEYS).fold("MGET".to_owned(), |command, key| format!("{command} account:{key}"));
    let client = |db: &mut Client, rng: &mut Rng| {
        for _ in 0..150 {
            let from = rng.usize(..KEYS);
            let [from, to] = [from, (from + rng.usize(1..KEYS)) % KEYS].map(|key| format!("account:{key}"));
            let amount = rng.i64(1..100);
            let transfer = match rng.u8(..3) {
                0 => format!("MULTI;DECRBY {from} {amount};INCRBY {to} {amount};EXEC"),
                1 => format!(
                    "EVAL \"redis.call('DECRBY', KEYS[1], ARGV[2]) redis.call('INCRBY', ARGV[1], ARGV[2])\" \
                     1 {from} {to} {amount}"
                ),
                _ => {
                    let replies = db.pipeline(&[
                        format!("WATCH {from} {to}"),
                        format!("GET {from}"),
                        format!("GET {to}"),
                    ]);
                    let (debited, credited) = (count(&replies[1]) - amount, count(&replies[2]) + amount);
                    format!("MULTI;SET {from} {debited};SET {to} {credited};EXEC")
                }
            };
            let mut replies = db.pipeline(&transfer.split(';').chain([audit.as_str()]).collect::<Vec<_>>());
            assert!(!replies.iter().any(Reply::is_error), "{transfer}: {replies:?}");
            assert_eq!(total(replies.pop().unwrap()), 0, "after {transfer}");
        }
    };
    under_each_routing(client, |db, _| assert_eq!(total(db.run(&audit)), 0));
}

/// An atomic step over some counters. Each value is made by one increment, so values order the steps on a key.
#[derive(Debug)]
struct Operation {
    accesses: Vec<Access>,
    /// Ticks of a clock that all clients share.
    sent: u64,
    answered: u64,
}

#[derive(Debug)]
struct Access {
    key: usize,
    increments: bool,
    value: i64,
}

/// Picks accesses, and the commands that make them as one step. The last reply holds their values.
fn random_step(rng: &mut Rng) -> (Vec<Access>, Vec<String>) {
    let form = rng.u8(..20);
    let mut keys: Vec<usize> = (0..KEYS).collect();
    rng.shuffle(&mut keys);
    keys.truncate(if form < 17 { 1 } else { 3 });
    let accesses: Vec<_> =
        keys.iter().map(|&key| Access { key, increments: form != 17 && rng.bool(), value: 0 }).collect();
    let verb = |access: &Access| if access.increments { "INCR" } else { "GET" };
    let singly = accesses.iter().map(|access| format!("{} counter:{}", verb(access), access.key));
    let commands = match form {
        0..17 => singly.collect(),
        17 => vec![keys.iter().fold("MGET".to_owned(), |command, key| format!("{command} counter:{key}"))],
        18 => ["MULTI".to_owned()].into_iter().chain(singly).chain(["EXEC".to_owned()]).collect(),
        _ => {
            let calls = accesses
                .iter()
                .map(|access| format!("redis.call('{}', 'counter:{}'),", verb(access), access.key));
            vec![format!("EVAL \"return {{{}}}\" 0", calls.collect::<String>())]
        }
    };
    (accesses, commands)
}

fn record_history(db: &mut Client, rng: &mut Rng, clock: &AtomicU64) -> Vec<Operation> {
    let mut history = Vec::new();
    for _ in 0..150 {
        let batch: Vec<_> = (0..rng.usize(1..30)).map(|_| random_step(rng)).collect();
        let sent = clock.fetch_add(1, SeqCst);
        let mut replies =
            db.pipeline(&batch.iter().flat_map(|(_, commands)| commands).collect::<Vec<_>>()).into_iter();
        let answered = clock.fetch_add(1, SeqCst);
        for (mut accesses, commands) in batch {
            let reply = replies.nth(commands.len() - 1).unwrap();
            let values = if accesses.len() == 1 { vec![reply] } else { reply.into_items() };
            assert_eq!(values.len(), accesses.len());
            accesses.iter_mut().zip(&values).for_each(|(access, value)| access.value = count(value));
            history.push(Operation { accesses, sent, answered });
        }
    }
    history
}

/// A moment in the serial order.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Moment {
    Operation {
        client: usize,
        index: usize,
    },
    Tick(u64),
    /// A key takes a value.
    Begins(usize, i64),
    /// A key is about to lose a value.
    Ends(usize, i64),
}

/// Pairs of moments of which the first must come before the second.
fn constraints(histories: &[Vec<Operation>]) -> Vec<(Moment, Moment)> {
    let mut edges = Vec::new();
    let mut ticks = Vec::new();
    let mut made = HashSet::new();
    for (client, history) in histories.iter().enumerate() {
        for (index, operation) in history.iter().enumerate() {
            let this = Moment::Operation { client, index };
            edges.push((this, Moment::Operation { client, index: index + 1 }));
            edges.extend([(Moment::Tick(operation.sent), this), (this, Moment::Tick(operation.answered))]);
            ticks.extend([operation.sent, operation.answered]);
            for &Access { key, increments, value } in &operation.accesses {
                let (begins, ends) = (Moment::Begins(key, value), Moment::Ends(key, value));
                if increments {
                    assert!(made.insert((key, value)), "two increments of key {key} gave {value}");
                    edges.extend([(Moment::Ends(key, value - 1), this), (this, begins), (begins, ends)]);
                } else {
                    edges.extend([(begins, this), (this, ends)]);
                }
            }
        }
    }
    ticks.sort_unstable();
    ticks.dedup();
    edges.extend(ticks.windows(2).map(|pair| (Moment::Tick(pair[0]), Moment::Tick(pair[1]))));
    edges
}

/// Sorts the moments topologically. Returns, for each client, its first operation that no serial order can place.
fn unexplained(histories: &[Vec<Operation>]) -> Vec<&Operation> {
    let mut successors: HashMap<Moment, Vec<Moment>> = HashMap::new();
    let mut waits: HashMap<Moment, usize> = HashMap::new();
    for (before, after) in constraints(histories) {
        successors.entry(before).or_default().push(after);
        *waits.entry(after).or_default() += 1;
    }
    let mut ready: Vec<Moment> =
        successors.keys().filter(|moment| !waits.contains_key(moment)).copied().collect();
    while let Some(moment) = ready.pop() {
        for next in successors.remove(&moment).unwrap_or_default() {
            let remaining = waits.get_mut(&next).unwrap();
            *remaining -= 1;
            ready.extend((*remaining == 0).then_some(next));
        }
    }
    let first_stuck = |client: usize| {
        let stuck = |&index: &usize| waits[&Moment::Operation { client, index }] > 0;
        (0..histories[client].len()).find(stuck).map(|index| &histories[client][index])
    };
    (0..histories.len()).filter_map(first_stuck).collect()
}

#[test]
fn pipelined_reads_and_writes_fit_one_serial_order() {
    let clock = AtomicU64::new(0);
    under_each_routing(
        |db, rng| record_history(db, rng, &clock),
        |db, histories| {
            let stuck = unexplained(&histories);
            assert!(stuck.is_empty(), "no serial order explains {stuck:#?}");
            for key in 0..KEYS {
                let accesses = histories.iter().flatten().flat_map(|operation| &operation.accesses);
                let increments = accesses.filter(|access| access.key == key && access.increments).count();
                db.expect(&format!("GET counter:{key}"), &format!("'{increments}'"));
            }
        },
    );
}

#[test]
fn the_checker_catches_a_flag_that_overtakes_its_data() {
    let step = |key, increments, value| Operation {
        accesses: vec![Access { key, increments, value }],
        sent: 0,
        answered: 1,
    };
    let (data, ready) = (0, 1);
    let histories = |data_seen| {
        [
            vec![step(data, true, 1), step(ready, true, 1)],
            vec![step(ready, false, 1), step(data, false, data_seen)],
        ]
    };
    assert!(unexplained(&histories(1)).is_empty());
    assert!(!unexplained(&histories(0)).is_empty());
}
