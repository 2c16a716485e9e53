//! The allocator, and what the kernel says of the process.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ffi::c_void;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;
use std::time::Duration;
use std::{io, thread};

use mimalloc::MiMalloc;

thread_local! {
    /// What this thread has allocated since it last set this to zero. Frees do not count, as they may free no page.
    pub static ALLOCATED_BYTES: Cell<usize> = const { Cell::new(0) };
}

unsafe extern "C" {
    safe fn mi_malloc(size: usize) -> *mut c_void;
    safe fn mi_collect(force: bool);
}

/// Blocks of this size come straight from the kernel, which can grow one without a copy and takes it back at once.
const MAPPED_BYTES: usize = 2 << 20;
const RELEASE_INTERVAL: Duration = Duration::from_millis(700);

/// mimalloc, with a count by which a thread knows when the process may have grown.
pub struct Allocator;

// SAFETY: a block's layout says whether it is mimalloc's or a mapping, and each goes back to where it came from.
// mimalloc's are all aligned to a word. Counting neither allocates nor unwinds.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size());
        if is_mapped(layout) {
            return map(layout.size());
        }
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
        if is_mapped(layout) {
            return map(layout.size());
        }
        // SAFETY: as above.
        unsafe { MiMalloc.alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the caller promises that the new size suits the alignment.
        let new_layout = unsafe { Layout::from_size_align_unchecked(new_size, layout.align()) };
        if is_mapped(layout) || is_mapped(new_layout) {
            // SAFETY: the caller's promises are passed on.
            return unsafe { self.remap(block, layout, new_layout) };
        }
        // SAFETY: as above.
        let new_block = unsafe { MiMalloc.realloc(block, layout, new_size) };
        count(if new_block == block { new_size.saturating_sub(layout.size()) } else { new_size });
        new_block
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe {
            if is_mapped(layout) {
                _ = libc::munmap(block.cast(), layout.size())
            } else {
                MiMalloc.dealloc(block, layout)
            }
        }
    }
}

impl Allocator {
    /// # Safety
    ///
    /// As for [`GlobalAlloc::realloc`].
    #[cold]
    unsafe fn remap(&self, block: *mut u8, old: Layout, new: Layout) -> *mut u8 {
        #[cfg(target_os = "linux")]
        if is_mapped(old) && is_mapped(new) {
            count(new.size().saturating_sub(old.size()));
            // SAFETY: the block is a mapping of that size.
            return or_null(unsafe { libc::mremap(block.cast(), old.size(), new.size(), libc::MREMAP_MAYMOVE) });
        }
        // SAFETY: the two blocks are apart, and each has at least the bytes that are copied.
        unsafe {
            let new_block = self.alloc(new);
            if !new_block.is_null() {
                new_block.copy_from_nonoverlapping(block, old.size().min(new.size()));
                self.dealloc(block, old);
            }
            new_block
        }
    }
}

#[inline]
fn is_mapped(layout: Layout) -> bool {
    layout.size() >= MAPPED_BYTES && layout.align() <= 4096
}

/// Zeroed, and aligned to a page.
#[cold]
fn map(bytes: usize) -> *mut u8 {
    let (protection, flags) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANON);
    // SAFETY: a new anonymous mapping, at an address of the kernel's choice, disturbs nothing.
    or_null(unsafe { libc::mmap(std::ptr::null_mut(), bytes, protection, flags, -1, 0) })
}

fn or_null(mapping: *mut c_void) -> *mut u8 {
    if mapping == libc::MAP_FAILED { std::ptr::null_mut() } else { mapping.cast() }
}

#[inline]
fn count(bytes: usize) {
    ALLOCATED_BYTES.set(ALLOCATED_BYTES.get().wrapping_add(bytes));
}

/// Gives this thread's empty pages, and those that no thread owns, back to the kernel now.
/// It reads every block that the thread has freed since the last time, which after a flush takes far too long.
pub fn release_empty_pages() {
    mi_collect(true);
}

/// Leaves this thread's empty pages, but for one of each block size, for any thread to release.
pub fn disown_empty_pages() {
    mi_collect(false);
}

/// Left alone, mimalloc releases empty pages after a second, on whichever thread then allocates. After a flush that would
/// hold a data thread for a tenth of a second, so a thread of its own gets there first.
pub fn start_releasing() -> io::Result<()> {
    let release = || {
        // A thread that has never allocated has no heap, and its call would do nothing.
        drop(std::hint::black_box(Box::new(0)));
        loop {
            thread::sleep(RELEASE_INTERVAL);
            release_empty_pages();
        }
    };
    thread::Builder::new().name("releaser".into()).spawn(release).map(drop)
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
