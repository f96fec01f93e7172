//! Turns a snapshot's pieces into one file.
//!
//! A value must be contiguous in an RDB, so a large one has a file to itself while it lasts, and whatever
//! arrives meanwhile spills into another. The spills are appended at the end. The header goes in last, when
//! the lowest version that holds the data is known.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;

use super::{Format, PIECE_BYTES, Piece, Snapshot};
use crate::persist::aof::plain::checksum_line;
use crate::persist::disk::parent;
use crate::persist::rdb::{self, Checksum};
use crate::persist::{Disk, DiskOp, FileId, FileSystem, OpenMode, block_on, until};

const HEADER_BYTES: u64 = 9;
/// Written out as it goes, a file leaves little for its last fsync, which the log's fsyncs would queue behind.
const WRITEBACK_BYTES: u64 = 2 << 20;

struct Lane {
    path: PathBuf,
    file: FileId,
    len: u64,
    checksum: Checksum,
    /// The large value that is being written to it.
    taken_by: Option<u64>,
}

struct Writer<'a> {
    disk: &'a Disk,
    target: &'a Path,
    /// The first becomes the RDB.
    lanes: Vec<Lane>,
    /// How much of that is on its way to the disk.
    written_back: u64,
}

/// The sole right, among the servers that share a directory, to a dump's temporary files.
pub struct Reservation<'a> {
    files: &'a dyn FileSystem,
    directory: &'a Path,
    name: String,
}

impl<'a> Reservation<'a> {
    pub fn take(files: &'a dyn FileSystem, dump: &'a Path) -> io::Result<Self> {
        let (directory, name) =
            (parent(dump), format!("{}/tmp", dump.file_name().unwrap_or_default().display()));
        match files.claim(directory, &name)? {
            true => Ok(Self { files, directory, name }),
            false => Err(io::Error::other("another server is writing the same file")),
        }
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.files.release(self.directory, &self.name);
    }
}

/// Removes the temporary files that a crash left beside `dump`, unless another server is writing them.
pub fn remove_leftovers(files: &dyn FileSystem, disk: &Disk, dump: &Path) {
    let prefix = format!("{}.", dump.file_name().unwrap_or_default().display());
    let lane = |name: &str| name.strip_prefix(&prefix)?.strip_suffix(".tmp")?.parse::<u32>().ok();
    let mut names = files.list(parent(dump)).unwrap_or_default();
    names.retain(|name| lane(name).is_some());
    if !names.is_empty()
        && let Ok(_reservation) = Reservation::take(files, dump)
    {
        for name in names {
            tracing::info!("Removing {name}, which an unfinished save left");
            block_on(disk.remove(&dump.with_file_name(name)), || {});
        }
    }
}

/// Replaces `target` durably, or leaves it as it was. Returns the file's size. `freed_space` is called when
/// the shards may have been waiting for the writer.
pub async fn write_snapshot(
    disk: &Disk,
    snapshot: &Snapshot,
    target: &Path,
    freed_space: impl Fn(),
) -> io::Result<u64> {
    let mut writer = Writer { disk, target, lanes: Vec::new(), written_back: 0 };
    let outcome = writer.write(snapshot, &freed_space).await;
    if outcome.is_err() {
        snapshot.abandon();
        freed_space();
    }
    for (index, lane) in writer.lanes.iter().enumerate() {
        if index > 0 || outcome.is_err() {
            disk.remove(&lane.path).await;
        }
        disk.close(lane.file).await;
    }
    outcome
}

impl Writer<'_> {
    async fn write(&mut self, snapshot: &Snapshot, freed_space: &impl Fn()) -> io::Result<u64> {
        let is_rdb = snapshot.cut.format == Format::Rdb;
        self.add_lane(if is_rdb { HEADER_BYTES } else { 0 }).await?;
        let preamble = snapshot.cut.preamble.0.clone();
        self.append(Piece { checksum: Checksum::of(&preamble), bytes: preamble, part_of: None }).await?;
        loop {
            let next = until(|| {
                let is_last_look = snapshot.is_captured() || snapshot.is_abandoned();
                let was_full = !snapshot.has_space();
                let piece = snapshot.queue.lock().pop_front();
                was_full.then(freed_space);
                (piece.is_some() || is_last_look).then_some(piece)
            });
            match next.await {
                _ if snapshot.is_abandoned() => return Err(io::Error::other("the snapshot was abandoned")),
                Some(piece) => self.append(piece).await?,
                None => break,
            }
            if snapshot.cut.is_durable {
                self.write_back().await;
            }
        }
        let header = if is_rdb { rdb::header(snapshot.version.load(Relaxed)).to_vec() } else { Vec::new() };
        let mut checksum = Checksum::of(&header);
        self.lanes.iter().for_each(|lane| checksum.combine(lane.checksum));
        let trailer = if is_rdb {
            checksum.update(&[rdb::EOF]);
            let checksum = if snapshot.cut.checksum { checksum.value() } else { 0 };
            [&[rdb::EOF][..], &checksum.to_le_bytes()].concat()
        } else {
            checksum_line(checksum.value()).into()
        };

        let (main, end) = (&self.lanes[0], self.gather_spills().await?);
        let len = end + trailer.len() as u64;
        self.disk.write_all(main.file, end, trailer).await?;
        self.disk.write_all(main.file, 0, header).await?;
        if !snapshot.cut.is_durable {
            return self.disk.rename(&main.path, self.target).await.map(|()| len);
        }
        self.disk.sync(main.file).await?;
        self.disk.publish(&main.path, self.target).await?;
        Ok(len)
    }

    /// A failure will show in the fsync.
    async fn write_back(&mut self) {
        let (file, offset) = (self.lanes[0].file, self.written_back);
        if self.lanes[0].len - offset >= WRITEBACK_BYTES {
            self.written_back += WRITEBACK_BYTES;
            self.disk.perform(DiskOp::StartWriteback { file, offset, len: WRITEBACK_BYTES as u32 }).await;
        }
    }

    async fn add_lane(&mut self, len: u64) -> io::Result<usize> {
        let path = self.target.with_added_extension(format!("{}.tmp", self.lanes.len()));
        let file = self.disk.open(&path, OpenMode::Create).await?;
        self.lanes.push(Lane { path, file, len, checksum: Checksum::default(), taken_by: None });
        Ok(self.lanes.len() - 1)
    }

    async fn append(&mut self, Piece { bytes, checksum, part_of }: Piece) -> io::Result<()> {
        let taken_by = |value| self.lanes.iter().position(|lane| lane.taken_by == value);
        let index = match taken_by(part_of.map(|(value, _)| value)).or_else(|| taken_by(None)) {
            Some(index) => index,
            None => self.add_lane(0).await?,
        };
        let lane = &mut self.lanes[index];
        lane.taken_by = part_of.and_then(|(value, has_ended)| (!has_ended).then_some(value));
        lane.checksum.combine(checksum);
        let offset = lane.len;
        lane.len += bytes.len() as u64;
        self.disk.write_all(lane.file, offset, bytes).await
    }

    /// Returns the new length of the first lane.
    async fn gather_spills(&self) -> io::Result<u64> {
        let (main, mut end) = (self.lanes[0].file, self.lanes[0].len);
        for spill in &self.lanes[1..] {
            let mut copied = 0;
            while copied < spill.len {
                let bytes = self
                    .disk
                    .read(spill.file, copied, (spill.len - copied).min(4 * PIECE_BYTES as u64) as usize)
                    .await?;
                let len = bytes.len() as u64;
                self.disk.write_all(main, end, bytes).await?;
                (copied, end) = (copied + len, end + len);
            }
        }
        Ok(end)
    }
}
