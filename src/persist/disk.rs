//! The seam between persistence and storage. Code here describes operations; a back end performs them.

use std::cell::RefCell;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::SystemTime;

use crate::config::excuse_directory_sync;

pub type FileId = i32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OpenMode {
    Read,
    /// Read and write a file that exists.
    Update,
    /// Read and write a new, empty file, in the place of any other.
    Create,
    Directory,
}

#[derive(Debug)]
pub enum DiskOp {
    /// Gives the file's id.
    Open {
        path: PathBuf,
        mode: OpenMode,
    },
    /// Fills the start of the buffer, and gives the number of bytes.
    Read {
        file: FileId,
        offset: u64,
        buffer: Vec<u8>,
    },
    /// Writes some of `buffer[start..]`, and gives the number of bytes.
    Write {
        file: FileId,
        offset: u64,
        buffer: Vec<u8>,
        start: usize,
    },
    /// Makes a file's data and length durable.
    Sync {
        file: FileId,
    },
    /// Starts the written part of a range on its way to the disk. It promises nothing.
    StartWriteback {
        file: FileId,
        offset: u64,
        len: u32,
    },
    /// Makes a directory's entries durable.
    SyncDirectory {
        directory: FileId,
    },
    Close {
        file: FileId,
    },
    Rename {
        from: PathBuf,
        to: PathBuf,
    },
    Remove {
        path: PathBuf,
    },
    MakeDirectory {
        path: PathBuf,
    },
}

pub struct Completion {
    pub op: DiskOp,
    pub result: io::Result<u64>,
}

impl DiskOp {
    pub fn into_buffer(self) -> Vec<u8> {
        match self {
            Self::Read { buffer, .. } | Self::Write { buffer, .. } => buffer,
            _ => Vec::new(),
        }
    }
}

/// Blocking access to files, for start-up, tools and helper threads.
pub trait FileSystem: Send + Sync {
    fn perform(&self, op: &mut DiskOp) -> io::Result<u64>;
    fn len(&self, file: FileId) -> io::Result<u64>;
    fn truncate(&self, file: FileId, len: u64) -> io::Result<()>;
    fn list(&self, directory: &Path) -> io::Result<Vec<String>>;
    /// Reserves a name in a directory until this process ends. Returns false if another process has it.
    fn claim(&self, directory: &Path, name: &str) -> io::Result<bool>;
    /// Ends a claim early.
    fn release(&self, _directory: &Path, _name: &str) {}
    /// When a file was last written, if that is known.
    fn modified(&self, _path: &Path) -> Option<SystemTime> {
        None
    }
}

/// An open file that is read from its start, with blocking calls.
pub struct FileReader<'a> {
    files: &'a dyn FileSystem,
    pub file: FileId,
    pub len: u64,
    buffer: Vec<u8>,
    consumed: usize,
    /// The file offset of the end of `buffer`.
    fetched: u64,
}

impl<'a> FileReader<'a> {
    const READ_BYTES: usize = 256 << 10;

    pub fn open(files: &'a dyn FileSystem, path: &Path) -> io::Result<Self> {
        let file = files.perform(&mut DiskOp::Open { path: path.into(), mode: OpenMode::Read })? as FileId;
        let mut reader = Self { files, file, len: 0, buffer: Vec::new(), consumed: 0, fetched: 0 };
        reader.len = files.len(file)?;
        Ok(reader)
    }

    pub fn offset(&self) -> u64 {
        self.fetched - (self.buffer.len() - self.consumed) as u64
    }

    pub fn seek(&mut self, offset: u64) {
        self.buffer.clear();
        (self.consumed, self.fetched) = (0, offset);
    }

    /// The unread bytes at hand: at least `wanted`, unless the file ends first.
    pub fn peek(&mut self, wanted: usize) -> io::Result<&[u8]> {
        while self.buffer.len() - self.consumed < wanted && self.fetched < self.len {
            let missing = wanted - (self.buffer.len() - self.consumed);
            let size = (self.len - self.fetched).min(missing.clamp(Self::READ_BYTES, 64 << 20) as u64);
            let mut op =
                DiskOp::Read { file: self.file, offset: self.fetched, buffer: vec![0; size as usize] };
            let count = self.files.perform(&mut op)?;
            // A file that shrinks meanwhile simply ends sooner.
            self.len = if count == 0 { self.fetched } else { self.len };
            self.fetched += count;
            self.buffer.drain(..std::mem::take(&mut self.consumed));
            self.buffer.extend_from_slice(&op.into_buffer()[..count as usize]);
        }
        Ok(&self.buffer[self.consumed..])
    }

    /// Reads on, to tell whether the rest of the file holds no other byte.
    pub fn has_only(&mut self, filler: u8) -> io::Result<bool> {
        while self.peek(1)?.iter().all(|&byte| byte == filler) {
            if self.consumed == self.buffer.len() {
                return Ok(true);
            }
            self.consumed = self.buffer.len();
        }
        Ok(false)
    }
}

impl io::BufRead for FileReader<'_> {
    #[inline]
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.consumed < self.buffer.len() { Ok(&self.buffer[self.consumed..]) } else { self.peek(1) }
    }

    #[inline]
    fn consume(&mut self, count: usize) {
        self.consumed += count;
    }
}

impl io::Read for FileReader<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let count = self.peek(1)?.read(into)?;
        self.consumed += count;
        Ok(count)
    }
}

impl Drop for FileReader<'_> {
    fn drop(&mut self) {
        // Nothing was written, so a failure to close loses nothing.
        let _ = self.files.perform(&mut DiskOp::Close { file: self.file });
    }
}

/// Where a task leaves its one operation, and finds the result.
#[derive(Default)]
pub struct Exchange {
    pub request: Option<DiskOp>,
    pub response: Option<Completion>,
}

/// Files for an `async` task. The same task can run on a core's loop or, with [`block_on`], on any thread.
#[derive(Clone)]
pub enum Disk {
    Queued(Rc<RefCell<Exchange>>),
    Blocking(Arc<dyn FileSystem>),
}

/// Waits until `check` gives something. No waker is used: the task's owner polls it after each event.
pub async fn until<T>(mut check: impl FnMut() -> Option<T>) -> T {
    std::future::poll_fn(|_| check().map_or(Poll::Pending, Poll::Ready)).await
}

/// Runs a task on a blocking disk, calling `meanwhile` whenever it waits for something else.
pub fn block_on<T>(task: impl Future<Output = T>, mut meanwhile: impl FnMut()) -> T {
    let mut task = std::pin::pin!(task);
    loop {
        match task.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(output) => return output,
            Poll::Pending => meanwhile(),
        }
    }
}

impl Disk {
    pub async fn perform(&self, mut op: DiskOp) -> Completion {
        match self {
            Self::Blocking(files) => Completion { result: files.perform(&mut op), op },
            Self::Queued(exchange) => {
                exchange.borrow_mut().request = Some(op);
                until(|| exchange.borrow_mut().response.take()).await
            }
        }
    }

    async fn run(&self, op: DiskOp) -> io::Result<()> {
        self.perform(op).await.result.map(drop)
    }

    pub async fn open(&self, path: &Path, mode: OpenMode) -> io::Result<FileId> {
        Ok(self.perform(DiskOp::Open { path: path.into(), mode }).await.result? as FileId)
    }

    /// Reads between one and `len` bytes.
    pub async fn read(&self, file: FileId, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let Completion { op, result } =
            self.perform(DiskOp::Read { file, offset, buffer: vec![0; len] }).await;
        let mut buffer = op.into_buffer();
        buffer.truncate(result? as usize);
        if buffer.is_empty() { Err(ErrorKind::UnexpectedEof.into()) } else { Ok(buffer) }
    }

    pub async fn write_all(&self, file: FileId, offset: u64, mut buffer: Vec<u8>) -> io::Result<()> {
        let mut start = 0;
        while start < buffer.len() {
            let done =
                self.perform(DiskOp::Write { file, offset: offset + start as u64, buffer, start }).await;
            buffer = done.op.into_buffer();
            start += Some(done.result? as usize).filter(|&count| count > 0).ok_or(ErrorKind::WriteZero)?;
        }
        Ok(())
    }

    pub async fn sync(&self, file: FileId) -> io::Result<()> {
        self.run(DiskOp::Sync { file }).await
    }

    /// Whatever matters has been synced before, so a failure to close is not one to report.
    pub async fn close(&self, file: FileId) {
        let _ = self.run(DiskOp::Close { file }).await;
    }

    /// Creates a file with durable contents, and leaves it open. Its name is not yet durable.
    pub async fn create_synced(&self, path: &Path, contents: Vec<u8>) -> io::Result<FileId> {
        let file = self.open(path, OpenMode::Create).await?;
        let written = async {
            self.write_all(file, 0, contents).await?;
            self.sync(file).await
        };
        if let Err(error) = written.await {
            self.close(file).await;
            self.remove(path).await;
            return Err(error);
        }
        Ok(file)
    }

    pub async fn sync_directory(&self, path: &Path) -> io::Result<()> {
        let directory = self.open(path, OpenMode::Directory).await?;
        let synced = self.run(DiskOp::SyncDirectory { directory }).await;
        self.close(directory).await;
        synced.or_else(excuse_directory_sync)
    }

    pub async fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.run(DiskOp::Rename { from: from.into(), to: to.into() }).await
    }

    /// Gives a synced file its final name, durably.
    pub async fn publish(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.rename(from, to).await?;
        self.sync_directory(parent(to)).await
    }

    /// Replaces a small file durably, by way of `temporary`.
    pub async fn replace(&self, path: &Path, temporary: &Path, contents: Vec<u8>) -> io::Result<()> {
        self.close(self.create_synced(temporary, contents).await?).await;
        self.publish(temporary, path).await
    }

    /// Makes sure that a directory exists, durably.
    pub async fn make_directory(&self, path: &Path) -> io::Result<()> {
        match self.run(DiskOp::MakeDirectory { path: path.into() }).await {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
            _ => self.sync_directory(parent(path)).await,
        }
    }

    /// Removes a file that nothing needs. One that stays costs only space, so a failure is just logged.
    pub async fn remove(&self, path: &Path) {
        if let Err(error) = self.run(DiskOp::Remove { path: path.into() }).await
            && error.kind() != ErrorKind::NotFound
        {
            tracing::warn!("Cannot remove {}: {error}", path.display());
        }
    }
}

pub(super) fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
