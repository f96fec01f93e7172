//! The server's duties as a Unix process.

use std::path::{Path, PathBuf};
use std::{fs, io, panic, process};

/// Makes a panic on any thread stop the whole process. A lost thread would leave its shard half changed
/// and its clients waiting for ever, while a restart recovers from the log.
pub(super) fn abort_on_panic() {
    let print_backtrace = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        tracing::error!("Stopping because of a bug in Holdfast: {panic}");
        print_backtrace(panic);
        process::abort();
    }));
}

/// Continues in a detached child, with the standard streams closed. Call it before any thread is started.
#[allow(unsafe_code)]
pub(super) fn daemonize() -> io::Result<()> {
    const KEEP_DIRECTORY: i32 = 1;
    // SAFETY: `daemon` takes no pointers, and its fork copies a process that has only this thread.
    match unsafe { libc::daemon(KEEP_DIRECTORY, 0) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// A file that holds the process id until it is dropped.
pub(super) struct PidFile(PathBuf);

impl PidFile {
    /// As in Redis, a file that cannot be written is only a warning. One that names a running Holdfast is
    /// left alone, so that a second server, about to fail on the port, does not remove the first one's file.
    pub(super) fn create(path: &Path) -> Option<Self> {
        let written = match names_another_server(path) {
            true => Err(io::Error::other("it belongs to a running server")),
            false => fs::write(path, format!("{}\n", process::id())),
        };
        written.inspect_err(|error| tracing::warn!("Cannot write {}: {error}", path.display())).ok()?;
        std::path::absolute(path).ok().map(Self)
    }
}

fn names_another_server(pid_file: &Path) -> bool {
    let program = |pid: u32| fs::read(format!("/proc/{pid}/comm")).ok();
    let pid = fs::read_to_string(pid_file).ok().and_then(|text| text.trim().parse().ok());
    pid.filter(|&pid| pid != process::id())
        .and_then(program)
        .is_some_and(|name| Some(name) == program(process::id()))
}

impl Drop for PidFile {
    fn drop(&mut self) {
        // A stale file is harmless: the next start overwrites it.
        let _ = fs::remove_file(&self.0);
    }
}
