//! What happens while no operator runs, and when one returns.

use std::time::Duration;

use anyhow::{Result, ensure};
use epsilon_scenarios::wait::{eventually, throughout};
use epsilon_scenarios::{Cache, Dataset, Kind, Load, Signal, scenario_alone};
use serde_json::json;
use tokio::time::timeout;

/// Longer than `failover.after`, and than a node waits before it dials a peer again.
const LONG_ENOUGH_FOR_HARM: Duration = Duration::from_secs(4);

#[test]
#[ignore = "make e2e"]
fn a_primary_that_restarts_empty_does_not_wipe_its_replicas() -> Result<()> {
    scenario_alone(async |namespace| {
        let (cache, operator) = (Cache::start(namespace, json!({})).await?, namespace.kubernetes.operator());
        let data = Dataset::small().store_in(&cache).await?;
        let pods = cache.pods().await?;
        let copies =
            async || anyhow::Ok([data.roles_on(&cache, &pods[1]).await?, data.roles_on(&cache, &pods[2]).await?]);
        let before = copies().await?;

        operator.stop().await?;
        namespace.kubernetes.signal(&pods[0], Signal::Kill).await?;
        cache.await_successor_of(&pods[0]).await?;
        throughout(LONG_ENOUGH_FOR_HARM, "the other nodes to keep their copies", async || {
            ensure!(copies().await? == before);
            Ok(())
        })
        .await?;

        operator.start().await?;
        cache.await_settled().await?;
        data.ensure_intact(&cache).await?;
        eventually("two copies of each key", async || data.ensure_copies(&cache, 2).await).await
    })
}

#[test]
#[ignore = "make e2e"]
fn a_pod_of_another_cluster_at_a_dead_peers_address_gets_no_data() -> Result<()> {
    scenario_alone(async |namespace| {
        let (kubernetes, pods) = (&namespace.kubernetes, namespace.objects(Kind::POD));
        let cache = Cache::start(namespace, json!({})).await?;
        let data = Dataset::small().store_in(&cache).await?;
        let (dead, survivor) = (cache.pod(0).await?, cache.pod(1).await?);
        let key = cache.key_led_by(&dead, "forwarded:").await?;
        let template = json!({"spec": {"nodeSelector": {"kubernetes.io/hostname": dead.host}}});
        let other = Cache::create(namespace, "other", json!({"replicas": 1, "podTemplate": template})).await?;
        other.await_settled().await?;

        // With no operator the map keeps the address, and the survivors keep dialling it.
        kubernetes.operator().stop().await?;
        pods.delete_abruptly(&dead.name).await?;
        cache.await_successor_of(&dead).await?;
        let stranger = other.pod(0).await?;
        kubernetes.reuse_address_of(&dead).await?;
        pods.delete_abruptly(&stranger.name).await?;
        let stranger = other.await_successor_of(&stranger).await?;
        ensure!(stranger.address == dead.address, "{stranger:?} did not get the address of {dead:?}");

        let mut connection = cache.connect_to(&survivor).await?;
        let forwarded = timeout(LONG_ENOUGH_FOR_HARM, connection.set(&key, "astray")).await;
        ensure!(!matches!(forwarded, Ok(Ok(()))), "a write for the dead node was acknowledged");

        kubernetes.operator().start().await?;
        other.await_settled().await?;
        cache.await_settled().await?;
        let crossed = other.nodes().await?[0].keys;
        ensure!(crossed == 0, "{crossed} keys crossed to the other cluster");
        other.ensure_pods_are(&[stranger]).await?;
        data.ensure_intact(&cache).await
    })
}

#[test]
#[ignore = "make e2e"]
fn the_cache_serves_on_and_a_lost_map_is_rebuilt_from_the_nodes() -> Result<()> {
    scenario_alone(async |namespace| {
        let (cache, operator) = (Cache::start(namespace, json!({})).await?, namespace.kubernetes.operator());
        let data = Dataset::small().store_in(&cache).await?;
        let (load, before) = (Load::start(&cache).await?, cache.nodes().await?);

        operator.stop().await?;
        namespace.objects(Kind::CONFIG_MAP).delete("shop-map").await?;
        throughout(LONG_ENOUGH_FOR_HARM, "the cache to serve", async || data.ensure_intact(&cache).await).await?;
        operator.start().await?;
        eventually("the map to be stored again", async || namespace.children_of("shop").await).await?;

        // Nodes follow only a map that is newer than their own, so a change shows that the epochs went on.
        cache.change(json!({"replicationFactor": 3})).await?;
        for (old, new) in before.iter().zip(cache.nodes().await?) {
            ensure!(new.id == old.id && new.epoch > old.epoch, "{old:?} became {new:?}");
        }
        data.ensure_copies(&cache, 3).await?;
        load.await_pass().await?.ensure_flawless()
    })
}

#[test]
#[ignore = "make e2e"]
fn deleting_the_namespace_needs_no_operator() -> Result<()> {
    scenario_alone(async |namespace| {
        let cache = Cache::start(namespace, json!({"replicas": 2})).await?;
        cache.add_policy("products", "product:", json!({})).await?;

        namespace.kubernetes.operator().stop().await?;
        let namespaces = namespace.kubernetes.objects(Kind::NAMESPACE);
        namespaces.delete(&namespace.name).await?;
        namespaces.await_gone(&namespace.name).await
    })
}
