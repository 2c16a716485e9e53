//! The pages of the program's own file, which are most of an idle node.
#![allow(unsafe_code)]

use std::ops::Range;

/// Unmaps the code and constants that have been used so far. Much of that, such as the relocations and the parsers of
/// flags and manifests, is never used again. The rest comes back from the page cache when it is.
pub fn unmap_start_up() {
    let (Ok(program), Ok(maps)) = (std::env::current_exe(), std::fs::read_to_string("/proc/self/smaps")) else {
        return;
    };
    for addresses in unchanged_mappings(&maps, &program.to_string_lossy()) {
        // SAFETY: the program stays mapped, and these pages are read-only and as in its file, so they come back the same.
        unsafe {
            libc::madvise(std::ptr::without_provenance_mut(addresses.start), addresses.len(), libc::MADV_DONTNEED);
        }
    }
}

/// Read-only is not enough: the loader relocates some pages before it protects them, and a debugger writes to code.
fn unchanged_mappings(smaps: &str, file: &str) -> Vec<Range<usize>> {
    let (mut found, mut candidate) = (Vec::new(), None);
    for line in smaps.lines() {
        let mut words = line.split_whitespace();
        match (words.next(), words.next()) {
            (Some("Anonymous:"), kilobytes) => found.extend(candidate.take().filter(|_| kilobytes == Some("0"))),
            (Some(addresses), Some("r--p" | "r-xp")) if line.strip_suffix(file).is_some_and(|it| it.ends_with(' ')) => {
                candidate = parse_addresses(addresses);
            }
            _ => {}
        }
    }
    found
}

/// As a mapping's line in `/proc` starts.
pub(super) fn parse_addresses(text: &str) -> Option<Range<usize>> {
    let (start, end) = text.split_once('-')?;
    Some(usize::from_str_radix(start, 16).ok()?..usize::from_str_radix(end, 16).ok()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pages_that_may_differ_from_the_programs_file_stay_mapped() {
        let smaps = "1000-2000 r--p 00000000 fe:00 12 /node\nRss: 4 kB\nAnonymous: 0 kB\n\
                     2000-3000 r-xp 00001000 fe:00 12 /node\nAnonymous: 0 kB\n\
                     3000-4000 r--p 00002000 fe:00 12 /node\nAnonymous: 4 kB\n\
                     4000-5000 rw-p 00003000 fe:00 12 /node\nAnonymous: 0 kB\n\
                     5000-6000 r--p 00000000 fe:00 13 /other/node\nAnonymous: 0 kB\n";
        assert_eq!(unchanged_mappings(smaps, "/node"), [0x1000..0x2000, 0x2000..0x3000]);
    }
}
