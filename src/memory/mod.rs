//! The allocator, the count of bytes in use, and cache hints.
#![allow(unsafe_code)]

mod system;

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};

use libmimalloc_sys::{mi_malloc, mi_realloc, mi_zalloc};
use mimalloc::MiMalloc;

pub use system::{
    PeakTracker, allocator_report, at_startup, collect_own_pages, forgo_huge_pages, installed,
    keep_code_resident, note_startup, peak, purge, purge_promptly, reset_peak, resident, share_pages,
};

/// A thread reports to the shared count in steps of this size, so that cores rarely touch it.
const REPORT_BYTES: isize = 16 << 10;

static USED: AtomicIsize = AtomicIsize::new(0);

thread_local! {
    static UNREPORTED: Cell<isize> = const { Cell::new(0) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// Every block is aligned to a word. Asking for that makes mimalloc add slack, and 80 bytes then take 96.
#[inline]
fn is_plain(layout: Layout) -> bool {
    layout.align() <= size_of::<usize>()
}

// SAFETY: every call goes to mimalloc, which meets the layout; the counting neither allocates nor unwinds.
unsafe impl GlobalAlloc for Counting {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(block_size(layout.size()) as isize);
        // SAFETY: the caller upholds the same contract.
        unsafe { if is_plain(layout) { mi_malloc(layout.size()).cast() } else { MiMalloc.alloc(layout) } }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count(block_size(layout.size()) as isize);
        // SAFETY: the caller upholds the same contract.
        unsafe {
            if is_plain(layout) { mi_zalloc(layout.size()).cast() } else { MiMalloc.alloc_zeroed(layout) }
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count(-(block_size(layout.size()) as isize));
        // SAFETY: the caller upholds the same contract.
        unsafe { MiMalloc.dealloc(block, layout) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        count(block_size(size) as isize - block_size(layout.size()) as isize);
        // SAFETY: the caller upholds the same contract.
        unsafe {
            if is_plain(layout) {
                mi_realloc(block.cast(), size).cast()
            } else {
                MiMalloc.realloc(block, layout, size)
            }
        }
    }
}

/// What a request for `size` bytes really takes: the allocator has four sizes per power of two, up to
/// 512 KiB. A larger block has pages of its own, and those that it leaves untouched cost nothing.
#[inline]
pub fn block_size(size: usize) -> usize {
    let step = if size > 512 << 10 { 4096 } else { 1 << ((size | 64).ilog2() - 2) };
    size.wrapping_add(step - 1) & !(step - 1)
}

#[inline]
fn count(change: isize) {
    let unreported = UNREPORTED.get().wrapping_add(change);
    if unreported.unsigned_abs() < REPORT_BYTES as usize {
        UNREPORTED.set(unreported);
    } else {
        UNREPORTED.set(0);
        USED.fetch_add(unreported, Relaxed);
    }
}

/// A thread that ends calls this last, or the count would drift by what it had yet to report.
pub fn report_before_exit() {
    USED.fetch_add(UNREPORTED.take(), Relaxed);
}

/// Bytes allocated by the whole process, to within 16 KiB per other thread.
#[inline]
pub fn used() -> usize {
    (USED.load(Relaxed) + UNREPORTED.get()).max(0) as usize
}

/// Starts loading the cache line at `address`.
#[inline(always)]
pub fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch reads nothing and cannot fault, whatever the address.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

#[cfg(test)]
mod tests {
    #[test]
    fn block_sizes_are_the_allocators() {
        for size in (49..512 << 10).step_by(97) {
            // SAFETY: the call takes no pointer.
            assert_eq!(super::block_size(size), unsafe { libmimalloc_sys::mi_good_size(size) }, "{size}");
        }
    }

    #[test]
    fn a_block_takes_no_more_than_is_counted() {
        for words in [3, 6, 10, 12, 20, 40, 100, 1280] {
            let blocks = vec![vec![0u64; words]; 100];
            // SAFETY: the block is a live allocation of mimalloc's.
            let taken = |block: &Vec<u64>| unsafe { libmimalloc_sys::mi_usable_size(block.as_ptr().cast()) };
            assert_eq!(blocks.iter().map(taken).max(), Some(super::block_size(8 * words)), "{words} words");
        }
    }
}
