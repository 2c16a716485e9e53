//! How the invalidations that began on this node fare.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use epsilon_events::DELAY_BOUNDS;
use epsilon_metrics::Table;
use parking_lot::Mutex;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::Registry;

pub struct InvalidationMeter {
    delays: Histogram,
    confirmed: AtomicU64,
    abandoned: AtomicU64,
    refused: AtomicU64,
    next_number: AtomicU64,
    /// When each began, by its number. One that is stuck would not show in `delays` until it ended.
    pending: Mutex<BTreeMap<u64, Instant>>,
}

/// An invalidation whose keys may still be read somewhere. Dropping it unconfirmed counts as giving it up.
pub struct Pending<'a> {
    meter: &'a InvalidationMeter,
    number: u64,
}

impl Default for InvalidationMeter {
    fn default() -> Self {
        let (confirmed, abandoned, refused, next_number, pending) = Default::default();
        let delays = Histogram::new(DELAY_BOUNDS.map(|bound| bound.as_secs_f64()));
        Self { delays, confirmed, abandoned, refused, next_number, pending }
    }
}

impl InvalidationMeter {
    pub fn begin(&self, asked: Instant) -> Pending<'_> {
        let number = self.next_number.fetch_add(1, Relaxed);
        self.pending.lock().insert(number, asked);
        Pending { meter: self, number }
    }

    pub fn count_refusal(&self) {
        self.refused.fetch_add(1, Relaxed);
    }

    pub(super) fn register(&self, registry: &mut Registry) {
        let help = "From the order to invalidate until every copy had confirmed it";
        registry.register("invalidation_delay_seconds", help, self.delays.clone());
        let age = self.pending.lock().values().min().map_or(0.0, |asked| asked.elapsed().as_secs_f64());
        let help = "Age of the oldest invalidation that some copy has yet to confirm, or 0";
        registry.register("invalidation_pending_seconds", help, ConstGauge::new(age));
        let outcomes = [
            ("confirmed", self.confirmed.load(Relaxed)),
            ("abandoned", self.abandoned.load(Relaxed)),
            ("refused", self.refused.load(Relaxed)),
        ];
        let help = "Invalidations that were `confirmed`, `abandoned` unconfirmed, or `refused` as too many";
        Table::new(registry, outcomes.map(|(outcome, count)| (vec![("outcome", outcome.to_owned())], count))).counter(
            "invalidations",
            help,
            |count| *count,
        );
    }
}

impl Pending<'_> {
    pub fn confirm(self) {
        if let Some(asked) = self.meter.pending.lock().remove(&self.number) {
            self.meter.delays.observe(asked.elapsed().as_secs_f64());
            self.meter.confirmed.fetch_add(1, Relaxed);
        }
    }
}

impl Drop for Pending<'_> {
    fn drop(&mut self) {
        if self.meter.pending.lock().remove(&self.number).is_some() {
            self.meter.abandoned.fetch_add(1, Relaxed);
        }
    }
}
