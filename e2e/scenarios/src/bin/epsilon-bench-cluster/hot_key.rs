//! Latency of a hot key from L1, on a node that neither leads it nor holds a replica of it.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use epsilon_scenarios::wait::eventually;
use epsilon_scenarios::{Cache, Connection, Namespace};
use redis::InfoDict;
use serde_json::json;

use crate::probe::{Probe, p99};

const WARMING_REQUESTS: usize = 200;
const TIMED_REQUESTS: usize = 10_000;

pub async fn latency(namespace: &Namespace) -> Result<Duration> {
    let cache = Cache::start(namespace, json!({"replicas": 2, "replicationFactor": 1})).await?;
    cache.add_policy("hot", "hot:", json!({"tiers": ["L1", "L2"]})).await?;
    let key = cache.key_led_by(&cache.pod(0).await?, "hot:").await?;
    let reader = cache.pod(1).await?;
    let mut observer = cache.connect_to(&reader).await?;
    // Back to back, as for the other tiers: after a pause, most of the time goes to waking an idle core.
    let probe = Probe::with_pause(None, cache.connect_to(&reader).await?, move || vec!["GET".into(), key.clone()]);
    probe.await_successes(WARMING_REQUESTS).await?;

    let start = Instant::now();
    probe.await_successes(TIMED_REQUESTS).await?;
    let samples = probe.into_samples();
    ensure!(samples.iter().all(|sample| sample.succeeded), "a request failed");
    // The owner answers the few reads that make the key hot, and one whenever the copy expires.
    eventually("L1 to account for 99% of the reads", async || {
        let (hits, reads) = (l1_hits(&mut observer).await?, samples.len());
        ensure!(hits * 100 >= reads * 99, "it counts {hits} of {reads}");
        Ok(())
    })
    .await?;
    p99(&samples, |sample| sample.sent >= start)
}

async fn l1_hits(connection: &mut Connection) -> Result<usize> {
    let info: InfoDict = connection.call(&["INFO", "tiers"]).await?;
    let usage: String = info.get("tier_L1_hot").context("INFO tiers has no tier_L1_hot")?;
    let (_, rest) = usage.split_once(",hits=").with_context(|| format!("no hits in {usage}"))?;
    Ok(rest.split_once(',').map_or(rest, |(hits, _)| hits).parse()?)
}
