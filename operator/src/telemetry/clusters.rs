//! The metrics of each cluster and its warm-ups. Only the leader has any, and only while the cluster exists.

use std::collections::BTreeMap;

use epsilon_crds::WarmUpStatus;
use epsilon_metrics::{Labels, Table};
use epsilon_planner::coordinator::{Notice, Summary};
use parking_lot::Mutex;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;

use crate::watch::ClusterKey;

#[derive(Default)]
pub struct Clusters(Mutex<BTreeMap<ClusterKey, Cluster>>);

#[derive(Default)]
struct Cluster {
    /// `None` until the stored map has been read.
    summary: Option<Summary>,
    failovers: u64,
    restarted_empty: u64,
    /// By policy.
    warmups: BTreeMap<String, Warmup>,
}

#[derive(Default)]
struct Warmup {
    /// The Job and the result that were last seen.
    seen: (String, String),
    /// The latest run with a known end. A failure stands while the next run is under way.
    ended: Option<WarmUpStatus>,
    successes: u64,
    failures: u64,
}

impl Clusters {
    pub fn show_summary(&self, key: &ClusterKey, summary: &Summary) {
        self.0.lock().entry(key.clone()).or_default().summary = Some(summary.clone());
    }

    pub fn count(&self, key: &ClusterKey, notice: &Notice) {
        match (self.0.lock().get_mut(key), notice) {
            (Some(cluster), Notice::Failover { .. }) => cluster.failovers += 1,
            (Some(cluster), Notice::RestartedEmpty { partitions }) => cluster.restarted_empty += *partitions as u64,
            _ => {}
        }
    }

    /// `run` is as the policy's status has it.
    pub fn show_warmup(&self, key: &ClusterKey, policy: &str, run: Option<&WarmUpStatus>) {
        let mut clusters = self.0.lock();
        match (run, clusters.get_mut(key)) {
            (Some(run), Some(cluster)) => cluster.warmups.entry(policy.to_owned()).or_default().follow(run),
            (None, Some(cluster)) => drop(cluster.warmups.remove(policy)),
            (_, None) => {}
        }
    }

    pub fn retain_policies(&self, key: &ClusterKey, exists: impl Fn(&str) -> bool) {
        if let Some(cluster) = self.0.lock().get_mut(key) {
            cluster.warmups.retain(|policy, _| exists(policy));
        }
    }

    pub fn forget(&self, key: &ClusterKey) {
        self.0.lock().remove(key);
    }

    pub(super) fn register(&self, registry: &mut Registry) {
        let clusters = self.0.lock();
        Table::new(registry, clusters.iter().map(|(key, cluster)| (labels(key, &[]), cluster)))
            .counter("failovers", "Times that a node was found down and its primaries moved", |it| it.failovers)
            .counter("partitions_restarted_empty", "Partitions that lost every copy", |it| it.restarted_empty);
        Table::new(registry, clusters.iter().filter_map(|(key, it)| Some((labels(key, &[]), it.summary.as_ref()?))))
            .gauge("nodes", "Pods that the cluster should have just now", |it| it.pods.into())
            .gauge("fewest_copies", "The fewest in-sync copies that any partition has", |it| it.fewest_copies as u64)
            .gauge("partitions_short_of_copies", "Partitions with too few in-sync copies", |it| {
                it.short_of_copies as u64
            })
            .gauge("partitions_moving", "Partitions on their way to another node", |it| it.moving as u64)
            .column("rebalance_progress_ratio", "Share of the planned moves that are done; 1 at rest", |it| {
                ConstGauge::new(f64::from(it.progress_percent) / 100.0)
            });

        let warmups = || {
            clusters.iter().flat_map(|(key, it)| it.warmups.iter().map(move |(policy, warmup)| (key, policy, warmup)))
        };
        let ended = |warmup: &Warmup, figure: fn(&WarmUpStatus) -> Option<i64>| {
            warmup.ended.as_ref().and_then(figure).map_or(0, |figure| figure.max(0) as u64)
        };
        Table::new(registry, warmups().map(|(key, policy, warmup)| (labels(key, &[("policy", policy)]), warmup)))
            .gauge("warmup_running", "1 while a warm-up runs", |it| (it.seen.1 == WarmUpStatus::RUNNING).into())
            .gauge("warmup_failed", "1 if the last warm-up to end failed", |it| {
                it.ended.as_ref().is_some_and(|run| run.result == WarmUpStatus::FAILED).into()
            })
            .gauge("warmup_loaded_keys", "Keys that the last warm-up to end loaded", |it| ended(it, |run| run.loaded))
            .gauge("warmup_duration_seconds", "Time that the last warm-up to end took", |it| ended(it, seconds));
        let outcomes = warmups().flat_map(|(key, policy, warmup)| {
            [("success", warmup.successes), ("error", warmup.failures)]
                .map(|(outcome, count)| (labels(key, &[("policy", policy), ("outcome", outcome)]), count))
        });
        Table::new(registry, outcomes).counter("warmups", "Warm-ups that ended in `success` or `error`", |it| *it);
    }
}

impl Warmup {
    fn follow(&mut self, run: &WarmUpStatus) {
        let before = std::mem::replace(&mut self.seen, (run.job.clone(), run.result.clone()));
        let count = match &*run.result {
            _ if before == self.seen => return,
            WarmUpStatus::SUCCEEDED | WarmUpStatus::DRY_RUN => &mut self.successes,
            WarmUpStatus::FAILED => &mut self.failures,
            _ => return,
        };
        // One that had ended before this operator first looked was for the last one to count.
        *count += u64::from(!before.0.is_empty());
        self.ended = Some(run.clone());
    }
}

fn seconds(run: &WarmUpStatus) -> Option<i64> {
    Some(run.completion_time.as_ref()?.0.as_second() - run.start_time.as_ref()?.0.as_second())
}

/// `cluster` would clash with the label that many give to their Kubernetes clusters.
fn labels(key: &ClusterKey, more: &[(&'static str, &str)]) -> Labels {
    let own = [("namespace", &*key.namespace), ("cache_cluster", &*key.name)];
    own.iter().chain(more).map(|&(name, value)| (name, value.to_owned())).collect()
}
