//! Puts the items of a data set into the shards. Keys are routed anew, so the shard count may change.

use smallvec::SmallVec;

use super::prelude::*;
use crate::engine::{Engine, Flags, Place};
use crate::persist::aof::plain::each_group;
use crate::persist::rdb::{Loaded, Record};
use crate::persist::{Item, Origin};
use crate::store::{AccessClock, Entry, Keyspace};

const STAGED_KEYS_MAX: usize = 32;

#[derive(Default)]
pub struct Replay {
    /// A log's base keeps its expired keys, since later writes may still depend on them.
    drops_expired: bool,
    /// Our log has only commands that succeeded, so a failure means that the data would differ. Old Redis
    /// also logged some that failed, and ignores their errors.
    is_lenient: bool,
    /// Whether a key may replace one that exists.
    pub overwrites: bool,
    pub keys_loaded: u64,
    pub keys_expired: u64,
    pub commands: u64,
    pub errors_ignored: u64,
    pub first_error: Option<String>,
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
        || !ctx.engine.scripts.libraries.lock().is_empty()
}

/// Removes every key and function, and frees their memory for what is loaded next. Needs a replaying context.
pub fn clear(ctx: &mut Ctx<'_>) {
    for flush in [Args(&[b"FLUSHALL", b"SYNC"]), Args(&[b"FUNCTION", b"FLUSH"])] {
        super::resolve(flush).into_iter().for_each(|row| _ = ctx.call(row, flush, &mut Reply::default()));
    }
}

impl Replay {
    pub fn new(origin: &Origin) -> Self {
        let (drops_expired, is_lenient) =
            (matches!(origin, Origin::Dump(_)), matches!(origin, Origin::Redis(_)));
        Self { drops_expired, is_lenient, ..Self::default() }
    }

    /// Needs all the shards, and a context that is replaying.
    #[inline]
    pub fn apply(&mut self, ctx: &mut Ctx<'_>, item: Item<'_>) -> Result<(), String> {
        let commands = match item {
            Item::Record(record) => return self.record(ctx, record),
            Item::End => {
                self.insert_staged(ctx)?;
                ctx.shards_mut().for_each(|shard| shard.keys.shrink_to_fit());
                return Ok(());
            }
            Item::Commands(commands) => commands,
            Item::Start => {
                ctx.client.db = 0;
                return Ok(());
            }
            Item::Frame(frame) => {
                ctx.client.db = 0;
                frame.effects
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
            group.iter().try_for_each(|words| self.command(ctx, words))
        })
    }

    #[inline]
    fn command(&mut self, ctx: &mut Ctx<'_>, words: &[&[u8]]) -> Result<(), String> {
        self.commands += 1;
        // Redis logs a renamed command under its new name.
        match self.is_lenient.then(|| super::renaming::standard_name(ctx.config(), words[0])).flatten() {
            Some(name) => self.run(ctx, Args(&[&[name], &words[1..]].concat()), true),
            None => self.run(ctx, Args(words), self.is_lenient),
        }
    }

    /// Makes the loaded data the starting point of `INFO`'s counters.
    pub fn conclude(&self, engine: &Engine) {
        if let Some(first) = &self.first_error {
            tracing::warn!(
                "{} commands in the AOF failed and were ignored; first, {first}",
                self.errors_ignored
            );
        }
        let mut state = engine.saving.state();
        (state.keys_loaded, state.keys_expired_at_load) = (self.keys_loaded, self.keys_expired);
        state.changes_at_last_save = engine.total(|stats| &stats.changes);
    }

    #[inline]
    fn record(&mut self, ctx: &mut Ctx<'_>, record: Record<'_>) -> Result<(), String> {
        match record {
            // Redis 4 to 6 kept scripts here, for the `EVALSHA`s that follow.
            Record::Aux { name: b"lua", value } if self.is_lenient => {
                self.run(ctx, Args(&[b"SCRIPT", b"LOAD", value]), true)
            }
            Record::Size { db, keys } if db < ctx.config().databases => {
                let share = keys as usize / ctx.engine.shard_count();
                ctx.shards_mut().for_each(|shard| shard.keys.expect_keys(db, share));
                Ok(())
            }
            Record::Aux { .. } | Record::Size { .. } => Ok(()),
            Record::Function(source) => {
                self.run(ctx, Args(&[b"FUNCTION", b"LOAD", b"REPLACE", source]), false)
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
            && !terms.engine.replication.is_replica()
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

    fn run(&mut self, ctx: &mut Ctx<'_>, args: Args<'_>, is_lenient: bool) -> Result<(), String> {
        let command = super::resolve(args).map_err(|(_, error)| error.text().escape_ascii().to_string())?;
        let is_select = command.name == "select";
        let changes_data = command.is(Flags::WRITE | Flags::MAY_WRITE) && !command.is(Flags::ADMIN);
        if !changes_data && !is_select && command.name != "script|load" {
            return if is_lenient { Ok(()) } else { Err(format!("{} is not a write", command.name)) };
        }
        self.out.bytes.clear();
        if ctx.call(command, args, &mut self.out) && !self.out.bytes.starts_with(b"-") {
            return Ok(());
        }
        let error =
            format!("replaying {} gave {}", command.name, self.out.bytes.trim_ascii_end().escape_ascii());
        // After a failed `SELECT`, the writes would go to the wrong database.
        if !is_lenient || is_select {
            return Err(error);
        }
        self.errors_ignored += 1;
        self.first_error.get_or_insert(error);
        Ok(())
    }
}
