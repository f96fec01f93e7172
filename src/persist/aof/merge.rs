//! Reads the segments back as one sequence, and judges how it ends. It changes no file.
//!
//! The sequence ends at the first missing number. Every intact frame, also one beyond damage, says how far
//! the log had been synced when it was written, and that decides what the end means:
//!
//! | The missing number was | Meaning | Outcome |
//! |---|---|---|
//! | never reported synced | a crash cut short a write that nobody was promised | the tails are to be cut |
//! | reported synced | durable data has changed or gone | an error that names file and offset |

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::io::{self, BufRead};
use std::path::PathBuf;

use super::frame::{self, Header};
use super::{Layout, Manifest, SegmentName};
use crate::persist::{Disk, FileId, FileReader, FileSystem};

/// Bounds the memory for a long log that was never synced. With fewer marks, more is written again.
const MARKS_MAX: usize = 4096;
const COPY_BYTES: u64 = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub enum MergeError {
    #[error("cannot read {}: {error}", path.display())]
    Io { path: PathBuf, error: io::Error },
    #[error("{} is damaged at offset 0: it is not the segment that the manifest names", .0.display())]
    Header(PathBuf),
    #[error("{} is damaged at offset {offset}: write {missing} is missing, but the log was synced up to write {synced}", path.display())]
    Damaged { path: PathBuf, offset: u64, missing: u64, synced: u64 },
}

/// How one segment ends.
#[derive(Clone, Debug)]
pub struct Tail {
    pub name: SegmentName,
    pub path: PathBuf,
    /// The bytes up to here were reported synced.
    synced: u64,
    /// The bytes up to here belong to the recovered sequence.
    pub kept: u64,
    pub len: u64,
    /// Whether the rest is more than the filler that was written ahead of the frames.
    pub is_torn: bool,
}

impl Tail {
    /// Makes the kept bytes durable. After a failed fsync the kernel may serve pages that it will never write,
    /// and a new fsync succeeds without them, so whatever was not reported synced is written again first.
    pub async fn sync(&self, disk: &Disk, file: FileId) -> io::Result<()> {
        let mut offset = self.synced;
        while offset < self.kept {
            let bytes = disk.read(file, offset, (self.kept - offset).min(COPY_BYTES) as usize).await?;
            let end = offset + bytes.len() as u64;
            disk.write_all(file, offset, bytes).await?;
            offset = end;
        }
        disk.sync(file).await
    }
}

struct Source<'a> {
    name: SegmentName,
    path: PathBuf,
    reader: FileReader<'a>,
    /// The intact frame at the reader's offset.
    head: Option<Header>,
    /// Sequence numbers of frames that have been passed, and where those end. Of the synced, only the last.
    marks: VecDeque<(u64, u64)>,
}

impl Source<'_> {
    fn failed(&self, error: io::Error) -> MergeError {
        MergeError::Io { path: self.path.clone(), error }
    }

    fn read_frame(&mut self) -> io::Result<Option<Header>> {
        let (salt, left) = (self.name.salt, self.reader.len.saturating_sub(self.reader.offset()));
        let header = Header::read(self.reader.peek(frame::HEADER_BYTES)?, salt);
        let Some(header) = header.filter(|header| header.frame_len() as u64 <= left) else { return Ok(None) };
        let bytes = self.reader.peek(header.frame_len())?.get(..header.frame_len());
        Ok(bytes.is_some_and(|bytes| frame::is_intact(bytes, salt)).then_some(header))
    }

    /// Moves to the first frame numbered `wanted` or later, or to the end of the intact ones.
    fn seek(&mut self, wanted: u64, synced: &mut u64) -> Result<Option<u64>, MergeError> {
        loop {
            if self.head.is_none() {
                self.head = self.read_frame().map_err(|error| self.failed(error))?;
            }
            let Some(head) = self.head else { return Ok(None) };
            *synced = head.synced.max(*synced);
            if head.sequence >= wanted {
                return Ok(Some(head.sequence));
            }
            self.reader.consume(head.frame_len());
            self.head = None;
            if head.sequence != frame::SEAL {
                self.mark(head.sequence, *synced);
            }
        }
    }

    fn mark(&mut self, sequence: u64, synced: u64) {
        if self.marks.len() == MARKS_MAX {
            self.marks = self.marks.iter().copied().step_by(2).collect();
        }
        self.marks.push_back((sequence, self.reader.offset()));
        while self.marks.get(1).is_some_and(|&(sequence, _)| sequence <= synced) {
            self.marks.pop_front();
        }
    }

    fn synced_bytes(&self, synced: u64) -> u64 {
        let marks = self.marks.iter().take_while(|&&(sequence, _)| sequence <= synced);
        marks.last().map_or(frame::SEGMENT_HEADER_BYTES as u64, |&(_, end)| end)
    }

    /// Reads to the end of the file, past any damage, for what the frames there say was synced.
    fn scan_ahead(&mut self, synced: &mut u64) -> Result<(), MergeError> {
        let tag = frame::tag(self.name.salt);
        loop {
            // No real frame has the highest number, but a forged one must not stop the scan.
            if self.seek(u64::MAX, synced)?.is_some() {
                self.head = None;
            }
            if self.reader.offset() >= self.reader.len {
                return Ok(());
            }
            let skip = match self.reader.peek(2 * frame::HEADER_BYTES) {
                Err(error) => return Err(self.failed(error)),
                Ok(bytes) if bytes.len() <= frame::HEADER_BYTES => bytes.len(),
                Ok(bytes) => memchr::memmem::find(&bytes[frame::TAG_AT + 1..], &tag)
                    .map_or(bytes.len() - frame::HEADER_BYTES, |found| found + 1),
            };
            self.reader.consume(skip);
        }
    }
}

pub struct Merge<'a> {
    sources: Vec<Source<'a>>,
    /// Each source's next sequence number, and the source.
    heads: BinaryHeap<Reverse<(u64, usize)>>,
    next: u64,
    synced: u64,
}

/// One ticket's writes.
pub struct Frame<'a> {
    pub sequence: u64,
    pub time: i64,
    pub effects: &'a [u8],
    pub path: &'a std::path::Path,
    pub offset: u64,
}

impl<'a> Merge<'a> {
    /// Starts after the manifest's base.
    pub fn open(files: &'a dyn FileSystem, layout: &Layout, manifest: &Manifest) -> Result<Self, MergeError> {
        let mut sources = Vec::new();
        for &name in &manifest.segments {
            let path = layout.segment(name);
            let failed = |error| MergeError::Io { path: path.clone(), error };
            let mut reader = FileReader::open(files, &path).map_err(failed)?;
            let header = reader.peek(frame::SEGMENT_HEADER_BYTES).map_err(failed)?;
            if !header.starts_with(&frame::segment_header(name.salt)) {
                return Err(MergeError::Header(path));
            }
            reader.consume(frame::SEGMENT_HEADER_BYTES);
            sources.push(Source { name, path, reader, head: None, marks: VecDeque::new() });
        }
        let heads = (0..sources.len()).map(|source| Reverse((0, source))).collect();
        Ok(Self { sources, heads, next: manifest.base.map_or(0, |base| base.sequence) + 1, synced: 0 })
    }

    /// The bytes read so far, and in all.
    pub fn progress(&self) -> (u64, u64) {
        self.sources
            .iter()
            .fold((0, 0), |(read, all), source| (read + source.reader.offset(), all + source.reader.len))
    }

    /// The last sequence number given out, or the base's.
    pub fn last_sequence(&self) -> u64 {
        self.next - 1
    }

    pub fn next_frame(&mut self) -> Result<Option<Frame<'_>>, MergeError> {
        while let Some(&Reverse((_, index))) = self.heads.peek().filter(|head| head.0.0 < self.next) {
            self.heads.pop();
            let head = self.sources[index].seek(self.next, &mut self.synced)?;
            self.heads.extend(head.map(|sequence| Reverse((sequence, index))));
        }
        let Some(&Reverse((sequence, index))) = self.heads.peek().filter(|head| head.0.0 == self.next) else {
            return Ok(None);
        };
        self.next += 1;
        let Source { path, reader, head, .. } = &mut self.sources[index];
        let (head, offset) = (head.expect("the heap lists only sources with a frame"), reader.offset());
        let bytes =
            reader.peek(head.frame_len()).map_err(|error| MergeError::Io { path: path.clone(), error })?;
        let effects = &bytes[frame::HEADER_BYTES..head.frame_len()];
        Ok(Some(Frame { sequence, time: head.time, effects, path, offset }))
    }

    /// Call once `next_frame` has given `None`. The tails come with the error too, for a repair.
    pub fn finish(mut self) -> (Vec<Tail>, Result<(), MergeError>) {
        let tail = |source: &Source<'_>| Tail {
            name: source.name,
            path: source.path.clone(),
            synced: source.synced_bytes(self.synced),
            kept: source.reader.offset(),
            len: source.reader.len,
            is_torn: source.reader.offset() < source.reader.len,
        };
        let mut tails: Vec<Tail> = self.sources.iter().map(tail).collect();
        let is_at_frame: Vec<bool> = self.sources.iter().map(|source| source.head.is_some()).collect();
        let verdict = self.sources.iter_mut().zip(&mut tails).try_for_each(|(source, tail)| {
            source.scan_ahead(&mut self.synced)?;
            source.reader.seek(tail.kept);
            tail.is_torn = !source.reader.has_only(frame::FILLER).map_err(|error| source.failed(error))?;
            Ok(())
        });
        // The likeliest home of the missing frame: where reading stopped at damage, or else at an early end.
        let suspect = (0..tails.len()).max_by_key(|&index| (!is_at_frame[index], tails[index].is_torn));
        let verdict = verdict.and_then(|()| match suspect.map(|index| &tails[index]) {
            Some(Tail { path, kept, .. }) if self.next <= self.synced => Err(MergeError::Damaged {
                path: path.clone(),
                offset: *kept,
                missing: self.next,
                synced: self.synced,
            }),
            _ => Ok(()),
        });
        (tails, verdict)
    }
}
