//! The rate cap: a token bucket that holds one second's calls.

use std::time::{Duration, Instant};

pub(crate) struct Bucket {
    per_second: f64,
    /// Below zero, the calls that are queued. Each was told its turn as it came, so none overtakes another.
    tokens: f64,
    counted_at: Instant,
}

impl Bucket {
    pub fn new(per_second: f64, now: Instant) -> Self {
        Self { per_second, tokens: per_second.max(1.0), counted_at: now }
    }

    pub fn set_rate(&mut self, per_second: f64, now: Instant) {
        self.add(0.0, now);
        self.per_second = per_second;
    }

    /// Takes a turn and says how far off it is, unless that is more than `patience`.
    pub fn queue(&mut self, patience: Duration, now: Instant) -> Option<Duration> {
        let wait = Duration::try_from_secs_f64((1.0 - self.tokens(now)).max(0.0) / self.per_second).ok()?;
        (wait <= patience).then(|| {
            self.add(-1.0, now);
            wait
        })
    }

    /// Whether a call would leave half the burst to those who wait.
    pub fn has_spare(&self, now: Instant) -> bool {
        self.tokens(now) >= (self.burst() / 2.0 + 1.0).min(self.burst())
    }

    pub fn take_spare(&mut self, now: Instant) -> Option<Duration> {
        if self.has_spare(now) { self.queue(Duration::ZERO, now) } else { None }
    }

    fn burst(&self) -> f64 {
        self.per_second.max(1.0)
    }

    fn tokens(&self, now: Instant) -> f64 {
        (self.tokens + now.duration_since(self.counted_at).as_secs_f64() * self.per_second).min(self.burst())
    }

    fn add(&mut self, tokens: f64, now: Instant) {
        self.tokens = self.tokens(now) + tokens;
        self.counted_at = self.counted_at.max(now);
    }
}

#[cfg(test)]
mod tests {
    use std::iter::from_fn;

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn calls_past_the_burst_get_turns_in_order_until_patience_ends() {
        let now = Instant::now();
        let mut bucket = Bucket::new(4.0, now);
        let waits_ms: Vec<_> = from_fn(|| bucket.queue(SECOND, now)).map(|wait| wait.as_millis()).collect();
        assert_eq!(waits_ms, [0, 0, 0, 0, 250, 500, 750, 1000]);
        assert_eq!(bucket.queue(SECOND, now + SECOND), Some(SECOND / 4));
    }

    #[test]
    fn background_calls_leave_half_the_burst() {
        let now = Instant::now();
        let mut bucket = Bucket::new(10.0, now);
        assert_eq!(from_fn(|| bucket.take_spare(now)).count(), 5);
        assert_eq!(from_fn(|| bucket.queue(Duration::ZERO, now)).count(), 5);
    }

    #[test]
    fn a_share_below_one_call_a_second_still_has_spare_rate_now_and_then() {
        let now = Instant::now();
        let mut bucket = Bucket::new(100.0, now);
        bucket.set_rate(0.5, now);
        assert_eq!(from_fn(|| bucket.take_spare(now)).count(), 1);
        assert!(!bucket.has_spare(now + SECOND));
        assert!(bucket.has_spare(now + 2 * SECOND));
    }
}
