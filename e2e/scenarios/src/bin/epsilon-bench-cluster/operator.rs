//! The operator's memory, and how soon it reacts, with many clusters that have no nodes.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use epsilon_scenarios::wait::within;
use epsilon_scenarios::{Cache, Kind, Namespace, Objects, Policy};
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::{Value, json};

pub const POLICIES_PER_CLUSTER: u16 = 10;
const EDITS_OF_EACH_KIND: u16 = 10;
const CREATED_AT_ONCE: usize = 8;
const SETTLING_PATIENCE: Duration = Duration::from_secs(200);
const POLL_INTERVAL: Duration = Duration::from_millis(5);

pub struct Figures {
    /// The most that the leader has had resident since it started.
    pub peak_bytes: u64,
    pub slowest_reaction: Duration,
}

pub async fn measure(namespace: &Namespace, clusters: u16) -> Result<Figures> {
    let create = async |index: u16| {
        let cluster = format!("c{index}");
        Cache::create(namespace, &cluster, json!({"replicas": 0})).await?;
        for policy in 0..POLICIES_PER_CLUSTER {
            let rules = json!({"ttl": {"default": "1h"}});
            Policy::create(namespace, &format!("{cluster}-{policy}"), &cluster, &format!("{policy}:"), rules).await?;
        }
        anyhow::Ok(())
    };
    stream::iter(0..clusters).map(create).buffer_unordered(CREATED_AT_ONCE).try_collect::<()>().await?;
    let (caches, policies) = (namespace.objects(Kind::CACHE_CLUSTER), namespace.objects(Kind::CACHE_POLICY));
    for objects in [&caches, &policies] {
        within(SETTLING_PATIENCE, "every object to be Ready", async || {
            let is_ready = |object: &&Value| object["status"]["conditions"][0]["status"] == "True";
            let waiting = objects.list("").await?.iter().filter(|object| !is_ready(object)).count();
            ensure!(waiting == 0, "{waiting} are not");
            Ok(())
        })
        .await?;
    }

    let mut slowest_reaction = Duration::ZERO;
    for edit in 1..=EDITS_OF_EACH_KIND {
        let (cluster, time) = (format!("c{}", fastrand::u16(..clusters)), format!("{}s", 100 + edit));
        let of_policy = reaction(&policies, &format!("{cluster}-0"), json!({"ttl": {"default": time}})).await?;
        let of_cluster = reaction(&caches, &cluster, json!({"failover": {"replaceAfter": time}})).await?;
        slowest_reaction = slowest_reaction.max(of_policy).max(of_cluster);
    }
    let peak_bytes = namespace.kubernetes.operator().leader().await?.peak_resident_bytes()?;

    // Or the next round would be measured while this one is cleared away.
    let namespaces = namespace.kubernetes.objects(Kind::NAMESPACE);
    namespaces.delete(&namespace.name).await?;
    namespaces.await_gone(&namespace.name).await?;
    Ok(Figures { peak_bytes, slowest_reaction })
}

/// From sending an edit until the status is Ready for it.
async fn reaction(objects: &Objects, name: &str, spec: Value) -> Result<Duration> {
    let start = Instant::now();
    objects.patch(name, json!({"spec": spec})).await?;
    while !objects.condition(name, "Ready").await.is_ok_and(|ready| ready.holds) {
        ensure!(start.elapsed() < SETTLING_PATIENCE, "{name} is not Ready after its edit");
        tokio::time::sleep(POLL_INTERVAL).await;
    }
    Ok(start.elapsed())
}
