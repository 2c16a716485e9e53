//! Kubernetes nodes that are drained or cut off.

use anyhow::{Context, Result, ensure};
use epsilon_scenarios::wait::eventually;
use epsilon_scenarios::{Cache, Dataset, LOAD_PREFIX, Load, scenario_alone};
use serde_json::json;

#[test]
#[ignore = "make e2e"]
fn a_drain_finishes_without_a_flaw_at_each_size_and_factor() -> Result<()> {
    scenario_alone(async |namespace| {
        let mut caches = Vec::new();
        for (replicas, factor) in [(1, 1), (2, 1), (2, 2), (3, 1), (3, 2), (3, 3), (4, 2)] {
            let spec = json!({"replicas": replicas, "replicationFactor": factor, "partitions": 32});
            caches.push(Cache::create(namespace, &format!("size{replicas}-factor{factor}"), spec).await?);
        }
        let (mut undrained, mut witnesses) = (Vec::new(), Vec::new());
        for cache in &caches {
            cache.await_settled().await?;
            let pods = cache.pods().await?;
            witnesses.push((cache, Dataset::small().store_in(cache).await?, Load::start(cache).await?));
            undrained.push(pods);
        }

        while let Some(pods) = undrained.first() {
            let host = pods[0].host.clone();
            namespace.kubernetes.drain(&host).await?;
            undrained.retain(|pods| pods.iter().all(|pod| pod.host != host));
            for cache in &caches {
                cache.await_settled().await?;
            }
        }
        for (cache, data, load) in witnesses {
            data.ensure_intact(cache).await?;
            load.await_pass().await?.ensure_flawless().with_context(|| format!("in the cluster {}", cache.name))?;
        }
        Ok(())
    })
}

#[test]
#[ignore = "make e2e"]
fn cutting_off_the_host_of_the_leading_operator_loses_no_acknowledged_sync_write() -> Result<()> {
    scenario_alone(async |namespace| {
        let kubernetes = &namespace.kubernetes;
        let (cache, host) = Cache::start_beside_leader(namespace).await?;
        cache.replicate_synchronously(LOAD_PREFIX).await?;
        let data = Dataset::small().store_in(&cache).await?;
        let (mut survivors, pods) = (Vec::new(), cache.pods().await?);
        for pod in pods.iter().filter(|pod| pod.host != host) {
            survivors.push(cache.endpoint_of(pod).await?);
        }
        let load = Load::start_through(&survivors).await?;

        kubernetes.cut_off(&host).await?;
        load.await_pass().await?.ensure_nothing_lost()?;
        ensure!(kubernetes.operator().leader().await?.host != host, "writes went on under the old leader");
        data.ensure_intact_through(&mut survivors[0].connect().await?).await?;

        kubernetes.reconnect(&host).await?;
        cache.await_settled().await?;
        eventually("two copies of each key", async || data.ensure_copies(&cache, 2).await).await?;
        load.await_pass().await?.ensure_nothing_lost()
    })
}
