//! The CPU time that the process has used.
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
