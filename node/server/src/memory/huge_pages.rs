//! Transparent huge pages, which make a large table faster and the process's size harder to hold.
//!
//! A kernel that refuses any of this costs only some memory or speed, so errors are ignored.
#![allow(unsafe_code)]

use std::ops::Range;

use super::program::parse_addresses;

/// The allocator's arenas are far larger, and the threads' stacks smaller.
const MIN_ARENA_BYTES: usize = 16 << 20;
/// One call may keep its core, and the address space's lock, until it returns.
const STEP_BYTES: usize = 32 << 20;

/// Whether memory that is touched from now on may come in huge pages.
pub fn allow(allowed: bool) {
    #[cfg(target_os = "linux")]
    // SAFETY: this option takes only numbers.
    unsafe {
        libc::prctl(libc::PR_SET_THP_DISABLE, libc::c_ulong::from(!allowed), 0usize, 0usize, 0usize);
    }
}

/// A huge page that has been partly given back no longer counts as resident in full, but the container is charged for
/// all of it until it is split. Advising that memory is cold splits just those.
pub fn split_partly_released() {
    for arena in arenas(&std::fs::read_to_string("/proc/self/maps").unwrap_or_default()) {
        for start in arena.clone().step_by(STEP_BYTES) {
            #[cfg(target_os = "linux")]
            // SAFETY: this advice changes no contents, whatever is mapped there by now.
            unsafe {
                let bytes = STEP_BYTES.min(arena.end - start);
                libc::madvise(std::ptr::without_provenance_mut(start), bytes, libc::MADV_COLD);
            }
            std::thread::yield_now();
        }
    }
}

fn arenas(maps: &str) -> impl Iterator<Item = Range<usize>> {
    let writable = maps.lines().filter_map(|line| parse_addresses(line.split_once(" rw-p ")?.0));
    writable.filter(|addresses| addresses.len() >= MIN_ARENA_BYTES)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_large_writable_mappings_are_arenas() {
        let maps = "20000000000-20040000000 rw-p 00000000 00:00 0\n\
                    55d000000000-55d002000000 r-xp 00000000 fe:00 12 /epsilon-node\n\
                    7f0000000000-7f0000200000 rw-p 00000000 00:00 0\n";
        assert!(arenas(maps).eq(std::iter::once(0x200_0000_0000..0x200_4000_0000)));
    }
}
