//! A node under a real memory limit. It runs alone because it takes both cores of a small machine.

use anyhow::{Context, Result, ensure};
use epsilon_scenarios::{Cache, Flood, scenario_alone};
use serde_json::json;

const LIMIT_BYTES: usize = 1 << 30;
/// The size of a value, and the percentage of the limit to write. With their headers, even the smallest overfill it.
const PHASES: [(usize, usize); 5] = [(50, 75), (5000, 200), (500_000, 450), (5000, 200), (50, 75)];

#[test]
#[ignore = "make e2e"]
fn ten_times_the_limit_in_shifting_sizes_kills_nothing_and_leaves_the_memory_well_used() -> Result<()> {
    scenario_alone(async |namespace| {
        let cache = Cache::start(namespace, json!({"replicas": 1, "memory": LIMIT_BYTES, "cpu": 1})).await?;
        let pods = cache.pods().await?;
        let (node, mut floods) = (cache.endpoint_of(&pods[0]).await?, Vec::new());

        for (database, (value_bytes, percent)) in (0..).zip(PHASES) {
            let flood = Flood { database, value_bytes };
            let written = flood.write(&node, LIMIT_BYTES * percent / 100).await;
            written.with_context(|| format!("writing values of {value_bytes} bytes"))?;
            floods.push(flood);
            let mut held_bytes = 0;
            for flood in &floods {
                held_bytes += flood.held_bytes(&node).await?;
            }
            let held_percent = 100 * held_bytes / LIMIT_BYTES;
            ensure!(held_percent >= 60, "after phase {database}, keys and values are {held_percent}% of the limit");
        }
        cache.ensure_pods_are(&pods).await
    })
}
