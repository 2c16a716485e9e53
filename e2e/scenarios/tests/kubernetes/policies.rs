//! How policies reach the nodes.

use std::time::Duration;

use anyhow::{Result, ensure};
use epsilon_scenarios::wait::{eventually, within};
use epsilon_scenarios::{Cache, Connection, Policy, scenario};
use k8s_openapi::jiff::Timestamp;
use serde_json::{Value, json};

fn ttl_of(minutes: i64) -> Value {
    json!({"ttl": {"default": format!("{minutes}m")}})
}

async fn ensure_new_write_lives(connection: &mut Connection, key: &str, minutes: i64) -> Result<()> {
    connection.set(key, "value").await?;
    let seconds: i64 = connection.call(&["TTL", key]).await?;
    ensure!((minutes * 60 - 30..=minutes * 60).contains(&seconds), "{key} has {seconds} s to live, not {minutes} min");
    Ok(())
}

#[test]
#[ignore = "make e2e"]
fn an_edited_ttl_reaches_every_node_within_two_seconds() -> Result<()> {
    scenario(async |namespace| {
        let cache = Cache::start(namespace, json!({})).await?;
        let policy = cache.add_policy("products", "product:", ttl_of(5)).await?;
        let (pods, mut probes) = (cache.pods().await?, Vec::new());
        for pod in &pods {
            let (mut connection, key) = (cache.connect_to(pod).await?, cache.key_led_by(pod, "product:").await?);
            ensure_new_write_lives(&mut connection, &key, 5).await?;
            probes.push((connection, key));
        }

        policy.edit(ttl_of(60)).await?;
        within(Duration::from_secs(2), "the new TTL on every node", async || {
            for (connection, key) in &mut probes {
                ensure_new_write_lives(connection, key, 60).await?;
            }
            Ok(())
        })
        .await?;
        cache.ensure_pods_are(&pods).await
    })
}

#[test]
#[ignore = "make e2e"]
fn a_policy_applied_before_its_cluster_waits_for_it() -> Result<()> {
    scenario(async |namespace| {
        let policy = Policy::create(namespace, "products", "shop", "product:", ttl_of(5)).await?;
        let message = policy.await_held_back("ClusterNotFound").await?;
        ensure!(message.contains("shop"), "{message}");

        let cache = Cache::start(namespace, json!({"replicas": 1})).await?;
        policy.await_applied().await?;
        ensure_new_write_lives(&mut cache.connect().await?, "product:1", 5).await
    })
}

#[test]
#[ignore = "make e2e"]
fn the_older_policy_holds_a_prefix_until_it_is_deleted() -> Result<()> {
    scenario(async |namespace| {
        let cache = Cache::start(namespace, json!({"replicas": 1})).await?;
        // The older sorts last by name, so that only age can make it win. Kubernetes records age to the second.
        let older = cache.add_policy("zebra", "product:", ttl_of(5)).await?;
        let second = Timestamp::now().as_second();
        eventually("the next second", async || {
            ensure!(Timestamp::now().as_second() > second);
            Ok(())
        })
        .await?;
        let newer = Policy::create(namespace, "aardvark", "shop", "product:", ttl_of(60)).await?;

        let message = newer.await_held_back("PrefixConflict").await?;
        ensure!(message.contains("zebra") && message.contains("product:"), "{message}");
        older.await_applied().await?;
        let mut connection = cache.connect().await?;
        ensure_new_write_lives(&mut connection, "product:1", 5).await?;

        older.delete().await?;
        newer.await_applied().await?;
        ensure_new_write_lives(&mut connection, "product:1", 60).await
    })
}
