//! What one node has counted for one source.

use std::time::Duration;

pub const DELAY_BOUNDS: [Duration; 8] = {
    const fn ms(milliseconds: u64) -> Duration {
        Duration::from_millis(milliseconds)
    }
    [ms(1), ms(5), ms(25), ms(100), ms(250), ms(1000), ms(5000), ms(30_000)]
};

/// A node that stands by counts only the events that it has to act on, so the nodes' figures may be summed.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Figures {
    pub received: u64,
    pub applied: u64,
    /// No rule matched.
    pub ignored: u64,
    pub duplicate: u64,
    /// Not an event, or without a field that some rule needs.
    pub bad: u64,
    /// Webhooks with no good signature, too large, or beyond the rate.
    pub refused: u64,
    /// Lost, because a broker that keeps nothing sent more than could wait.
    pub overflowed: u64,
    /// Attempts whose invalidation was not confirmed.
    pub unconfirmed: u64,
    /// This node hears the broker, or has a key for the webhook.
    pub connected: bool,
    /// Of applied events, from their arrival until their keys were gone.
    pub delays: Delays,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Delays {
    pub count: u64,
    pub sum: Duration,
    /// How many took at most each of [`DELAY_BOUNDS`].
    pub buckets: [u64; DELAY_BOUNDS.len()],
}

impl Delays {
    pub(crate) fn record(&mut self, delay: Duration) {
        self.count += 1;
        self.sum += delay;
        self.buckets.iter_mut().zip(DELAY_BOUNDS).for_each(|(bucket, bound)| *bucket += u64::from(delay <= bound));
    }
}
