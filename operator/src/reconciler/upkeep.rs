//! What each pod needs in order to match the spec: nothing, new memory in place, or a restart.

#[cfg(test)]
mod tests;

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use epsilon_control::{MemberState, data_budget_bytes};
use epsilon_crds::ValidCluster;
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use tokio::time::Instant;

use super::volumes::first_without_volume;
use crate::conditions::Health;
use crate::conductor::Standing;
use crate::figures;
use crate::pods::{PodFacts, Resize};

/// How long a resize in place may take before the pod is restarted instead.
const RESIZE_PATIENCE: Duration = Duration::from_secs(30);

#[derive(Debug, PartialEq)]
pub enum Chore<'a> {
    Restart(&'a PodFacts),
    Resize(&'a PodFacts),
}

/// Of the pods that a spec asks for.
pub struct TemplateHashes {
    pub wanted: Option<String>,
    /// What a pod has to match while it waits for its turn to get a volume.
    pub without_volume: Option<String>,
}

/// Pods are known by UID here.
#[derive(Default)]
pub struct Upkeep {
    /// The memory that pods are being brought to. `None` while that has to wait.
    target_bytes: Option<u64>,
    resizing_since: HashMap<String, Instant>,
    refused: HashSet<String>,
    outdated: HashSet<String>,
    /// Those that lack a volume, but may not be the next to get one.
    queued: HashSet<String>,
    shortfall: Option<Shortfall>,
    /// A lower memory that a pod could not be given in place.
    roll_bytes: Option<u64>,
    /// The size at which that roll of single copies was found to fit. Once it moves keys, the nodes' figures mislead.
    roll_fits_replicas: Option<u16>,
}

/// The spec's memory is too little for what may not be evicted.
struct Shortfall {
    message: String,
    /// The most that a pod has now.
    present_bytes: u64,
}

impl Upkeep {
    pub fn plan<'a>(
        &mut self,
        cluster: &ValidCluster,
        hashes: &TemplateHashes,
        pods: &'a [PodFacts],
        standing: Option<&Standing>,
        now: Instant,
    ) -> Vec<Chore<'a>> {
        self.aim(cluster, pods, standing, now);
        let off_target = |pod: &&PodFacts| {
            self.target_bytes.is_some_and(|bytes| (pod.memory_bytes, pod.requested_memory_bytes) != (bytes, bytes))
        };
        let since = |pod: &PodFacts| (pod.uid.clone(), *self.resizing_since.get(&pod.uid).unwrap_or(&now));
        self.resizing_since = pods.iter().filter(off_target).map(since).collect();
        self.refused.retain(|uid| self.resizing_since.contains_key(uid));
        let next = first_without_volume(pods, standing.map_or(u16::MAX, |standing| standing.record.replicas));
        let is_queued = |pod: &&PodFacts| cluster.l3.is_some() && !pod.has_volume && Some(pod.ordinal) != next;
        self.queued = pods.iter().filter(is_queued).map(|pod| pod.uid.clone()).collect();
        let outdated = |pod: &&PodFacts| {
            let hash = if is_queued(pod) { &hashes.without_volume } else { &hashes.wanted };
            pod.template_hash != *hash || self.cannot_resize(pod, now)
        };
        self.outdated = pods.iter().filter(outdated).map(|pod| pod.uid.clone()).collect();

        let Some(standing) = standing.filter(|_| !cluster.paused) else { return Vec::new() };
        pods.iter().filter(|pod| !pod.terminating).filter_map(|pod| self.chore(pod, standing)).collect()
    }

    pub fn note_refusal(&mut self, pod: &PodFacts, memory_bytes: u64) {
        if self.target_bytes == Some(memory_bytes) {
            self.refused.insert(pod.uid.clone());
        }
    }

    /// Whether the rollout may pick this pod.
    pub fn is_due(&self, pod: &PodFacts) -> bool {
        self.outdated.contains(&pod.uid) && !self.queued.contains(&pod.uid)
    }

    pub fn outdated_count(&self) -> usize {
        self.outdated.union(&self.queued).count()
    }

    pub fn is_resizing(&self) -> bool {
        !self.resizing_since.is_empty()
    }

    /// What the node may use: less before its limit falls, and more only after that has risen.
    pub fn memory_bytes(&self, pod: &PodFacts) -> u64 {
        pod.memory_bytes.min(pod.requested_memory_bytes).min(self.target_bytes.unwrap_or(u64::MAX))
    }

    pub fn stall(&self) -> Option<Health> {
        self.shortfall.as_ref().map(|shortfall| Health::stalled("WouldNotFit", &shortfall.message))
    }

    /// The spec to make pods from. While its memory is too little, a rollout or an eviction must not shrink them.
    pub fn for_new_pods(&self, cluster: &ValidCluster) -> ValidCluster {
        let mut cluster = cluster.clone();
        if let Some(Shortfall { present_bytes, .. }) = self.shortfall {
            (cluster.memory_bytes, cluster.memory) = (present_bytes, Quantity(present_bytes.to_string()));
        }
        cluster
    }

    fn aim(&mut self, cluster: &ValidCluster, pods: &[PodFacts], standing: Option<&Standing>, now: Instant) {
        let larger = || pods.iter().filter(|pod| pod.memory_bytes > cluster.memory_bytes);
        let shrinking = || larger().filter(|pod| pod.ready);
        let wanted = Some(cluster.memory_bytes);
        let is_refused = self.target_bytes == wanted && shrinking().any(|pod| self.cannot_resize(pod, now));
        let was_refused = self.roll_bytes == wanted && larger().next().is_some();
        self.roll_bytes = wanted.filter(|_| is_refused || was_refused);
        // A lone node's keys go to a pod of their own, and a node with replicas has only the lead to hand off.
        let roll = standing.filter(|standing| {
            self.roll_bytes.is_some() && standing.record.replication_factor == 1 && standing.record.replicas > 1
        });
        let roll_replicas = roll.map(|standing| standing.record.replicas);

        let pinned_bytes = |pod: &PodFacts| Some(standing?.nodes.get(&pod.ordinal)?.usage.unevictable_bytes);
        let message = match roll {
            Some(_) if self.roll_fits_replicas == roll_replicas => None,
            Some(standing) => too_much_to_roll(cluster, standing),
            None => too_much_to_hold(cluster, shrinking().filter_map(pinned_bytes).max().unwrap_or(0)),
        };
        let present_bytes = shrinking().map(|pod| pod.memory_bytes).fold(cluster.memory_bytes, u64::max);
        self.shortfall = message.map(|message| Shortfall { message, present_bytes });
        let may_resize =
            !cluster.paused && self.shortfall.is_none() && shrinking().all(|pod| pinned_bytes(pod).is_some());
        self.roll_fits_replicas = roll_replicas.filter(|_| may_resize);
        let target_bytes = may_resize.then_some(cluster.memory_bytes);
        if std::mem::replace(&mut self.target_bytes, target_bytes) != target_bytes {
            self.resizing_since.clear();
            self.refused.clear();
        }
    }

    fn cannot_resize(&self, pod: &PodFacts, now: Instant) -> bool {
        let infeasible =
            matches!(pod.resize, Resize::Infeasible(_)) && Some(pod.requested_memory_bytes) == self.target_bytes;
        self.resizing_since.get(&pod.uid).is_some_and(|&since| {
            infeasible || pod.failure.is_some() || self.refused.contains(&pod.uid) || now > since + RESIZE_PATIENCE
        })
    }

    fn chore<'a>(&self, pod: &'a PodFacts, standing: &Standing) -> Option<Chore<'a>> {
        if self.outdated.contains(&pod.uid) {
            // One that never came up has nothing to hand off, and would otherwise block the fix of its own fault.
            let members = &standing.record.map.members;
            let serves =
                members.iter().any(|member| member.id.ordinal == pod.ordinal && member.state != MemberState::Absent);
            let broken = pod.failure.is_some() && !serves;
            return (broken || standing.summary.restart == Some(pod.ordinal)).then_some(Chore::Restart(pod));
        }
        let target_bytes = self.target_bytes.filter(|&bytes| bytes != pod.requested_memory_bytes)?;
        let has_made_room = standing.nodes.get(&pod.ordinal).is_some_and(|node| {
            node.usage.used_bytes <= data_budget_bytes(target_bytes)
                && node.usage.budget_bytes <= data_budget_bytes(target_bytes)
        });
        (target_bytes >= pod.memory_bytes || has_made_room).then_some(Chore::Resize(pod))
    }
}

fn too_much_to_hold(cluster: &ValidCluster, pinned_bytes: u64) -> Option<String> {
    let (pinned, room) = (figures::size(pinned_bytes), lacking_room(cluster, pinned_bytes)?);
    Some(format!("A node holds {pinned} that may not be evicted, but {room}"))
}

/// The last node to restart hands its keys to pods that have all shrunk.
fn too_much_to_roll(cluster: &ValidCluster, standing: &Standing) -> Option<String> {
    let replicas = u64::from(standing.record.replicas);
    let pinned = || standing.nodes.values().map(|node| node.usage.unevictable_bytes);
    // The total is the greater during a scale-in.
    let peak_bytes = (pinned().max()? * replicas).max(pinned().sum()) / (replicas - 1);
    let (peak, room) = (figures::size(peak_bytes), lacking_room(cluster, peak_bytes)?);
    Some(format!(
        "The pods cannot be resized in place. While one restarts, another would hold {peak} that may not be evicted, \
         but {room}; more replicas would share it"
    ))
}

fn lacking_room(cluster: &ValidCluster, needed_bytes: u64) -> Option<String> {
    let budget_bytes = data_budget_bytes(cluster.memory_bytes);
    (needed_bytes > budget_bytes)
        .then(|| format!("memory: {} leaves room for {}", cluster.memory.0, figures::size(budget_bytes)))
}
