//! Nodes that crash, freeze or vanish while the operator runs.

use anyhow::{Result, ensure};
use epsilon_scenarios::wait::{during, eventually};
use epsilon_scenarios::{Cache, Dataset, Kind, LOAD_PREFIX, Load, Signal, scenario};
use serde_json::json;

#[test]
#[ignore = "make e2e"]
fn a_killed_node_loses_no_acknowledged_sync_write() -> Result<()> {
    scenario(async |namespace| {
        let cache = Cache::start(namespace, json!({})).await?;
        cache.replicate_synchronously(LOAD_PREFIX).await?;
        let data = Dataset::small().store_in(&cache).await?;
        let load = Load::start(&cache).await?;

        // The second crash shows that the first one's copies were really rebuilt.
        for ordinal in [1, 2] {
            let victim = cache.pod(ordinal).await?;
            namespace.kubernetes.signal(&victim, Signal::Kill).await?;
            cache.await_successor_of(&victim).await?;
            cache.await_settled().await?;
        }
        namespace.await_event("Failover").await?;
        data.ensure_intact(&cache).await?;
        load.await_pass().await?.ensure_nothing_lost()
    })
}

#[test]
#[ignore = "make e2e"]
fn a_node_that_wakes_from_a_freeze_no_longer_acts_as_primary() -> Result<()> {
    scenario(async |namespace| {
        let cache = Cache::start(namespace, json!({})).await?;
        cache.replicate_synchronously("sync:").await?;
        let pods = cache.pods().await?;
        let (victim, mut survivor) = (&pods[1], cache.connect_to(&pods[0]).await?);
        let read_key = cache.key_led_by(victim, "sync:read:").await?;
        let written_key = cache.key_led_by(victim, "sync:written:").await?;
        let (mut reader, mut writer) = (cache.connect_to(victim).await?, cache.connect_to(victim).await?);

        namespace.kubernetes.signal(victim, Signal::Freeze).await?;
        for key in [&read_key, &written_key] {
            eventually("another node to lead", async || Ok(survivor.set(key, "after the failover").await?)).await?;
        }
        namespace.await_event("Failover").await?;

        // Both requests wait in its sockets, so it meets them as it wakes, still holding the old map.
        let wake = namespace.kubernetes.signal(victim, Signal::Wake);
        let (read, written, woken) = tokio::join!(reader.get(&read_key), writer.set(&written_key, "woken"), wake);
        woken?;
        for error in [read.as_ref().err(), written.as_ref().err()].into_iter().flatten() {
            ensure!(error.code() == Some("TRYAGAIN"), "the woken node answered {error}");
        }
        ensure!(!read.as_ref().is_ok_and(|value| value.as_deref() != Some("after the failover")), "it read {read:?}");

        cache.await_settled().await?;
        let kept = survivor.get(&written_key).await?;
        let lost = written.is_ok() && kept.as_deref() != Some("woken");
        ensure!(!lost, "it acknowledged a write, and the cluster holds {kept:?}");
        cache.ensure_pods_are(&pods).await
    })
}

#[test]
#[ignore = "make e2e"]
fn nothing_depends_on_pod_zero() -> Result<()> {
    scenario(async |namespace| {
        let cache = Cache::start(namespace, json!({})).await?;
        let data = Dataset::small().store_in(&cache).await?;
        let (victim, stateful_sets) = (cache.pod(0).await?, namespace.objects(Kind::STATEFUL_SET));

        let wipe = async {
            // Frozen, it can hand nothing off before the deletion kills it.
            namespace.kubernetes.signal(&victim, Signal::Freeze).await?;
            namespace.objects(Kind::POD).delete_abruptly(&victim.name).await?;
            cache.await_successor_of(&victim).await?;
            cache.await_settled().await
        };
        during(wipe, async || {
            ensure!(cache.status().await?["desiredReplicas"] == 3);
            ensure!(stateful_sets.get("shop").await?["spec"]["replicas"] == 3);
            Ok(())
        })
        .await?;
        data.ensure_intact(&cache).await?;
        eventually("two copies of each key", async || data.ensure_copies(&cache, 2).await).await
    })
}

#[test]
#[ignore = "make e2e"]
fn the_cluster_forms_again_when_every_pod_returns_at_a_new_address() -> Result<()> {
    scenario(async |namespace| {
        let cache = Cache::start(namespace, json!({})).await?;
        let data = Dataset::small().store_in(&cache).await?;
        let pods = cache.pods().await?;

        namespace.kubectl(&["delete", "pods", "--all", "--wait=false"]).await?;
        for pod in &pods {
            ensure!(cache.await_successor_of(pod).await?.address != pod.address);
        }
        cache.await_settled().await?;
        // With no volumes keys may be gone, but none may be wrong.
        data.missing(&mut cache.connect().await?).await?;
        Dataset::new("later:", 1000, 100).store_in(&cache).await?.ensure_copies(&cache, 2).await
    })
}

#[test]
#[ignore = "make e2e"]
fn partitions_that_lose_their_only_copy_restart_empty_and_say_so() -> Result<()> {
    scenario(async |namespace| {
        let cache = Cache::start(namespace, json!({"replicas": 2, "replicationFactor": 1})).await?;
        let data = Dataset::small().store_in(&cache).await?;
        let victim = cache.pod(1).await?;
        let held = data.keys().into_iter().zip(data.roles_on(&cache, &victim).await?);
        let doomed: Vec<_> = held.filter_map(|(key, role)| role.map(|_| key)).collect();

        namespace.kubernetes.signal(&victim, Signal::Kill).await?;
        namespace.await_event("PartitionsRestartedEmpty").await?;
        cache.await_settled().await?;
        let missing = data.missing(&mut cache.connect().await?).await?;
        ensure!(missing == doomed, "the node held {} keys, and {} are gone", doomed.len(), missing.len());
        let status = cache.status().await?;
        ensure!(status["partitions"]["restartedEmpty"] == 128, "{status}");
        Ok(())
    })
}
