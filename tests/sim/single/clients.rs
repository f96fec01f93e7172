//! The clients of one run of the server, and the check of what they are told.
//!
//! The server reports the order in which it takes requests, and that claim is not trusted: it must keep each
//! connection's order, and the model, run in that order, must give every reply that a client gets.

use std::collections::VecDeque;

use holdfast::internals::resp::{Reply, write_command};

use super::model::{self, Execution, Words};
use super::promises::{Durable, Promises};
use crate::{Broken, Violation, reply_len, trace};

pub const CLIENTS: usize = 4;
/// With one waiter at a time, the model need not know in which order several are served.
pub const BLOCKING_CLIENT: usize = 0;

enum Expected {
    /// It has no place in the order, so it was queued or refused.
    NotRun,
    Blocked,
    /// A command about the server, and the position at which it ran.
    Anything(usize),
    Exactly {
        reply: Vec<u8>,
        needs: usize,
        is_write: bool,
        policy_changes: u32,
    },
}

struct Request {
    words: Words,
    bytes: Vec<u8>,
    /// For `EXEC`.
    queued: Vec<Words>,
    is_queued: bool,
    expected: Expected,
}

#[derive(Default)]
pub struct Client {
    unanswered: VecDeque<Request>,
    pub unsent: VecDeque<u8>,
    received: Vec<u8>,
    db: usize,
}

impl Client {
    pub fn is_idle(&self) -> bool {
        self.unanswered.is_empty()
    }

    pub fn is_blocked(&self) -> bool {
        self.unanswered.front().is_some_and(|request| matches!(request.expected, Expected::Blocked))
    }

    pub fn send(&mut self, burst: Vec<Words>) {
        let mut transaction: Option<Vec<Words>> = None;
        for words in burst {
            let mut bytes = Vec::new();
            write_command(&mut bytes, &words);
            self.unsent.extend(&bytes);
            let queued = transaction.take_if(|_| words[0] == "EXEC").unwrap_or_default();
            let is_queued = transaction.as_mut().map(|queued| queued.push(words.clone())).is_some();
            transaction = transaction.or((words[0] == "MULTI").then(Vec::new));
            self.unanswered.push_back(Request {
                words,
                bytes,
                queued,
                is_queued,
                expected: Expected::NotRun,
            });
        }
    }
}

#[derive(Default)]
pub struct Clients {
    pub all: [Client; CLIENTS],
    pub appendonly: bool,
    pub has_switched_log: bool,
    /// Whether the log is on and has its base, which is when its promises begin.
    pub log_is_whole: bool,
    policy: String,
    policy_changes: u32,
    /// The position of the last write that was acknowledged, and the number of such writes.
    pub acknowledged: usize,
    pub writes: u64,
    /// Each `SHUTDOWN`, and each change of a setting since the first.
    pub last_words: Vec<String>,
}

impl Clients {
    pub fn new(appendonly: bool, policy: &str) -> Self {
        Self { appendonly, policy: policy.into(), ..Self::default() }
    }

    /// Follows the server's report that these bytes of a client come next in the order.
    pub fn run(&mut self, run: &super::machine::Run, promises: &mut Promises) -> Result<(), Violation> {
        let mut rest = &run.requests[..];
        while !rest.is_empty() {
            let unanswered = &self.all[run.client].unanswered;
            let has_run = |request: &Request| !matches!(request.expected, Expected::NotRun);
            let first = unanswered.iter().rposition(has_run).map_or(0, |last| last + 1);
            let is_next =
                |&index: &usize| !unanswered[index].is_queued && rest.starts_with(&unanswered[index].bytes);
            let Some(index) = (first..unanswered.len()).find(is_next) else {
                return Broken::Order.because(format!("{} ran twice or out of order", rest.escape_ascii()));
            };
            rest = &rest[unanswered[index].bytes.len()..];
            self.execute(run.client, index, run.time, run.is_doomed, promises);
            let waiting = &self.all[BLOCKING_CLIENT].unanswered;
            if let Some(index) =
                waiting.iter().position(|request| matches!(request.expected, Expected::Blocked))
            {
                self.execute(BLOCKING_CLIENT, index, run.time, false, promises);
            }
        }
        Ok(())
    }

    fn execute(&mut self, client: usize, index: usize, now: i64, is_doomed: bool, promises: &mut Promises) {
        let Client { unanswered, db, .. } = &mut self.all[client];
        let Request { words, queued, expected, .. } = &mut unanswered[index];
        let (latest, was_blocked) = (promises.latest(), matches!(expected, Expected::Blocked));
        let is_control = match &*words[0] {
            "EXEC" => is_doomed,
            name => matches!(
                name,
                "SELECT" | "MULTI" | "SAVE" | "BGSAVE" | "BGREWRITEAOF" | "CONFIG" | "SHUTDOWN"
            ),
        };
        if is_control {
            trace!("client {client} runs {words:?}");
            *expected = Expected::Anything(latest);
            let words = words.clone();
            return self.control(client, &words, promises);
        }
        let (mut state, position) = (promises.history[latest].clone(), latest + usize::from(!was_blocked));
        let mut execution =
            Execution { state: &mut state, db: *db, now, position, seen: 0, reply: Reply::default() };
        let commands = if words[0] == "EXEC" { &queued[..] } else { std::slice::from_ref(words) };
        if words[0] == "EXEC" {
            execution.reply.array(commands.len());
        }
        if !commands.iter().all(|words| execution.run(words)) {
            return *expected = Expected::Blocked;
        }
        let is_write = !commands.iter().all(|words| model::is_read(words));
        let needs = if is_write { position } else { execution.seen };
        trace!("client {client} runs {commands:?} in database {db} at {now}, and needs position {needs}");
        let (reply, policy_changes) = (execution.reply.bytes, self.policy_changes);
        *expected = Expected::Exactly { reply, needs, is_write, policy_changes };
        if is_write {
            // A pop is one step with the write that serves it.
            promises.history.truncate(position);
            promises.history.push(state);
        }
    }

    fn control(&mut self, client: usize, words: &[String], promises: &mut Promises) {
        if words[0] == "SHUTDOWN" || (words[0] == "CONFIG" && !self.last_words.is_empty()) {
            self.last_words.push(words.join(" "));
        }
        self.has_switched_log |= words.iter().any(|word| word == "appendonly");
        match words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
            ["SELECT", db] => self.all[client].db = db.parse().expect("it is a number"),
            ["BGREWRITEAOF"] => promises.log_may_exist = true,
            ["CONFIG", "SET", "appendonly", "yes"] => {
                (self.appendonly, promises.log_may_exist) = (true, true)
            }
            ["CONFIG", "SET", "appendonly", "no"] => {
                (self.appendonly, self.log_is_whole) = (false, false);
                promises.stop_ripening();
            }
            ["CONFIG", "SET", "appendfsync", policy] => {
                (self.policy, self.policy_changes) = (policy.into(), self.policy_changes + 1);
                promises.stop_ripening();
            }
            _ => {}
        }
    }

    /// Checks the replies in these bytes, and notes what they promise.
    pub fn receive(
        &mut self,
        (client, bytes): (usize, &[u8]),
        now: i64,
        log_is_faulty: bool,
        promises: &mut Promises,
    ) -> Result<(), Violation> {
        self.all[client].received.extend_from_slice(bytes);
        while let Some(len) = reply_len(&self.all[client].received) {
            let reply: Vec<u8> = self.all[client].received.drain(..len).collect();
            let Some(request) = self.all[client].unanswered.pop_front() else {
                return Broken::Order.because(format!("{} answers nothing", reply.escape_ascii()));
            };
            trace!("client {client} gets {} for {:?}", reply.escape_ascii(), request.words);
            let excuses = ["+QUEUED", "-MISCONF", "-LOADING", "-EXECABORT"];
            match request.expected {
                Expected::NotRun if excuses.iter().any(|excuse| reply.starts_with(excuse.as_bytes())) => {}
                Expected::Anything(at) if request.words[0] == "SAVE" && reply == b"+OK\r\n" => {
                    promises.dump_holds(at)?
                }
                Expected::Anything(_) => {}
                Expected::Exactly { reply: right, needs, is_write, policy_changes } if right == reply => {
                    if is_write {
                        (self.acknowledged, self.writes) = (self.acknowledged.max(needs), self.writes + 1);
                    }
                    // A read may show what was written under an earlier policy.
                    let policy_held = self.policy_changes == if is_write { policy_changes } else { 0 };
                    let durable = match &*self.policy {
                        "always" if policy_held => Durable::Already,
                        "no" => Durable::Sometime,
                        _ => Durable::SoonAfter(now),
                    };
                    if self.log_is_whole && (is_write || !log_is_faulty) {
                        promises.log_holds(needs, durable);
                    }
                }
                _ => {
                    return Broken::Order.because(format!(
                        "{:?} got {}",
                        request.words,
                        reply.escape_ascii()
                    ));
                }
            }
        }
        Ok(())
    }
}
