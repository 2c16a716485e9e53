//! What is refused at `kubectl apply`, and what becomes of a mistake that gets past it.

use anyhow::{Context, Result, ensure};
use epsilon_scenarios::{Cache, Dataset, Kind, Namespace, Policy, scenario};
use serde_json::{Value, json};

fn manifest(name: &str, spec: Value) -> Value {
    json!({"apiVersion": "cache.epsilon.dev/v1alpha1", "kind": "CacheCluster", "metadata": {"name": name}, "spec": spec})
}

async fn ensure_refused(namespace: &Namespace, spec: Value, phrases: &[&str]) -> Result<()> {
    let refusal = namespace.apply(&manifest("shop", spec.clone())).await.err();
    let message = refusal.with_context(|| format!("{spec} was accepted"))?.to_string();
    ensure!(phrases.iter().all(|phrase| message.contains(phrase)), "expected {phrases:?} in: {message}");
    Ok(())
}

#[test]
#[ignore = "make e2e"]
fn a_bad_value_is_refused_with_what_would_be_right() -> Result<()> {
    scenario(async |namespace| {
        ensure_refused(namespace, json!({"replicationFactor": 9}), &["spec.replicationFactor", "1 to 5"]).await?;
        ensure_refused(namespace, json!({"memory": "lots"}), &["spec.memory", "such as 512Mi"]).await?;
        namespace.apply(&manifest("shop", json!({"replicas": 0, "partitions": 64}))).await?;
        let changed = json!({"replicas": 0, "partitions": 128});
        ensure_refused(namespace, changed, &["spec.partitions", "immutable", "create a new CacheCluster"]).await
    })
}

#[test]
#[ignore = "make e2e"]
fn a_malformed_object_says_why_and_stops_nothing_else() -> Result<()> {
    scenario(async |namespace| {
        let mistake = json!({"replicas": 1, "podTemplate": {"spec": {"tolerations": "all"}}});
        let broken = Cache::create(namespace, "broken", mistake).await?;
        let pattern =
            Policy::create(namespace, "pattern", "shop", "a:", json!({"limits": {"keyPattern": "("}})).await?;

        let cache = Cache::start(namespace, json!({"replicas": 1})).await?;
        cache.add_policy("products", "product:", json!({})).await?;
        let message = broken.await_stalled("InvalidSpec").await?;
        ensure!(message.contains("tolerations"), "{message}");
        let message = pattern.await_held_back("InvalidSpec").await?;
        ensure!(message.contains("keyPattern"), "{message}");

        broken.change(json!({"podTemplate": null})).await
    })
}

#[test]
#[ignore = "make e2e"]
fn the_longest_accepted_names_give_legal_and_distinct_children() -> Result<()> {
    scenario(async |namespace| {
        let name = |length: usize, last: char| format!("{}{last}", "n".repeat(length - 1));
        let mut length = 64;
        let first = loop {
            match Cache::create(namespace, &name(length, 'a'), json!({"replicas": 1})).await {
                Ok(cache) => break cache,
                Err(refusal) => ensure!(format!("{refusal:#}").contains("metadata.name") && length > 40, refusal),
            }
            length -= 1;
        };
        let second = Cache::create(namespace, &name(length, 'b'), json!({"replicas": 1})).await?;

        for cache in [&first, &second] {
            cache.await_settled().await?;
            let owner = namespace.objects(Kind::CACHE_CLUSTER).get(&cache.name).await?;
            for child in namespace.children_of(&cache.name).await? {
                let metadata = &child["metadata"];
                ensure!(metadata["ownerReferences"][0]["uid"] == owner["metadata"]["uid"], "{metadata}");
            }
            Dataset::small().store_in(cache).await?.ensure_intact(cache).await?;
        }
        Ok(())
    })
}
