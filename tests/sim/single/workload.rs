//! What the clients send. Each seed has its own mix, since a rare path is often reached only without the others.

use fastrand::Rng;

use super::model::Words;

pub const DATABASES: usize = 3;
pub const POLICIES: [&str; 3] = ["always", "everysec", "no"];
pub const ROUTINGS: [&str; 3] = ["auto", "borrow", "post"];
/// Past a snapshot's piece, so that such a value takes a file to itself.
const LARGE_BYTES_MAX: usize = 700 << 10;

#[derive(Clone, Copy)]
enum Kind {
    Write,
    Read,
    Expiry,
    CrossShard,
    Transaction,
    Blocking,
    Large,
    Select,
    WholeDatabase,
    Save,
    Rewrite,
    Tune,
    SwitchLog,
    Shutdown,
}

/// Each kind, its weight, and the percentage of seeds that have it.
const KINDS: [(Kind, usize, u8); 14] = [
    (Kind::Write, 60, 100),
    (Kind::Read, 20, 80),
    (Kind::Expiry, 20, 60),
    (Kind::CrossShard, 12, 70),
    (Kind::Transaction, 8, 70),
    (Kind::Blocking, 10, 40),
    (Kind::Large, 3, 4),
    (Kind::Select, 4, 50),
    (Kind::WholeDatabase, 2, 40),
    (Kind::Save, 4, 50),
    (Kind::Rewrite, 4, 60),
    (Kind::Tune, 2, 30),
    (Kind::SwitchLog, 5, 30),
    (Kind::Shutdown, 1, 40),
];

pub struct Workload {
    random: Rng,
    kinds: Vec<Kind>,
    keys: usize,
    values: u64,
}

pub fn words(line: &str) -> Words {
    line.split(' ').map(Into::into).collect()
}

impl Workload {
    pub fn new(mut random: Rng) -> Self {
        let chosen = KINDS.into_iter().filter(|(_, _, percent)| random.u8(..100) < *percent);
        let kinds = chosen.flat_map(|(kind, weight, _)| vec![kind; weight]).collect();
        Self { keys: random.usize(2..8), random, kinds, values: 0 }
    }

    fn pick<'a>(&mut self, choices: &[&'a str]) -> &'a str {
        choices[self.random.usize(..choices.len())]
    }

    /// Fills in a template: `S`, `L`, `H` and `K` are keys of a string, a list, a hash or any of them, `F` is
    /// a field, `V` a value that is never used twice, and `T` a time to live.
    fn command(&mut self, templates: &[&str]) -> Words {
        let mut command: Words = Vec::new();
        for word in self.pick(templates).split(' ') {
            let kind = if word == "K" { self.pick(&["S", "L", "H"]) } else { word };
            let first = self.random.usize(..self.keys);
            let mut names = (0..self.keys).map(|step| format!("{kind}{}", (first + step) % self.keys));
            let filled = match kind {
                "S" | "L" | "H" | "F" => {
                    names.find(|name| !command.contains(name)).expect("there are two keys")
                }
                "V" => {
                    self.values += 1;
                    format!("v{}", self.values)
                }
                "T" => self.random.u32(1..[8, 100, 3000][first % 3]).to_string(),
                _ => word.into(),
            };
            command.push(filled);
        }
        command
    }

    fn simple(&mut self, kind: Kind) -> Words {
        match kind {
            Kind::Read => self.command(&["GET S", "GET S", "EXISTS K", "MGET S S"]),
            Kind::Expiry => self.command(&["SET S V PX T", "SET S V PX T", "PEXPIRE K T", "PERSIST K"]),
            Kind::CrossShard => self.command(&[
                "MSET S V S V",
                "LMOVE L L LEFT RIGHT",
                "RENAME S S",
                "RENAME L L",
                "DEL S L H",
            ]),
            Kind::Blocking => self.command(&["BLPOP L 0", "BLPOP L L 0"]),
            Kind::Large => {
                let offset = self.random.usize(..LARGE_BYTES_MAX);
                let key = self.pick(&["B0", "B1", "B2"]);
                self.command(&[&format!("SETRANGE {key} {offset} V")])
            }
            Kind::Select => self.command(&["SELECT 0", "SELECT 1", "SELECT 2"]),
            Kind::WholeDatabase => self.command(&["SWAPDB 0 1", "SWAPDB 0 1", "FLUSHDB ASYNC", "FLUSHALL"]),
            Kind::Save => self.command(&["SAVE", "BGSAVE", "BGSAVE SCHEDULE"]),
            Kind::Rewrite => words("BGREWRITEAOF"),
            Kind::Tune if self.random.bool() => {
                words(&format!("CONFIG SET appendfsync {}", self.pick(&POLICIES)))
            }
            Kind::Tune => words(&format!("CONFIG SET cross-shard-routing {}", self.pick(&ROUTINGS))),
            Kind::SwitchLog => words(&format!("CONFIG SET appendonly {}", self.pick(&["yes", "yes", "no"]))),
            Kind::Shutdown => self.command(&["SHUTDOWN", "SHUTDOWN SAVE", "SHUTDOWN NOSAVE"]),
            Kind::Write | Kind::Transaction => self.command(&[
                "SET S V",
                "SET S V",
                "APPEND S V",
                "RPUSH L V V",
                "LPOP L",
                "HSET H F V",
                "HSET H F V",
                "HDEL H F",
                "DEL K",
            ]),
        }
    }

    /// A pipeline. No request occurs twice outside a transaction, so that its bytes identify it.
    pub fn burst(&mut self, may_block: bool) -> Vec<Words> {
        let mut burst = Vec::new();
        let len = if self.random.u8(..4) == 0 { self.random.usize(8..14) } else { self.random.usize(1..4) };
        for _ in 0..len {
            match self.kinds[self.random.usize(..self.kinds.len())] {
                Kind::Blocking if !may_block => {}
                Kind::Transaction if !burst.contains(&words("MULTI")) => {
                    burst.push(words("MULTI"));
                    for kind in [Kind::Write, Kind::CrossShard, Kind::Read, Kind::Expiry, Kind::Write] {
                        burst.extend(Some(self.simple(kind)).filter(|_| self.random.u8(..4) > 0));
                    }
                    burst.push(words("EXEC"));
                }
                kind => burst.extend(Some(self.simple(kind)).filter(|command| !burst.contains(command))),
            }
        }
        burst
    }
}
