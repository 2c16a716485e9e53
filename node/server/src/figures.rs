//! The node's figures, summed over its shards, for reports, `INFO` and metrics.

use std::collections::HashMap;
use std::time::Instant;

use epsilon_control::report::{Latency, Usage};
use epsilon_replication::Progress;
use epsilon_store::Census;
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;

use crate::disk::DiskTier;
use crate::metrics::InvalidationMeter;
use crate::node::Node;

/// The clock is read for one read in so many.
pub const SAMPLE_READS: u8 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tier {
    L1,
    L2,
    L3,
}

/// One policy as one tier sees it. A read is a hit in one tier at most, and a miss in each that it passed.
#[derive(Clone, Copy, Default)]
pub struct TierFigures {
    pub hits: u64,
    pub misses: u64,
    pub writes: u64,
    pub evictions: u64,
    pub expirations: u64,
    pub entries: u64,
    pub bytes: u64,
    pub latency: Latency,
}

/// What a write found no room in.
#[derive(Clone, Copy)]
pub enum Shortage {
    Memory,
    Disk,
    Quota,
}

/// What the stores do not count. A hit touches none of it, but for the one in [`SAMPLE_READS`] that is timed.
#[derive(Default)]
pub struct Meters {
    by_policy: Mutex<HashMap<String, Meter>>,
    pub invalidations: InvalidationMeter,
    pub memory_waits: Counter,
    /// Replication sessions that ended while both nodes were in service.
    pub broken_sessions: Counter,
    /// Times that this node began to ask for a peer to leave some in-sync set.
    pub lagging_peers: Counter,
}

#[derive(Default)]
struct Meter {
    latency: [Latency; 3],
    refusals: [u64; Shortage::NAMES.len()],
    /// A hit in L3 is counted as its value arrives, a moment before the read runs, so the rest of the hits can dip. A
    /// counter that was shown must not.
    shown_l2_hits: u64,
}

impl Tier {
    pub fn name(self) -> &'static str {
        ["L1", "L2", "L3"][self as usize]
    }
}

impl Shortage {
    pub const NAMES: [&str; 3] = ["memory", "disk", "quota"];
}

impl Meters {
    #[cold]
    pub fn time(&self, policy: &str, tier: Tier, started: Instant) {
        let sample = Latency { samples: 1, total_ns: started.elapsed().as_nanos() as u64 };
        self.by_policy.lock().entry(policy.to_owned()).or_default().latency[tier as usize] += sample;
    }

    #[cold]
    pub fn count_refusal(&self, policy: &str, shortage: Shortage) {
        self.by_policy.lock().entry(policy.to_owned()).or_default().refusals[shortage as usize] += 1;
    }

    /// In the order of [`Shortage::NAMES`].
    pub fn refusals(&self, policy: &str) -> [u64; Shortage::NAMES.len()] {
        self.by_policy.lock().get(policy).map(|meter| meter.refusals).unwrap_or_default()
    }
}

impl Node {
    /// Without the hit curve.
    pub fn usage(&self) -> Usage {
        let mut usage = Usage {
            budget_bytes: self.ledger.budget_bytes(),
            disk: self.disk.as_ref().map(DiskTier::usage),
            ..Usage::default()
        };
        self.each_shard().for_each(|shard| shard.store.add_usage(&mut usage));
        self.hot_keys.add_usage(&mut usage);
        self.origins.add_usage(&mut usage);
        self.meters.by_policy.lock().retain(|policy, meter| {
            usage.policies.get_mut(policy).map(|total| total.latency = meter.latency).is_some()
        });
        usage
    }

    /// L2 of every policy, and its other tiers where this node has them.
    pub fn tier_figures(&self, usage: &Usage) -> Vec<(String, Tier, TierFigures)> {
        let (configuration, mut figures) = (self.configuration.load(), Vec::new());
        let policies: HashMap<_, _> = configuration.settings.policies.iter().map(|one| (&one.name, one)).collect();
        for (name, usage) in &usage.policies {
            let has_l1 = policies.get(name).is_some_and(|policy| policy.l1.is_some());
            let has_l3 = self.disk.is_some() && policies.get(name).is_some_and(|policy| policy.l3.is_some());
            let hits = {
                let mut meters = self.meters.by_policy.lock();
                let shown = &mut meters.entry(name.clone()).or_default().shown_l2_hits;
                *shown = usage.hits.saturating_sub(usage.l1_hits + usage.l3_hits).max(*shown);
                *shown
            };
            let l2 = TierFigures {
                hits,
                misses: usage.misses + usage.l3_hits,
                writes: usage.writes,
                evictions: if has_l3 { usage.spills } else { usage.evictions },
                expirations: usage.expirations,
                entries: usage.entries,
                bytes: usage.bytes,
                latency: Latency::default(),
            };
            let l3 = has_l3.then_some(TierFigures {
                hits: usage.l3_hits,
                misses: usage.misses,
                writes: usage.l3_writes,
                evictions: usage.evictions,
                entries: usage.l3_entries,
                bytes: usage.l3_bytes,
                ..l2
            });
            let tiers = [(Tier::L1, has_l1.then(|| self.hot_keys.figures(name))), (Tier::L2, Some(l2)), (Tier::L3, l3)];
            figures.extend(tiers.into_iter().filter_map(|(tier, figures)| {
                Some((name.clone(), tier, TierFigures { latency: usage.latency[tier as usize], ..figures? }))
            }));
        }
        figures
    }

    pub fn census(&self) -> Census {
        let mut census = Census::default();
        self.each_shard().for_each(|shard| shard.store.add_census(&mut census));
        census
    }

    pub fn replication_progress(&self) -> Progress {
        self.each_shard().map(|shard| shard.replicator.progress()).fold(Progress::default(), |sum, shard| Progress {
            log_bytes: sum.log_bytes + shard.log_bytes,
            copied_bytes: sum.copied_bytes + shard.copied_bytes,
        })
    }
}
