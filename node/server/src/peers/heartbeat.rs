//! The timers of a node in a cluster: replication's ticks, and the usage that it reports.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use epsilon_store::curve;

use super::Cluster;
use crate::clock;

const TICK: Duration = Duration::from_millis(25);
const USAGE_INTERVAL_MS: u64 = 1000;
/// Peers learn of it a moment late, so they are told to stop a little short of the budget.
const FULL_PERCENT: u64 = 97;

pub async fn beat(cluster: Arc<Cluster>) {
    let node = &cluster.node;
    let (mut ticked_ms, mut measured_ms) = (clock::uptime_ms(), 0);
    loop {
        let now_ms = clock::uptime_ms();
        let elapsed_ms = now_ms - std::mem::replace(&mut ticked_ms, now_ms);
        for mut shard in node.each_shard() {
            let (store, replicator) = shard.halves();
            replicator.tick(elapsed_ms, store);
        }
        let is_full = node.ledger.pinned_bytes() >= node.ledger.budget_bytes() / 100 * FULL_PERCENT;
        if cluster.is_full.swap(is_full, Relaxed) != is_full {
            node.peers.all().iter().for_each(|peer| peer.wake_session(0));
        }
        if measured_ms == 0 || now_ms >= measured_ms + USAGE_INTERVAL_MS {
            measure(&cluster, now_ms - std::mem::replace(&mut measured_ms, now_ms));
        }
        cluster.control.review(node);
        node.progress.notify_waiters();
        tokio::time::sleep(TICK).await;
    }
}

fn measure(cluster: &Cluster, elapsed_ms: u64) {
    let node = &cluster.node;
    let (mut usage, census) = (node.usage(), node.census());
    // The curve is about the partitions that this node leads, so it gets their part of the budget.
    let held = (census.primary_partitions + census.replica_partitions).max(1);
    let shard_budget_bytes = usage.budget_bytes * census.primary_partitions.max(1) / held / node.shards.len() as u64;
    let curves: Vec<_> =
        node.each_shard().map(|mut shard| shard.store.hit_curve(shard_budget_bytes, elapsed_ms)).collect();
    usage.hit_curve = curve::merge(&curves);
    node.hit_curve.lock().clone_from(&usage.hit_curve);
    cluster.control.usage.send_replace(usage);
}
