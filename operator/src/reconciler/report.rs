//! A cluster's status.

use std::collections::HashMap;

use epsilon_control::MemberState;
use epsilon_control::report::PolicyUsage;
use epsilon_crds::{AutoscalingStatus, CacheClusterStatus, NodeStatus, PartitionsStatus, ValidCluster};
use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;

use crate::children::metadata::node_selector_text;
use crate::conditions::{Activity, Health, READY, STALLED, holds};
use crate::conductor::Standing;
use crate::figures::{self, Paced};
use crate::pods::PodFacts;

pub struct Scene<'a> {
    pub cluster: &'a ValidCluster,
    /// The spec's, or the autoscaler's.
    pub replicas: u16,
    pub pods: &'a [PodFacts],
    /// `None` until the conductor has taken in the present spec.
    pub standing: Option<&'a Standing>,
    pub trouble: Option<&'a str>,
    pub stall: Option<Health>,
    pub outdated_pods: usize,
    pub resizing: bool,
    pub settings_fingerprint: u64,
    pub autoscaling: Option<AutoscalingStatus>,
}

#[derive(Default)]
pub struct Reporter {
    figures: Paced<Figures>,
}

#[derive(Clone, Default, PartialEq)]
struct Figures {
    memory: String,
    hit_ratio: String,
    /// The autoscaler's: memory, and the estimated gain.
    percents: Option<(i32, i32)>,
}

impl Reporter {
    /// `None` while there is nothing new to say: an operator that has just started would otherwise report every
    /// cluster as unwell for a moment.
    pub fn status(
        &mut self,
        scene: &Scene<'_>,
        previous: &CacheClusterStatus,
        generation: i64,
        zone_of: impl Fn(&str) -> Option<String>,
    ) -> Option<CacheClusterStatus> {
        let was_ready = previous.observed_generation == generation && holds(&previous.conditions, READY);
        let (health, phase) = health(scene, was_ready);
        let informed = scene.standing.is_some_and(|standing| standing.warmed_up || health.ready);
        if !informed && scene.stall.is_none() && scene.trouble.is_none() && previous.observed_generation == generation {
            return None;
        }
        let ready_pods = scene.pods.iter().filter(|pod| pod.ready && !pod.terminating).count();
        let mut status = CacheClusterStatus {
            observed_generation: generation,
            conditions: health.conditions(&previous.conditions, generation, Timestamp::now()),
            replicas: scene.pods.len() as i32,
            ready_replicas: ready_pods as i32,
            desired_replicas: scene.replicas.into(),
            selector: node_selector_text(&scene.cluster.name),
            ready: format!("{ready_pods}/{}", scene.replicas),
            phase,
            autoscaling: scene.autoscaling.clone(),
            ..previous.clone()
        };
        if let Some(standing) = scene.standing {
            status.copies = standing.summary.fewest_copies as i32;
            status.partitions = PartitionsStatus {
                short_of_copies: standing.summary.short_of_copies as i32,
                moving: standing.summary.moving as i32,
                restarted_empty: standing.record.restarted_empty.try_into().unwrap_or(i32::MAX),
            };
            status.nodes = nodes(scene.pods, standing, zone_of);
            self.show_figures(standing, &mut status);
        }
        Some(status)
    }

    fn show_figures(&mut self, standing: &Standing, status: &mut CacheClusterStatus) {
        if !standing.is_measured() {
            return;
        }
        let usages = || standing.nodes.values().map(|node| &node.usage);
        let mut total = PolicyUsage::default();
        usages().flat_map(|usage| usage.policies.values()).for_each(|usage| total += *usage);
        let latest = Figures {
            memory: figures::percent(
                usages().map(|usage| usage.used_bytes).sum(),
                usages().map(|usage| usage.budget_bytes).sum(),
            ),
            hit_ratio: figures::percent(total.hits, total.hits + total.misses),
            percents: status
                .autoscaling
                .as_ref()
                .map(|scaling| (scaling.memory_percent, scaling.estimated_hit_ratio_gain_percent)),
        };
        let shown = self.figures.offer(latest, std::time::Instant::now()).clone();
        (status.memory, status.hit_ratio) = (shown.memory, shown.hit_ratio);
        if let Some((scaling, percents)) = status.autoscaling.as_mut().zip(shown.percents) {
            (scaling.memory_percent, scaling.estimated_hit_ratio_gain_percent) = percents;
        }
    }
}

/// For a cluster that has never had a valid spec.
pub fn without_nodes(stall: &Health, previous: &CacheClusterStatus, generation: i64) -> CacheClusterStatus {
    CacheClusterStatus {
        observed_generation: generation,
        conditions: stall.conditions(&previous.conditions, generation, Timestamp::now()),
        phase: stall.reason.to_owned(),
        ..previous.clone()
    }
}

/// The `Ready` or `Stalled` condition, if it has just come true: that is worth an Event.
pub fn turn<'a>(previous: &[Condition], now: &'a [Condition]) -> Option<&'a Condition> {
    let is_new = |condition: &&Condition| {
        let same = |old: &Condition| {
            (&old.type_, &old.status, &old.reason) == (&condition.type_, &condition.status, &condition.reason)
        };
        !previous.iter().any(same)
    };
    now.iter()
        .filter(|condition| condition.status == "True" && [READY, STALLED].contains(&&*condition.type_))
        .find(is_new)
}

/// With the phase, for `kubectl get`.
fn health(scene: &Scene<'_>, was_ready: bool) -> (Health, String) {
    let health = judge(scene, was_ready);
    let phase = match (health.reason, scene.standing) {
        ("Rebalancing", Some(standing)) => format!("Rebalancing {}%", standing.summary.progress_percent),
        (reason, _) if health.activity == Activity::Stalled => format!("Stalled: {reason}"),
        (reason, _) => reason.to_owned(),
    };
    (health, phase)
}

fn judge(scene: &Scene<'_>, was_ready: bool) -> Health {
    if let Some(stall) = &scene.stall {
        return stall.clone();
    }
    if let Some(failure) = scene.pods.iter().filter(|pod| !pod.terminating).find_map(|pod| pod.failure.as_ref()) {
        return Health::stalled("PodFailing", format!("{}: {}", failure.kind.reason(), failure.message));
    }
    if let Some(trouble) = scene.trouble {
        return Health::reconciling("MapNotStored", trouble);
    }
    let Some(standing @ Standing { summary, record, .. }) = scene.standing else {
        return Health::reconciling("Updating", "The operator is taking in the spec");
    };
    if let Some(shortfall) = &summary.shortfall {
        return Health::stalled("WouldNotFit", format!("Not scaling in: {shortfall}"));
    }
    let size = usize::from(record.replicas);
    let pods_ready = scene.pods.len() == size && scene.pods.iter().all(|pod| pod.ready && !pod.terminating);
    // A policy's change alters the settings too, and that is for the policy's own status to follow.
    let configured = was_ready || standing.all_apply(scene.settings_fingerprint);
    let absent = record.map.members.iter().filter(|member| member.state == MemberState::Absent).count();
    match () {
        () if record.targets.is_empty() && scene.replicas > 0 && !summary.settled => {
            Health::reconciling("Starting", "Waiting for the first nodes")
        }
        () if absent > 0 => Health::reconciling("Degraded", format!("{absent} of {size} nodes are down")),
        () if scene.cluster.paused && summary.short_of_copies == 0 && scene.pods.iter().all(|pod| pod.ready) => {
            Health::ready("Paused", "Serving; scaling, rollouts and rebalancing are paused")
        }
        () if scene.outdated_pods > 0 => {
            Health::reconciling("RollingOut", format!("{} pods have yet to be restarted", scene.outdated_pods))
        }
        () if summary.moving > 0 => {
            Health::reconciling("Rebalancing", format!("{} partitions are moving", summary.moving))
        }
        () if scene.resizing => Health::reconciling("Resizing", "The pods' memory is changing in place"),
        () if !(summary.settled && pods_ready && configured) => {
            Health::reconciling("WaitingForNodes", format!("Waiting for exactly {} ready nodes", scene.replicas))
        }
        () if size == 0 => Health::ready("ScaledToZero", "The cluster has no nodes, as the spec asks"),
        () => {
            Health::ready("Running", format!("{size} nodes hold {} copies of every partition", summary.fewest_copies))
        }
    }
}

fn nodes(pods: &[PodFacts], standing: &Standing, zone_of: impl Fn(&str) -> Option<String>) -> Vec<NodeStatus> {
    let map = &standing.record.map;
    let mut counts = HashMap::<_, (i32, i32)>::new();
    for assignment in &map.partitions {
        for node in assignment.synced_copies() {
            let (primaries, copies) = counts.entry(node).or_default();
            (*primaries, *copies) = (*primaries + i32::from(assignment.primary == Some(node)), *copies + 1);
        }
    }
    let node = |pod: &PodFacts| {
        let member = map.members.iter().find(|member| member.id.ordinal == pod.ordinal);
        let (primaries, copies) = member.and_then(|member| counts.get(&member.id)).copied().unwrap_or_default();
        let state = match member.map(|member| member.state) {
            None => "Starting",
            Some(MemberState::Absent) => "Down",
            Some(MemberState::Released) => "Released",
            Some(_) if pod.terminating || pod.ordinal >= standing.record.replicas => "Draining",
            Some(_) if standing.record.restarting.is_some_and(|node| node.ordinal == pod.ordinal) => "Draining",
            Some(MemberState::Joining) => "Joining",
            Some(MemberState::Ready) => "Ready",
        };
        let zone = pod.host.as_deref().and_then(&zone_of);
        NodeStatus { name: pod.name.clone(), state: state.to_owned(), zone, primaries, copies }
    };
    pods.iter().map(node).collect()
}
