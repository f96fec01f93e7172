//! Start-up: fills the shards from the log or from a dump. Keys are routed anew, so the shard count may change.
//!
//! Nothing on disk changes until everything has been read and found sound. Then the tails that a crash left
//! are cut, and what remains is synced, before any client is served.

use std::io::{self, BufRead, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;

use crate::command;
use crate::engine::{Args, Client, Ctx, Engine, Flags, Local, Plan};
use crate::persist::aof::{Layout, Manifest, ManifestError, Merge, MergeError, Tail};
use crate::persist::rdb::{Loaded, RdbError, Reader, Record};
use crate::persist::{Disk, FileReader, OpenMode, block_on};
use crate::resp::{Parser, Reply, Request, RequestLimits};
use crate::store::Entry;

/// Records or frames loaded under one ticket. Between tickets, `INFO` can report progress.
const STEP_ITEMS: usize = 4096;

#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    #[error("cannot load {}: {error}", path.display())]
    Io { path: PathBuf, error: io::Error },
    #[error("cannot load {}: {error}", path.display())]
    Rdb { path: PathBuf, error: RdbError },
    #[error("cannot load {}: {error}", path.display())]
    Manifest { path: PathBuf, error: ManifestError },
    #[error("cannot load {}: {reason} (at offset {offset})", path.display())]
    Content { path: PathBuf, offset: u64, reason: String },
    #[error("{0}")]
    Merge(#[from] MergeError),
    #[error("{0}")]
    Refused(String),
}

fn io_error(path: &Path) -> impl Fn(io::Error) -> LoadError {
    move |error| LoadError::Io { path: path.into(), error }
}

/// What the coordinator needs in order to go on from the loaded files.
pub struct Recovered {
    pub(super) log: Option<RecoveredLog>,
}

pub(super) struct RecoveredLog {
    pub manifest: Manifest,
    pub tails: Vec<Tail>,
    pub generation: u64,
    pub bytes: u64,
}

struct Loader<'a> {
    engine: &'a Engine,
    local: Local,
    client: Client,
}

/// Blocks until the data is in memory.
pub fn recover(engine: &Engine) -> Result<Recovered, LoadError> {
    let mut loader = Loader { engine, local: Local::new(engine, 0), client: Client::internal() };
    let (config, started) = (engine.config(), engine.clock.stamp());
    let log = if config.appendonly { loader.load_log(&Layout::new(&config))? } else { None };
    if log.is_none() {
        let dump = config.dir.join(&config.dbfilename);
        match FileReader::open(&*engine.files, &dump) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            reader => drop(loader.load_rdb(reader.map_err(io_error(&dump))?, &dump, true)?),
        }
    }
    let stats = &engine.cores[0].stats;
    stats
        .commands
        .iter()
        .flat_map(|row| [&row.calls, &row.nanos])
        .chain([&stats.hits, &stats.misses])
        .for_each(|counter| counter.set(0));
    engine.saving.state().changes_at_last_save = engine.total(|stats| &stats.changes);
    tracing::info!("DB loaded from disk: {:.3} seconds", engine.clock.micros_since(started) as f64 / 1e6);
    Ok(Recovered { log })
}

impl Loader<'_> {
    /// Calls `item` under all the latches until it returns false.
    fn each(
        &mut self,
        mut item: impl FnMut(&mut Ctx<'_>) -> Result<bool, LoadError>,
    ) -> Result<(), LoadError> {
        let plan = Plan::new(self.engine.all_shards(), Flags::ALL_SHARDS | Flags::WRITE);
        loop {
            self.local.now = self.engine.clock.now();
            let Ok(mut borrowed) = self.engine.borrow(plan, &mut self.local) else { continue };
            let mut ctx = borrowed.context(&mut self.local, &mut self.client);
            ctx.begin_replay();
            for _ in 0..STEP_ITEMS {
                if !item(&mut ctx)? {
                    return Ok(());
                }
            }
        }
    }

    /// `None` if there is no log yet.
    fn load_log(&mut self, layout: &Layout) -> Result<Option<RecoveredLog>, LoadError> {
        let files = &*self.engine.files;
        let manifest = Manifest::read(files, layout)
            .map_err(|error| LoadError::Manifest { path: layout.manifest(), error })?;
        let present = layout.data_files(files).map_err(io_error(&layout.directory))?;
        if let (None, Some((_, orphan))) = (&manifest, present.first()) {
            let (manifest, orphan) = (layout.manifest(), orphan.display());
            return Err(LoadError::Refused(format!(
                "{} is missing, but the log's file {orphan} is there",
                manifest.display()
            )));
        }
        let Some((base, manifest)) = manifest.and_then(|manifest| Some((manifest.base?, manifest))) else {
            return self.refuse_foreign_log(layout).map(|()| None);
        };
        let mut merge = Merge::open(files, layout, &manifest)?;
        let path = layout.base(base.generation);
        self.engine.saving.load_progress[1].store(merge.progress().1, Relaxed);
        let base_bytes =
            self.load_rdb(FileReader::open(files, &path).map_err(io_error(&path))?, &path, false)?.len;
        let mut out = Reply::default();
        self.each(|ctx| {
            if merge.last_sequence() % STEP_ITEMS as u64 == 0 {
                ctx.engine.saving.load_progress[0].store(base_bytes + merge.progress().0, Relaxed);
            }
            let Some(frame) = merge.next_frame()? else { return Ok(false) };
            let failed =
                |reason| LoadError::Content { path: frame.path.into(), offset: frame.offset, reason };
            replay(ctx, frame.effects, &mut out).map(|()| true).map_err(failed)
        })?;
        let last_sequence = merge.last_sequence();
        let (tails, verdict) = merge.finish();
        verdict?;
        self.cut_tails(&tails)?;

        let (disk, named) = (Disk::Blocking(self.engine.files.clone()), manifest.paths(layout));
        // The last run may have ended between renaming the manifest and syncing its directory.
        block_on(disk.sync_directory(&layout.directory), || {}).map_err(io_error(&layout.directory))?;
        present
            .iter()
            .filter(|(_, path)| !named.contains(path))
            .for_each(|(_, path)| block_on(disk.remove(path), || {}));
        self.engine.watermarks.start_after(last_sequence);
        Ok(Some(RecoveredLog {
            generation: present.iter().map(|(generation, _)| *generation).max().unwrap_or(0),
            bytes: base_bytes + tails.iter().map(|tail| tail.kept).sum::<u64>(),
            manifest,
            tails,
        }))
    }

    /// Starting empty beside Redis's log would hide its data.
    fn refuse_foreign_log(&self, layout: &Layout) -> Result<(), LoadError> {
        let config = &self.local.config;
        let manifest = layout.directory.join(format!("{}.manifest", config.appendfilename));
        match [manifest, config.dir.join(&config.appendfilename)]
            .iter()
            .find(|path| FileReader::open(&*self.engine.files, path).is_ok())
        {
            Some(path) => Err(LoadError::Refused(format!(
                "{} is a Redis AOF, which cannot be loaded: start from a dump",
                path.display()
            ))),
            None => Ok(()),
        }
    }

    fn cut_tails(&self, tails: &[Tail]) -> Result<(), LoadError> {
        let is_torn = |tail: &&Tail| tail.kept < tail.len;
        if let Some(Tail { path, kept, .. }) =
            tails.iter().find(is_torn).filter(|_| !self.local.config.aof_load_truncated)
        {
            let path = path.display();
            return Err(LoadError::Refused(format!(
                "{path} has an unfinished tail at offset {kept}, and aof-load-truncated is no"
            )));
        }
        let disk = Disk::Blocking(self.engine.files.clone());
        for tail in tails {
            let cut_and_sync = async {
                let file = disk.open(&tail.path, OpenMode::Update).await?;
                if is_torn(&tail) {
                    let (path, lost) = (tail.path.display(), tail.len - tail.kept);
                    tracing::warn!(
                        "Cutting an unfinished tail of {lost} bytes off {path}, at offset {}",
                        tail.kept
                    );
                    self.engine.files.truncate(file, tail.kept)?;
                }
                // After a crash of the process alone, what was just replayed may be only in the page cache.
                let synced = disk.sync(file).await;
                disk.close(file).await;
                synced
            };
            block_on(cut_and_sync, || {}).map_err(io_error(&tail.path))?;
        }
        Ok(())
    }

    /// A log's base keeps its expired keys, since later writes may still depend on them.
    fn load_rdb<'f>(
        &mut self,
        file: FileReader<'f>,
        path: &Path,
        drops_expired: bool,
    ) -> Result<FileReader<'f>, LoadError> {
        let progress = &self.engine.saving.load_progress;
        progress[1].fetch_add(file.len, Relaxed);
        let unreadable = |error| LoadError::Rdb { path: path.into(), error };
        let mut reader = Reader::new(file, self.local.limits).map_err(unreadable)?;
        let (mut loaded, mut expired) = (0, 0);
        self.each(|ctx| {
            let offset = reader.offset();
            progress[0].store(offset, Relaxed);
            let outcome = match reader.next_record().map_err(unreadable)? {
                None => return Ok(false),
                Some(Record::Key { deadline: Some(deadline), .. })
                    if drops_expired && deadline < ctx.now() =>
                {
                    expired += 1;
                    Ok(())
                }
                Some(record) => {
                    loaded += u64::from(matches!(record, Record::Key { .. }));
                    load_record(ctx, record)
                }
            };
            outcome.map(|()| true).map_err(|reason| LoadError::Content { path: path.into(), offset, reason })
        })?;
        let mut state = self.engine.saving.state();
        (state.keys_loaded, state.keys_expired_at_load) = (loaded, expired);
        Ok(reader.into_inner())
    }
}

fn load_record(ctx: &mut Ctx<'_>, record: Record<'_>) -> Result<(), String> {
    match record {
        Record::Aux { .. } => Ok(()),
        Record::Function(source) => run(ctx, Args(&[b"FUNCTION", b"LOAD", source]), &mut Reply::default()),
        Record::Key { db, .. } if db >= ctx.config().databases => {
            Err(format!("it has keys in database {db}, but databases is {}", ctx.config().databases))
        }
        Record::Key { db, key, value, deadline, idle_seconds, frequency } => {
            let mut entry = match value {
                Loaded::Str(bytes) => Entry::string(key, bytes, deadline),
                Loaded::Value(value) => Entry::value(key, value, deadline),
            };
            entry.set_access(ctx.access_clock().restored(idle_seconds, frequency));
            let place = ctx.engine.place_of(key);
            let keys = &mut ctx.shard_mut(place.shard).keys;
            if keys.table(db).find(place.hash, key).is_some() {
                return Err(format!(
                    "the key '{}' occurs twice in database {db}",
                    key[..key.len().min(64)].escape_ascii()
                ));
            }
            keys.insert(db, place.hash, entry);
            Ok(())
        }
    }
}

fn replay(ctx: &mut Ctx<'_>, mut effects: &[u8], out: &mut Reply) -> Result<(), String> {
    let mut words = Vec::new();
    ctx.client.db = 0;
    while !effects.is_empty() {
        words.clear();
        match Parser::default().parse(effects, RequestLimits::NONE, &mut words) {
            Ok(Request::Array(len)) if !words.is_empty() => effects.consume(len),
            _ => return Err("a frame holds something other than commands".into()),
        }
        run(ctx, Args(&words), out)?;
    }
    Ok(())
}

/// Only commands that succeeded are logged, so a failure means that the data would differ.
fn run(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Result<(), String> {
    let command = command::resolve(args).map_err(|(_, error)| error.text().escape_ascii().to_string())?;
    if !command.is(Flags::WRITE | Flags::MAY_WRITE) && command.name != "select" {
        return Err(format!("{} is not a write", command.name));
    }
    out.bytes.clear();
    if ctx.call(command, args, out) {
        return Ok(());
    }
    Err(format!("replaying {} gave {}", command.name, out.bytes.trim_ascii_end().escape_ascii()))
}
