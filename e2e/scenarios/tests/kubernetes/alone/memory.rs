//! A node under a real memory limit. These run alone because each takes both cores of a small machine.

use anyhow::{Context, Result, ensure};
use epsilon_scenarios::wait::eventually;
use epsilon_scenarios::{Cache, Dataset, Flood, Kind, scenario_alone};
use serde_json::json;

const LIMIT_BYTES: usize = 1 << 30;
/// Each is about twice the one before, so that every step leaves the allocator with blocks of the wrong size.
const VALUE_SIZES: [usize; 14] =
    [50, 100, 200, 400, 800, 1600, 3200, 6400, 13_000, 27_000, 55_000, 115_000, 240_000, 500_000];

#[test]
#[ignore = "make e2e"]
fn ten_times_the_limit_in_shifting_sizes_kills_nothing_and_leaves_the_memory_well_used() -> Result<()> {
    scenario_alone(async |namespace| {
        let cache = Cache::start(namespace, json!({"replicas": 1, "memory": LIMIT_BYTES, "cpu": 1})).await?;
        let pods = cache.pods().await?;
        let node = cache.endpoint_of(&pods[0]).await?;
        let floods: Vec<_> =
            (0..).zip(VALUE_SIZES).map(|(database, value_bytes)| Flood { database, value_bytes }).collect();

        for flood in floods.iter().chain(floods.iter().rev()) {
            let written = flood.write(&node, 10 * LIMIT_BYTES / (2 * floods.len())).await;
            written.with_context(|| format!("writing values of {} bytes", flood.value_bytes))?;
        }
        let mut held_bytes = 0;
        for flood in &floods {
            held_bytes += flood.held_bytes(&node).await?;
        }
        let held_percent = 100.0 * held_bytes as f64 / LIMIT_BYTES as f64;
        println!("keys and values are {held_percent:.1}% of the limit");
        ensure!(held_percent >= 60.0, "keys and values are only {held_percent:.1}% of the limit");
        cache.ensure_pods_are(&pods).await
    })
}

#[test]
#[ignore = "make e2e"]
fn five_times_the_memory_reads_back_whole() -> Result<()> {
    const MEMORY_BYTES: usize = 128 << 20;
    const VALUE_BYTES: usize = 8 << 10;
    scenario_alone(async |namespace| {
        let spec = json!({"replicas": 1, "memory": MEMORY_BYTES, "l3": {"size": "2Gi"}});
        let cache = Cache::start(namespace, spec).await?;
        cache.add_policy("durable", "", json!({"tiers": ["L2", "L3"], "compression": {"when": "Never"}})).await?;
        let (pods, data) = (cache.pods().await?, Dataset::new("large:", 5 * MEMORY_BYTES / VALUE_BYTES, VALUE_BYTES));

        data.write(&mut cache.connect().await?).await?;
        data.ensure_intact(&cache).await?;
        eventually("the policy's status to show the disk", async || {
            let status = namespace.objects(Kind::CACHE_POLICY).status("durable").await?;
            let l3 = &status["byTier"][1];
            ensure!(status["tiers"] == "L2,L3" && l3["entries"] == "82k" && l3["hits"] != "0", "{status}");
            Ok(())
        })
        .await?;
        cache.ensure_pods_are(&pods).await
    })
}
