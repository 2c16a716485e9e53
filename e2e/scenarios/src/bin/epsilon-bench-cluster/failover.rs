//! How long writes to a Sync key stop when its primary is lost, with the default `failover.after`.

use std::time::Duration;

use anyhow::{Context, Result};
use epsilon_scenarios::{Cache, Namespace, Signal};

use crate::probe::Probe;

#[derive(Clone, Copy)]
pub enum Fault {
    Crash,
    Freeze,
    HostWithLeader,
}

/// The longest time between two acknowledged writes, for a client of a surviving node.
pub async fn outage(namespace: &Namespace, fault: Fault) -> Result<Duration> {
    let (cache, host) = Cache::start_beside_leader(namespace).await?;
    cache.replicate_synchronously("sync:").await?;
    let (beside_leader, elsewhere): (Vec<_>, Vec<_>) =
        cache.pods().await?.into_iter().partition(|pod| pod.host == host);
    let victim = beside_leader.first().context("no node runs beside the leading operator")?;
    let key = cache.key_led_by(victim, "sync:").await?;
    let probe =
        Probe::start(cache.connect_to(&elsewhere[0]).await?, move || vec!["SET".into(), key.clone(), "1".into()]);
    probe.await_successes(200).await?;

    let kubernetes = &namespace.kubernetes;
    match fault {
        Fault::Crash => kubernetes.signal(victim, Signal::Kill).await?,
        Fault::Freeze => kubernetes.signal(victim, Signal::Freeze).await?,
        Fault::HostWithLeader => kubernetes.cut_off(&host).await?,
    }
    probe.await_successes(200).await?;
    if let Fault::Freeze = fault {
        kubernetes.signal(victim, Signal::Wake).await?;
    }

    let mut samples = probe.into_samples();
    samples.retain(|sample| sample.succeeded);
    samples.windows(2).map(|pair| pair[1].answered - pair[0].answered).max().context("no write succeeded")
}
