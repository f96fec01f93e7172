//! A disk that keeps apart what the kernel has cached and what is durable, for data, lengths and names.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};

use fastrand::Rng;
use holdfast::internals::persist::{DiskOp, FileId, FileSystem, OpenMode};
use parking_lot::{Mutex, MutexGuard};

use crate::{Plant, trace};

pub const ROOT: &str = "/data";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    ShortWrites,
    NoSpace,
    IoErrors,
    /// The kernel forgets that the pages were dirty, so a later fsync succeeds without them.
    FailedSyncs,
    FailedDirectorySyncs,
    SlowSyncs,
    /// Only writes to the segments of the log fail.
    FullSegments,
}

impl Fault {
    /// An fsync is rarer than a write, so its failure has more lots.
    pub const LOTS: [Self; 8] = [
        Self::FailedSyncs,
        Self::FailedSyncs,
        Self::ShortWrites,
        Self::NoSpace,
        Self::IoErrors,
        Self::FailedSyncs,
        Self::FailedDirectorySyncs,
        Self::SlowSyncs,
    ];
}

enum Change {
    Write(usize, Vec<u8>),
    Extend(usize),
    Truncate(usize),
}

impl Change {
    fn apply(&self, contents: &mut Vec<u8>) {
        match *self {
            Self::Write(offset, ref bytes) => {
                Self::Extend(offset + bytes.len()).apply(contents);
                contents[offset..][..bytes.len()].copy_from_slice(bytes);
            }
            Self::Extend(len) => contents.extend_from_slice(&vec![0; len.saturating_sub(contents.len())]),
            Self::Truncate(len) => contents.truncate(len),
        }
    }
}

#[derive(Default)]
struct File {
    cached: Vec<u8>,
    durable: Vec<u8>,
    /// Each with the number of its operation.
    unsynced: Vec<(u64, Change)>,
    /// Whether the cache has pages that pass for clean but are not on the disk.
    has_forgotten: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Inode {
    File(usize),
    Directory,
}

type Names = BTreeMap<PathBuf, Inode>;

/// A name that goes, a name that comes, or both at once.
struct NameChange {
    number: u64,
    directory: PathBuf,
    removed: Option<PathBuf>,
    added: Option<(PathBuf, Inode)>,
}

impl NameChange {
    fn apply(&self, names: &mut Names) {
        self.removed.iter().for_each(|path| _ = names.remove(path));
        names.extend(self.added.clone());
    }
}

pub struct Storage {
    random: Rng,
    plant: Option<Plant>,
    files: Vec<File>,
    names: Names,
    durable_names: Names,
    unsynced_names: Vec<NameChange>,
    open: BTreeMap<FileId, (PathBuf, Inode)>,
    /// Operations so far.
    pub operations: u64,
    /// The fault, and the percentage of the operations open to it that it strikes.
    pub fault: Option<(Fault, u8)>,
    /// The process dies at this operation: from then on none has any effect.
    pub dies_at: Option<u64>,
    /// This one operation fails, if it can.
    pub fails_at: Option<u64>,
    pub errors: u64,
}

pub struct Disk(Mutex<Storage>);

impl Disk {
    pub fn new(random: Rng, plant: Option<Plant>) -> Self {
        let names = Names::from([(ROOT.into(), Inode::Directory)]);
        Self(Mutex::new(Storage {
            random,
            plant,
            files: Vec::new(),
            durable_names: names.clone(),
            names,
            unsynced_names: Vec::new(),
            open: BTreeMap::new(),
            operations: 0,
            fault: None,
            dies_at: None,
            fails_at: None,
            errors: 0,
        }))
    }

    pub fn storage(&self) -> MutexGuard<'_, Storage> {
        self.0.lock()
    }
}

impl Storage {
    fn strikes(&mut self, fault: Fault) -> bool {
        self.fault.is_some_and(|(present, percent)| present == fault && self.random.u8(..100) < percent)
    }

    fn fail_on(&mut self, fault: Fault) -> io::Result<()> {
        if !self.strikes(fault) && self.fails_at != Some(self.operations) {
            return Ok(());
        }
        self.errors += 1;
        Err(io::Error::from_raw_os_error(if fault == Fault::NoSpace { libc::ENOSPC } else { libc::EIO }))
    }

    pub fn is_dead(&self) -> bool {
        self.dies_at.is_some_and(|at| at <= self.operations)
    }

    fn begin_operation(&mut self) -> io::Result<()> {
        self.operations += 1;
        if self.is_dead() {
            self.errors += 1;
            return Err(io::Error::other("the process is dead"));
        }
        Ok(())
    }

    fn file(&mut self, id: FileId) -> &mut File {
        match self.open.get(&id) {
            Some(&(_, Inode::File(index))) => &mut self.files[index],
            _ => panic!("descriptor {id} is not an open file"),
        }
    }

    fn is_segment(&self, id: FileId) -> bool {
        self.open[&id].0.extension().is_some_and(|extension| extension == "seg")
    }

    fn change(&mut self, id: FileId, change: Change) {
        let (number, file) = (self.operations, self.file(id));
        change.apply(&mut file.cached);
        file.unsynced.push((number, change));
    }

    fn change_name(&mut self, removed: Option<&Path>, added: Option<(&Path, Inode)>) -> io::Result<()> {
        let directory =
            removed.or(added.map(|(path, _)| path)).and_then(Path::parent).expect("it has a name");
        self.find(directory)?;
        let change = NameChange {
            number: self.operations,
            directory: directory.into(),
            removed: removed.map(Into::into),
            added: added.map(|(path, inode)| (path.into(), inode)),
        };
        change.apply(&mut self.names);
        self.unsynced_names.push(change);
        Ok(())
    }

    fn find(&self, path: &Path) -> io::Result<Inode> {
        self.names.get(path).copied().ok_or(ErrorKind::NotFound.into())
    }

    fn open(&mut self, path: &Path, mode: OpenMode) -> io::Result<FileId> {
        self.fail_on(Fault::IoErrors)?;
        if mode == OpenMode::Create && self.find(path).is_err() {
            self.fail_on(Fault::NoSpace)?;
            self.change_name(None, Some((path, Inode::File(self.files.len()))))?;
            self.files.push(File::default());
        }
        // As in the kernel, the lowest free number, so that a stale descriptor hits another file.
        let id = (0..).find(|id| !self.open.contains_key(id)).expect("there is one");
        self.open.insert(id, (path.into(), self.find(path)?));
        if mode == OpenMode::Create {
            self.change(id, Change::Truncate(0));
        }
        Ok(id)
    }

    fn sync(&mut self, id: FileId, submitted_at: u64) -> io::Result<()> {
        let outcome = self.fail_on(Fault::FailedSyncs);
        let (mut random, is_skipped) = (self.random.fork(), self.plant == Some(Plant::SkippedSync));
        let is_segment = self.is_segment(id);
        let file = self.file(id);
        if is_skipped && is_segment && !file.durable.is_empty() {
            return outcome;
        }
        let covered = file.unsynced.partition_point(|(number, _)| *number <= submitted_at);
        for (_, change) in file.unsynced.drain(..covered) {
            match change {
                Change::Write(offset, bytes) if outcome.is_err() && random.bool() => {
                    Change::Extend(offset + bytes.len()).apply(&mut file.durable);
                    file.has_forgotten = true;
                }
                change => change.apply(&mut file.durable),
            }
        }
        outcome
    }

    /// A sync covers only what had been done when it was submitted, at operation `submitted_at`.
    pub fn perform(&mut self, op: &mut DiskOp, submitted_at: u64) -> io::Result<u64> {
        self.begin_operation()?;
        match op {
            DiskOp::Open { path, mode } => return self.open(path, *mode).map(|id| id as u64),
            DiskOp::Read { file, offset, buffer } => {
                self.fail_on(Fault::IoErrors)?;
                let mut rest = self.file(*file).cached.get(*offset as usize..).unwrap_or_default();
                return rest.read(buffer).map(|count| count as u64);
            }
            DiskOp::Write { file, offset, buffer, start } => {
                let mut bytes = &buffer[*start..];
                if self.is_segment(*file) {
                    self.fail_on(Fault::FullSegments)?;
                }
                self.fail_on(Fault::IoErrors)?;
                if self.strikes(Fault::ShortWrites) || (self.strikes(Fault::NoSpace) && self.random.bool()) {
                    bytes = &bytes[..self.random.usize(1..=bytes.len())];
                } else {
                    self.fail_on(Fault::NoSpace)?;
                }
                self.change(*file, Change::Write(*offset as usize, bytes.to_vec()));
                return Ok(bytes.len() as u64);
            }
            DiskOp::Sync { file } => self.sync(*file, submitted_at)?,
            DiskOp::SyncDirectory { .. } if self.plant == Some(Plant::SkippedDirectorySync) => {}
            DiskOp::SyncDirectory { directory } => {
                self.fail_on(Fault::FailedDirectorySyncs)?;
                let path = &self.open[directory].0;
                (self.unsynced_names)
                    .extract_if(.., |change| change.directory == *path && change.number <= submitted_at)
                    .for_each(|change| change.apply(&mut self.durable_names));
            }
            DiskOp::StartWriteback { .. } => {}
            DiskOp::Close { file } => drop(self.open.remove(file).expect("a descriptor is closed once")),
            DiskOp::Rename { from, to } => {
                self.fail_on(Fault::IoErrors)?;
                self.change_name(Some(from), Some((to, self.find(from)?)))?;
            }
            DiskOp::Remove { path } => {
                self.fail_on(Fault::IoErrors)?;
                self.find(path)?;
                self.change_name(Some(path), None)?;
            }
            DiskOp::MakeDirectory { path } if self.find(path).is_ok() => Err(ErrorKind::AlreadyExists)?,
            DiskOp::MakeDirectory { path } => {
                self.fail_on(Fault::NoSpace)?;
                self.change_name(None, Some((path, Inode::Directory)))?;
            }
        }
        Ok(0)
    }

    /// The process ends and the cache stays. Returns whether pages that a failed fsync forgot were evicted.
    pub fn end_process(&mut self) -> bool {
        (self.dies_at, self.fails_at, self.fault) = (None, None, None);
        self.open.clear();
        let mut has_evicted = false;
        for file in self.files.iter_mut().filter(|file| file.has_forgotten && self.random.u8(..4) == 0) {
            file.cached.clone_from(&file.durable);
            file.unsynced.iter().for_each(|(_, change)| change.apply(&mut file.cached));
            (file.has_forgotten, has_evicted) = (false, true);
        }
        has_evicted
    }

    /// Each unsynced change is kept, dropped or torn, whatever became of those before it.
    pub fn lose_power(&mut self) {
        let random = &mut self.random;
        let kept_percent = [0, 50, 90][random.usize(..3)];
        for file in self.files.iter_mut().filter(|file| file.has_forgotten || !file.unsynced.is_empty()) {
            for (_, change) in file.unsynced.drain(..) {
                match change {
                    _ if random.u8(..100) < kept_percent => change.apply(&mut file.durable),
                    Change::Write(offset, bytes) if random.bool() => {
                        tear(&mut file.durable, offset, &bytes, random)
                    }
                    _ => {}
                }
            }
            file.cached.clone_from(&file.durable);
            file.has_forgotten = false;
        }
        for change in self.unsynced_names.drain(..).filter(|_| random.u8(..100) < kept_percent) {
            change.apply(&mut self.durable_names);
        }
        let names = self.durable_names.clone();
        self.durable_names
            .retain(|path, _| path == ROOT || path.parent().is_some_and(|it| names.contains_key(it)));
        self.names = self.durable_names.clone();
    }

    pub fn open_descriptors(&self) -> usize {
        self.open.len()
    }

    pub fn paths(&self) -> Vec<PathBuf> {
        self.names
            .iter()
            .filter(|(_, inode)| **inode != Inode::Directory)
            .map(|(path, _)| path.clone())
            .collect()
    }

    /// A file as a reader would find it.
    pub fn contents(&mut self, path: &Path) -> Option<&mut Vec<u8>> {
        let Ok(Inode::File(index)) = self.find(path) else { return None };
        Some(&mut self.files[index].cached)
    }

    /// Every file with its contents.
    pub fn image(&mut self) -> Vec<(PathBuf, Option<Vec<u8>>)> {
        self.paths().into_iter().map(|path| (path.clone(), self.contents(&path).cloned())).collect()
    }

    /// Begins a fault, or ends the present one.
    pub fn change_fault(&mut self, random: &mut Rng) {
        let fault = random.choice(Fault::LOTS).zip(random.choice([10, 50, 100]));
        self.fault = fault.filter(|_| self.fault.is_none() || random.u8(..4) == 0);
        trace!("the disk's fault is now {:?}", self.fault);
    }

    pub fn lose_file(&mut self, path: &Path) {
        self.names.remove(path);
    }
}

/// Some stretch of a write lands. The length may grow without the data, leaving zeros or an older block.
fn tear(contents: &mut Vec<u8>, offset: usize, bytes: &[u8], random: &mut Rng) {
    let (old_len, end) = (contents.len().max(offset), random.usize(..=bytes.len()));
    let start = if random.bool() { 0 } else { random.usize(..=end) };
    if random.bool() {
        Change::Extend(offset + bytes.len()).apply(contents);
        let filler = if random.bool() { 0 } else { random.u8(..) };
        contents[old_len..].fill(filler);
    }
    Change::Write(offset + start, bytes[start..end].to_vec()).apply(contents);
}

impl FileSystem for Disk {
    fn perform(&self, op: &mut DiskOp) -> io::Result<u64> {
        self.storage().perform(op, u64::MAX)
    }

    fn len(&self, file: FileId) -> io::Result<u64> {
        Ok(self.storage().file(file).cached.len() as u64)
    }

    fn truncate(&self, file: FileId, len: u64) -> io::Result<()> {
        let mut storage = self.storage();
        storage.begin_operation()?;
        storage.fail_on(Fault::IoErrors)?;
        if storage.plant != Some(Plant::UncutTail) {
            storage.change(file, Change::Truncate(len as usize));
        }
        Ok(())
    }

    fn list(&self, directory: &Path) -> io::Result<Vec<String>> {
        let storage = self.storage();
        storage.find(directory)?;
        let inside = storage.names.keys().filter(|path| path.parent() == Some(directory));
        Ok(inside.filter_map(|path| Some(path.file_name()?.to_str()?.to_owned())).collect())
    }

    fn claim(&self, _: &Path, _: &str) -> io::Result<bool> {
        Ok(true)
    }
}
