//! The node's metrics. They are read from the shards' own books at each scrape, so a request pays nothing for them.

use epsilon_control::report::PolicyUsage;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;

use crate::memory;
use crate::node::Node;

type Labels = [(&'static str, String); 2];
type Figure = fn(&PolicyUsage) -> u64;

const POLICY_COUNTERS: [(&str, &str, Figure); 5] = [
    ("hits", "Reads that found their key", |usage| usage.hits),
    ("misses", "Reads that did not find their key", |usage| usage.misses),
    ("writes", "Values written", |usage| usage.writes),
    ("evictions", "Keys removed to make room", |usage| usage.evictions),
    ("expirations", "Keys removed at the end of their TTL", |usage| usage.expirations),
];
const POLICY_GAUGES: [(&str, &str, Figure); 2] = [
    ("entries", "Keys in the partitions that this node leads", |usage| usage.entries),
    ("entry_bytes", "Memory of the keys in the partitions that this node leads", |usage| usage.bytes),
];

pub fn render(node: &Node) -> String {
    let mut registry = Registry::with_prefix("epsilon");
    let (usage, census, progress) = (node.usage(), node.census(), node.replication_progress());
    let labels = |policy: &String| -> Labels { [("policy", policy.clone()), ("tier", "L2".to_owned())] };
    for (name, help, figure) in POLICY_COUNTERS {
        let family = Family::<Labels, Counter>::default();
        usage
            .policies
            .iter()
            .for_each(|(policy, usage)| _ = family.get_or_create(&labels(policy)).inc_by(figure(usage)));
        registry.register(name, help, family);
    }
    for (name, help, figure) in POLICY_GAUGES {
        let family = Family::<Labels, Gauge>::default();
        usage
            .policies
            .iter()
            .for_each(|(policy, usage)| _ = family.get_or_create(&labels(policy)).set(figure(usage) as i64));
        registry.register(name, help, family);
    }
    for (name, help, value) in [
        ("commands", "Commands received from clients", node.clients.total_commands()),
        ("connections_accepted", "Client connections accepted", node.clients.total_connections()),
        ("copied_bytes", "Bytes sent to other nodes in full copies", progress.copied_bytes),
    ] {
        registry.register(name, help, ConstCounter::new(value));
    }
    for (name, help, value) in [
        ("connections", "Open client connections", node.clients.count() as u64),
        ("memory_budget_bytes", "Memory that entries may take", usage.budget_bytes),
        ("memory_used_bytes", "Memory that entries take, replicas included", usage.used_bytes),
        ("memory_unevictable_bytes", "Memory of entries that may not be evicted", usage.unevictable_bytes),
        ("memory_resident_bytes", "Memory of the whole process", memory::resident_bytes().unwrap_or(0)),
        ("map_epoch", "Epoch of the partition map in force", node.map.load().epoch),
        ("primary_partitions", "Partitions that this node leads", census.primary_partitions),
        ("replica_partitions", "Partitions that this node has a replica of", census.replica_partitions),
        ("replication_lag_bytes", "Writes that some replica has yet to acknowledge", progress.log_bytes),
        ("unheard_peers", "Members that do not answer this node", node.peers.unheard().len() as u64),
    ] {
        registry.register(name, help, ConstGauge::new(value as i64));
    }
    let mut text = String::new();
    _ = prometheus_client::encoding::text::encode(&mut text, &registry);
    text
}
