//! The metrics that are labelled by policy.

use epsilon_control::Policy;
use epsilon_control::policy::Mode;
use epsilon_control::report::Usage;
use epsilon_metrics::{Labels, Table};
use prometheus_client::registry::Registry;

use crate::figures::{Shortage, Tier};
use crate::node::Node;

pub fn register(node: &Node, usage: &Usage, registry: &mut Registry) {
    let configuration = node.configuration.load();
    let policies = configuration.settings.policies.iter().map(|policy| (description(node, policy), ()));
    Table::new(registry, policies).gauge("policy_info", "1 for each policy in force", |()| 1);

    let tiers = (node.tier_figures(usage).into_iter())
        .map(|(policy, tier, figures)| (vec![("policy", policy), ("tier", tier.name().to_owned())], figures));
    Table::new(registry, tiers)
        .counter("hits", "Reads that the tier answered", |tier| tier.hits)
        .counter("misses", "Reads that the tier could not answer", |tier| tier.misses)
        .counter("writes", "Writes to the tier", |tier| tier.writes)
        .counter("evictions", "Entries that left the tier to make room", |tier| tier.evictions)
        .counter("expirations", "Entries that left the tier at the end of their TTL", |tier| tier.expirations)
        .counter("timed_reads", "Reads whose latency was sampled", |tier| tier.latency.samples)
        .time("timed_read_seconds", "Time that the sampled reads took", |tier| tier.latency.total_ns)
        .gauge("entries", "Keys in the tier, replicas aside", |tier| tier.entries)
        .gauge("entry_bytes", "Space that keys take in the tier, replicas aside", |tier| tier.bytes);

    let refusals = usage.policies.keys().flat_map(|policy| {
        let labels = |cause: &str| vec![("policy", policy.clone()), ("cause", cause.to_owned())];
        Shortage::NAMES.map(labels).into_iter().zip(node.meters.refusals(policy))
    });
    let help = "Writes that found no room in `memory`, on `disk` or in the policy's `quota`";
    Table::new(registry, refusals).counter("refused_writes", help, |count| *count);

    Table::new(registry, usage.origins.iter().map(|(policy, origin)| (vec![("policy", policy.clone())], origin)))
        .counter("origin_calls", "Fetches that went to the origin", |origin| origin.calls)
        .counter("origin_failures", "Fetches that failed or timed out", |origin| origin.failures)
        .time("origin_call_seconds", "Time that the fetches took", |origin| origin.total_ns)
        .counter("origin_breaker_trips", "Times that the origin's breaker opened", |origin| origin.breaker_trips)
        .gauge("origin_breaker_open", "1 while the node spares a failing origin", |origin| origin.breaker_open.into())
        .counter("stale_hits", "Reads that were answered with a value past its TTL", |origin| origin.stale_hits)
        .counter("shadow_comparisons", "Hits that were compared with the origin", |origin| origin.comparisons)
        .counter("shadow_mismatches", "Compared hits that differed from the origin", |origin| origin.mismatches);
}

fn description(node: &Node, policy: &Policy) -> Labels {
    let mode = match policy.mode {
        Mode::Enabled => "Enabled",
        Mode::Shadow => "Shadow",
        Mode::Bypass => "Bypass",
    };
    let on_disk = policy.l3.is_some() && node.disk.is_some();
    let tiers = [(Tier::L1, policy.l1.is_some()), (Tier::L2, policy.l2 || !on_disk), (Tier::L3, on_disk)];
    let tiers: Vec<_> = tiers.into_iter().filter_map(|(tier, is_used)| is_used.then_some(tier.name())).collect();
    vec![("policy", policy.name.clone()), ("mode", mode.to_owned()), ("tiers", tiers.join(","))]
}
