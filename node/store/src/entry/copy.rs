//! Copying a value into its entry, whose memory is seldom in the processor's cache.

/// # Safety
///
/// `target` must be valid for writes of `value.len()` bytes, and apart from `value`.
#[inline]
pub unsafe fn copy_in(value: &[u8], target: *mut u8) {
    // SAFETY: the caller's promises are passed on.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        if value.len() >= 32 << 10 {
            return stream(value, target);
        }
        target.copy_from_nonoverlapping(value.as_ptr(), value.len());
    }
}

/// Writes past the cache, so the old bytes are not read first. It also avoids `rep movsb`, which on Zen 3 is several
/// times slower between addresses that lie alike in their pages, as those of a large request and a large entry do.
#[cfg(target_arch = "x86_64")]
#[inline(never)]
unsafe fn stream(value: &[u8], target: *mut u8) {
    use std::arch::x86_64::{__m128i, _mm_sfence, _mm_stream_si128};

    const LINE_BYTES: usize = 64;
    let (head, rest) = value.split_at(target.addr().wrapping_neg() % LINE_BYTES);
    let (lines, tail) = rest.as_chunks::<LINE_BYTES>();
    // SAFETY: the three parts make up `value`, and the lines' targets are aligned. The fence comes before any other use.
    unsafe {
        target.copy_from_nonoverlapping(head.as_ptr(), head.len());
        let mut to = target.add(head.len()).cast::<__m128i>();
        for line in lines {
            // All of a line is read before any is written, or the reads would wait for writes that look alike.
            for part in line.as_ptr().cast::<[__m128i; 4]>().read_unaligned() {
                _mm_stream_si128(to, part);
                to = to.add(1);
            }
        }
        _mm_sfence();
        target.add(value.len() - tail.len()).copy_from_nonoverlapping(tail.as_ptr(), tail.len());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_value_arrives_whole_at_any_alignment_and_touches_nothing_else() {
        let source: Vec<_> = (0..40_000).map(|at| (at % 251 + 1) as u8).collect();
        for offset in 0..130 {
            let (value, mut target) = (&source[offset / 2..], vec![0; 40_200]);
            // SAFETY: the target has room.
            unsafe { copy_in(value, target[offset..].as_mut_ptr()) };
            let (before, rest) = target.split_at(offset);
            let (written, after) = rest.split_at(value.len());
            assert!(written == value && before.iter().chain(after).all(|&byte| byte == 0), "at {offset}");
        }
    }
}
