//! Growing and shrinking on memory pressure.

use std::time::Duration;

use anyhow::{Result, ensure};
use epsilon_scenarios::wait::{during, eventually, throughout};
use epsilon_scenarios::{Cache, Dataset, Kind, Namespace, scenario};
use serde_json::json;

const VALUE_BYTES: usize = 2000;
/// Half as many again as the smallest cluster holds.
const TOO_MANY_KEYS: usize = 30_000;
const KEYS_PER_ROUND: usize = 500;

async fn start(namespace: &Namespace) -> Result<Cache<'_>> {
    let autoscaling =
        json!({"minReplicas": 1, "maxReplicas": 3, "scaleUp": {"after": "3s"}, "scaleDown": {"after": "3s"}});
    let spec = json!({"replicas": 1, "replicationFactor": 1, "memory": "64Mi", "autoscaling": autoscaling});
    Cache::start(namespace, spec).await
}

#[test]
#[ignore = "make e2e"]
fn a_growing_working_set_adds_nodes_and_emptying_removes_them() -> Result<()> {
    scenario(async |namespace| {
        let cache = start(namespace).await?;
        let (data, mut connection) = (Dataset::new("hot:", TOO_MANY_KEYS, VALUE_BYTES), cache.connect().await?);
        data.write(&mut connection).await?;

        let decision = during(namespace.await_event("ScaledUp"), async || {
            let keys: Vec<_> = (0..KEYS_PER_ROUND).map(|_| data.random_key()).collect();
            data.read_aside(&mut connection, &keys).await
        })
        .await?;
        ensure!(decision.contains('%'), "the Event gives no figures: {decision}");
        eventually("a larger cluster", async || {
            ensure!(cache.status().await?["readyReplicas"].as_u64() > Some(1));
            Ok(())
        })
        .await?;
        cache.await_settled().await?;
        let spec = &namespace.objects(Kind::CACHE_CLUSTER).get("shop").await?["spec"];
        ensure!(spec["replicas"] == 1, "the spec was written: {spec}");

        connection.call::<()>(&["FLUSHALL"]).await?;
        namespace.await_event("ScaledDown").await?;
        eventually("one node again", async || {
            ensure!(cache.pods().await?.len() == 1);
            Ok(())
        })
        .await?;
        cache.await_settled().await
    })
}

#[test]
#[ignore = "make e2e"]
fn a_full_cache_under_a_scan_that_never_repeats_does_not_grow() -> Result<()> {
    scenario(async |namespace| {
        let cache = start(namespace).await?;
        let (pods, mut connection, mut round) = (cache.pods().await?, cache.connect().await?, 0);
        let mut scan = async |keys: usize| {
            round += 1;
            let data = Dataset::new(&format!("scan:{round}:"), keys, VALUE_BYTES);
            data.read_aside(&mut connection, &data.keys()).await
        };
        scan(TOO_MANY_KEYS).await?;
        ensure!(cache.nodes().await?[0].keys < TOO_MANY_KEYS as u64, "the cache is not full");

        throughout(Duration::from_secs(15), "no growth", async || {
            scan(KEYS_PER_ROUND).await?;
            cache.ensure_pods_are(&pods).await
        })
        .await?;
        let decisions = namespace.events("ScaledUp").await?;
        ensure!(decisions.is_empty(), "{decisions:?}");
        Ok(())
    })
}
