//! Latency through the Service, at rest and while 200 MB in two copies spread from three nodes to six.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use epsilon_scenarios::wait::eventually;
use epsilon_scenarios::{Cache, Dataset, Namespace};
use futures::future::try_join_all;
use parking_lot::Mutex;
use serde_json::json;
use tokio::time::sleep;

use crate::probe::{PAUSE, Probe, Sample, p99};

const QUIET_REQUESTS: usize = 3000;
const HEAVY_CLIENTS: usize = 50;
const WATCH_INTERVAL: Duration = Duration::from_millis(200);
/// No key has arrived for this long, so the copies are likely done.
const LULL: Duration = Duration::from_secs(1);

pub struct P99 {
    pub quiet: Duration,
    pub moving: Duration,
}

#[derive(Clone, Copy)]
pub enum Traffic {
    /// One client, which pauses between requests.
    Light,
    /// Many clients that do not.
    Heavy,
}

#[derive(Clone, Copy)]
pub enum Data {
    Full,
    /// A hundredth of the keys at a hundredth of the rate. What is left is the cost of all else that a scale-out sets
    /// going on this machine.
    Token,
}

pub async fn latencies(namespace: &Namespace, traffic: Traffic, data: Data) -> Result<P99> {
    // All six nodes share one machine's cores here, so they are given a tenth of the rate that each would have alone.
    let (keys, rate) = match data {
        Data::Full => (400_000, "10Mi"),
        Data::Token => (4000, "100Ki"),
    };
    let spec = json!({"memory": "512Mi", "cpu": "800m", "rebalance": {"bytesPerSecond": rate}});
    let cache = Cache::start(namespace, spec).await?;
    let data = Arc::new(Dataset::new("key:", keys, 500).store_in(&cache).await?);
    let (clients, pause) = match traffic {
        Traffic::Light => (1, Some(PAUSE)),
        Traffic::Heavy => (HEAVY_CLIENTS, None),
    };
    let mut probes = Vec::new();
    for _ in 0..clients {
        let data = data.clone();
        probes.push(Probe::with_pause(pause, cache.connect().await?, move || next_command(&data)));
    }

    let start = Instant::now();
    probes[0].await_successes(QUIET_REQUESTS).await?;
    let quiet = start..Instant::now();

    // Pods start and the operator deliberates while nothing moves, and those spells would dilute the figure.
    cache.edit(json!({"replicas": 6})).await?;
    let arrivals = Mutex::default();
    tokio::select! {
        settled = await_end(&cache, &arrivals) => settled?,
        watched = try_join_all((3..6).map(|ordinal| record_arrivals(&cache, ordinal, &arrivals))) => drop(watched?),
    }
    let arrivals = arrivals.into_inner();
    let meets_arrival =
        |sample: &Sample| arrivals.iter().any(|span| sample.sent < span.end && span.start < sample.answered);

    let samples: Vec<_> = probes.into_iter().flat_map(Probe::into_samples).collect();
    ensure!(samples.iter().all(|sample| sample.succeeded), "a request failed");
    Ok(P99 { quiet: p99(&samples, |sample| quiet.contains(&sample.sent))?, moving: p99(&samples, meets_arrival)? })
}

fn next_command(data: &Dataset) -> Vec<String> {
    let key = data.random_key();
    if fastrand::u8(..10) == 0 { vec!["SET".into(), key.clone(), data.value_of(&key)] } else { vec!["GET".into(), key] }
}

/// Leaves the API server alone while keys arrive, as it is while the quiet figure is taken.
async fn await_end(cache: &Cache<'_>, arrivals: &Mutex<Vec<Range<Instant>>>) -> Result<()> {
    eventually("keys to arrive, and then no more", async || {
        ensure!(arrivals.lock().last().is_some_and(|span| span.end.elapsed() > LULL));
        Ok(())
    })
    .await?;
    cache.await_settled().await
}

/// Notes each interval in which a new node gains keys, until it is dropped. The probe adds none, so they were moved.
async fn record_arrivals(cache: &Cache<'_>, ordinal: u16, arrivals: &Mutex<Vec<Range<Instant>>>) -> Result<()> {
    let mut node = eventually("a new node", async || cache.connect_to(&cache.pod(ordinal).await?).await).await?;
    let (mut since, mut keys_before) = (Instant::now(), node.node_info().await?.keys);
    loop {
        sleep(WATCH_INTERVAL).await;
        let (keys, now) = (node.node_info().await?.keys, Instant::now());
        if keys > keys_before {
            arrivals.lock().push(since..now);
        }
        (since, keys_before) = (now, keys);
    }
}
