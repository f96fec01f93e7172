//! What the clients send. Each seed has its own mix, since a rare path is often reached only without the others.
//!
//! The writes come from the command table. A row is sent as the templates describe it, and also with words that are
//! made up from its arity and the positions of its keys, so a new row is covered before anyone has described it.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use fastrand::Rng;
use holdfast::internals::persist::rdb;
use holdfast::internals::request::{Args, Command as Row, Flags};
use holdfast::internals::resp::{Parser, Request, RequestLimits};
use holdfast::internals::store::value::ValueRef;
use holdfast::internals::worker::COMMANDS;

use super::network::FIRST_PORT;
use crate::generator::grammar::{self, Command, Node};
use crate::generator::templates;
use crate::generator::values::Values;

/// What cannot be compared with a stock server, and so has no template of its own.
const ONLY_HERE: &[&str] = &[
    "XADD <stream> [(MAXLEN|MINID) ~ <count> [LIMIT <count>]] * f <value>",
    "XTRIM <stream> MAXLEN ~ <count> [LIMIT <count>]",
    "XREADGROUP GROUP <group> <consumer> BLOCK 300 STREAMS <stream> >",
    "XCLAIM <stream> <group> <consumer> <count> <id>+ [IDLE <count>] [FORCE]",
    "XAUTOCLAIM <stream> <group> <consumer> <count> -",
    "RESTORE-ASKING <key> (0|<millis>) <payload> [REPLACE]",
    "PFDEBUG (TODENSE|GETREG|ENCODING) <hll>",
    "PFCOUNT <hll>",
    "PUBLISH channel <value>",
    "FUNCTION (LOAD [REPLACE] LIBRARY|LOAD LIBRARY|DELETE lib|FLUSH|RESTORE LIBRARIES [REPLACE|FLUSH])",
    "FCALL write 1 <string> <value>",
];
const LIBRARY: &str = "#!lua name=lib\nredis.register_function('write', function(k, v) return redis.call('APPEND', k[1], v[1]) end)";
const RUN_IN_SCRIPT: &str = "return redis.pcall(unpack(ARGV))";

/// Data of each kind, so that other commands find something to work on.
const FILLING: &[&str] = &[
    "MSET string:0 <int> string:1 <value> <string> <value>",
    "RPUSH <list> 0 1 2 <member>",
    "HSET <hash> a <value> b <int> <member> <value>",
    "HPEXPIRE <hash> <millis> FIELDS 1 (a|<member>)",
    "SADD <set> 0 1 <member>+",
    "ZADD <zset> <score> 0 (<score> <member>)+",
    "GEOADD <geo> (<longitude> <latitude> <member>)+",
    "PFADD <hll> <serial>+",
    "XADD <stream> <new-id> f <value>",
    "XGROUP CREATE <stream> <group> 0 MKSTREAM",
    "XREADGROUP GROUP <group> <consumer> COUNT 2 STREAMS <stream> >",
    "PEXPIRE <key> <millis>",
];

/// Each with the percentage of seeds that have it.
const CONTROLS: &[(&str, u8)] = &[
    ("REPLICAOF (127.0.0.1 PORT|127.0.0.1 PORT|NO ONE)", 70),
    ("REPLICAOF NO ONE", 40),
    ("FAILOVER [TO 127.0.0.1 PORT [FORCE]] TIMEOUT 500", 40),
    ("CLIENT KILL TYPE (replica|master)", 30),
    ("CLIENT PAUSE 300 [WRITE]", 10),
    ("(SAVE|BGSAVE|BGREWRITEAOF|BGREWRITEAOF)", 60),
    ("SHUTDOWN [NOSAVE] [NOW]", 15),
    ("MIGRATE 127.0.0.1 PORT (<key> <db> 400 [COPY] [REPLACE]|NOKEY 0 400 REPLACE KEYS <key>+)", 30),
    ("(FLUSHALL [ASYNC]|FLUSHDB [ASYNC]|SWAPDB <db> <db>|SELECT <db>|SELECT <db>)", 40),
    ("CONFIG SET appendonly (yes|yes|no)", 30),
    ("CONFIG SET appendfsync (always|everysec|no)", 20),
    (
        "CONFIG SET maxmemory (0|500|1200) maxmemory-policy (allkeys-lru|allkeys-lfu|allkeys-random|volatile-ttl|noeviction)",
        25,
    ),
    (
        "CONFIG SET (hash-max-listpack-entries|set-max-listpack-entries|set-max-intset-entries|zset-max-listpack-entries|\
      list-max-listpack-size|stream-node-max-entries|hll-sparse-max-bytes) (1|3|100)",
        40,
    ),
    (
        "CONFIG SET (cross-shard-routing (auto|borrow|post)|pipeline-batch-size (1|3|64)|hz (1|10|100)|\
      notify-keyspace-events (KEA|Ex|NOKEY)|min-replicas-to-write (0|0|1)|repl-backlog-ttl (1|3600))",
        30,
    ),
];

struct Catalog {
    /// The templates that can give each command, by its name.
    by_name: BTreeMap<&'static str, Vec<usize>>,
    templates: Vec<Node>,
    filling: Vec<Node>,
    controls: Vec<Node>,
}

static CATALOG: LazyLock<Catalog> = LazyLock::new(|| {
    let parse = |texts: &[&'static str]| texts.iter().copied().map(grammar::parse).collect::<Vec<_>>();
    let templates = parse(&[&templates::FAMILIES.concat(), templates::RARE, ONLY_HERE].concat());
    let (mut random, mut values, mut by_name) =
        (Rng::with_seed(0), Values::default(), BTreeMap::<_, Vec<_>>::new());
    for (index, template) in templates.iter().enumerate() {
        for _ in 0..60 {
            let mut command = Command::new();
            template.expand(&mut random, &mut values, &mut command);
            let known = by_name.entry(row_of(&command).map_or("", |row| row.name)).or_default();
            known.extend((known.last() != Some(&index)).then_some(index));
        }
    }
    let controls = CONTROLS.iter().map(|(text, _)| grammar::parse(text)).collect();
    Catalog { by_name, templates, filling: parse(FILLING), controls }
});

fn row_of(command: &Command) -> Option<&'static Row> {
    Args::with(command, |args| COMMANDS.resolve(args).ok())
}

pub fn words(line: &str) -> Command {
    line.split(' ').map(Into::into).collect()
}

pub fn may_write(mut requests: &[u8]) -> bool {
    let mut words = Vec::new();
    while let Ok(Request::Array(len)) = Parser::default().parse(requests, RequestLimits::NONE, &mut words) {
        if COMMANDS
            .resolve(Args(&words))
            .is_ok_and(|row| row.is(Flags::WRITE | Flags::MAY_WRITE | Flags::TRANSACTION))
        {
            return true;
        }
        words.clear();
        requests = &requests[len..];
    }
    false
}

/// Requests as one line of text.
pub fn shown(requests: &[u8]) -> String {
    let lines = requests
        .split(|&byte| byte == b'\n')
        .map(<[u8]>::trim_ascii_end)
        .filter(|line| !line.starts_with(b"$"));
    lines
        .map(|line| {
            if line.starts_with(b"*") && line.len() > 1 {
                ";".into()
            } else {
                line.escape_ascii().to_string()
            }
        })
        .collect::<Vec<_>>()
        .join(" ")
}

pub struct Workload {
    random: Rng,
    values: Values,
    nodes: u16,
    rows: Vec<&'static Row>,
    filling: Vec<&'static Node>,
    controls: Vec<&'static Node>,
    control_percent: u8,
}

impl Workload {
    pub fn new(mut random: Rng, nodes: usize) -> Self {
        // Those that send keys away are among the controls, which know the ports.
        let is_write = |row: &&Row| row.is(Flags::WRITE) && row.name != "migrate";
        let (mut rows, others): (Vec<_>, Vec<_>) = COMMANDS.rows().partition(is_write);
        let is_described = |row: &&Row| CATALOG.by_name.contains_key(row.name);
        rows.extend(
            others
                .into_iter()
                .filter(is_described)
                .filter(|row| !row.is(Flags::READONLY) || random.u8(..4) == 0),
        );
        random.shuffle(&mut rows);
        rows.truncate([4, 15, 200][random.usize(..3)]);
        let controls =
            CATALOG.controls.iter().zip(CONTROLS).filter(|(_, (_, percent))| random.u8(..100) < *percent);
        let controls = controls.map(|(template, _)| template).collect();
        let filling = CATALOG.filling.iter().filter(|_| random.u8(..4) > 0).collect();
        let mut values = Values::default();
        values.payload = rdb::dump(ValueRef::Str(b"restored"), false);
        Self {
            control_percent: random.u8(2..30),
            random,
            values,
            nodes: nodes as u16,
            rows,
            filling,
            controls,
        }
    }

    fn expand(&mut self, template: &Node) -> Command {
        let mut command = Command::new();
        template.expand(&mut self.random, &mut self.values, &mut command);
        for word in &mut command {
            match &word.to_ascii_uppercase()[..] {
                b"PORT" => *word = (FIRST_PORT + self.random.u16(..self.nodes)).to_string().into(),
                b"NOKEY" => word.clear(),
                b"LIBRARY" => *word = LIBRARY.into(),
                b"LIBRARIES" => *word = rdb::dump_functions([LIBRARY.as_bytes()], false),
                _ => {}
            }
        }
        command
    }

    fn made_up(&mut self, row: &Row) -> Command {
        let mut command: Command = row.name.split('|').map(Into::into).collect();
        let len = row.arity.unsigned_abs() as usize + if row.arity < 0 { self.random.usize(..3) } else { 0 };
        while command.len() < len {
            let kind =
                self.random.choice(["member", "count", "index", "value", "millis"]).expect("there are some");
            command.push(self.values.draw(kind, &mut self.random));
        }
        let mut keys = Vec::new();
        Args::with(&command, |args| row.find_keys(args, |index, _| keys.push(index)));
        keys.into_iter().for_each(|index| command[index] = self.values.draw("key", &mut self.random));
        command
    }

    /// With whether it could wait for ever outside a transaction.
    pub fn data_command(&mut self) -> (Command, bool) {
        if let Some(&template) = self.random.choice(&self.filling).filter(|_| self.random.u8(..5) < 2) {
            return (self.expand(template), false);
        }
        let row = self.rows[self.random.usize(..self.rows.len())];
        let Some(templates) = CATALOG.by_name.get(row.name).filter(|_| self.random.u8(..16) > 0) else {
            return (self.made_up(row), row.is(Flags::BLOCKING));
        };
        let mut command = loop {
            let template = &CATALOG.templates[templates[self.random.usize(..templates.len())]];
            let command = self.expand(template);
            // Long ones are slow to check.
            if row_of(&command).is_some_and(|it| it.id == row.id)
                && (command.len() < 40 || self.random.u8(..16) == 0)
            {
                break command;
            }
        };
        let is_spoiled = self.random.u8(..16) == 0;
        if is_spoiled {
            grammar::spoil(&mut command, &mut self.random);
        }
        (command, is_spoiled && row.is(Flags::BLOCKING))
    }

    /// A pipeline for a node whose clock shows `now`.
    pub fn burst(&mut self, now: i64) -> Vec<Command> {
        self.values.now = Some(now);
        if let Some(&control) =
            self.random.choice(&self.controls).filter(|_| self.random.u8(..100) < self.control_percent)
        {
            return vec![self.expand(control)];
        }
        if self.random.u8(..20) == 0 {
            return vec![words("INCR awaited"), words(&format!("WAIT {} 300", self.random.u8(1..3)))];
        }
        let len = if self.random.u8(..4) == 0 { self.random.usize(8..14) } else { self.random.usize(1..4) };
        let (mut burst, mut is_transaction) = (Vec::new(), self.random.u8(..8) == 0);
        for _ in 0..len {
            let (command, may_hang) = self.data_command();
            is_transaction |= may_hang;
            let script = ["EVAL", RUN_IN_SCRIPT, "0"].map(Vec::from);
            burst.push(if self.random.u8(..24) == 0 { [&script[..], &command].concat() } else { command });
        }
        if is_transaction { [vec![words("MULTI")], burst, vec![words("EXEC")]].concat() } else { burst }
    }
}
