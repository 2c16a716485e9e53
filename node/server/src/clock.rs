//! The node's two clocks.

use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime};

static STARTED: LazyLock<Instant> = LazyLock::new(Instant::now);

/// For leases and timeouts. Never 0, and never goes back.
#[inline]
pub fn uptime_ms() -> u64 {
    millis(STARTED.elapsed()) + 1
}

/// For deadlines of keys, which mean the same on every node.
#[inline]
pub fn unix_ms() -> u64 {
    millis(unix_time())
}

#[inline]
pub fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// In RFC 3339, to the millisecond.
pub fn timestamp() -> String {
    jiff::Timestamp::from_millisecond(unix_ms() as i64).unwrap_or_default().to_string()
}

#[inline]
fn millis(duration: Duration) -> u64 {
    duration.as_secs() * 1000 + u64::from(duration.subsec_millis())
}
