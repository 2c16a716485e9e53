//! `status`: what the operator says of a cache, with live figures from its nodes where they can be reached.

use std::time::Duration;

use anyhow::{Result, anyhow};
use epsilon_crds::{AutoscalingStatus, CacheCluster, NodeStatus, PartitionsStatus};
use kube::ResourceExt;
use serde::Serialize;

use super::Which;
use crate::namespace::Namespace;
use crate::node::{Node, Stats};
use crate::screen::{Line, Screen, Table, Tone, View, figures};

const WATCH_INTERVAL: Duration = Duration::from_secs(1);
/// A status is most wanted when nodes do not answer, so it does not wait long for them.
const NODE_PATIENCE: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    which: Which,
    /// Follow the cache until interrupted, with a progress bar while it changes
    #[arg(short, long)]
    watch: bool,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Status {
    name: String,
    namespace: String,
    state: State,
    phase: String,
    message: String,
    /// From 0 to 1, while the cache rebalances or waits for nodes.
    progress: Option<f64>,
    ready_replicas: i32,
    desired_replicas: i32,
    partitions: Partitions,
    autoscaling: Option<AutoscalingStatus>,
    hit_ratio: Option<f64>,
    nodes: Vec<Member>,
    /// Why the nodes have no live figures.
    warning: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
enum State {
    Ready,
    Reconciling,
    Stalled,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Partitions {
    count: i32,
    fewest_copies: i32,
    #[serde(flatten)]
    restless: PartitionsStatus,
}

#[derive(Serialize)]
struct Member {
    #[serde(flatten)]
    reported: NodeStatus,
    #[serde(flatten)]
    live: Option<Live>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Live {
    keys: u64,
    used_bytes: u64,
    budget_bytes: u64,
    disk_used_bytes: Option<u64>,
    disk_budget_bytes: Option<u64>,
    replication_lag_bytes: u64,
    connections: u64,
}

pub async fn run(options: Options, namespace: &Namespace, screen: &mut Screen) -> Result<()> {
    let (mut cache, mut node) = (options.which.find(namespace).await?, None);
    loop {
        let stats = tokio::time::timeout(NODE_PATIENCE, live_stats(namespace, &cache, &mut node)).await;
        let status = Status::of(&cache, stats.unwrap_or_else(|_| Err(anyhow!("the nodes did not answer in time"))));
        if !options.watch {
            return screen.show(&status);
        }
        screen.show_frame(&status)?;
        tokio::time::sleep(WATCH_INTERVAL).await;
        cache = namespace.get(&status.name).await?;
    }
}

/// A connection is kept only if it has answered, since a rollout replaces the node at its other end.
async fn live_stats(namespace: &Namespace, cache: &CacheCluster, kept: &mut Option<Node>) -> Result<Vec<Stats>> {
    let mut node = match kept.take() {
        _ if cache.status.as_ref().is_none_or(|status| status.ready_replicas == 0) => return Ok(Vec::new()),
        Some(node) => node,
        None => Node::connect(namespace, cache).await?,
    };
    let stats = node.stats().await?;
    *kept = Some(node);
    Ok(stats)
}

impl Status {
    fn of(cache: &CacheCluster, stats: Result<Vec<Stats>>) -> Self {
        let (name, status) = (cache.name_any(), cache.status.clone().unwrap_or_default());
        let warning = stats.as_ref().err().map(|error| format!("No live figures: {error:#}"));
        let stats = stats.unwrap_or_default();
        let holding = |kind| status.conditions.iter().find(|each| each.type_ == kind && each.status == "True");
        let (state, condition) = match (holding("Stalled"), holding("Reconciling"), holding("Ready")) {
            _ if Some(status.observed_generation) != cache.metadata.generation => (State::Reconciling, None),
            (Some(stalled), ..) => (State::Stalled, Some(stalled)),
            (None, None, Some(ready)) => (State::Ready, Some(ready)),
            (None, reconciling, _) => (State::Reconciling, reconciling),
        };
        let (phase, message) = match condition {
            Some(condition) => (status.phase.clone(), condition.message.clone()),
            None => ("Pending".into(), "The operator has not yet seen this spec".into()),
        };
        let moved = phase.strip_suffix('%').and_then(|text| text.rsplit(' ').next()?.parse::<f64>().ok());
        let started = (status.ready_replicas < status.desired_replicas && state == State::Reconciling)
            .then(|| f64::from(status.ready_replicas) / f64::from(status.desired_replicas));
        let totals = || stats.iter().map(Stats::of_all_policies);
        let member = |reported: NodeStatus| {
            let live = stats.iter().find(|node| reported.name == format!("{name}-{}", node.ordinal)).map(Live::of);
            Member { reported, live }
        };
        Self {
            namespace: cache.namespace().unwrap_or_default(),
            state,
            phase,
            message,
            progress: moved.map(|percent| percent / 100.0).or(started),
            ready_replicas: status.ready_replicas,
            desired_replicas: status.desired_replicas,
            partitions: Partitions {
                count: cache.spec.partitions,
                fewest_copies: status.copies,
                restless: status.partitions,
            },
            autoscaling: status.autoscaling,
            hit_ratio: figures::share(
                totals().map(|all| all.hits).sum(),
                totals().map(|all| all.hits + all.misses).sum(),
            ),
            nodes: status.nodes.into_iter().map(member).collect(),
            warning,
            name,
        }
    }

    fn summary(&self) -> Line {
        let Partitions { count, fewest_copies, restless } = &self.partitions;
        let mut zones: Vec<_> = self.nodes.iter().filter_map(|node| node.reported.zone.as_ref()).collect();
        zones.sort();
        zones.dedup();
        let alarm = |count: i32, tone, what| (count > 0).then(|| Line::of(tone, format!("{count} {what}")));
        let parts = [
            Some(format!("{}/{} nodes ready", self.ready_replicas, self.desired_replicas).into()),
            self.autoscaling.as_ref().map(|_| "autoscaled".into()),
            (!zones.is_empty()).then(|| figures::plural(zones.len() as u64, "zone").into()),
            Some(format!("{count} partitions × {fewest_copies}").into()),
            alarm(restless.moving, Tone::Busy, "moving"),
            alarm(restless.short_of_copies, Tone::Bad, "short of copies"),
            alarm(restless.restarted_empty, Tone::Bad, "restarted empty"),
            self.hit_ratio.map(|ratio| format!("{} hits", figures::percent(ratio)).into()),
        ];
        Line::joined(parts.into_iter().flatten())
    }

    fn table(&self) -> Vec<Line> {
        let mut table = Table::new(&[
            "NODE", "ZONE", "STATE", ">PRIMARY", ">COPIES", ">KEYS", "MEMORY", "DISK", ">LAG", ">CLIENTS",
        ]);
        for Member { reported: node, live } in &self.nodes {
            let tone = match &*node.state {
                "Ready" => Tone::Good,
                "Down" => Tone::Bad,
                _ => Tone::Busy,
            };
            let reported = [
                Line::of(Tone::Strong, &node.name),
                node.zone.as_deref().unwrap_or_default().into(),
                Line::of(tone, &node.state),
                node.primaries.to_string().into(),
                node.copies.to_string().into(),
            ];
            table.row(reported.into_iter().chain(live.iter().flat_map(Live::cells)));
        }
        table.lines()
    }
}

impl Live {
    fn of(stats: &Stats) -> Self {
        let disk = stats.usage.disk.as_ref();
        Self {
            keys: stats.of_all_policies().entries,
            used_bytes: stats.usage.used_bytes,
            budget_bytes: stats.usage.budget_bytes,
            disk_used_bytes: disk.map(|disk| disk.used_bytes),
            disk_budget_bytes: disk.map(|disk| disk.budget_bytes),
            replication_lag_bytes: stats.replication_lag_bytes,
            connections: stats.connections,
        }
    }

    fn cells(&self) -> [Line; 5] {
        let gauge = |(used, budget)| {
            let bar = Line::bar(Tone::Accent, figures::share(used, budget).unwrap_or_default(), 10);
            bar.and(Tone::Plain, format!(" {}", figures::size(used)))
                .and(Tone::Faint, format!("/{}", figures::size(budget)))
        };
        [
            figures::count(self.keys as f64).into(),
            gauge((self.used_bytes, self.budget_bytes)),
            self.disk_used_bytes.zip(self.disk_budget_bytes).map(gauge).unwrap_or_default(),
            figures::size(self.replication_lag_bytes).into(),
            self.connections.to_string().into(),
        ]
    }
}

impl View for Status {
    fn lines(&self) -> Vec<Line> {
        let tone = match self.state {
            State::Ready => Tone::Good,
            State::Reconciling => Tone::Busy,
            State::Stalled => Tone::Bad,
        };
        let title = Line::of(Tone::Strong, &self.name).and(tone, format!("  ● {}  ", self.phase));
        let mut lines = vec![title.and(Tone::Faint, &self.message)];
        lines.extend(self.progress.map(|share| Line::bar(tone, share, 50)));
        lines.push(self.summary());
        if !self.nodes.is_empty() {
            lines.push(Line::default());
            lines.extend(self.table());
        }
        for NodeStatus { name, disk_failure, .. } in self.nodes.iter().map(|node| &node.reported) {
            lines.extend(disk_failure.iter().map(|cause| Line::of(Tone::Bad, format!("{name} has no disk: {cause}"))));
        }
        lines.extend(self.warning.iter().map(|warning| Line::of(Tone::Busy, warning)));
        lines
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::screen::plain_text;

    fn shop(generation: i64, condition: &str, phase: &str) -> CacheCluster {
        let condition = json!({"type": condition, "status": "True", "reason": "Any", "message": "Because",
            "lastTransitionTime": "2026-01-01T00:00:00Z"});
        let status = json!({"observedGeneration": 1, "phase": phase, "conditions": [condition]});
        let metadata = json!({"name": "shop", "generation": generation});
        serde_json::from_value(json!({"metadata": metadata, "spec": {}, "status": status})).unwrap()
    }

    #[test]
    fn a_rebalance_has_a_bar_though_no_node_can_be_reached() {
        let text = plain_text(&Status::of(&shop(1, "Reconciling", "Rebalancing 38%"), Err(anyhow!("forbidden"))));
        assert_eq!(text.lines().nth(1).unwrap(), "█".repeat(19) + &"░".repeat(31));
        assert!(text.ends_with("No live figures: forbidden\n"), "{text}");
    }

    #[test]
    fn the_status_of_an_older_spec_is_not_shown_as_ready() {
        let title = |generation| plain_text(&Status::of(&shop(generation, "Ready", "Running"), Ok(Vec::new())));
        assert!(title(1).starts_with("shop  ● Running  Because\n"));
        assert!(title(2).starts_with("shop  ● Pending"));
    }
}
