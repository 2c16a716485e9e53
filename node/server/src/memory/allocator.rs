//! The allocator, and what the kernel says of the process.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ffi::c_void;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;

use mimalloc::MiMalloc;

thread_local! {
    /// What this thread has allocated since it last set this to zero. Frees do not count, as they may free no page.
    pub static ALLOCATED_BYTES: Cell<usize> = const { Cell::new(0) };
}

unsafe extern "C" {
    safe fn mi_malloc(size: usize) -> *mut c_void;
    safe fn mi_collect(force: bool);
}

/// mimalloc, with a count by which a thread knows when the process may have grown.
pub struct Allocator;

// SAFETY: every call goes to mimalloc, whose blocks are all aligned to a word, and counting neither allocates nor unwinds.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size());
        // Asked for any alignment, mimalloc pads most sizes by 15 bytes, which puts 78 bytes in a block of 96.
        if layout.align() <= align_of::<usize>() {
            return mi_malloc(layout.size()).cast();
        }
        // SAFETY: the caller's promises are passed on.
        unsafe { MiMalloc.alloc(layout) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count(layout.size());
        // SAFETY: as above.
        unsafe { MiMalloc.alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: as above.
        let new_block = unsafe { MiMalloc.realloc(block, layout, new_size) };
        count(if new_block == block { new_size.saturating_sub(layout.size()) } else { new_size });
        new_block
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { MiMalloc.dealloc(block, layout) }
    }
}

#[inline]
fn count(bytes: usize) {
    ALLOCATED_BYTES.set(ALLOCATED_BYTES.get().wrapping_add(bytes));
}

/// Gives this thread's empty pages, and those that no thread owns, back to the kernel now and not in a second.
pub fn release_empty_pages() {
    mi_collect(true);
}

/// The memory that the kernel cannot take back, in a microsecond or two. `None` where there is no `/proc`.
pub fn resident_bytes() -> Option<u64> {
    static STATM: LazyLock<Option<File>> = LazyLock::new(|| File::open("/proc/self/statm").ok());
    let mut line = [0; 128];
    let length = STATM.as_ref()?.read_at(&mut line, 0).ok()?;
    let mut pages = str::from_utf8(&line[..length]).ok()?.split(' ').skip(1).map(str::parse::<u64>);
    let (resident_pages, file_pages) = (pages.next()?.ok()?, pages.next()?.ok()?);
    // SAFETY: it takes only a number.
    let page_bytes = unsafe { libc::sysconf(libc::_SC_PAGESIZE) };
    Some(resident_pages.saturating_sub(file_pages) * u64::try_from(page_bytes).ok()?)
}
