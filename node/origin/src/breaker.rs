//! The circuit breaker: it gives a failing origin rest, and finds out when it is back.

use std::time::{Duration, Instant};

const FAILURES_IN_A_ROW: u32 = 5;
/// Of the last 32 calls.
const FAILURES_LATELY: u32 = 24;
const FIRST_REST: Duration = Duration::from_secs(1);
const LONGEST_REST: Duration = Duration::from_secs(8);

#[derive(Default)]
pub(crate) struct Breaker {
    /// A bit for each call, the latest lowest, set if it failed.
    history: u32,
    open: Option<Open>,
    trips: u64,
}

struct Open {
    rest: Duration,
    probe_at: Instant,
}

/// Leave to make one call.
#[derive(Clone, Copy)]
pub(crate) struct Pass {
    is_probe: bool,
    trips: u64,
}

impl Breaker {
    pub fn is_open(&self) -> bool {
        self.open.is_some()
    }

    pub fn trips(&self) -> u64 {
        self.trips
    }

    pub fn would_admit(&self, now: Instant) -> bool {
        self.open.as_ref().is_none_or(|open| now >= open.probe_at)
    }

    /// A probe that has not been recorded by its `deadline` was given up, and another may go.
    pub fn admit(&mut self, now: Instant, deadline: Instant) -> Option<Pass> {
        if !self.would_admit(now) {
            return None;
        }
        if let Some(open) = &mut self.open {
            open.probe_at = deadline;
        }
        Some(Pass { is_probe: self.is_open(), trips: self.trips })
    }

    pub fn record(&mut self, pass: Pass, failed: bool, now: Instant) {
        // A call from before the last trip says nothing of the origin as it is now.
        if pass.trips != self.trips {
            return;
        }
        match &self.open {
            Some(open) if failed => self.rest((open.rest * 2).min(LONGEST_REST), now),
            Some(_) => (self.open, self.history) = (None, 0),
            None if pass.is_probe => {}
            None => {
                self.history = self.history << 1 | u32::from(failed);
                if self.history.trailing_ones() >= FAILURES_IN_A_ROW || self.history.count_ones() >= FAILURES_LATELY {
                    self.trips += 1;
                    self.rest(FIRST_REST, now);
                }
            }
        }
    }

    fn rest(&mut self, rest: Duration, now: Instant) {
        self.open = Some(Open { rest, probe_at: now + rest });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TIMEOUT: Duration = Duration::from_secs(5);

    fn call(breaker: &mut Breaker, failed: bool, now: Instant) {
        let pass = breaker.admit(now, now + TIMEOUT).unwrap();
        breaker.record(pass, failed, now);
    }

    fn tripped(now: Instant) -> Breaker {
        let mut breaker = Breaker::default();
        (0..FAILURES_IN_A_ROW).for_each(|_| call(&mut breaker, true, now));
        breaker
    }

    #[test]
    fn rests_double_up_to_a_limit_and_one_good_probe_closes() {
        let mut now = Instant::now();
        let mut breaker = tripped(now);
        for rest in [1, 2, 4, 8, 8].map(Duration::from_secs) {
            now += rest;
            assert!(!breaker.would_admit(now - Duration::from_millis(1)));
            call(&mut breaker, true, now);
        }
        call(&mut breaker, false, now + LONGEST_REST);
        assert_eq!((breaker.is_open(), breaker.trips()), (false, 1));
    }

    #[test]
    fn one_probe_goes_at_a_time_and_an_abandoned_one_is_replaced() {
        let now = Instant::now() + FIRST_REST;
        let mut breaker = tripped(now - FIRST_REST);
        assert!(breaker.admit(now, now + TIMEOUT).is_some());
        assert!(!breaker.would_admit(now));
        assert!(breaker.would_admit(now + TIMEOUT));
    }

    #[test]
    fn scattered_failures_open_it_only_when_most_calls_fail() {
        let (mut breaker, now) = (Breaker::default(), Instant::now());
        (0..100).for_each(|index| call(&mut breaker, index % 2 == 0, now));
        assert!(!breaker.is_open());
        assert!((0..32).any(|index| {
            call(&mut breaker, index % 5 != 0, now);
            breaker.is_open()
        }));
    }

    #[test]
    fn a_slow_success_from_before_the_trip_does_not_close_it() {
        let now = Instant::now();
        let early = Breaker::default().admit(now, now + TIMEOUT).unwrap();
        let mut breaker = tripped(now);
        breaker.record(early, false, now);
        assert!(breaker.is_open());
    }
}
