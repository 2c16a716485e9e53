//! The pace of a node's full copies. They go in small, even slices, so that no request waits behind a burst.

use std::ops::RangeInclusive;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// Unused allowance piles up to this, so that a busy thread with long turns still keeps the rate.
const SAVED_BYTES: f64 = (128 << 10) as f64;
/// A high rate saves what a timer may be late by, and a low one no more than a tenth of a second.
const SAVED_SECONDS: RangeInclusive<f64> = 0.004..=0.1;

pub struct Throttle(Mutex<Allowance>);

struct Allowance {
    /// Below zero after a slice that was larger than what was left.
    bytes: f64,
    at: Instant,
}

impl Throttle {
    pub fn new(now: Instant) -> Self {
        Self(Mutex::new(Allowance { bytes: 0.0, at: now }))
    }

    /// A slice may begin while this is above zero.
    pub fn allowance_bytes(&self, bytes_per_second: u64, now: Instant) -> i64 {
        let (mut allowance, rate) = (self.0.lock(), bytes_per_second.max(1) as f64);
        let earned_bytes = rate * now.saturating_duration_since(allowance.at).as_secs_f64();
        let max_bytes = SAVED_BYTES.clamp(rate * SAVED_SECONDS.start(), rate * SAVED_SECONDS.end());
        allowance.bytes = (allowance.bytes + earned_bytes).min(max_bytes);
        allowance.at = allowance.at.max(now);
        allowance.bytes.ceil() as i64
    }

    /// Returns when there is allowance again, if this has used it up.
    pub fn spend(&self, bytes: i64, bytes_per_second: u64) -> Option<Instant> {
        let mut allowance = self.0.lock();
        allowance.bytes -= bytes as f64;
        let owed = Duration::try_from_secs_f64(-allowance.bytes / bytes_per_second.max(1) as f64).ok()?;
        Some(allowance.at + owed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RATE: u64 = 10_000_000;
    const SLICE_BYTES: i64 = 32_000;

    #[test]
    fn slices_come_one_at_a_time_and_add_up_to_the_rate() {
        let start = Instant::now();
        let (throttle, mut slices) = (Throttle::new(start), 0);
        for now in (1..=1000).map(|ms| start + Duration::from_millis(ms)) {
            if throttle.allowance_bytes(RATE, now) > 0 {
                assert!(throttle.spend(SLICE_BYTES, RATE) > Some(now));
                slices += 1;
            }
        }
        assert_eq!(slices, RATE as i64 / SLICE_BYTES + 1);
    }

    #[test]
    fn a_rest_saves_up_little_and_a_higher_rate_pays_a_debt_sooner() {
        let start = Instant::now();
        let (throttle, later) = (Throttle::new(start), start + Duration::from_secs(60));
        assert_eq!(throttle.allowance_bytes(RATE, later), 128 << 10);
        assert_eq!(throttle.spend((128 << 10) - 8000, RATE), None);
        assert_eq!(throttle.spend(SLICE_BYTES, 1000), Some(later + Duration::from_secs(24)));
        assert!(throttle.allowance_bytes(RATE, later + Duration::from_millis(3)) > 0);
    }
}
