//! The node's metrics. They are read from the shards' own books at each scrape, so a request pays nothing for them.

mod invalidations;
mod policies;

use std::sync::atomic::Ordering::Relaxed;

use epsilon_control::report::Usage;
use epsilon_metrics::Table;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::metrics::info::Info;
use prometheus_client::registry::Registry;

pub use invalidations::InvalidationMeter;

use crate::memory;
use crate::node::Node;

pub fn gather(node: &Node) -> Registry {
    let mut registry = Registry::with_prefix("epsilon");
    let usage = node.usage();
    policies::register(node, &usage, &mut registry);
    register_clients(node, &mut registry);
    register_memory(node, &usage, &mut registry);
    register_disk(node, &usage, &mut registry);
    register_replication(node, &mut registry);
    node.meters.invalidations.register(&mut registry);
    crate::events::register_metrics(node, &mut registry);
    crate::health::register_metrics(node, &mut registry);
    registry
}

fn register_clients(node: &Node, registry: &mut Registry) {
    registry.register("connections", "Open client connections", ConstGauge::new(node.clients.count() as i64));
    for (name, help, value) in [
        ("commands", "Commands received from clients", node.clients.total_commands()),
        ("connections_accepted", "Client connections accepted", node.clients.total_connections()),
        ("audit_dropped_lines", "Audit lines lost to a slow reader of the log", node.audit.dropped_lines.load(Relaxed)),
    ] {
        registry.register(name, help, ConstCounter::new(value));
    }
}

fn register_memory(node: &Node, usage: &Usage, registry: &mut Registry) {
    for (name, help, value) in [
        ("memory_limit_bytes", "Memory that the whole process may take", node.configuration.load().memory_bytes),
        ("memory_budget_bytes", "Memory that entries may take", usage.budget_bytes),
        ("memory_used_bytes", "Memory that entries take, replicas included", usage.used_bytes),
        ("memory_unevictable_bytes", "Memory of entries that may not be evicted", usage.unevictable_bytes),
        ("memory_resident_bytes", "Memory of the whole process", memory::resident_bytes().unwrap_or(0)),
    ] {
        registry.register(name, help, ConstGauge::new(value as i64));
    }
    let waits = node.meters.memory_waits.clone();
    registry.register("memory_waits", "Times that a connection was held back while memory was reclaimed", waits);
}

fn register_disk(node: &Node, usage: &Usage, registry: &mut Registry) {
    let Some((disk, usage)) = node.disk.as_ref().zip(usage.disk.as_ref()) else { return };
    for (name, help, value) in [
        ("disk_corrupt_entries", "Entries that could not be read back, and were dropped", usage.corrupt_entries),
        ("disk_written_bytes", "Bytes handed to RocksDB, before its compactions", disk.written_bytes()),
    ] {
        registry.register(name, help, ConstCounter::new(value));
    }
    for (name, help, value) in [
        ("disk_budget_bytes", "Disk space that entries may take", usage.budget_bytes),
        ("disk_used_bytes", "Disk space that entries take, replicas included", usage.used_bytes),
        ("disk_failed", "1 while the disk tier is out of service", usage.failure.is_some().into()),
    ] {
        registry.register(name, help, ConstGauge::new(value as i64));
    }
    if let Some(encryption) = disk.encryption() {
        let reencrypting = ConstGauge::new(i64::from(encryption.is_reencrypting));
        registry.register("disk_reencrypting", "1 while records are rewritten after a change of key", reencrypting);
        registry.register("disk_key", "The one key that the volume needs", Info::new([("id", encryption.key_id)]));
    }
}

fn register_replication(node: &Node, registry: &mut Registry) {
    let (census, progress) = (node.census(), node.replication_progress());
    for (name, help, value) in [
        ("map_epoch", "Epoch of the partition map in force", node.map.load().epoch),
        ("primary_partitions", "Partitions that this node leads", census.primary_partitions),
        ("replica_partitions", "Partitions that this node has a replica of", census.replica_partitions),
        ("replication_lag_bytes", "Writes that some replica has yet to acknowledge", progress.log_bytes),
        ("unheard_peers", "Members that do not answer this node", node.peers.unheard().len() as u64),
    ] {
        registry.register(name, help, ConstGauge::new(value as i64));
    }
    let copied = ConstCounter::new(progress.copied_bytes);
    registry.register("copied_bytes", "Bytes sent to other nodes in full copies", copied);
    let failures = [("disconnected", &node.meters.broken_sessions), ("lagging", &node.meters.lagging_peers)];
    Table::new(registry, failures.map(|(cause, count)| (vec![("cause", cause.to_owned())], count))).counter(
        "replication_failures",
        "Times that the link to a peer broke (`disconnected`), or a peer fell out of sync (`lagging`)",
        |count| count.get(),
    );
}
