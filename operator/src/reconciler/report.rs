//! A cluster's status.

mod health;
mod progress;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashMap};
use std::time::Instant;

use epsilon_control::report::PolicyUsage;
use epsilon_control::{MemberState, Ordinal};
use epsilon_crds::{AutoscalingStatus, CacheClusterStatus, NodeStatus, PartitionsStatus, ValidCluster};
use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;

use crate::children::metadata::node_selector_text;
use crate::conditions::{Health, READY, STALLED, holds};
use crate::conductor::Standing;
use crate::figures::{self, Paced};
use crate::pods::PodFacts;

pub const DISK_FAILED: &str = "DiskFailed";

pub struct Scene<'a> {
    pub cluster: &'a ValidCluster,
    /// The spec's, or the autoscaler's.
    pub replicas: u16,
    pub pods: &'a [PodFacts],
    /// `None` until the conductor has taken in the present spec.
    pub standing: Option<&'a Standing>,
    pub trouble: Option<&'a str>,
    pub stall: Option<Health>,
    /// `None` if every volume is as the spec asks.
    pub volumes: Option<Health>,
    pub outdated_pods: usize,
    pub resizing: bool,
    pub settings_fingerprint: u64,
    pub autoscaling: Option<AutoscalingStatus>,
}

#[derive(Default)]
pub struct Reporter {
    figures: Paced<Figures>,
    progress: progress::Pace,
}

#[derive(Clone, Default, PartialEq)]
struct Figures {
    memory: String,
    disk: Option<String>,
    /// Of the nodes that have any.
    corrupt_entries: BTreeMap<Ordinal, u64>,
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
        let (health, phase) = health::with_phase(scene, was_ready);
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
            status.nodes = nodes(scene.pods, standing, &previous.nodes, zone_of);
            self.show_figures(scene.pods, standing, &mut status);
        }
        Some(self.progress.offer(status, previous, Instant::now()))
    }

    fn show_figures(&mut self, pods: &[PodFacts], standing: &Standing, status: &mut CacheClusterStatus) {
        if !standing.is_measured() {
            return;
        }
        let usages = || standing.nodes.values().map(|node| &node.usage);
        let mut total = PolicyUsage::default();
        usages().flat_map(|usage| usage.policies.values()).for_each(|usage| total += *usage);
        let disks = || standing.nodes.iter().filter_map(|(ordinal, node)| Some((*ordinal, node.usage.disk.as_ref()?)));
        let latest = Figures {
            disk: disks().next().map(|_| {
                figures::percent(
                    disks().map(|(_, disk)| disk.used_bytes).sum(),
                    disks().map(|(_, disk)| disk.budget_bytes).sum(),
                )
            }),
            corrupt_entries: disks()
                .map(|(ordinal, disk)| (ordinal, disk.corrupt_entries))
                .filter(|(_, count)| *count > 0)
                .collect(),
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
        let shown = self.figures.offer(latest, Instant::now()).clone();
        (status.memory, status.disk, status.hit_ratio) = (shown.memory, shown.disk, shown.hit_ratio);
        for (pod, node) in pods.iter().zip(&mut status.nodes) {
            node.corrupt_entries = shown.corrupt_entries.get(&pod.ordinal).map(|count| count.cast_signed());
        }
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
        phase: format!("Stalled: {}", stall.reason),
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

/// The reason and note of an Event for each disk that has just failed, or has more corrupt entries than it had.
pub fn disk_alarms(previous: &[NodeStatus], now: &[NodeStatus]) -> Vec<(&'static str, String)> {
    let mut alarms = Vec::new();
    for NodeStatus { name, disk_failure, corrupt_entries, .. } in now {
        let before = previous.iter().find(|node| node.name == *name);
        if let Some(cause) = disk_failure.as_ref().filter(|_| before.is_none_or(|node| node.disk_failure.is_none())) {
            alarms.push((DISK_FAILED, health::disk_failure_message(name, cause)));
        }
        if let Some(count) = corrupt_entries.filter(|count| Some(*count) > before.and_then(|node| node.corrupt_entries))
        {
            alarms.push(("CorruptEntries", format!("{name} has dropped {count} entries that failed their checksum")));
        }
    }
    alarms
}

fn nodes(
    pods: &[PodFacts],
    standing: &Standing,
    previous: &[NodeStatus],
    zone_of: impl Fn(&str) -> Option<String>,
) -> Vec<NodeStatus> {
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
        let is_surplus = pod.ordinal >= standing.record.replicas && !standing.record.has_spare_at(pod.ordinal);
        let state = match member.map(|member| member.state) {
            None => "Starting",
            Some(MemberState::Absent) => "Down",
            Some(MemberState::Released) => "Released",
            Some(_) if pod.terminating || is_surplus => "Draining",
            Some(_) if standing.record.restarting.is_some_and(|node| node.ordinal == pod.ordinal) => "Draining",
            Some(MemberState::Joining) => "Joining",
            Some(MemberState::Ready) => "Ready",
        };
        let zone = pod.host.as_deref().and_then(&zone_of);
        // What has been said of a disk stands until its node is heard, or each new operator would say it again.
        let before = previous.iter().find(|node| node.name == pod.name);
        let disk_failure = match standing.nodes.get(&pod.ordinal) {
            Some(node) => node.disk_failure().map(str::to_owned),
            None => before.and_then(|node| node.disk_failure.clone()),
        };
        let corrupt_entries = before.and_then(|node| node.corrupt_entries);
        NodeStatus {
            name: pod.name.clone(),
            state: state.to_owned(),
            zone,
            primaries,
            copies,
            disk_failure,
            corrupt_entries,
        }
    };
    pods.iter().map(node).collect()
}
