//! Changes of size and of replication factor.

use std::time::Duration;

use anyhow::{Result, ensure};
use epsilon_scenarios::wait::{eventually, throughout};
use epsilon_scenarios::{Cache, Dataset, Load, NEXT_IMAGE, Namespace, Signal, scenario};
use serde_json::json;

/// An HPA holds its bounds with no metrics.
async fn bound_by_hpa(namespace: &Namespace, replicas: u64) -> Result<()> {
    let target = json!({"apiVersion": "cache.epsilon.dev/v1alpha1", "kind": "CacheCluster", "name": "shop"});
    let spec = json!({"scaleTargetRef": target, "maxReplicas": replicas});
    let kind = "HorizontalPodAutoscaler";
    namespace
        .apply(&json!({"apiVersion": "autoscaling/v2", "kind": kind, "metadata": {"name": "shop"}, "spec": spec}))
        .await?;
    eventually("the HPA to scale the cluster", async || {
        let asked = namespace.kubectl(&["get", "cachecluster", "shop", "--output=jsonpath={.spec.replicas}"]).await?;
        ensure!(asked.trim() == replicas.to_string(), asked);
        Ok(())
    })
    .await
}

#[test]
#[ignore = "make e2e"]
fn three_nodes_become_six_and_then_two_without_a_flaw() -> Result<()> {
    scenario(async |namespace| {
        let cache = Cache::start(namespace, json!({})).await?;
        let data = Dataset::small().store_in(&cache).await?;
        let load = Load::start(&cache).await?;

        for replicas in [6, 2] {
            match replicas {
                6 => _ = namespace.kubectl(&["scale", "cachecluster", "shop", "--replicas=6"]).await?,
                _ => bound_by_hpa(namespace, replicas).await?,
            }
            cache.await_settled().await?;
            let primaries: Vec<_> = cache.nodes().await?.iter().map(|node| node.primary_partitions).collect();
            let even = primaries.iter().all(|count| (256 / replicas..=256_u64.div_ceil(replicas)).contains(count));
            ensure!(even, "{replicas} nodes lead {primaries:?} partitions");
            eventually("two copies of each key", async || data.ensure_copies(&cache, 2).await).await?;
        }
        data.ensure_intact(&cache).await?;
        load.await_pass().await?.ensure_flawless()
    })
}

#[test]
#[ignore = "make e2e"]
fn the_factor_goes_from_two_to_three_to_one_without_a_flaw() -> Result<()> {
    scenario(async |namespace| {
        let cache = Cache::start(namespace, json!({})).await?;
        let data = Dataset::small().store_in(&cache).await?;
        let (load, pods) = (Load::start(&cache).await?, cache.pods().await?);

        for factor in [3, 1] {
            cache.change(json!({"replicationFactor": factor})).await?;
            eventually("as many copies as the factor", async || data.ensure_copies(&cache, factor).await).await?;
        }
        data.ensure_intact(&cache).await?;
        cache.ensure_pods_are(&pods).await?;
        load.await_pass().await?.ensure_flawless()
    })
}

#[test]
#[ignore = "make e2e"]
fn a_move_shows_its_progress_and_follows_a_new_target() -> Result<()> {
    scenario(async |namespace| {
        let cache = Cache::start(namespace, json!({"replicas": 2, "rebalance": {"bytesPerSecond": "64Ki"}})).await?;
        let data = Dataset::new("resting:", 5000, 1000).store_in(&cache).await?;
        let load = Load::start(&cache).await?;

        cache.edit(json!({"replicas": 4})).await?;
        eventually("the status to show the move", async || {
            let status = cache.status().await?;
            let phase = status["phase"].as_str().unwrap_or_default();
            ensure!(phase.starts_with("Rebalancing ") && phase.ends_with('%'), "{status}");
            Ok(())
        })
        .await?;
        cache.change(json!({"replicas": 3, "rebalance": {"bytesPerSecond": "100Mi"}})).await?;
        data.ensure_intact(&cache).await?;
        load.await_pass().await?.ensure_flawless()
    })
}

#[test]
#[ignore = "make e2e"]
fn a_cluster_scales_to_zero_and_back() -> Result<()> {
    scenario(async |namespace| {
        let cache = Cache::start(namespace, json!({"replicas": 2})).await?;
        let data = Dataset::small().store_in(&cache).await?;

        cache.change(json!({"replicas": 0})).await?;
        ensure!(cache.pods().await?.is_empty());
        cache.change(json!({"replicas": 2})).await?;
        ensure!(data.missing(&mut cache.connect().await?).await? == data.keys());
        data.store_in(&cache).await?.ensure_copies(&cache, 2).await
    })
}

#[test]
#[ignore = "make e2e"]
fn a_scale_in_that_would_not_fit_stalls_until_it_would() -> Result<()> {
    scenario(async |namespace| {
        let cache = Cache::start(namespace, json!({"memory": "64Mi", "replicationFactor": 1})).await?;
        let rules = json!({"eviction": {"algorithm": "Never"}, "compression": {"when": "Never"}});
        cache.add_policy("ledger", "ledger:", rules).await?;
        // Half of what three nodes hold, and half as much again as one does.
        let data = Dataset::new("ledger:", 16_000, 4000).store_in(&cache).await?;

        cache.edit(json!({"replicas": 1})).await?;
        cache.await_stalled("WouldNotFit").await?;
        data.ensure_intact(&cache).await?;

        cache.connect().await?.call::<()>(&["FLUSHALL"]).await?;
        cache.await_settled().await?;
        ensure!(cache.pods().await?.len() == 1);
        Ok(())
    })
}

#[test]
#[ignore = "make e2e"]
fn a_cache_overfilled_during_a_rebalance_evicts_and_no_pod_dies() -> Result<()> {
    scenario(async |namespace| {
        let cache = Cache::start(namespace, json!({"memory": "64Mi", "rebalance": {"bytesPerSecond": "4Mi"}})).await?;
        let (pods, mut connection) = (cache.pods().await?, cache.connect().await?);
        // Three nodes hold two copies of 66 MB, and four of 89 MB.
        Dataset::new("first:", 18_000, 4000).write(&mut connection).await?;

        cache.edit(json!({"replicas": 4})).await?;
        eventually("copying to begin", async || {
            ensure!(cache.connect_to(&cache.pod(3).await?).await?.node_info().await?.keys > 0);
            Ok(())
        })
        .await?;
        let flood = Dataset::new("flood:", 36_000, 4000);
        flood.write(&mut connection).await?;
        cache.await_settled().await?;

        let evicted = flood.missing(&mut connection).await?.len();
        ensure!((1..36_000).contains(&evicted), "{evicted} keys were evicted");
        let now = cache.pods().await?;
        ensure!(pods.iter().all(|pod| pod.still_runs_in(&now)) && now.iter().all(|pod| pod.restarts == 0), "{now:#?}");
        Ok(())
    })
}

#[test]
#[ignore = "make e2e"]
fn a_paused_cluster_only_fails_over() -> Result<()> {
    scenario(async |namespace| {
        let cache = Cache::start(namespace, json!({})).await?;
        let data = Dataset::small().store_in(&cache).await?;
        let pods = cache.pods().await?;

        cache.edit(json!({"paused": true, "replicas": 2, "image": NEXT_IMAGE})).await?;
        eventually("the operator to see the edit", async || cache.status().await).await?;
        throughout(Duration::from_secs(5), "the same pods", async || cache.ensure_pods_are(&pods).await).await?;

        namespace.kubernetes.signal(&pods[1], Signal::Kill).await?;
        eventually("every key to be served again", async || data.ensure_intact(&cache).await).await?;

        cache.change(json!({"paused": false})).await?;
        let pods = cache.pods().await?;
        ensure!(pods.len() == 2 && pods.iter().all(|pod| pod.image == NEXT_IMAGE), "{pods:#?}");
        data.ensure_intact(&cache).await
    })
}
