//! A source's rate limit.

use std::time::Duration;

use tokio::time::Instant;

pub const EVENTS_PER_SECOND: u32 = 1000;
/// So long a rest earns the right to a burst.
const BURST: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Rate {
    /// When the events so far would have ended, had they come at just the rate.
    busy_until: Option<Instant>,
}

impl Rate {
    /// When the next event may go.
    pub fn next_turn(&self, now: Instant) -> Instant {
        self.busy_until.map_or(now, |busy_until| now + busy_until.duration_since(now).saturating_sub(BURST))
    }

    /// Takes the next turn, and returns it.
    pub fn take_turn(&mut self, now: Instant) -> Instant {
        let turn = self.next_turn(now);
        self.busy_until = Some(self.busy_until.unwrap_or(now).max(now) + Duration::from_secs(1) / EVENTS_PER_SECOND);
        turn
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_seconds_worth_goes_at_once_and_the_rest_at_the_rate() {
        let (mut rate, start) = (Rate::default(), Instant::now());
        for now in [start, start + Duration::from_secs(60)] {
            let waits: Vec<_> = (0..=3000).map(|_| (rate.take_turn(now) - now).as_millis()).collect();
            assert_eq!([waits[0], waits[1000], waits[1001], waits[3000]], [0, 0, 1, 2000]);
        }
    }
}
