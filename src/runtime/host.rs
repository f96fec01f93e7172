//! What the machine allows this process: CPUs and descriptors.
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

    pub fn members(&self) -> Vec<usize> {
        // SAFETY: each number is within the set's size.
        (0..libc::CPU_SETSIZE as usize).filter(|&cpu| unsafe { libc::CPU_ISSET(cpu, &self.0) }).collect()
    }
}

/// Keeps the calling thread on one CPU, which must be a member of a `CpuSet`.
pub fn pin_to(cpu: usize) -> io::Result<()> {
    let mut set = CpuSet::empty();
    // SAFETY: the number is within the set's size, and the call gets that size.
    let status = unsafe {
        libc::CPU_SET(cpu, &mut set.0);
        libc::sched_setaffinity(0, size_of_val(&set.0), &raw const set.0)
    };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// Raises the limit on open files towards `wanted`, and returns the limit.
pub fn raise_descriptor_limit(wanted: u64) -> u64 {
    let mut limit = libc::rlimit { rlim_cur: wanted, rlim_max: wanted };
    // SAFETY: each call gets a pointer to a whole `rlimit`.
    unsafe {
        libc::getrlimit(libc::RLIMIT_NOFILE, &raw mut limit);
        let raised = libc::rlimit { rlim_cur: limit.rlim_cur.max(wanted).min(limit.rlim_max), ..limit };
        if libc::setrlimit(libc::RLIMIT_NOFILE, &raw const raised) == 0 {
            raised.rlim_cur
        } else {
            limit.rlim_cur
        }
    }
}

/// A write past the file size limit must fail with an error, and not end the process.
pub fn ignore_file_size_signal() {
    // SAFETY: ignoring a signal installs no handler.
    unsafe { libc::signal(libc::SIGXFSZ, libc::SIG_IGN) };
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
