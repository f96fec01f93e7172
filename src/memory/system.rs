//! What the process holds of the system's memory, and giving freed memory back.

use std::ffi::{CStr, c_char, c_long, c_void};
use std::io;
use std::ops::Range;
use std::sync::Once;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use libmimalloc_sys as allocator;

use super::used;

/// A smaller fall in use is not worth a walk over the allocator's pages.
const DROP_BYTES_MIN: usize = 2 << 20;

/// mimalloc's `mi_option_page_max_reclaim`, which its bindings do not name.
const PAGES_KEPT_OPTION: allocator::mi_option_t = 41;
const PAGES_KEPT: c_long = 8;
/// Its `mi_option_purge_delay`, likewise.
const PURGE_DELAY_OPTION: allocator::mi_option_t = 15;
const SHORT_PURGE_DELAY_MS: c_long = 10;

static PEAK: AtomicUsize = AtomicUsize::new(0);
static AT_STARTUP: AtomicUsize = AtomicUsize::new(0);

/// Call when the server has its buffers, and no data yet.
pub fn note_startup() {
    AT_STARTUP.store(used(), Relaxed);
}

pub fn at_startup() -> usize {
    AT_STARTUP.load(Relaxed)
}

/// The most that was in use at any call.
pub fn peak() -> usize {
    let used = used();
    PEAK.fetch_max(used, Relaxed).max(used)
}

pub fn reset_peak() {
    PEAK.store(used(), Relaxed);
}

/// Bytes of the process that are in RAM. `None` without `/proc`.
pub fn resident() -> Option<usize> {
    let pages: usize = std::fs::read_to_string("/proc/self/statm").ok()?.split(' ').nth(1)?.parse().ok()?;
    Some(pages * system_value(libc::_SC_PAGESIZE))
}

/// Bytes of RAM in the machine.
pub fn installed() -> usize {
    system_value(libc::_SC_PHYS_PAGES) * system_value(libc::_SC_PAGESIZE)
}

fn system_value(name: libc::c_int) -> usize {
    // SAFETY: the call takes no pointer.
    usize::try_from(unsafe { libc::sysconf(name) }).unwrap_or(0)
}

/// Gives up this thread's empty pages, which it cannot notice by itself if other threads emptied them.
pub fn collect_own_pages() {
    // SAFETY: any thread may call it at any time.
    unsafe { allocator::mi_collect(false) }
}

/// As [`collect_own_pages`], then returns every page that was given up to the system. It can take long.
pub fn purge() {
    // SAFETY: any thread may call it at any time.
    unsafe { allocator::mi_collect(true) }
}

/// Memory that is first touched from now on does not come in transparent huge pages.
pub fn forgo_huge_pages() {
    let (disables, unused): (libc::c_ulong, libc::c_ulong) = (1, 0);
    // SAFETY: the call takes no pointer.
    unsafe { libc::prctl(libc::PR_SET_THP_DISABLE, disables, unused, unused, unused) };
}

/// Pages of the program and its libraries stay in RAM once used. Otherwise the kernel may drop a cold one, and the core
/// that next needs it waits for a read that queues behind a snapshot's writes.
pub fn keep_code_resident() -> io::Result<()> {
    let maps = std::fs::read("/proc/self/maps")?;
    for range in String::from_utf8_lossy(&maps).lines().filter_map(private_file_range) {
        // SAFETY: locking changes neither the mapping nor its contents, and fails on a range that is gone.
        if unsafe { libc::mlock2(range.start as *const c_void, range.len(), libc::MLOCK_ONFAULT) } != 0 {
            return Err(io::Error::last_os_error());
        }
    }
    Ok(())
}

/// The addresses in a line of `/proc/self/maps`, if it is a readable, private mapping of a file.
fn private_file_range(line: &str) -> Option<Range<usize>> {
    let mut fields = line.split_whitespace();
    let ((start, end), access, path) = (fields.next()?.split_once('-')?, fields.next()?, fields.nth(3)?);
    let address = |text| usize::from_str_radix(text, 16).ok();
    let is_wanted = access.starts_with('r') && access.ends_with('p') && path.starts_with('/');
    is_wanted.then_some(address(start)?..address(end)?)
}

/// From now on a thread takes back only a few pages of each size as it frees blocks in them, and any thread may fill
/// the rest. Otherwise one core takes new pages while another keeps the holes that its evictions left.
pub fn share_pages() {
    static ONCE: Once = Once::new();
    // SAFETY: the option exists, and is one word that other threads may read as either value.
    ONCE.call_once(|| unsafe { allocator::mi_option_set(PAGES_KEPT_OPTION, PAGES_KEPT) });
}

/// From now on empty pages go back to the system almost at once, at the price of faulting them in again.
pub fn purge_promptly() {
    static ONCE: Once = Once::new();
    // SAFETY: as in `share_pages`.
    ONCE.call_once(|| unsafe { allocator::mi_option_set(PURGE_DELAY_OPTION, SHORT_PURGE_DELAY_MS) });
}

/// The allocator's own statistics, as it prints them.
pub fn allocator_report() -> Vec<u8> {
    unsafe extern "C" fn append(text: *const c_char, report: *mut c_void) {
        // SAFETY: the allocator passes a C string, and the pointer that it was given below.
        unsafe { (*report.cast::<Vec<u8>>()).extend(CStr::from_ptr(text).to_bytes()) }
    }
    let mut report = Vec::<u8>::with_capacity(16 << 10);
    // SAFETY: `report` outlives the call, and only `append` uses it meanwhile.
    unsafe { allocator::mi_stats_print_out(Some(append), (&raw mut report).cast()) };
    report
}

/// Notices when use has fallen well below its highest level.
#[derive(Default)]
pub struct PeakTracker {
    high: usize,
}

impl PeakTracker {
    /// Says yes once for each fall by a sixteenth.
    pub fn has_fallen_to(&mut self, level: usize) -> bool {
        let has_fallen = self.high.saturating_sub(level) > DROP_BYTES_MIN.max(self.high / 16);
        self.high = if has_fallen { level } else { self.high.max(level) };
        has_fallen
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_unnamed_options_are_where_they_were() {
        // SAFETY: the calls take no pointer, and ignore an option that does not exist.
        let defaults = [PAGES_KEPT_OPTION, PAGES_KEPT_OPTION + 1, PURGE_DELAY_OPTION]
            .map(|option| unsafe { allocator::mi_option_get(option) });
        assert_eq!(defaults, [-1, 32, 1000], "mimalloc has renumbered its options");
    }

    #[test]
    fn a_drop_is_reported_once_and_small_ones_are_not() {
        let mut peak = PeakTracker::default();
        let falls = [160, 155, 160, 140, 140, 135, 10].map(|megabytes| peak.has_fallen_to(megabytes << 20));
        assert_eq!(falls, [false, false, false, true, false, false, true]);
    }
}
