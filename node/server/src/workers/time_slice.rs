//! How a data thread shares its core.
#![allow(unsafe_code)]

/// Enough for a batch of requests or a slice of a copy, and less than the kernel gives any thread by default.
#[cfg(target_os = "linux")]
const SLICE_NS: u64 = 300_000;

/// Asks for short turns on the core. The thread gets no more of it for that, but when a request wakes it, it need not
/// wait out a neighbour's turn of some milliseconds. Linux before 6.12 ignores this, and a refusal does no harm.
pub fn shorten() {
    #[cfg(target_os = "linux")]
    // SAFETY: the attributes are plain numbers, and the kernel is told their size.
    unsafe {
        let mut attributes: libc::sched_attr = std::mem::zeroed();
        // Read first, to keep the priority, and any other policy, that the process was started with.
        if libc::syscall(libc::SYS_sched_getattr, 0, &raw mut attributes, size_of_val(&attributes), 0) == 0
            && attributes.sched_policy == libc::SCHED_OTHER as u32
        {
            attributes.sched_runtime = SLICE_NS;
            // The threads that this one starts do bulk work, which should not cut in.
            attributes.sched_flags |= libc::SCHED_FLAG_RESET_ON_FORK as u64;
            libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0);
        }
    }
}
