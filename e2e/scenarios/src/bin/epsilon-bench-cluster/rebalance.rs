//! Latency through the Service, at rest and while 200 MB in two copies spread from three nodes to six.

use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use epsilon_scenarios::wait::eventually;
use epsilon_scenarios::{Cache, Dataset, Namespace};
use serde_json::json;

use crate::probe::{Probe, Sample};

const QUIET_REQUESTS: usize = 3000;
/// With fewer, the 99th percentile is little more than the slowest request.
const MIN_SAMPLES: usize = 300;

pub struct P99 {
    pub quiet: Duration,
    pub moving: Duration,
}

pub async fn latencies(namespace: &Namespace) -> Result<P99> {
    let cache = Cache::start(namespace, json!({"memory": "512Mi"})).await?;
    let data = Dataset::new("key:", 400_000, 500).store_in(&cache).await?;
    let probe = Probe::start(cache.connect().await?, move || {
        let key = data.random_key();
        if fastrand::u8(..10) == 0 {
            vec!["SET".into(), key.clone(), data.value_of(&key)]
        } else {
            vec!["GET".into(), key]
        }
    });

    let start = Instant::now();
    probe.await_successes(QUIET_REQUESTS).await?;
    let quiet = start..Instant::now();

    // The wait for the pods to start would dilute the figure, so the clock starts with the first key copied.
    cache.edit(json!({"replicas": 6})).await?;
    let first_copy = |ordinal| {
        let cache = &cache;
        Box::pin(eventually("copying to begin", async move || {
            ensure!(cache.connect_to(&cache.pod(ordinal).await?).await?.node_info().await?.keys > 0);
            Ok(Instant::now())
        }))
    };
    let (start, _) = futures::future::select_ok((3..6).map(first_copy)).await?;
    cache.await_settled().await?;
    let moving = start..Instant::now();

    let samples = probe.into_samples();
    ensure!(samples.iter().all(|sample| sample.succeeded), "a request failed");
    Ok(P99 { quiet: p99(&samples, quiet)?, moving: p99(&samples, moving)? })
}

fn p99(samples: &[Sample], span: Range<Instant>) -> Result<Duration> {
    let within = samples.iter().filter(|sample| span.contains(&sample.sent));
    let mut latencies: Vec<_> = within.map(|sample| sample.answered - sample.sent).collect();
    ensure!(latencies.len() >= MIN_SAMPLES, "only {} requests were timed in {span:?}", latencies.len());
    latencies.sort();
    Ok(latencies[latencies.len() * 99 / 100])
}
