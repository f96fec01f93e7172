//! What the process takes of the machine, apart from memory: CPU time and descriptors.
#![allow(unsafe_code)]

use std::time::Duration;

/// Time in the kernel and time in the program, over all threads.
pub fn cpu_times() -> [Duration; 2] {
    // SAFETY: all zeros are a valid `rusage`, and the call gets a pointer to a whole one.
    let usage = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_SELF, &raw mut usage);
        usage
    };
    [usage.ru_stime, usage.ru_utime]
        .map(|time| Duration::from_secs(time.tv_sec as u64) + Duration::from_micros(time.tv_usec as u64))
}

/// Raises the limit on open files so that `clients` fit beside the server's own. An error gives how many do.
pub fn raise_limit_for_clients(clients: usize, shards: usize) -> Result<(), usize> {
    let reserved = 32 + 16 * shards;
    let capacity = (raise_descriptor_limit((clients + reserved) as u64) as usize).saturating_sub(reserved);
    if capacity >= clients { Ok(()) } else { Err(capacity.max(1)) }
}

/// Raises the limit on open files towards `wanted`, within the hard limit, and returns it.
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
