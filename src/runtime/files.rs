//! The real file system, through blocking calls.
#![allow(unsafe_code)]

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::mem::ManuallyDrop;
use std::os::fd::{AsRawFd, FromRawFd, IntoRawFd};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

use parking_lot::Mutex;

use crate::persist::{DiskOp, FileId, FileSystem, OpenMode};

/// Permissions of new files and directories, before the umask.
pub const FILE_MODE: u32 = 0o644;
pub const DIRECTORY_MODE: u32 = 0o755;

#[derive(Default)]
pub struct RealFiles {
    /// Open directories that hold claims, by device, inode and name.
    claims: Mutex<BTreeMap<(u64, u64, String), File>>,
}

pub fn open_flags(mode: OpenMode) -> i32 {
    libc::O_CLOEXEC
        | match mode {
            OpenMode::Read => libc::O_RDONLY,
            OpenMode::Update => libc::O_RDWR,
            OpenMode::Create => libc::O_RDWR | libc::O_CREAT | libc::O_TRUNC,
            OpenMode::Directory => libc::O_RDONLY | libc::O_DIRECTORY,
        }
}

fn borrowed(file: FileId) -> ManuallyDrop<File> {
    // SAFETY: an id comes from `Open`, and its holder uses it only until `Close`.
    ManuallyDrop::new(unsafe { File::from_raw_fd(file) })
}

impl FileSystem for RealFiles {
    fn perform(&self, op: &mut DiskOp) -> io::Result<u64> {
        match op {
            DiskOp::Open { path, mode } => {
                let mut options = File::options();
                options.read(true).write(matches!(mode, OpenMode::Update | OpenMode::Create));
                return Ok(
                    options.custom_flags(open_flags(*mode)).mode(FILE_MODE).open(path)?.into_raw_fd() as u64
                );
            }
            DiskOp::Read { file, offset, buffer } => {
                return Ok(borrowed(*file).read_at(buffer, *offset)? as u64);
            }
            DiskOp::Write { file, offset, buffer, start } => {
                return Ok(borrowed(*file).write_at(&buffer[*start..], *offset)? as u64);
            }
            DiskOp::Sync { file } => borrowed(*file).sync_data()?,
            DiskOp::StartWriteback { file, offset, len } => {
                // SAFETY: the call takes no pointer.
                if unsafe {
                    libc::sync_file_range(*file, *offset as i64, (*len).into(), libc::SYNC_FILE_RANGE_WRITE)
                } != 0
                {
                    return Err(io::Error::last_os_error());
                }
            }
            DiskOp::SyncDirectory { directory } => borrowed(*directory).sync_all()?,
            DiskOp::Close { file } => drop(ManuallyDrop::into_inner(borrowed(*file))),
            DiskOp::Rename { from, to } => fs::rename(from, to)?,
            DiskOp::Remove { path } => fs::remove_file(path)?,
            DiskOp::MakeDirectory { path } => fs::create_dir(path)?,
        }
        Ok(0)
    }

    fn len(&self, file: FileId) -> io::Result<u64> {
        Ok(borrowed(file).metadata()?.len())
    }

    fn truncate(&self, file: FileId, len: u64) -> io::Result<()> {
        borrowed(file).set_len(len)
    }

    fn list(&self, directory: &Path) -> io::Result<Vec<String>> {
        fs::read_dir(directory)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
    }

    fn modified(&self, path: &Path) -> Option<std::time::SystemTime> {
        fs::metadata(path).ok()?.modified().ok()
    }

    fn release(&self, directory: &Path, name: &str) {
        if let Ok(metadata) = fs::metadata(directory) {
            self.claims.lock().remove(&(metadata.dev(), metadata.ino(), name.to_owned()));
        }
    }

    /// Locks one byte of the directory itself, chosen by the name. That creates no file, ends with the
    /// process, and lets servers with different file names share a directory. A directory takes only shared
    /// locks, so it locks first and then looks for a rival.
    fn claim(&self, directory: &Path, name: &str) -> io::Result<bool> {
        let directory = File::open(directory)?;
        let metadata = directory.metadata()?;
        let (key, mut claims) = ((metadata.dev(), metadata.ino(), name.to_owned()), self.claims.lock());
        if claims.contains_key(&key) {
            return Ok(true);
        }
        let byte = crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Nvme, name.as_bytes()) >> 2;
        let lock = |command, kind: i32| {
            let mut range =
                libc::flock { l_type: kind as i16, l_whence: 0, l_start: byte as i64, l_len: 1, l_pid: 0 };
            // SAFETY: the descriptor is open, and these commands take a pointer to a `flock`.
            let status = unsafe { libc::fcntl(directory.as_raw_fd(), command, &raw mut range) };
            if status == 0 { Ok(i32::from(range.l_type)) } else { Err(io::Error::last_os_error()) }
        };
        lock(libc::F_OFD_SETLK, libc::F_RDLCK)?;
        let is_free = lock(libc::F_OFD_GETLK, libc::F_WRLCK)? == libc::F_UNLCK;
        claims.extend(is_free.then_some((key, directory)));
        Ok(is_free)
    }
}
