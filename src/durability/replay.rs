//! Puts the items of a data set into the shards. Keys are routed anew, so the shard count may change.

use std::path::Path;

use smallvec::SmallVec;

use super::state::HasDurability;
use crate::command::prelude::*;
use crate::order::Engine;
use crate::persist::aof::plain::each_group;
use crate::persist::rdb::{Loaded, Record};
use crate::persist::{Item, Origin};
use crate::request::{Flags, Place};
use crate::script::{HasScripts, SCRIPT_FAILED};
use crate::store::{AccessClock, Entry, Keyspace};

const STAGED_KEYS_MAX: usize = 32;

/// How the errors begin that follow from the data alone, so that any server with that data gives them.
const DATA_ERRORS: &[&str] = &[
    "WRONGTYPE ",
    "BUSYKEY ",
    "BUSYGROUP ",
    "NOGROUP ",
    "INVALIDOBJ ",
    "ERR no such key",
    "ERR index out of range",
    "ERR increment or decrement would overflow",
    "ERR increment would produce NaN or Infinity",
    "ERR resulting score is not a number",
    "ERR hash value is not ",
    "ERR The ID specified in XADD is equal or smaller",
    "ERR The XGROUP subcommand requires the key to exist",
];

/// Where replayed commands come from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Source {
    /// Our own log, a dump or a primary's stream. Their commands succeeded on the data that we should have.
    #[default]
    Exact,
    /// The AOF of another server, which may have logged a command that failed.
    ForeignLog,
}

/// What became of a replayed command. A failure comes with a description that names the command.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Applied,
    /// It failed as it would have for its writer, so the data is the same.
    Harmless(String),
    /// The data now differs from the writer's.
    Unapplied(String),
}

/// Judges a replayed command by its reply. An error that is not known to be harmless is not.
#[inline]
pub fn judge(source: Source, command: &Command, reply: &[u8]) -> Verdict {
    let Some(error) = reply.strip_prefix(b"-") else { return Verdict::Applied };
    let begins = |start: &&str| error.starts_with(start.as_bytes());
    // Other commands give these for an option that we mistook for a number.
    let is_counter = ["incr", "decr"].iter().any(|stem| command.name.starts_with(stem));
    let is_not_a_number = is_counter && begins(&"ERR value is not ");
    let is_harmless = begins(&SCRIPT_FAILED)
        || (source == Source::ForeignLog && (is_not_a_number || DATA_ERRORS.iter().any(begins)));
    let failure = format!("{} gave -{}", command.name, error.trim_ascii_end().escape_ascii());
    if is_harmless { Verdict::Harmless(failure) } else { Verdict::Unapplied(failure) }
}

#[derive(Default)]
pub struct Replay {
    /// A log's base keeps its expired keys, since later writes may still depend on them.
    drops_expired: bool,
    source: Source,
    /// Whether a key may replace one that exists.
    pub overwrites: bool,
    pub keys_loaded: u64,
    pub keys_expired: u64,
    pub commands: u64,
    /// Commands whose errors were harmless.
    pub errors_ignored: u64,
    first_error: Option<String>,
    /// Writes that could not be applied, under `aof-load-skip-errors`.
    pub writes_skipped: u64,
    /// By shard.
    staged: Vec<Staging>,
    out: Reply,
}

/// Where a key from an RDB goes, and what it has besides a value.
#[derive(Clone, Copy)]
pub struct Arrival {
    db: usize,
    pub place: Place,
    deadline: Option<i64>,
    access: u32,
}

/// With its key and its value.
type Admitted<'a> = (Arrival, &'a [u8], Loaded<'a>);

/// What decides whether and how keys arrive. It lets them do so without a context.
pub struct Terms<'a> {
    engine: &'a Engine,
    databases: usize,
    now: i64,
    access_clock: AccessClock,
}

impl<'a> Terms<'a> {
    #[inline]
    pub fn new(engine: &'a Engine, ctx: &Ctx<'_>) -> Self {
        Self { engine, databases: ctx.config().databases, now: ctx.now(), access_clock: ctx.access_clock() }
    }
}

/// Keys that wait to be inserted into one shard together, so that their cache misses overlap.
#[derive(Default)]
pub struct Staging(Vec<(usize, u64, Entry)>);

impl Staging {
    /// Returns whether it is full.
    #[inline]
    pub fn add(&mut self, keys: &Keyspace, arrival: Arrival, key: &[u8], value: Loaded<'_>) -> bool {
        let Arrival { db, place, deadline, access } = arrival;
        keys.table(db).prefetch_bucket(place.hash);
        let mut entry = match value {
            Loaded::Str(bytes) => Entry::string(key, bytes, deadline),
            Loaded::Value(value) => Entry::value(key, value, deadline),
        };
        entry.set_access(access);
        self.0.push((db, place.hash, entry));
        self.0.len() >= STAGED_KEYS_MAX
    }

    pub fn insert_into(&mut self, keys: &mut Keyspace, overwrites: bool) -> Result<(), String> {
        for (db, hash, entry) in self.0.drain(..) {
            match keys.table(db).find(hash, entry.key()) {
                None => drop(keys.insert(db, hash, entry)),
                Some(slot) if overwrites => keys.replace(db, slot, entry),
                Some(_) => {
                    let key = entry.key()[..entry.key().len().min(64)].escape_ascii();
                    return Err(format!("the key '{key}' occurs twice in database {db}"));
                }
            }
        }
        Ok(())
    }
}

pub fn check_database(db: usize, databases: usize) -> Result<(), String> {
    if db < databases {
        Ok(())
    } else {
        Err(format!("it has keys in database {db}, but databases is {databases}"))
    }
}

/// Needs all the shards.
pub fn has_data(ctx: &Ctx<'_>) -> bool {
    ctx.shards().flat_map(|shard| shard.keys.tables()).any(|table| !table.is_empty())
        || !ctx.engine.scripts().libraries.lock().is_empty()
}

/// Removes every key and function, and frees their memory for what is loaded next. Needs a replaying context.
pub fn clear(ctx: &mut Ctx<'_>) {
    for flush in [Args(&[b"FLUSHALL", b"SYNC"]), Args(&[b"FUNCTION", b"FLUSH"])] {
        if let Ok(row) = ctx.engine.commands.resolve(flush) {
            ctx.call(row, flush, &mut Reply::default());
        }
    }
}

impl Replay {
    pub fn new(origin: &Origin) -> Self {
        let source = if let Origin::Redis(_) = origin { Source::ForeignLog } else { Source::Exact };
        Self { drops_expired: matches!(origin, Origin::Dump(_)), source, ..Self::default() }
    }

    /// Needs all the shards, and a context that is replaying.
    #[inline]
    pub fn apply(&mut self, ctx: &mut Ctx<'_>, item: Item<'_>) -> Result<(), String> {
        let (commands, place) = match item {
            Item::Record(record) => return self.record(ctx, record),
            Item::End => {
                self.insert_staged(ctx)?;
                ctx.shards_mut().for_each(|shard| shard.keys.shrink_to_fit());
                return Ok(());
            }
            Item::Commands { commands, path, offset } => (commands, (path, offset)),
            Item::Start => {
                ctx.client.db = 0;
                return Ok(());
            }
            Item::Frame(frame) => {
                ctx.client.db = 0;
                (frame.effects, (frame.path, frame.offset))
            }
        };
        each_group(commands, |group| {
            if group.len() > 1 {
                // A guess that the second word is a key costs little when it is wrong.
                let keys = group.iter().filter_map(|words| words.get(1));
                let places: SmallVec<[_; 64]> =
                    keys.map(|key| (ctx.client.db, ctx.engine.place_of(key))).collect();
                ctx.prefetch(places.iter().copied());
            }
            group.iter().try_for_each(|words| self.command(ctx, words, place))
        })
    }

    #[inline]
    fn command(
        &mut self,
        ctx: &mut Ctx<'_>,
        words: &[&[u8]],
        (path, offset): (&Path, u64),
    ) -> Result<(), String> {
        self.commands += 1;
        // Redis logs a renamed command under its new name.
        let is_foreign = self.source == Source::ForeignLog;
        let renamed = is_foreign.then(|| ctx.engine.commands.standard_name(ctx.config(), words[0])).flatten();
        let verdict = match renamed {
            Some(name) => self.run(ctx, Args(&[&[name], &words[1..]].concat())),
            None => self.run(ctx, Args(words)),
        };
        match verdict {
            Verdict::Applied => {}
            Verdict::Harmless(failure) => {
                self.errors_ignored += 1;
                self.first_error.get_or_insert(failure);
            }
            // The writes after it would go to the wrong database.
            Verdict::Unapplied(failure) if renamed.unwrap_or(words[0]).eq_ignore_ascii_case(b"select") => {
                return Err(failure);
            }
            Verdict::Unapplied(failure) if ctx.config().aof_load_skip_errors => {
                self.writes_skipped += 1;
                tracing::warn!("Skipping a write in {}, at offset {offset}: {failure}", path.display());
            }
            Verdict::Unapplied(failure) => {
                return Err(format!("{failure}; aof-load-skip-errors yes would drop this write"));
            }
        }
        Ok(())
    }

    /// Makes the loaded data the starting point of `INFO`'s counters.
    pub fn conclude(&self, engine: &Engine) {
        if let Some(first) = &self.first_error {
            tracing::warn!(
                "{} commands in the AOF failed as they did for its writer; first, {first}",
                self.errors_ignored
            );
        }
        if self.writes_skipped > 0 {
            tracing::warn!("{} writes were skipped, since aof-load-skip-errors is yes", self.writes_skipped);
        }
        let mut state = engine.durability().state();
        (state.keys_loaded, state.keys_expired_at_load) = (self.keys_loaded, self.keys_expired);
        state.writes_skipped_at_load = self.writes_skipped;
        state.changes_at_last_save = engine.total(|stats| &stats.changes);
    }

    #[inline]
    fn record(&mut self, ctx: &mut Ctx<'_>, record: Record<'_>) -> Result<(), String> {
        match record {
            // Redis 4 to 6 kept scripts here, for the `EVALSHA`s that follow.
            Record::Aux { name: b"lua", value } if self.source == Source::ForeignLog => {
                // If it does not compile, the `EVALSHA` that needs it fails.
                self.run(ctx, Args(&[b"SCRIPT", b"LOAD", value]));
                Ok(())
            }
            Record::Size { db, keys } if db < ctx.config().databases => {
                let share = keys as usize / ctx.engine.shard_count();
                ctx.shards_mut().for_each(|shard| shard.keys.expect_keys(db, share));
                Ok(())
            }
            Record::Aux { .. } | Record::Size { .. } => Ok(()),
            Record::Function(source) => {
                match self.run(ctx, Args(&[b"FUNCTION", b"LOAD", b"REPLACE", source])) {
                    Verdict::Applied => Ok(()),
                    Verdict::Harmless(failure) | Verdict::Unapplied(failure) => Err(failure),
                }
            }
            Record::Key { .. } => {
                let Some((arrival, key, value)) = self.admit(&Terms::new(ctx.engine, ctx), record)? else {
                    return Ok(());
                };
                self.staged.resize_with(ctx.engine.shard_count(), Staging::default);
                let shard = arrival.place.shard;
                let (staging, keys) = (&mut self.staged[shard], &mut ctx.shard_mut(shard).keys);
                if staging.add(keys, arrival, key, value) {
                    staging.insert_into(keys, self.overwrites)
                } else {
                    Ok(())
                }
            }
        }
    }

    /// Counts a key, and passes it on unless it is dropped as expired. Any other record gives `None`.
    #[inline]
    pub fn admit<'r>(
        &mut self,
        terms: &Terms<'_>,
        record: Record<'r>,
    ) -> Result<Option<Admitted<'r>>, String> {
        let Record::Key { db, key, value, deadline, idle_seconds, frequency } = record else {
            return Ok(None);
        };
        if self.drops_expired
            && deadline.is_some_and(|at| at < terms.now)
            && !terms.engine.status.is_replica()
        {
            self.keys_expired += 1;
            return Ok(None);
        }
        check_database(db, terms.databases)?;
        self.keys_loaded += 1;
        let access = terms.access_clock.restored(idle_seconds, frequency);
        Ok(Some((Arrival { db, place: terms.engine.place_of(key), deadline, access }, key, value)))
    }

    /// Needs all the shards.
    pub fn insert_staged(&mut self, ctx: &mut Ctx<'_>) -> Result<(), String> {
        let mut shards = self.staged.iter_mut().zip(ctx.shards_mut());
        shards.try_for_each(|(staging, shard)| staging.insert_into(&mut shard.keys, self.overwrites))
    }

    fn run(&mut self, ctx: &mut Ctx<'_>, args: Args<'_>) -> Verdict {
        let command = match ctx.engine.commands.resolve(args) {
            Ok(command) => command,
            Err((_, error)) => return Verdict::Unapplied(error.text().escape_ascii().to_string()),
        };
        let changes_data = command.is(Flags::WRITE | Flags::MAY_WRITE) && command.name != "debug";
        if !changes_data && !matches!(command.name, "select" | "script|load") {
            return match self.source {
                Source::ForeignLog => Verdict::Applied,
                Source::Exact => Verdict::Unapplied(format!("{} is not a write", command.name)),
            };
        }
        self.out.bytes.clear();
        ctx.call(command, args, &mut self.out);
        judge(self.source, command, &self.out.bytes)
    }
}
