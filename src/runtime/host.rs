//! What the machine allows this process: CPUs and signals.
#![allow(unsafe_code)]

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::FromRawFd;

#[derive(Clone, Copy)]
pub struct CpuSet(pub libc::cpu_set_t);

impl CpuSet {
    fn empty() -> Self {
        // SAFETY: all zeros is the empty set.
        Self(unsafe { std::mem::zeroed() })
    }

    /// The calling thread's affinity mask.
    pub fn allowed() -> Self {
        let mut set = Self::empty();
        // SAFETY: the call gets the set's true size.
        unsafe { libc::sched_getaffinity(0, size_of_val(&set.0), &raw mut set.0) };
        set
    }

    /// Makes it the calling thread's affinity mask.
    pub fn confine_thread(&self) -> io::Result<()> {
        // SAFETY: the call gets the set's true size.
        let status = unsafe { libc::sched_setaffinity(0, size_of_val(&self.0), &raw const self.0) };
        if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
    }

    pub fn members(&self) -> Vec<usize> {
        // SAFETY: each number is within the set's size.
        (0..libc::CPU_SETSIZE as usize).filter(|&cpu| unsafe { libc::CPU_ISSET(cpu, &self.0) }).collect()
    }
}

/// Keeps the calling thread on one CPU, which must be a member of a `CpuSet`.
pub fn pin_to(cpu: usize) -> io::Result<()> {
    let mut set = CpuSet::empty();
    // SAFETY: the number is within the set's size.
    unsafe { libc::CPU_SET(cpu, &mut set.0) };
    set.confine_thread()
}

/// Neither a write past the file size limit nor a terminal that closes must end the process.
pub fn ignore_fatal_signals() {
    for signal in [libc::SIGXFSZ, libc::SIGHUP] {
        // SAFETY: ignoring a signal installs no handler.
        unsafe { libc::signal(signal, libc::SIG_IGN) };
    }
}

/// An eventfd, by which one core wakes another.
pub struct Doorbell(pub File);

impl Doorbell {
    pub fn new() -> io::Result<Self> {
        // SAFETY: the call takes no pointer, and a new descriptor has no other owner.
        match unsafe { libc::eventfd(0, libc::EFD_CLOEXEC) } {
            -1 => Err(io::Error::last_os_error()),
            // SAFETY: as above.
            descriptor => Ok(Self(unsafe { File::from_raw_fd(descriptor) })),
        }
    }

    pub fn ring(&self) {
        // It can fail only after 2^64 rings that nobody answered.
        let _ = (&self.0).write(&1u64.to_ne_bytes());
    }
}
