//! Trials of the host, for `holdfast doctor`. None leaves anything behind.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::RECEIVE_BUFFERS;
use super::executor::Executor;
use super::host::{CpuSet, Doorbell};
use super::ring::Ring;

const SYNCS_MAX: usize = 200;
const SYNCING_MAX: Duration = Duration::from_secs(3);

/// Sets up a core's rings as a server would. An error comes with its remedy.
pub fn try_io_uring() -> Result<(), (io::Error, &'static str)> {
    let set_up = || {
        Ring::new(Arc::new([]), Arc::new(Doorbell::new()?), &CpuSet::allowed(), RECEIVE_BUFFERS)?;
        Executor::new(None).map(drop)
    };
    set_up().map_err(|error| {
        let remedy = super::cores::remedy(&error);
        (error, remedy)
    })
}

/// Appends and syncs as the log does, in a file without a name. Returns the times, shortest first.
pub fn time_syncs(directory: &Path) -> io::Result<Vec<Duration>> {
    let mut file = File::options().write(true).custom_flags(libc::O_TMPFILE).open(directory)?;
    let (mut times, started) = (Vec::new(), Instant::now());
    while times.len() < SYNCS_MAX && (times.is_empty() || started.elapsed() < SYNCING_MAX) {
        let before = Instant::now();
        file.write_all(&[b'x'; 4096])?;
        file.sync_data()?;
        times.push(before.elapsed());
    }
    times.sort_unstable();
    Ok(times)
}
