//! Disk operations as ring entries.

use std::ffi::CString;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use io_uring::opcode;
use io_uring::squeue::{Entry, Flags};
use io_uring::types::{Fd, FsyncFlags};

use crate::connection::DiskUser;
use crate::persist::DiskOp;
use crate::runtime::files::{DIRECTORY_MODE, FILE_MODE, open_flags};

/// An entry's length is 32 bits. A longer transfer is simply short.
pub const TRANSFER_BYTES_MAX: usize = 1 << 30;

/// An operation in flight, with all the memory that its entry points to.
pub struct InFlight {
    pub user: DiskUser,
    pub op: DiskOp,
    paths: Vec<CString>,
}

impl InFlight {
    pub fn new(user: DiskUser, op: DiskOp) -> Self {
        Self { user, op, paths: Vec::new() }
    }

    /// The entry points into heap blocks that `self` owns, so `self` may move but must outlive it.
    pub fn entry(&mut self) -> io::Result<Entry> {
        const HERE: Fd = Fd(libc::AT_FDCWD);
        let mut pinned = |path: &Path| {
            self.paths.push(CString::new(path.as_os_str().as_bytes())?);
            io::Result::Ok(self.paths[self.paths.len() - 1].as_ptr())
        };
        let entry = match &mut self.op {
            DiskOp::Open { path, mode } => {
                opcode::OpenAt::new(HERE, pinned(path)?).flags(open_flags(*mode)).mode(FILE_MODE).build()
            }
            DiskOp::Read { file, offset, buffer } => {
                opcode::Read::new(Fd(*file), buffer.as_mut_ptr(), buffer.len().min(TRANSFER_BYTES_MAX) as u32)
                    .offset(*offset)
                    .build()
            }
            DiskOp::Write { file, offset, buffer, start } => {
                let bytes = &buffer[*start..];
                opcode::Write::new(Fd(*file), bytes.as_ptr(), bytes.len().min(TRANSFER_BYTES_MAX) as u32)
                    .offset(*offset)
                    .build()
            }
            DiskOp::Sync { file } => opcode::Fsync::new(Fd(*file)).flags(FsyncFlags::DATASYNC).build(),
            DiskOp::StartWriteback { file, offset, len } => opcode::SyncFileRange::new(Fd(*file), *len)
                .offset(*offset)
                .flags(libc::SYNC_FILE_RANGE_WRITE)
                .build(),
            DiskOp::SyncDirectory { directory } => opcode::Fsync::new(Fd(*directory)).build(),
            DiskOp::Close { file } => opcode::Close::new(Fd(*file)).build(),
            DiskOp::Rename { from, to } => {
                opcode::RenameAt::new(HERE, pinned(from)?, HERE, pinned(to)?).build()
            }
            DiskOp::Remove { path } => opcode::UnlinkAt::new(HERE, pinned(path)?).build(),
            DiskOp::MakeDirectory { path } => {
                opcode::MkDirAt::new(HERE, pinned(path)?).mode(DIRECTORY_MODE).build()
            }
        };
        // Otherwise the kernel tries some operations in the submitting call, where they can take long: the close of
        // a removed file frees all its blocks.
        Ok(entry.flags(Flags::ASYNC))
    }
}
