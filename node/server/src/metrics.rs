//! The node's metrics. They are read from the shards' own books at each scrape, so a request pays nothing for them.

use std::sync::atomic::AtomicU64;

use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::metrics::info::Info;
use prometheus_client::registry::Registry;

use crate::figures::TierFigures;
use crate::memory;
use crate::node::Node;

type Labels = [(&'static str, String); 2];
type Figure = fn(&TierFigures) -> u64;

const TIER_COUNTERS: [(&str, &str, Figure); 6] = [
    ("hits", "Reads that the tier answered", |tier| tier.hits),
    ("misses", "Reads that the tier could not answer", |tier| tier.misses),
    ("writes", "Writes to the tier", |tier| tier.writes),
    ("evictions", "Entries that left the tier to make room", |tier| tier.evictions),
    ("expirations", "Entries that left the tier at the end of their TTL", |tier| tier.expirations),
    ("timed_reads", "Reads whose latency was sampled", |tier| tier.latency.samples),
];
const TIER_GAUGES: [(&str, &str, Figure); 2] = [
    ("entries", "Keys in the tier, replicas aside", |tier| tier.entries),
    ("entry_bytes", "Space that keys take in the tier, replicas aside", |tier| tier.bytes),
];

pub fn render(node: &Node) -> String {
    let mut registry = Registry::with_prefix("epsilon");
    let (usage, census, progress) = (node.usage(), node.census(), node.replication_progress());
    let tiers: Vec<(Labels, _)> = (node.tier_figures(&usage).into_iter())
        .map(|(policy, tier, figures)| ([("policy", policy), ("tier", tier.name().to_owned())], figures))
        .collect();
    for (name, help, figure) in TIER_COUNTERS {
        let family = Family::<Labels, Counter>::default();
        tiers.iter().for_each(|(labels, tier)| _ = family.get_or_create(labels).inc_by(figure(tier)));
        registry.register(name, help, family);
    }
    for (name, help, figure) in TIER_GAUGES {
        let family = Family::<Labels, Gauge>::default();
        tiers.iter().for_each(|(labels, tier)| _ = family.get_or_create(labels).set(figure(tier) as i64));
        registry.register(name, help, family);
    }
    let seconds = Family::<Labels, Counter<f64, AtomicU64>>::default();
    tiers
        .iter()
        .for_each(|(labels, tier)| _ = seconds.get_or_create(labels).inc_by(tier.latency.total_ns as f64 / 1e9));
    registry.register("timed_read_seconds", "Time that the sampled reads took", seconds);
    if let Some(disk) = &usage.disk {
        let corrupt = ConstCounter::new(disk.corrupt_entries);
        registry.register("disk_corrupt_entries", "Entries that could not be read back, and were dropped", corrupt);
        for (name, help, value) in [
            ("disk_budget_bytes", "Disk space that entries may take", disk.budget_bytes),
            ("disk_used_bytes", "Disk space that entries take, replicas included", disk.used_bytes),
            ("disk_failed", "1 while the disk tier is out of service", disk.failure.is_some().into()),
        ] {
            registry.register(name, help, ConstGauge::new(value as i64));
        }
    }
    if let Some(disk) = &node.disk {
        let written = ConstCounter::new(disk.written_bytes());
        registry.register("disk_written_bytes", "Bytes handed to RocksDB, before its compactions", written);
    }
    if let Some(encryption) = node.disk.as_ref().and_then(|disk| disk.encryption()) {
        let id = Info::new([("id", encryption.key_id.escape_debug().to_string())]);
        registry.register("disk_key", "The one key that the volume needs", id);
        let reencrypting = ConstGauge::new(i64::from(encryption.is_reencrypting));
        registry.register("disk_reencrypting", "1 while records are rewritten after a change of key", reencrypting);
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
    crate::events::register_metrics(node, &mut registry);
    let mut text = String::new();
    _ = prometheus_client::encoding::text::encode(&mut text, &registry);
    text
}
