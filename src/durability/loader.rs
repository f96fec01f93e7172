//! Start-up: fills the shards from our log, from Redis's AOF or from a dump.
//!
//! Nothing on disk changes until everything has been read and found sound. Then the tails that a crash left
//! in our segments are cut, and what remains is synced, before any client is served. Redis's files stay as
//! they are: the coordinator starts a new log from what they held.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use super::inserters::Inserters;
use super::replay::{Replay, Terms};
use super::state::HasDurability;
use crate::config::Config;
use crate::order::{Ctx, Engine, Runner, Unrecorded, transact_internally};
use crate::persist::aof::{Layout, Manifest, Tail};
use crate::persist::rdb::Record;
use crate::persist::snapshot::remove_leftovers;
use crate::persist::{Disk, Ending, Excess, Item, LoadError, OpenMode, Origin, Reading, block_on, scratch};
use crate::request::Flags;

/// Items loaded under one ticket. Between tickets, `INFO` can report progress.
const STEP_ITEMS: usize = 4096;
/// A database with fewer keys is not worth starting threads for.
const INSERTERS_KEYS_MIN: u64 = 20_000;
const PROGRESS_PERIOD_MICROS: u64 = 2_000_000;

/// What the coordinator needs in order to go on from the loaded files.
pub struct Recovered {
    pub(super) log: Option<RecoveredLog>,
}

/// Where the loader leaves its result for the coordinator.
pub type Handover = Arc<parking_lot::Mutex<Option<Recovered>>>;

pub(super) struct RecoveredLog {
    pub manifest: Manifest,
    pub tails: Vec<Tail>,
    pub generation: u64,
    pub bytes: u64,
}

/// Has all the shards of an engine to itself, a stretch at a time.
pub struct Loader<'a> {
    engine: &'a Engine,
    runner: Runner,
    reported_at: u64,
}

impl<'a> Loader<'a> {
    pub fn new(engine: &'a Engine) -> Self {
        Self { engine, runner: Runner::new(engine, 0), reported_at: engine.clock.stamp() }
    }

    pub fn open<'r>(&self, origin: &'r Origin) -> Result<Reading<'r>, LoadError>
    where
        'a: 'r,
    {
        let mut reading = Reading::open(&*self.engine.files, origin, self.runner.limits)?;
        reading.verifies_checksums = self.runner.config.rdbchecksum;
        Ok(reading)
    }

    /// Runs `work` under all the latches, as a replay. The log must be off.
    pub fn hold<R>(&mut self, work: impl FnOnce(&mut Ctx<'_>) -> R) -> R {
        self.borrow(Flags::WRITE, work)
    }

    /// As `hold`, for work that changes nothing.
    pub fn peek<R>(&mut self, work: impl FnOnce(&mut Ctx<'_>) -> R) -> R {
        self.borrow(Flags::empty(), work)
    }

    fn borrow<R>(&mut self, flags: Flags, work: impl FnOnce(&mut Ctx<'_>) -> R) -> R {
        let (plan, mut work) = (self.engine.plan_for_all(flags), Some(work));
        loop {
            self.runner.may_wait = true;
            let replay = |ctx: &mut Ctx<'_>| {
                ctx.begin_replay();
                work.take().map(|work| work(ctx))
            };
            if let Some(Some(outcome)) =
                transact_internally(self.engine, plan, &mut self.runner, &mut Unrecorded, replay)
            {
                self.engine.wake(std::mem::take(&mut self.runner.to_wake));
                return outcome;
            }
        }
    }

    /// `watch` sees each item first.
    pub fn load(
        &mut self,
        origin: &Origin,
        replay: &mut Replay,
        mut watch: impl FnMut(&Item<'_>),
    ) -> Result<(Ending, u64), LoadError> {
        let (engine, mut reading) = (self.engine, self.open(origin)?);
        tracing::info!("Loading {}", origin.path().display());
        let has_cores = thread::available_parallelism().is_ok_and(|cores| cores.get() > 1);
        let mut has_more = true;
        while has_more {
            self.show_progress(&reading);
            let mut many_keys_follow = false;
            self.hold(|ctx| {
                for _ in 0..STEP_ITEMS {
                    has_more = reading.step(|item| {
                        watch(&item);
                        many_keys_follow = has_cores
                            && matches!(item, Item::Record(Record::Size { keys: INSERTERS_KEYS_MIN.., .. }));
                        // Where a key occurs twice, the later must come later.
                        if many_keys_follow {
                            replay.insert_staged(ctx)?;
                        }
                        replay.apply(ctx, item)
                    })?;
                    if !has_more || many_keys_follow {
                        break;
                    }
                }
                Ok::<_, LoadError>(())
            })?;
            if many_keys_follow {
                self.load_keys(&mut reading, replay, &mut watch)?;
            }
        }
        let total = reading.progress().1;
        let mut ending = reading.finish();
        std::mem::replace(&mut ending.verdict, Ok(()))?;
        if let Some(Excess { path, offset, .. }) =
            ending.torn.first().filter(|_| !self.runner.config.aof_load_truncated)
        {
            return Err(LoadError::Refused(format!(
                "{} has an unfinished tail at offset {offset}, and aof-load-truncated is no",
                path.display()
            )));
        }
        replay.conclude(engine);
        Ok((ending, total))
    }

    /// Hands an RDB's keys to other threads, and stops after the first item that is neither a key nor a size.
    fn load_keys(
        &mut self,
        reading: &mut Reading<'_>,
        replay: &mut Replay,
        watch: &mut impl FnMut(&Item<'_>),
    ) -> Result<(), LoadError> {
        let engine = self.engine;
        let terms = self.peek(|ctx| Terms::new(engine, ctx));
        thread::scope(|scope| {
            // If no thread can be had, the caller goes on alone.
            let (mut inserters, mut items) = (Inserters::start(scope, engine, replay.overwrites).ok(), 0);
            let finish =
                |inserters: &mut Option<Inserters<'_>>| inserters.take().map_or(Ok(()), Inserters::finish);
            while inserters.is_some() {
                items += 1;
                if items % STEP_ITEMS == 0 {
                    self.show_progress(reading);
                }
                reading.step(|item| {
                    watch(&item);
                    match (item, &mut inserters) {
                        (Item::Record(record @ Record::Key { .. }), Some(threads)) => {
                            let admitted = replay.admit(&terms, record)?;
                            let is_taken = admitted
                                .is_none_or(|(arrival, key, value)| threads.push(arrival, key, value));
                            if is_taken { Ok(()) } else { finish(&mut inserters) }
                        }
                        (item, _) => {
                            if !matches!(item, Item::Record(Record::Size { .. })) {
                                finish(&mut inserters)?;
                            }
                            self.hold(|ctx| replay.apply(ctx, item))
                        }
                    }
                })?;
            }
            Ok(())
        })
    }

    fn show_progress(&mut self, reading: &Reading<'_>) {
        let (engine, (read, total)) = (self.engine, reading.progress());
        engine.durability().load_progress[0].store(read, Relaxed);
        engine.durability().load_progress[1].store(total, Relaxed);
        if engine.clock.micros_since(self.reported_at) >= PROGRESS_PERIOD_MICROS {
            tracing::info!("Loaded {} of {} MB ({}%)", read >> 20, total >> 20, 100 * read / total.max(1));
            self.reported_at = engine.clock.stamp();
        }
    }
}

/// Blocks until the data is in memory.
pub fn recover(engine: &Engine) -> Result<Recovered, LoadError> {
    let (config, started) = (engine.config(), engine.clock.stamp());
    let (files, disk) = (&*engine.files, Disk::Blocking(engine.files.clone()));
    let dump = config.dir.join(&config.dbfilename);
    let origin = if config.appendonly { Origin::find_log(files, &config)? } else { None };
    let origin = origin.unwrap_or(Origin::Dump(dump.clone()));
    let log = match (Loader::new(engine).load(&origin, &mut Replay::new(&origin), |_| {}), origin) {
        (Err(error), Origin::Dump(_)) if error.is_missing_file() => None,
        (Err(error), _) => return Err(error),
        (Ok(_), Origin::Dump(_)) => None,
        (Ok((ending, bytes)), Origin::Log(layout, manifest)) => {
            Some(continue_log(engine, &layout, manifest, ending, bytes)?)
        }
        (Ok((ending, _)), Origin::Redis(theirs)) => {
            for Excess { path, offset, bytes } in &ending.torn {
                tracing::warn!(
                    "Ignoring an unfinished tail of {bytes} bytes in {}, at offset {offset}",
                    path.display()
                );
            }
            let layout = Layout::new(&config);
            theirs.note_as_loaded(files, &disk, &layout).map_err(LoadError::io(&layout.origin()))?;
            tracing::info!("The Redis AOF is left as it is. From now on, writes go to Holdfast's own log");
            None
        }
    };
    remove_leftovers(files, &disk, &dump);
    scratch::remove_leftovers(files, &disk, &config.dir);
    forget_replayed_commands(engine);
    report(engine, &config, started);
    Ok(Recovered { log })
}

fn report(engine: &Engine, config: &Config, started: u64) {
    let seconds = engine.clock.micros_since(started) as f64 / 1e6;
    tracing::info!("DB loaded from disk: {seconds:.3} seconds");
    if !config.appendonly && matches!(Manifest::read(&*engine.files, &Layout::new(config)), Ok(Some(_))) {
        tracing::warn!("The log in {} was not loaded, since appendonly is no", config.appenddirname);
    }
}

fn forget_replayed_commands(engine: &Engine) {
    let stats = &engine.cores[0].stats;
    let rows = stats.commands.iter().flat_map(|row| [&row.calls, &row.nanos, &row.failed]);
    rows.chain([&stats.hits, &stats.misses, &stats.error_replies]).for_each(|counter| counter.set(0));
    stats.errors.lock().clear();
}

/// Makes the log on disk exactly what was loaded, durably.
fn continue_log(
    engine: &Engine,
    layout: &Layout,
    manifest: Manifest,
    Ending { tails, last_sequence, .. }: Ending,
    bytes: u64,
) -> Result<RecoveredLog, LoadError> {
    let (disk, named) = (Disk::Blocking(engine.files.clone()), manifest.paths(layout));
    let present = layout.data_files(&*engine.files).map_err(LoadError::io(&layout.directory))?;
    for tail in &tails {
        block_on(cut_and_sync(engine, &disk, tail), || {}).map_err(LoadError::io(&tail.path))?;
    }
    // The last run may have ended between renaming the manifest and syncing its directory.
    block_on(disk.sync_directory(&layout.directory), || {}).map_err(LoadError::io(&layout.directory))?;
    for (_, path) in present.iter().filter(|(_, path)| !named.contains(path)) {
        block_on(disk.remove(path), || {});
    }
    engine.sequencer.watermarks.start_after(last_sequence);
    Ok(RecoveredLog {
        generation: present.iter().map(|(generation, _)| *generation).max().unwrap_or(0),
        bytes: bytes - tails.iter().map(|tail| tail.len - tail.kept).sum::<u64>(),
        manifest,
        tails,
    })
}

async fn cut_and_sync(engine: &Engine, disk: &Disk, tail: &Tail) -> std::io::Result<()> {
    let file = disk.open(&tail.path, OpenMode::Update).await?;
    if tail.is_torn {
        let (path, lost) = (tail.path.display(), tail.len - tail.kept);
        tracing::warn!("Cutting an unfinished tail of {lost} bytes off {path}, at offset {}", tail.kept);
    }
    if tail.kept < tail.len {
        engine.files.truncate(file, tail.kept)?;
    }
    // After a crash of the process alone, what was just replayed may be only in the page cache.
    let synced = tail.sync(disk, file).await;
    disk.close(file).await;
    synced
}
