//! Where a policy's keys are, and its live figures.

use epsilon_control::Policy;
use epsilon_control::policy::Mode;
use epsilon_control::report::{OriginUsage, PolicyUsage};
use epsilon_crds::{CachePolicyStatus, OriginStatus, TierStatus};

use super::Disk;
use crate::conductor::Standing;
use crate::figures::{count, duration, percent, rate, size};

/// The tiers that do hold the keys, which are not always those asked for.
pub fn tiers(policy: &Policy, disk: Disk) -> Vec<&'static str> {
    let on_disk = policy.l3.is_some() && disk == Disk::Present;
    let tiers = [("L1", policy.l1.is_some()), ("L2", policy.l2 || !on_disk), ("L3", on_disk)];
    tiers.into_iter().filter_map(|(tier, is_used)| is_used.then_some(tier)).collect()
}

#[derive(Default, PartialEq)]
pub struct Figures {
    /// Entries, memory, hit ratio, evictions and expirations.
    overall: [String; 5],
    by_tier: Vec<TierStatus>,
    origin: Option<OriginStatus>,
}

impl Figures {
    pub fn of(policy: &Policy, standing: &Standing) -> Self {
        let mut total = PolicyUsage::default();
        standing
            .nodes
            .values()
            .filter_map(|node| node.usage.policies.get(&policy.name))
            .for_each(|usage| total += *usage);
        let tier = |level: usize, hits, entries: Option<u64>, bytes: Option<u64>| TierStatus {
            tier: format!("L{level}"),
            hits: count(hits),
            entries: entries.map(count),
            size: bytes.map(size),
            latency: total.latency[level - 1].mean_ns().map(duration),
        };
        Self {
            overall: [
                count(total.entries),
                size(total.bytes),
                percent(total.hits, total.hits + total.misses),
                count(total.evictions),
                count(total.expirations),
            ],
            origin: policy.origin.as_ref().map(|_| origin_figures(policy, standing)),
            by_tier: vec![
                tier(1, total.l1_hits, None, None),
                tier(2, total.hits.saturating_sub(total.l1_hits + total.l3_hits), None, Some(total.bytes)),
                tier(3, total.l3_hits, Some(total.l3_entries), Some(total.l3_bytes)),
            ],
        }
    }

    pub fn show(&self, tiers: &[&str], status: &mut CachePolicyStatus) {
        [status.entries, status.memory, status.hit_ratio, status.evictions, status.expirations] = self.overall.clone();
        status.origin = self.origin.clone();
        status.by_tier = self.by_tier.iter().filter(|figures| tiers.contains(&&*figures.tier)).cloned().collect();
    }
}

pub fn origin_fault(policy: &str, standing: &Standing) -> Option<String> {
    origins(policy, standing).find_map(|origin| origin.fault.clone())
}

fn origins<'a>(policy: &'a str, standing: &'a Standing) -> impl Iterator<Item = &'a OriginUsage> {
    standing.nodes.values().filter_map(move |node| node.usage.origins.get(policy))
}

fn origin_figures(policy: &Policy, standing: &Standing) -> OriginStatus {
    let total = |of: fn(&OriginUsage) -> u64| origins(&policy.name, standing).map(of).sum::<u64>();
    let calls = total(|origin| origin.calls);
    let comparisons = (policy.mode == Mode::Shadow).then(|| total(|origin| origin.comparisons));
    OriginStatus {
        calls: count(calls),
        failures: count(total(|origin| origin.failures)),
        latency: total(|origin| origin.total_ns).checked_div(calls).map(duration),
        stale_hits: count(total(|origin| origin.stale_hits)),
        comparisons: comparisons.map(count),
        mismatch_rate: comparisons.and_then(|comparisons| rate(total(|origin| origin.mismatches), comparisons)),
        open_breakers: total(|origin| origin.breaker_open.into()) as i32,
        fault: None,
    }
}
