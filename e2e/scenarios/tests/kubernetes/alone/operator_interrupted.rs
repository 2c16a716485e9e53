//! An operator that crashes or stalls in the middle of its work.

use std::time::Duration;

use anyhow::{Result, ensure};
use epsilon_scenarios::wait::{during, eventually};
use epsilon_scenarios::{Cache, Dataset, Load, Signal, scenario_alone};
use serde_json::json;
use tokio::time::sleep;

use crate::rollouts::roll_out;

#[test]
#[ignore = "make e2e"]
fn a_scale_in_resumes_after_the_operator_is_killed() -> Result<()> {
    scenario_alone(async |namespace| {
        let cache = Cache::start(namespace, json!({"replicas": 5, "rebalance": {"bytesPerSecond": "256Ki"}})).await?;
        let data = Dataset::new("resting:", 10_000, 1000).store_in(&cache).await?;
        let load = Load::start(&cache).await?;
        let (leader, mut staying) =
            (namespace.kubernetes.operator().leader().await?, cache.connect_to(&cache.pod(0).await?).await?);
        let keys_before = staying.node_info().await?.keys;

        cache.edit(json!({"replicas": 2})).await?;
        eventually("copying to begin", async || {
            ensure!(staying.node_info().await?.keys > keys_before + 500);
            Ok(())
        })
        .await?;
        namespace.kubernetes.signal(&leader, Signal::Kill).await?;
        ensure!(staying.node_info().await?.keys < 10_000, "the move was over before the operator was killed");

        cache.await_settled().await?;
        data.ensure_copies(&cache, 2).await?;
        load.await_pass().await?.ensure_flawless()
    })
}

#[test]
#[ignore = "make e2e"]
fn a_rollout_with_slow_copying_and_a_stale_watch_takes_one_copy_at_a_time() -> Result<()> {
    // Longer than `failover.after`, and too short to cost the Lease: the same leader wakes, behind on every watch.
    const STALL: Duration = Duration::from_millis(2500);

    scenario_alone(async |namespace| {
        let kubernetes = &namespace.kubernetes;
        let cache = Cache::start(namespace, json!({"rebalance": {"bytesPerSecond": "512Ki"}})).await?;
        let data = Dataset::new("resting:", 4000, 1000).store_in(&cache).await?;
        let load = Load::start(&cache).await?;

        during(roll_out(&cache), async || {
            sleep(STALL).await;
            let leader = kubernetes.operator().leader().await?;
            kubernetes.signal(&leader, Signal::Freeze).await?;
            sleep(STALL).await;
            kubernetes.signal(&leader, Signal::Wake).await
        })
        .await?;
        data.ensure_intact(&cache).await?;
        load.await_pass().await?.ensure_flawless()
    })
}
