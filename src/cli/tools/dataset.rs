//! What a tool is pointed at, and reading it while a server may be writing.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};

use super::{Failure, LastWrite};
use crate::config::Config;
use crate::durability::{Loader, Replay};
use crate::number::parse_i64;
use crate::order::Engine;
use crate::persist::aof::redis::RedisLog;
use crate::persist::aof::{Layout, Merge, MergeError};
use crate::persist::rdb::Record;
use crate::persist::snapshot::CUT_TIME_FIELD;
use crate::persist::{Ending, Item, LoadError, Origin, Reading};
use crate::runtime::files::RealFiles;
use crate::store::value::Limits;
use crate::time::Clock;
use crate::worker::new_engine;

/// A rewrite must land within the instant that opening takes, so it never happens this often in a row.
const OPEN_ATTEMPTS_MAX: usize = 20;
const ITEMS_PER_REDRAW: u32 = 1024;

#[derive(clap::Args)]
pub struct Location {
    /// A data directory, its log directory, a manifest, an AOF or an RDB
    path: PathBuf,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
    /// The server's setting
    #[arg(long, value_name = "NAME", default_value = "dump.rdb")]
    dbfilename: String,
    /// The server's setting
    #[arg(long, value_name = "NAME", default_value = "appendonly.aof")]
    appendfilename: String,
    /// The server's setting
    #[arg(long, value_name = "NAME", default_value = "appendonlydir")]
    appenddirname: String,
    /// The server's setting
    #[arg(long, value_name = "COUNT", default_value = "16")]
    databases: String,
    /// The server's setting
    #[arg(long, value_name = "yes|no", default_value = "no")]
    aof_load_skip_errors: String,
}

pub struct Dataset {
    pub config: Config,
    pub files: Arc<RealFiles>,
    /// Set if a file was named, other than our manifest.
    file: Option<Origin>,
    is_data_directory: bool,
    /// Whether a terminal gets a progress bar.
    pub shows_progress: bool,
}

fn file_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

impl Dataset {
    pub fn locate(location: &Location) -> Result<Self, Failure> {
        let path = location.path.canonicalize().map_err(LoadError::io(&location.path))?;
        let (mut config, files, name) = (Config::default(), Arc::<RealFiles>::default(), file_name(&path));
        config.set("databases", &location.databases)?;
        config.set("aof-load-skip-errors", &location.aof_load_skip_errors)?;
        config.shards = 1;
        config.dbfilename.clone_from(&location.dbfilename);
        let prefix = name.strip_suffix(".holdfast.manifest");
        config.appendfilename = prefix.unwrap_or(&location.appendfilename).to_owned();
        let directory = if path.is_dir() { &path } else { path.parent().unwrap_or(&path) };
        let has = |ending: &str| directory.join(format!("{}.{ending}", config.appendfilename)).exists();
        let is_log_directory =
            has("holdfast.manifest") || has("manifest") || file_name(directory) == location.appenddirname;
        (config.dir, config.appenddirname) = match directory.parent().filter(|_| is_log_directory) {
            Some(parent) => (parent.into(), file_name(directory)),
            None => (directory.into(), location.appenddirname.clone()),
        };
        let is_data_directory = path.is_dir() && !is_log_directory;
        let file = match path.extension().and_then(|extension| extension.to_str()) {
            _ if path.is_dir() || prefix.is_some() => None,
            Some("seg") => return Err("a segment holds only a part of the log: name its directory".into()),
            Some("manifest") => RedisLog::listed_in(&*files, &path)?.map(Origin::Redis),
            extension => {
                let mut first = [0];
                _ = File::open(&path)
                    .and_then(|mut file| file.read(&mut first))
                    .map_err(LoadError::io(&path))?;
                let is_log = b"*#".contains(&first[0]) || (name.contains("aof") && extension != Some("rdb"));
                Some(if is_log || has_commands_after_rdb(&path) {
                    Origin::Redis(RedisLog::single(path))
                } else {
                    Origin::Dump(path)
                })
            }
        };
        Ok(Self { config, files, file, is_data_directory, shows_progress: true })
    }

    pub fn is_directory(&self) -> bool {
        self.file.is_none()
    }

    pub fn dump(&self) -> Option<Origin> {
        let path = self.config.dir.join(&self.config.dbfilename);
        (self.is_data_directory && path.exists()).then_some(Origin::Dump(path))
    }

    /// What a start with `appendonly yes` would load.
    pub fn origin(&self) -> Result<Origin, LoadError> {
        if let Some(file) = &self.file {
            return Ok(file.clone());
        }
        let nothing =
            || LoadError::Refused(format!("{} has neither a log nor a dump", self.config.dir.display()));
        Origin::find_log(&*self.files, &self.config)?.or_else(|| self.dump()).ok_or_else(nothing)
    }

    /// Calls `work` again if a rewrite removed a file just before it was opened.
    pub fn with_origin<T>(&self, mut work: impl FnMut(&Origin) -> Result<T, Failure>) -> Result<T, Failure> {
        for _ in 1..OPEN_ATTEMPTS_MAX {
            let origin = self.origin()?;
            match work(&origin) {
                Err(error)
                    if error.downcast_ref().is_some_and(LoadError::is_missing_file)
                        && self.origin().is_ok_and(|now| now.parts() != origin.parts()) => {}
                outcome => return outcome,
            }
        }
        work(&self.origin()?)
    }

    /// Passes each item, and the bytes read before it, to `visit` until that returns false.
    pub fn read(
        &self,
        origin: &Origin,
        mut visit: impl FnMut(Item<'_>, u64) -> Result<bool, String>,
    ) -> Result<Pass, LoadError> {
        let mut reading = Reading::open(&*self.files, origin, Limits::default())?;
        let style = ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes}, {eta} left");
        let bar = ProgressBar::new(reading.progress().1).with_finish(ProgressFinish::AndClear);
        if !self.shows_progress {
            bar.set_draw_target(ProgressDrawTarget::hidden());
        }
        bar.set_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
        let base = if let Origin::Log(_, manifest) = origin { manifest.base } else { None };
        let (mut last, mut wants_more, mut items) = (None, true, 0u32);
        let (mut last_item_end, mut position) = (0, 0);
        while wants_more {
            let mut has_visited = false;
            items = items.wrapping_add(1);
            if items % ITEMS_PER_REDRAW == 0 {
                bar.set_position(position);
            }
            let has_more = reading.step(|item| {
                let write = match (&item, base) {
                    (Item::Frame(frame), _) => Some(LastWrite { sequence: frame.sequence, time: frame.time }),
                    (_, Some(base)) => {
                        cut_time(&item).map(|time| LastWrite { sequence: base.sequence, time })
                    }
                    _ => None,
                };
                (wants_more, has_visited) = (visit(item, position)?, true);
                last = write.filter(|_| wants_more).or(last);
                Ok(())
            })?;
            position = reading.progress().0;
            last_item_end = if has_visited { position } else { last_item_end };
            if !has_more {
                let mut ending = reading.finish();
                if matches!(ending.verdict, Err(MergeError::Damaged { missing, .. }) if self.has_write(missing))
                {
                    (ending.verdict, ending.torn) = (Ok(()), Vec::new());
                }
                return Ok(Pass { last, last_item_end, ending: Some(ending) });
            }
        }
        Ok(Pass { last, last_item_end, ending: None })
    }

    /// Segments that are in use grow while they are being opened, so a write can seem to be missing from one
    /// while the next already calls it synced. A second look tells that from damage.
    fn has_write(&self, sequence: u64) -> bool {
        let (files, layout) = (&*self.files, Layout::new(&self.config));
        (0..OPEN_ATTEMPTS_MAX)
            .find_map(|_| {
                let manifest = Origin::read_manifest(files, &layout).ok()??;
                let mut merge = Merge::open(files, &layout, &manifest).ok()?;
                while merge.last_sequence() < sequence && merge.next_frame().ok()?.is_some() {}
                Some(merge.last_sequence() >= sequence)
            })
            .unwrap_or(false)
    }

    /// As `read`, and the items that `admit` lets pass go into an engine of their own.
    pub fn load(
        &self,
        origin: &Origin,
        mut admit: impl FnMut(&Item<'_>) -> bool,
    ) -> Result<Loaded, LoadError> {
        let engine = new_engine(self.config.clone(), Clock::system(), self.files.clone(), fastrand::u64(..));
        let mut replay = Replay::new(origin);
        let (pass, keys) = Loader::new(&engine).hold(|ctx| {
            let pass =
                self.read(origin, |item, _| Ok(admit(&item) && replay.apply(ctx, item).map(|()| true)?));
            (pass, ctx.shards().flat_map(|shard| shard.keys.tables()).map(|table| table.len()).sum())
        });
        Ok(Loaded { pass: pass?, engine, replay, keys })
    }
}

/// An RDB ends in its checksum, which looks like the end of a command once in 65,536 times; it then still loads.
fn has_commands_after_rdb(path: &Path) -> bool {
    use std::os::unix::fs::FileExt;
    let mut end = [0; 2];
    let read = File::open(path)
        .and_then(|file| file.read_exact_at(&mut end, file.metadata()?.len().saturating_sub(2)));
    read.is_ok() && end == *b"\r\n"
}

/// When a snapshot was cut, if this item says so.
pub fn cut_time(item: &Item<'_>) -> Option<i64> {
    match item {
        Item::Record(Record::Aux { name, value }) if *name == CUT_TIME_FIELD.as_bytes() => parse_i64(value),
        _ => None,
    }
}

pub struct Pass {
    /// Known only for our own log.
    pub last: Option<LastWrite>,
    pub last_item_end: u64,
    /// `None` if the reading was stopped.
    pub ending: Option<Ending>,
}

impl Pass {
    /// Fails if the reading ended at damage.
    pub fn sound(self) -> Result<Option<LastWrite>, MergeError> {
        self.ending.map_or(Ok(()), |ending| ending.verdict).map(|()| self.last)
    }
}

pub struct Loaded {
    pub pass: Pass,
    pub engine: Arc<Engine>,
    pub replay: Replay,
    pub keys: usize,
}
