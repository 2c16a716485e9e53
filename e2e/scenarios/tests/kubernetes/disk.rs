//! What L3 keeps: through moves, and through the loss of every process.

use anyhow::{Result, ensure};
use epsilon_scenarios::wait::eventually;
use epsilon_scenarios::{Cache, Dataset, LOAD_PREFIX, Load, Namespace, Signal, scenario};
use futures::future::try_join_all;
use serde_json::{Value, json};

/// A cluster with volumes, whose every key goes to disk. A data set's values would compress to almost nothing.
async fn start<'a>(namespace: &'a Namespace, mut spec: Value, write_mode: &str) -> Result<Cache<'a>> {
    spec["l3"] = json!({"size": "2Gi"});
    let cache = Cache::start(namespace, spec).await?;
    let rules = json!({"tiers": ["L2", "L3"], "write": {"mode": write_mode}, "compression": {"when": "Never"}});
    cache.add_policy("durable", "", rules).await?;
    Ok(cache)
}

/// Freezes them all first, so that none outlives another for long enough to take over from it.
pub async fn kill_every_node(namespace: &Namespace, cache: &Cache<'_>) -> Result<()> {
    let pods = cache.pods().await?;
    for signal in [Signal::Freeze, Signal::Kill] {
        try_join_all(pods.iter().map(|pod| namespace.kubernetes.signal(pod, signal))).await?;
    }
    try_join_all(pods.iter().map(|pod| cache.await_successor_of(pod))).await?;
    cache.await_settled().await
}

#[test]
#[ignore = "make e2e"]
fn killing_every_node_loses_no_write_that_went_through() -> Result<()> {
    scenario(async |namespace| {
        let cache = Cache::start(namespace, json!({"l3": {"size": "1Gi"}})).await?;
        cache.add_policy("durable", LOAD_PREFIX, json!({"tiers": ["L2", "L3"]})).await?;
        let load = Load::start(&cache).await?;

        kill_every_node(namespace, &cache).await?;
        load.await_pass().await?.ensure_nothing_lost()
    })
}

#[test]
#[ignore = "make e2e"]
fn a_key_deleted_while_a_node_was_away_does_not_return_with_its_disk() -> Result<()> {
    scenario(async |namespace| {
        let cache = start(namespace, json!({}), "Through").await?;
        let kept = Dataset::new("kept:", 1000, 100).store_in(&cache).await?;
        let doomed = Dataset::new("doomed:", 1000, 100).store_in(&cache).await?;
        let (pods, keys) = (cache.pods().await?, doomed.keys());
        let mut survivor = cache.connect_to(&pods[0]).await?;

        namespace.kubernetes.signal(&pods[1], Signal::Freeze).await?;
        namespace.await_event("Failover").await?;
        let delete: Vec<_> = ["DEL"].into_iter().chain(keys.iter().map(String::as_str)).collect();
        eventually("the keys to be deleted", async || Ok(survivor.call::<u64>(&delete).await?)).await?;

        // With no running copy left, only what is on the volumes can tell which is the newer.
        kill_every_node(namespace, &cache).await?;
        let returned = keys.len() - doomed.missing(&mut cache.connect().await?).await?.len();
        ensure!(returned == 0, "{returned} deleted keys are back");
        ensure!(doomed.roles_on(&cache, &cache.pod(1).await?).await?.iter().all(Option::is_none));
        kept.ensure_intact(&cache).await
    })
}

#[test]
#[ignore = "make e2e"]
fn every_key_is_there_when_every_pod_returns_at_a_new_address() -> Result<()> {
    scenario(async |namespace| {
        let cache = start(namespace, json!({}), "Behind").await?;
        let (data, pods) = (Dataset::small().store_in(&cache).await?, cache.pods().await?);

        namespace.kubectl(&["delete", "pods", "--all", "--wait=false"]).await?;
        for pod in &pods {
            ensure!(cache.await_successor_of(pod).await?.address != pod.address);
        }
        cache.await_settled().await?;
        data.ensure_intact(&cache).await
    })
}

#[test]
#[ignore = "make e2e"]
fn a_cluster_comes_back_from_no_nodes_with_its_keys() -> Result<()> {
    scenario(async |namespace| {
        let cache = start(namespace, json!({"replicas": 2}), "Through").await?;
        let data = Dataset::small().store_in(&cache).await?;

        for replicas in [0, 2] {
            cache.change(json!({"replicas": replicas})).await?;
        }
        data.ensure_intact(&cache).await
    })
}

#[test]
#[ignore = "make e2e"]
fn partitions_move_with_the_keys_that_are_only_on_disk() -> Result<()> {
    scenario(async |namespace| {
        let cache = start(namespace, json!({"replicas": 1, "replicationFactor": 1}), "Around").await?;
        let data = Dataset::new("resting:", 5000, 4000);
        data.write(&mut cache.connect().await?).await?;
        let load = Load::start(&cache).await?;

        cache.change(json!({"replicas": 3})).await?;
        load.await_pass().await?.ensure_flawless()?;
        // The keys must have reached their new owners' disks, and not only their memory.
        kill_every_node(namespace, &cache).await?;
        data.ensure_intact(&cache).await
    })
}
