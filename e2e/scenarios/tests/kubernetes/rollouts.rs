//! Changes of image and of memory, good and bad.

use anyhow::{Context, Result, ensure};
use epsilon_scenarios::wait::{during, eventually};
use epsilon_scenarios::{Cache, Dataset, Kind, Load, NEXT_IMAGE, Namespace, scenario};
use redis::InfoDict;
use serde_json::{Value, json};

/// Moves every pod to the next image, and fails if two are ever down together.
pub async fn roll_out(cache: &Cache<'_>) -> Result<()> {
    let before = cache.pods().await?;
    during(cache.change(json!({"image": NEXT_IMAGE})), async || {
        let pods = cache.pods().await?;
        ensure!(pods.iter().filter(|pod| pod.available).count() + 1 >= before.len(), "two pods are down: {pods:#?}");
        Ok(())
    })
    .await?;
    let after = cache.pods().await?;
    ensure!(after.len() == before.len() && after.iter().all(|pod| pod.image == NEXT_IMAGE), "{after:#?}");
    Ok(())
}

async fn rolls_out_without_a_flaw(namespace: &Namespace, spec: Value) -> Result<()> {
    let cache = Cache::start(namespace, spec).await?;
    let data = Dataset::small().store_in(&cache).await?;
    let load = Load::start(&cache).await?;

    roll_out(&cache).await?;
    data.ensure_intact(&cache).await?;
    load.await_pass().await?.ensure_flawless()
}

#[test]
#[ignore = "make e2e"]
fn a_new_image_rolls_out_without_a_flaw() -> Result<()> {
    scenario(async |namespace| rolls_out_without_a_flaw(namespace, json!({})).await)
}

#[test]
#[ignore = "make e2e"]
fn a_rollout_keeps_the_keys_at_factor_one() -> Result<()> {
    scenario(async |namespace| {
        rolls_out_without_a_flaw(namespace, json!({"replicas": 2, "replicationFactor": 1})).await
    })
}

#[test]
#[ignore = "make e2e"]
fn a_rollout_and_an_eviction_keep_single_copies_that_the_other_nodes_have_no_room_for() -> Result<()> {
    scenario(async |namespace| {
        let cache = Cache::start(namespace, json!({"replicas": 2, "replicationFactor": 1, "memory": "64Mi"})).await?;
        cache.add_policy("bulk", "bulk:", json!({"compression": {"when": "Never"}})).await?;
        // Half as much again as one node holds.
        let data = Dataset::new("bulk:", 16_000, 4000).store_in(&cache).await?;
        let load = Load::start(&cache).await?;

        roll_out(&cache).await?;
        data.ensure_intact(&cache).await?;

        let evicted = cache.pod(0).await?;
        namespace.objects(Kind::POD).delete(&evicted.name).await?;
        cache.await_successor_of(&evicted).await?;
        cache.await_settled().await?;
        data.ensure_intact(&cache).await?;
        load.await_pass().await?.ensure_flawless()
    })
}

#[test]
#[ignore = "make e2e"]
fn a_rollout_keeps_the_keys_of_a_one_node_cluster() -> Result<()> {
    scenario(async |namespace| rolls_out_without_a_flaw(namespace, json!({"replicas": 1})).await)
}

async fn changes_memory(namespace: &Namespace, cache: &Cache<'_>, mebibytes: u64) -> Result<()> {
    let memory = format!("{mebibytes}Mi");
    cache.change(json!({"memory": memory})).await?;
    eventually(&format!("every pod to have {memory}"), async || {
        for pod in cache.pods().await? {
            let status = &namespace.objects(Kind::POD).get(&pod.name).await?["status"]["containerStatuses"][0];
            ensure!(status["resources"]["limits"]["memory"] == memory, "{status}");
            let info: InfoDict = cache.connect_to(&pod).await?.call(&["INFO", "memory"]).await?;
            let budget = info.get::<u64>("maxmemory").context("INFO memory has no maxmemory")? >> 20;
            ensure!((mebibytes * 2 / 3..mebibytes).contains(&budget), "{} has a budget of {budget} MiB", pod.name);
        }
        Ok(())
    })
    .await
}

async fn refuse_resizes(namespace: &Namespace, probed_pod: &str) -> Result<()> {
    let resize = json!({"apiGroups": [""], "apiVersions": ["v1"], "resources": ["pods/resize"], "operations": ["*"]});
    let policy = json!({
        "matchConstraints": {"resourceRules": [resize]},
        "validations": [{"expression": "false", "message": "no resizing here"}],
    });
    namespace.police(policy, "Deny").await?;
    eventually("resizes to be refused", async || {
        let probe = ["patch", "pod", probed_pod, "--subresource=resize", "--dry-run=server", "--patch={}"];
        let answer = namespace.kubectl(&probe).await.unwrap_or_else(|error| format!("{error:#}"));
        ensure!(answer.contains("no resizing here"), "{answer}");
        Ok(())
    })
    .await
}

#[test]
#[ignore = "make e2e"]
fn memory_is_resized_in_place_or_else_by_rolling() -> Result<()> {
    scenario(async |namespace| {
        let cache = Cache::start(namespace, json!({"replicas": 2, "replicationFactor": 1})).await?;
        let data = Dataset::small().store_in(&cache).await?;
        let pods = cache.pods().await?;

        for mebibytes in [256, 112] {
            changes_memory(namespace, &cache, mebibytes).await?;
        }
        cache.ensure_pods_are(&pods).await?;

        refuse_resizes(namespace, &pods[0].name).await?;
        changes_memory(namespace, &cache, 96).await?;
        let rolled = cache.pods().await?;
        ensure!(!pods.iter().any(|pod| pod.still_runs_in(&rolled)), "{pods:#?} became {rolled:#?}");
        data.ensure_intact(&cache).await
    })
}

/// `causes` are the words of which the status must use one.
async fn costs_one_pod_until_reverted(
    namespace: &Namespace,
    edit: Value,
    revert: Value,
    causes: &[&str],
) -> Result<()> {
    let cache = Cache::start(namespace, json!({})).await?;
    let data = Dataset::small().store_in(&cache).await?;
    let (load, before) = (Load::start(&cache).await?, cache.pods().await?);

    cache.edit(edit).await?;
    let message = cache.await_stalled("PodFailing").await?;
    ensure!(causes.iter().any(|cause| message.contains(cause)), "the status names no cause: {message}");
    data.ensure_intact(&cache).await?;

    cache.change(revert).await?;
    let after = cache.pods().await?;
    ensure!(before.iter().filter(|pod| pod.still_runs_in(&after)).count() >= 2, "{before:#?} became {after:#?}");
    data.ensure_intact(&cache).await?;
    load.await_pass().await?.ensure_flawless()
}

#[test]
#[ignore = "make e2e"]
fn a_bad_image_costs_one_pod_until_it_is_reverted() -> Result<()> {
    scenario(async |namespace| {
        let (edit, revert) = (json!({"image": "localhost/epsilon:missing"}), json!({"image": null}));
        costs_one_pod_until_reverted(namespace, edit, revert, &["ImagePull", "epsilon:missing"]).await
    })
}

#[test]
#[ignore = "make e2e"]
fn an_unschedulable_size_costs_one_pod_until_it_is_reverted() -> Result<()> {
    scenario(async |namespace| {
        let (edit, revert) = (json!({"memory": "3Ti"}), json!({"memory": "128Mi"}));
        costs_one_pod_until_reverted(namespace, edit, revert, &["Unschedulable", "Insufficient memory"]).await
    })
}
