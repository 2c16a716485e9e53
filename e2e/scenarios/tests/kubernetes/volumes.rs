//! A cluster's volumes as they come, grow and go.

use anyhow::{Result, ensure};
use epsilon_scenarios::wait::eventually;
use epsilon_scenarios::{Cache, Dataset, Kind, Load, Namespace, Policy, scenario};
use serde_json::{Value, json};

use crate::disk::kill_every_node;

/// One field of every claim.
async fn of_claims(namespace: &Namespace, path: &str) -> Result<String> {
    namespace.kubectl(&["get", "pvc", &format!("--output=jsonpath={{.items[*].{path}}}")]).await
}

async fn await_claims(namespace: &Namespace, path: &str, wanted: &str) -> Result<()> {
    eventually(&format!("the claims' {path} to be {wanted:?}"), async || {
        let found = of_claims(namespace, path).await?;
        ensure!(found == wanted, "it is {found:?}");
        Ok(())
    })
    .await
}

/// Makes `edit`, which adds `l3`, to a cluster under load. Its keys must then be on disk.
async fn gets_volumes_without_a_flaw(namespace: &Namespace, spec: Value, edit: Value) -> Result<()> {
    let cache = Cache::start(namespace, spec).await?;
    let policy = Policy::create(namespace, "durable", "shop", "", json!({"tiers": ["L2", "L3"]})).await?;
    namespace.await_event("L3Unavailable").await?;
    let data = Dataset::small().store_in(&cache).await?;
    let load = Load::start(&cache).await?;

    cache.change(edit).await?;
    policy.await_applied().await?;
    load.await_pass().await?.ensure_flawless()?;
    data.ensure_intact(&cache).await?;
    kill_every_node(namespace, &cache).await?;
    data.ensure_intact(&cache).await
}

#[test]
#[ignore = "make e2e"]
fn a_running_cluster_gets_volumes_and_another_node_in_one_edit() -> Result<()> {
    let edit = json!({"replicas": 3, "l3": {"size": "1Gi"}});
    scenario(async |namespace| gets_volumes_without_a_flaw(namespace, json!({"replicas": 2}), edit).await)
}

#[test]
#[ignore = "make e2e"]
fn a_one_node_cluster_gets_a_volume() -> Result<()> {
    let edit = json!({"l3": {"size": "1Gi"}});
    scenario(async |namespace| gets_volumes_without_a_flaw(namespace, json!({"replicas": 1}), edit).await)
}

#[test]
#[ignore = "make e2e"]
fn removing_l3_keeps_the_keys_and_the_claims() -> Result<()> {
    scenario(async |namespace| {
        let spec = json!({"replicas": 2, "l3": {"size": "1Gi", "whenDeleted": "Delete"}});
        let cache = Cache::start(namespace, spec).await?;
        cache.add_policy("durable", "", json!({"tiers": ["L3"]})).await?;
        let (data, claims) = (Dataset::small(), of_claims(namespace, "metadata.uid").await?);
        data.write(&mut cache.connect().await?).await?;

        cache.change(json!({"l3": null})).await?;
        data.ensure_intact(&cache).await?;
        let mounted = "--output=jsonpath={.items[*].spec.volumes[*].persistentVolumeClaim.claimName}";
        ensure!(namespace.kubectl(&["get", "pods", mounted]).await?.is_empty());
        ensure!(of_claims(namespace, "metadata.uid").await? == claims);
        Ok(())
    })
}

#[test]
#[ignore = "make e2e"]
fn claims_grow_under_running_pods_and_a_refusal_shows() -> Result<()> {
    scenario(async |namespace| {
        let cache = Cache::start(namespace, json!({"replicas": 2, "l3": {"size": "1Gi"}})).await?;
        let pods = cache.pods().await?;

        cache.change(json!({"l3": {"size": "2Gi"}})).await?;
        await_claims(namespace, "spec.resources.requests.storage", "2Gi 2Gi").await?;
        let shrunk = cache.edit(json!({"l3": {"size": "1Gi"}})).await;
        ensure!(shrunk.as_ref().is_err_and(|error| format!("{error:#}").contains("may only grow")), "{shrunk:?}");

        // A quota refuses as a storage class does, and touches no other test. The size is beyond any local volume's.
        namespace.kubectl(&["create", "quota", "storage", "--hard=requests.storage=10Gi"]).await?;
        eventually("the quota to be in force", async || {
            let used = namespace.kubectl(&["get", "quota", "storage", "--output=jsonpath={.status.used}"]).await?;
            ensure!(used.contains("4Gi"), "it counts {used:?}");
            Ok(())
        })
        .await?;
        cache.edit(json!({"l3": {"size": "200Gi"}})).await?;
        let message = cache.await_stalled("VolumeNotExpanded").await?;
        ensure!(message.contains("data-shop-0") && message.contains("quota"), "{message}");
        cache.ensure_pods_are(&pods).await
    })
}

#[test]
#[ignore = "make e2e"]
fn a_deleted_cluster_takes_its_claims_along_only_if_asked_to() -> Result<()> {
    scenario(async |namespace| {
        for (name, fate) in [("keeper", "Retain"), ("shop", "Delete")] {
            let spec = json!({"replicas": 1, "l3": {"size": "1Gi", "whenDeleted": fate}});
            Cache::create(namespace, name, spec).await?.await_settled().await?;
        }
        namespace.kubectl(&["delete", "cacheclusters", "--all"]).await?;
        namespace.objects(Kind::POD).await_gone("keeper-0").await?;
        await_claims(namespace, "metadata.name", "data-keeper-0").await?;
        ensure!(of_claims(namespace, "metadata.deletionTimestamp").await?.is_empty());
        Ok(())
    })
}

#[test]
#[ignore = "make e2e"]
fn a_policy_that_asks_for_l3_where_there_is_none_says_so_and_serves_from_memory() -> Result<()> {
    scenario(async |namespace| {
        let cache = Cache::start(namespace, json!({"replicas": 1})).await?;
        let rules = json!({"tiers": ["L1", "L3"], "write": {"mode": "Around"}});
        Policy::create(namespace, "durable", "shop", "", rules).await?;
        namespace.await_event("L3Unavailable").await?;

        let policies = namespace.objects(Kind::CACHE_POLICY);
        let ready = policies.condition("durable", "Ready").await?;
        ensure!(ready.holds && ready.reason == "L3Unavailable" && ready.message.contains("spec.l3"), "{ready:?}");
        ensure!(policies.status("durable").await?["tiers"] == "L1,L2");
        Dataset::small().store_in(&cache).await?.ensure_intact(&cache).await
    })
}
