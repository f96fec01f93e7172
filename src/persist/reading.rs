//! Reads a whole data set, from a dump, from our log or from Redis's AOF, as one series of items.
//!
//! Start-up, `DEBUG` and the tools all read through here, so they agree on what the files hold. It changes
//! nothing, and opens every file at the start, so that a rewrite cannot remove one from under it.

use std::collections::VecDeque;
use std::io::BufRead;
use std::path::{Path, PathBuf};

use super::aof::plain::{self, Unit};
use super::aof::redis::RedisLog;
use super::aof::{Frame, Layout, LoadError, Manifest, Merge, MergeError, Tail};
use super::rdb::{self, Checksum, Record};
use super::{FileReader, FileSystem};
use crate::config::Config;
use crate::store::value::Limits;

const TABLE_BYTES_PER_KEY_MAX: u64 = 24;

/// The files that hold a data set.
#[derive(Clone, Debug)]
pub enum Origin {
    Dump(PathBuf),
    /// The manifest names a base.
    Log(Layout, Manifest),
    Redis(RedisLog),
}

impl Origin {
    /// What a start with `appendonly yes` prefers to a dump: our log, or else Redis's.
    pub fn find_log(files: &dyn FileSystem, config: &Config) -> Result<Option<Self>, LoadError> {
        let layout = Layout::new(config);
        let Some(manifest) = Self::read_manifest(files, &layout)? else {
            return Ok(RedisLog::find(files, config)?.map(Self::Redis));
        };
        // An unreadable Redis manifest is no reason to distrust a log that is whole.
        if let Ok(Some(theirs)) = RedisLog::find(files, config)
            && theirs.is_newer_than(files, &layout, &manifest.paths(&layout))
        {
            let (theirs, ours) = (theirs.path.display(), layout.manifest());
            return Err(LoadError::Refused(format!(
                "the Redis AOF {theirs} was written after Holdfast's log: to load it, move {}* away; \
                 to keep Holdfast's data, move {theirs} away",
                ours.with_extension("").display()
            )));
        }
        Ok(Some(Self::Log(layout, manifest)))
    }

    /// `None` if the log holds nothing yet.
    pub fn read_manifest(files: &dyn FileSystem, layout: &Layout) -> Result<Option<Manifest>, LoadError> {
        let path = layout.manifest();
        match Manifest::read(files, layout) {
            Err(error) => Err(LoadError::Manifest { path, error }),
            Ok(Some(manifest)) => Ok(manifest.base.is_some().then_some(manifest)),
            Ok(None) => match layout.data_files(files).map_err(LoadError::io(&layout.directory))?.first() {
                None => Ok(None),
                Some((_, orphan)) => Err(LoadError::Refused(format!(
                    "{} is missing, but the log's file {} is there",
                    path.display(),
                    orphan.display()
                ))),
            },
        }
    }

    /// The file that stands for all of them.
    pub fn path(&self) -> PathBuf {
        match self {
            Self::Dump(path) | Self::Redis(RedisLog { path, .. }) => path.clone(),
            Self::Log(layout, _) => layout.manifest(),
        }
    }

    /// The files that are read one after another, ahead of any segments.
    pub fn parts(&self) -> Vec<PathBuf> {
        match self {
            Self::Dump(path) => vec![path.clone()],
            Self::Log(layout, manifest) => {
                manifest.base.iter().map(|base| layout.base(base.generation)).collect()
            }
            Self::Redis(log) => log.parts.clone(),
        }
    }
}

pub enum Item<'a> {
    /// From an RDB. The annotation `#name:value` of a file of commands comes as an auxiliary field.
    Record(Record<'a>),
    /// A file of commands begins, in database 0.
    Start,
    /// One command, or a whole transaction.
    Commands {
        commands: &'a [u8],
        path: &'a Path,
        offset: u64,
    },
    Frame(Frame<'a>),
    /// An RDB has ended.
    End,
}

/// Bytes at the end of a file that are no part of the data.
#[derive(Clone, Debug)]
pub struct Excess {
    pub path: PathBuf,
    pub offset: u64,
    pub bytes: u64,
}

/// How the files ended.
pub struct Ending {
    /// One for each of our segments.
    pub tails: Vec<Tail>,
    /// What a crash left unfinished.
    pub torn: Vec<Excess>,
    pub last_sequence: u64,
    /// An error if synced writes are missing.
    pub verdict: Result<(), MergeError>,
}

enum Part<'a> {
    Rdb(Box<rdb::Reader<FileReader<'a>>>),
    /// With the checksum so far, if the file must end in one.
    Commands(FileReader<'a>, Option<Checksum>),
}

pub struct Reading<'a> {
    origin: &'a Origin,
    limits: Limits,
    /// Whether the checksum of an RDB that is not our log's base counts.
    pub verifies_checksums: bool,
    waiting: VecDeque<(PathBuf, FileReader<'a>)>,
    part: Option<Part<'a>>,
    path: PathBuf,
    merge: Option<Merge<'a>>,
    torn: Vec<Excess>,
    /// The size of the parts that have been begun, of the last of those, and of all.
    begun_bytes: u64,
    part_bytes: u64,
    total_bytes: u64,
    /// How many more keys the files may claim, so that a false count takes no more memory than their size.
    keys_possible: u64,
}

impl<'a> Reading<'a> {
    pub fn open(files: &'a dyn FileSystem, origin: &'a Origin, limits: Limits) -> Result<Self, LoadError> {
        let merge = match origin {
            Origin::Log(layout, manifest) => Some(Merge::open(files, layout, manifest)?),
            _ => None,
        };
        let mut waiting = VecDeque::new();
        for path in origin.parts() {
            let reader = FileReader::open(files, &path).map_err(LoadError::io(&path))?;
            waiting.push_back((path, reader));
        }
        let total_bytes = waiting.iter().map(|(_, reader)| reader.len).sum();
        Ok(Self {
            total_bytes,
            keys_possible: total_bytes / TABLE_BYTES_PER_KEY_MAX,
            origin,
            limits,
            verifies_checksums: true,
            waiting,
            part: None,
            path: PathBuf::new(),
            merge,
            torn: Vec::new(),
            begun_bytes: 0,
            part_bytes: 0,
        })
    }

    /// The bytes read so far, and in all.
    pub fn progress(&self) -> (u64, u64) {
        let offset = match &self.part {
            Some(Part::Rdb(reader)) => reader.offset(),
            Some(Part::Commands(reader, _)) => reader.offset(),
            None => self.part_bytes,
        };
        let (merged, segments) = self.merge.as_ref().map_or((0, 0), Merge::progress);
        (self.begun_bytes - self.part_bytes + offset + merged, self.total_bytes + segments)
    }

    /// Passes at most one item to `visit`, whose complaint ends the reading. Returns false at the end.
    #[inline]
    pub fn step(&mut self, visit: impl FnOnce(Item<'_>) -> Result<(), String>) -> Result<bool, LoadError> {
        match &mut self.part {
            Some(Part::Rdb(reader)) => {
                let (path, offset) = (&self.path, reader.offset());
                match reader.next_record().map_err(|error| LoadError::Rdb { path: path.clone(), error })? {
                    Some(Record::Size { db, keys }) => {
                        let keys = keys.min(self.keys_possible);
                        self.keys_possible -= keys;
                        visit(Item::Record(Record::Size { db, keys })).map_err(complaint(path, offset))?;
                    }
                    Some(record) => visit(Item::Record(record)).map_err(complaint(path, offset))?,
                    None => {
                        visit(Item::End).map_err(complaint(path, offset))?;
                        self.end_rdb();
                    }
                }
            }
            Some(Part::Commands(..)) => self.step_commands(visit)?,
            None if !self.waiting.is_empty() => {
                self.begin_part()?;
                visit(Item::Start).map_err(complaint(&self.path, 0))?;
            }
            None => {
                let Some(merge) = &mut self.merge else { return Ok(false) };
                let Some(frame) = merge.next_frame()? else { return Ok(false) };
                let failed = complaint(frame.path, frame.offset);
                visit(Item::Frame(frame)).map_err(failed)?;
            }
        }
        Ok(true)
    }

    fn begin_part(&mut self) -> Result<(), LoadError> {
        let Some((path, mut file)) = self.waiting.pop_front() else { return Ok(()) };
        (self.begun_bytes, self.part_bytes) = (self.begun_bytes + file.len, file.len);
        let is_ours = self.merge.is_some();
        let start = file.peek(16).map_err(LoadError::io(&path))?;
        let is_rdb = match self.origin {
            Origin::Dump(_) => true,
            Origin::Log(..) => !start.starts_with(b"#"),
            Origin::Redis(_) => rdb::has_magic(start),
        };
        self.part = Some(if is_rdb {
            let mut reader = rdb::Reader::new(file, self.limits)
                .map_err(|error| LoadError::Rdb { path: path.clone(), error })?;
            reader.verifies_checksum = self.verifies_checksums || is_ours;
            Part::Rdb(Box::new(reader))
        } else {
            Part::Commands(file, is_ours.then(Checksum::default))
        });
        self.path = path;
        Ok(())
    }

    /// In Redis's AOF, commands may follow an RDB.
    fn end_rdb(&mut self) {
        if let (Some(Part::Rdb(reader)), Origin::Redis(_)) = (self.part.take(), self.origin) {
            self.part = Some(Part::Commands(reader.into_inner(), None));
        }
    }

    fn step_commands(&mut self, visit: impl FnOnce(Item<'_>) -> Result<(), String>) -> Result<(), LoadError> {
        let Some(Part::Commands(reader, checksum)) = &mut self.part else { return Ok(()) };
        let (path, offset) = (&self.path, reader.offset());
        let failed = complaint(path, offset);
        let unit = plain::next_unit(reader).map_err(LoadError::io(path))?;
        let len = match unit {
            Unit::Commands(len) | Unit::Annotation(len) => len,
            Unit::Malformed => return Err(LoadError::Malformed { path: path.clone(), offset }),
            Unit::End | Unit::Torn => {
                // Only the last file can have been in use at a crash.
                if checksum.is_some() || (unit == Unit::Torn && !self.waiting.is_empty()) {
                    return Err(failed("the file ends early".into()));
                }
                let bytes = reader.len.saturating_sub(offset);
                self.torn.extend((unit == Unit::Torn).then(|| Excess { path: path.clone(), offset, bytes }));
                self.part = None;
                return Ok(());
            }
        };
        let bytes = &reader.peek(len).map_err(LoadError::io(path))?[..len];
        if let Some(checksum) = checksum.take_if(|_| bytes.starts_with(plain::CHECKSUM_LINE.as_bytes())) {
            if bytes != plain::checksum_line(checksum.value()).as_bytes() {
                return Err(failed("wrong checksum".into()));
            }
            self.part = None;
            return Ok(());
        }
        checksum.iter_mut().for_each(|checksum| checksum.update(bytes));
        let item = match bytes.strip_prefix(b"#") {
            None => Item::Commands { commands: bytes, path, offset },
            Some(line) => {
                let mut halves = line.trim_ascii_end().splitn(2, |&byte| byte == b':');
                let [name, value] = [(); 2].map(|()| halves.next().unwrap_or_default());
                Item::Record(Record::Aux { name, value })
            }
        };
        visit(item).map_err(failed)?;
        reader.consume(len);
        Ok(())
    }

    /// Call once `step` has returned false.
    pub fn finish(self) -> Ending {
        let last_sequence = self.merge.as_ref().map_or(0, Merge::last_sequence);
        let (tails, verdict) = self.merge.map_or((Vec::new(), Ok(())), Merge::finish);
        let cut =
            |tail: &Tail| Excess { path: tail.path.clone(), offset: tail.kept, bytes: tail.len - tail.kept };
        let torn = tails.iter().filter(|tail| tail.is_torn).map(cut).chain(self.torn).collect();
        Ending { tails, torn, last_sequence, verdict }
    }
}

fn complaint(path: &Path, offset: u64) -> impl Fn(String) -> LoadError {
    move |reason| LoadError::Content { path: path.into(), offset, reason }
}
