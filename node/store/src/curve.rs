//! Estimates the hit ratio that other amounts of memory would give.
//!
//! A read hits in an LRU cache if the bytes of the keys used since its key's last use, its reuse distance, fit in the
//! cache. Following only the keys whose hash is under a threshold, and scaling by the share of keys that this leaves,
//! gives the distances of all reads from a few thousand keys. This is the method known as SHARDS.

mod recency;
#[cfg(test)]
mod tests;

use std::sync::atomic::{AtomicU64, Ordering};

use epsilon_control::report::{CurvePoint, HitCurve};

use recency::{MAX_KEPT_KEYS, Recency};

/// One key in four is followed at first: enough for a small cache, and most of its reads still cost one compare.
const FIRST_THRESHOLD: u64 = 1 << 62;
/// A sample that has dwindled to this is begun again at the first rate.
const MIN_KEYS: usize = MAX_KEPT_KEYS / 8;
const HALF_LIFE_MS: f64 = 30_000.0;
/// After this long without a sampled read or write, everything is forgotten and freed.
const QUIET_MS: u64 = 300_000;
/// A curve reaches this many doublings to each side of the budget.
const REACH_DOUBLINGS: i32 = 4;
const POINTS_PER_DOUBLING: i32 = 3;
const BUCKETS_PER_DOUBLING: f64 = 16.0;

/// Takes about 300 kB at most, and nothing until it is used. Hashes must be even in their high bits.
///
/// [`read`](Self::read), [`write`](Self::write) and [`forget`](Self::forget) ignore a key that is not wanted; asking
/// [`wants`](Self::wants) first only saves the call.
#[derive(Debug)]
pub struct CurveEstimator {
    threshold: u64,
    recency: Recency,
    /// The reads that the sample stands for, by the logarithm of their reuse distance.
    reuses: Vec<f64>,
    /// Those that would miss with any amount of memory.
    cold_reads: f64,
    /// All reads, sampled or not.
    counted_reads: f64,
    quiet_ms: u64,
    /// The largest size on the last curve. Keys further back are dropped, or a scan would thin the sample for ever.
    reach_bytes: AtomicU64,
}

impl Default for CurveEstimator {
    fn default() -> Self {
        Self::new()
    }
}

impl CurveEstimator {
    pub fn new() -> Self {
        Self {
            threshold: FIRST_THRESHOLD,
            recency: Recency::default(),
            reuses: Vec::new(),
            cold_reads: 0.0,
            counted_reads: 0.0,
            quiet_ms: 0,
            reach_bytes: AtomicU64::new(u64::MAX),
        }
    }

    #[inline]
    pub fn wants(&self, hash: u64) -> bool {
        hash < self.threshold
    }

    /// `entry_bytes` is `None` for a miss.
    pub fn read(&mut self, hash: u64, entry_bytes: Option<usize>) {
        if !self.admit(hash) {
            return;
        }
        let scale = self.scale();
        let reuse = self.recency.read(hash, entry_bytes);
        // An ordinary key stands for the many like it that are not sampled. A hot one is unlikely to have any.
        let weight = if reuse.hot { 1.0 } else { scale };
        let distance_bytes = match (reuse.own_bytes, entry_bytes) {
            (0, None) => return self.cold_reads += weight,
            // Older than the sample. It hits already, so more memory has nothing to gain from it.
            (0, Some(entry_bytes)) => entry_bytes as f64,
            (own_bytes, _) => own_bytes as f64 + reuse.newer_bytes as f64 * scale,
        };
        let bucket = position(distance_bytes) as usize;
        if self.reuses.len() <= bucket {
            self.reuses.resize(bucket + 1, 0.0);
        }
        self.reuses[bucket] += weight;
    }

    pub fn write(&mut self, hash: u64, entry_bytes: usize) {
        if self.admit(hash) {
            self.recency.write(hash, entry_bytes);
        }
    }

    /// The key was deleted or has expired, so no amount of memory would have kept it. Not for evictions.
    pub fn forget(&mut self, hash: u64) {
        if self.wants(hash) {
            self.recency.forget(hash);
        }
    }

    /// Adds to the count of all reads, wanted or not; once before each [`age`](Self::age) is often enough.
    ///
    /// A sample tells well how many reads miss, but not how many hit, since much of that is down to a few popular keys
    /// which it has or lacks by chance. Without this count, skewed traffic is given too many misses at every size.
    pub fn count_reads(&mut self, reads: u64) {
        self.counted_reads += reads as f64;
    }

    pub fn clear(&mut self) {
        *self = Self { reach_bytes: AtomicU64::new(*self.reach_bytes.get_mut()), ..Self::new() };
    }

    /// Lets time pass, so that the reads so far weigh less.
    pub fn age(&mut self, elapsed_ms: u64) {
        self.quiet_ms = self.quiet_ms.saturating_add(elapsed_ms);
        if self.quiet_ms >= QUIET_MS {
            return self.clear();
        }
        let kept = (-(elapsed_ms as f64) / HALF_LIFE_MS).exp2();
        self.reuses.iter_mut().chain([&mut self.cold_reads, &mut self.counted_reads]).for_each(|reads| *reads *= kept);
        // The threshold cannot simply be raised: the keys that it would let in have no place in the order.
        if self.threshold < FIRST_THRESHOLD && self.recency.stored_keys() < MIN_KEYS {
            self.threshold = FIRST_THRESHOLD;
            self.recency = Recency::default();
        }
    }

    /// 25 points from a sixteenth of `budget_bytes` to sixteen times it, with the budget itself in the middle.
    pub fn curve(&self, budget_bytes: u64) -> HitCurve {
        self.reach_bytes.store(budget_bytes.saturating_mul(1 << REACH_DOUBLINGS), Ordering::Relaxed);
        let size_bytes = |step: i32| budget_bytes as f64 * (f64::from(step) / f64::from(POINTS_PER_DOUBLING)).exp2();
        let last_step = REACH_DOUBLINGS * POINTS_PER_DOUBLING;

        // Where the sample claims more reads than there were, the cold ones give way, which keeps the curve's shape.
        let avoidable_misses = self.reuses_beyond(size_bytes(-last_step));
        let reads = if self.counted_reads > 0.0 {
            self.counted_reads.max(avoidable_misses)
        } else {
            self.cold_reads + self.reuses.iter().sum::<f64>()
        };
        let warm_reads = (reads - self.cold_reads).max(avoidable_misses);
        let point = |bytes: f64| CurvePoint {
            bytes: bytes as u64,
            hit_ratio: ratio(warm_reads - self.reuses_beyond(bytes), reads),
        };
        HitCurve { reads, points: (-last_step..=last_step).map(size_bytes).map(point).collect() }
    }

    fn reuses_beyond(&self, bytes: f64) -> f64 {
        let edge = position(bytes);
        let share_beyond = |bucket: usize| (bucket as f64 + 1.0 - edge).clamp(0.0, 1.0);
        self.reuses.iter().enumerate().skip(edge as usize).map(|(bucket, reads)| reads * share_beyond(bucket)).sum()
    }

    /// Makes room for one more use, which may lower the threshold, and says whether `hash` is under it.
    fn admit(&mut self, hash: u64) -> bool {
        if self.wants(hash) {
            self.quiet_ms = 0;
            if self.recency.is_full() {
                let sampled_reach_bytes = *self.reach_bytes.get_mut() as f64 / self.scale();
                self.threshold = self.recency.compact(sampled_reach_bytes as u64).unwrap_or(self.threshold);
            }
        }
        self.wants(hash)
    }

    /// How many keys each sampled one stands for.
    fn scale(&self) -> f64 {
        u64::MAX as f64 / self.threshold as f64
    }
}

/// One curve for estimators that follow disjoint sets of keys: point by point, sizes add and hits add.
pub fn merge(curves: &[HitCurve]) -> HitCurve {
    let curves = || curves.iter().filter(|curve| !curve.points.is_empty());
    let reads = curves().fold(0.0, |reads, curve| reads + curve.reads);
    let point = |index: usize| CurvePoint {
        bytes: curves().map(|curve| curve.points[index].bytes).fold(0, u64::saturating_add),
        hit_ratio: ratio(curves().map(|curve| curve.reads * curve.points[index].hit_ratio).sum(), reads),
    };
    HitCurve { reads, points: (0..curves().map(|curve| curve.points.len()).min().unwrap_or(0)).map(point).collect() }
}

/// Where a distance falls among the buckets.
fn position(bytes: f64) -> f64 {
    bytes.max(1.0).log2() * BUCKETS_PER_DOUBLING
}

fn ratio(hits: f64, reads: f64) -> f64 {
    if reads > 0.0 { (hits / reads).clamp(0.0, 1.0) } else { 0.0 }
}
