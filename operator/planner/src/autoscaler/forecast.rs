//! What the nodes' present usage says about a cluster of another size.

use epsilon_control::report::{CurvePoint, Usage};

/// Fewer recent reads than this, over all nodes, are too few to be worth a node or to estimate from.
const MIN_READS: f64 = 100.0;

pub(super) struct Forecast<'a> {
    pub replicas: u16,
    factor: u16,
    usages: Vec<&'a Usage>,
}

impl<'a> Forecast<'a> {
    /// `None` if no node has reported. Those that have stand for the rest.
    pub fn new(replicas: u16, replication_factor: u8, usages: &[&'a Usage]) -> Option<Self> {
        let usages: Vec<_> = usages.iter().copied().filter(|usage| usage.budget_bytes > 0).collect();
        (replicas > 0 && !usages.is_empty()).then(|| Self {
            replicas,
            factor: replication_factor.max(1).into(),
            usages,
        })
    }

    /// The present size, or the replication factor if that is larger.
    pub fn full_factor_size(&self) -> u16 {
        self.replicas.max(self.factor)
    }

    pub fn memory_percent(&self, size: u16) -> f64 {
        self.percent_at(size, self.sum(|usage| usage.used_bytes), self.sum(|usage| usage.primary_bytes))
    }

    pub fn unevictable_percent(&self, size: u16) -> f64 {
        let primary_bytes = self.sum(|usage| usage.unevictable_primary_bytes);
        self.percent_at(size, self.sum(|usage| usage.unevictable_bytes), primary_bytes)
    }

    /// The points of hit ratio that growing to `size` would gain.
    pub fn gain_percent(&self, size: u16) -> f64 {
        let reads: f64 = self.usages.iter().map(|usage| usage.hit_curve.reads).sum();
        if reads < MIN_READS {
            return 0.0;
        }
        let distinct_room = |size: u16| f64::from(size) / self.copies(size);
        let growth = distinct_room(size) / distinct_room(self.replicas);
        let gained_hits = |usage: &&Usage| {
            let room_bytes = self.room_for_primaries_bytes(usage);
            let points = &usage.hit_curve.points;
            usage.hit_curve.reads * (hit_ratio_at(points, room_bytes * growth) - hit_ratio_at(points, room_bytes))
        };
        (100.0 * self.usages.iter().map(gained_hits).sum::<f64>() / reads).max(0.0)
    }

    /// Taken from what the node holds, since a policy may keep fewer copies than the cluster's factor.
    fn room_for_primaries_bytes(&self, usage: &Usage) -> f64 {
        let share = match usage.primary_bytes {
            0 => 1.0 / self.copies(self.replicas),
            primary_bytes => primary_bytes as f64 / usage.used_bytes.max(primary_bytes) as f64,
        };
        usage.budget_bytes as f64 * share
    }

    /// Errs high where the number of copies changes, as reports do not say which policies keep fewer.
    fn percent_at(&self, size: u16, all_copies_bytes: f64, primary_bytes: f64) -> f64 {
        let (copies_now, copies_then) = (self.copies(self.replicas), self.copies(size));
        let stored_bytes = if copies_then < copies_now {
            all_copies_bytes.min(primary_bytes * copies_then)
        } else {
            all_copies_bytes * copies_then / copies_now
        };
        100.0 * stored_bytes * f64::from(self.replicas) / (self.sum(|usage| usage.budget_bytes) * f64::from(size))
    }

    fn copies(&self, size: u16) -> f64 {
        self.factor.min(size).into()
    }

    fn sum(&self, bytes: fn(&Usage) -> u64) -> f64 {
        self.usages.iter().map(|usage| bytes(usage) as f64).sum()
    }
}

/// Straight lines from the origin through the points, and level after the last.
fn hit_ratio_at(points: &[CurvePoint], bytes: f64) -> f64 {
    let mut below = CurvePoint { bytes: 0, hit_ratio: 0.0 };
    for &above in points {
        if bytes < above.bytes as f64 {
            let along = (bytes - below.bytes as f64) / (above.bytes - below.bytes) as f64;
            return below.hit_ratio + along * (above.hit_ratio - below.hit_ratio);
        }
        below = above;
    }
    below.hit_ratio
}
