//! `limits.requestsPerSecond`. Each store takes the part of a policy's rate that goes with the partitions it leads.

use crate::Store;
use crate::rules::Class;

/// What has not been used is kept for this long, so a second's worth of requests may come at once.
const BURST_MS: u64 = 1000;

#[derive(Default)]
pub(crate) struct Allowance {
    requests: f64,
    counted_ms: u64,
}

impl Store {
    /// Counts one request, unless the policy has had its fill for now.
    #[inline]
    pub fn admit_request(&mut self, class: Class) -> bool {
        let Some(rate) = self.rules.rule(class).policy.limits.requests_per_second else { return true };
        let per_second = rate as f64 * self.led_fraction();
        let allowance = &mut self.books.accounts[usize::from(class)].allowance;
        let elapsed_ms = self.now_ms.saturating_sub(allowance.counted_ms);
        // Threads bring clocks that differ a little, and the same moment must not be paid for twice.
        allowance.counted_ms = allowance.counted_ms.clamp(self.now_ms, self.now_ms + BURST_MS);
        let most = (per_second * BURST_MS as f64 / 1000.0).max(1.0);
        allowance.requests = (allowance.requests + per_second * elapsed_ms as f64 / 1000.0).min(most);
        let admitted = allowance.requests >= 1.0;
        allowance.requests -= f64::from(u8::from(admitted));
        admitted
    }
}
