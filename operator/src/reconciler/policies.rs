//! One cluster's policies: which of them the nodes enforce, and the status of each.

#[cfg(test)]
mod tests;
mod usage;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use epsilon_control::Policy;
use epsilon_crds::{CachePolicy, CachePolicyStatus, Claimant, Verdict, settle_claims};
use jiff::Timestamp;
use kube::core::DeserializeGuard;
use kube::{Resource, ResourceExt};

use super::report;
use crate::api_call::CallError;
use crate::conditions::{Health, READY, holds};
use crate::conductor::Standing;
use crate::controller::Context;
use crate::figures::Paced;
use crate::status::{StatusWrite, StatusWriter};
use crate::watch::ClusterKey;
use usage::Figures;

/// The rest wait for the next pass, so that the cluster's own affairs never wait behind a thousand statuses.
const MAX_WRITES_PER_PASS: usize = 25;
const L3_UNAVAILABLE: &str = "L3Unavailable";

#[derive(Default)]
pub struct Policies {
    by_name: BTreeMap<String, Known>,
    has_backlog: bool,
}

/// The nodes that are to enforce the policies.
#[derive(Clone, Copy, Default)]
pub struct Enforcers<'a> {
    pub standing: Option<&'a Standing>,
    /// Of the settings that hold the present policies.
    pub settings_fingerprint: u64,
    pub disk: Disk,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Disk {
    #[default]
    Absent,
    /// The cluster has `l3`, and some of its pods have yet to be restarted with a volume.
    Coming,
    Present,
}

struct Known {
    resource: Arc<DeserializeGuard<CachePolicy>>,
    /// From the last valid spec. A mistake in an edit must not lift the policy, and so expose its keys.
    policy: Option<Policy>,
    /// That spec, as JSON. While the present one is invalid it is kept in status, for the next operator.
    valid_spec: Option<String>,
    problem: Option<String>,
    verdict: Verdict,
    /// `None` until the first report.
    status: Option<StatusWriter<CachePolicy>>,
    figures: Paced<Option<Figures>>,
}

impl Policies {
    pub fn observe(&mut self, resources: Vec<Arc<DeserializeGuard<CachePolicy>>>) {
        let mut before = std::mem::take(&mut self.by_name);
        for resource in resources.into_iter().filter(|resource| resource.meta().deletion_timestamp.is_none()) {
            let known = before.remove(&resource.name_any()).filter(|known| known.resource.uid() == resource.uid());
            let edited =
                known.as_ref().is_none_or(|known| known.resource.meta().generation != resource.meta().generation);
            let mut known = known.unwrap_or_else(|| Known::new(resource.clone()));
            known.resource = resource;
            if edited {
                known.resolve();
            }
            self.by_name.insert(known.resource.name_any(), known);
        }
        let verdicts = settle_claims(&self.by_name.values().filter_map(Known::claimant).collect::<Vec<_>>());
        let claimants = self.by_name.values_mut().filter(|known| known.policy.is_some());
        claimants.zip(verdicts).for_each(|(known, verdict)| known.verdict = verdict);
    }

    pub fn enforced(&self) -> Vec<Policy> {
        self.by_name
            .values()
            .filter(|known| known.verdict == Verdict::Accepted)
            .filter_map(|known| known.policy.clone())
            .collect()
    }

    pub fn has_backlog(&self) -> bool {
        self.has_backlog
    }

    /// `enforcers` is `None` if there is no such cluster.
    pub async fn report(
        &mut self,
        key: &ClusterKey,
        enforcers: Option<Enforcers<'_>>,
        context: &Context,
    ) -> Result<(), CallError> {
        let (mut writes, mut result) = (0, Ok(()));
        let writer = || StatusWriter::new(context.client.clone());
        self.has_backlog = false;
        for known in self.by_name.values_mut() {
            if writes == MAX_WRITES_PER_PASS {
                self.has_backlog = true;
                break;
            }
            let current = known.status.get_or_insert_with(writer).current(&known.resource);
            let previous = current.cloned().unwrap_or_default();
            let status = known.next_status(&previous, key, enforcers);
            let turn = report::turn(&previous.conditions, &status.conditions)
                .filter(|turn| turn.type_ != READY || turn.reason == L3_UNAVAILABLE)
                .cloned();
            match known.status.get_or_insert_with(writer).write(&known.resource, status).await {
                Ok(StatusWrite::Unchanged) => {}
                Ok(_) => {
                    writes += 1;
                    turn.into_iter()
                        .for_each(|turn| context.events.warning(&*known.resource, &turn.reason, turn.message));
                }
                // One that the API server refuses must not keep the others from theirs.
                Err(error @ CallError::Refused(_)) => result = Err(error),
                Err(error) => return Err(error),
            }
        }
        result
    }
}

impl Known {
    fn new(resource: Arc<DeserializeGuard<CachePolicy>>) -> Self {
        Self {
            resource,
            policy: None,
            valid_spec: None,
            problem: None,
            verdict: Verdict::Accepted,
            status: None,
            figures: Paced::default(),
        }
    }

    fn resolve(&mut self) {
        let resource = self.resource.clone();
        let readable = resource.0.as_ref().map_err(|unreadable| unreadable.error.clone());
        self.problem = readable.and_then(|resource| self.accept(resource)).err().map(|problem| {
            let in_force = self.policy.is_some() || self.recall().is_some();
            if in_force { format!("{problem}; the last valid spec stays in force") } else { problem }
        });
    }

    fn accept(&mut self, resource: &CachePolicy) -> Result<(), String> {
        self.policy = Some(resource.validate().map_err(|problems| problems.to_string())?.policy);
        self.valid_spec = serde_json::to_string(&resource.spec).ok();
        Ok(())
    }

    /// Accepts the spec that an earlier operator left in the status.
    fn recall(&mut self) -> Option<()> {
        let resource = self.resource.0.as_ref().ok()?;
        let spec = serde_json::from_str(resource.status.as_ref()?.last_valid_spec.as_ref()?).ok()?;
        self.accept(&CachePolicy::new(&resource.name_any(), spec)).ok()
    }

    fn claimant(&self) -> Option<Claimant<'_>> {
        let created = self.resource.meta().creation_timestamp.as_ref().map_or(Timestamp::MAX, |time| time.0);
        Some(Claimant { policy: self.policy.as_ref()?, created })
    }

    fn next_status(
        &mut self,
        previous: &CachePolicyStatus,
        key: &ClusterKey,
        enforcers: Option<Enforcers<'_>>,
    ) -> CachePolicyStatus {
        let generation = self.resource.meta().generation.unwrap_or_default();
        let was_ready = previous.observed_generation == generation && holds(&previous.conditions, READY);
        let health = self.health(key, enforcers, was_ready);
        let in_force = self.policy.as_ref().filter(|_| self.verdict == Verdict::Accepted).zip(enforcers);
        let tiers = in_force.map(|(policy, enforcers)| usage::tiers(policy, enforcers.disk)).unwrap_or_default();
        let mut status = CachePolicyStatus {
            observed_generation: generation,
            conditions: health.conditions(&previous.conditions, generation, Timestamp::now()),
            prefixes: self.resource.0.as_ref().map(|resource| resource.spec.prefixes_column()).unwrap_or_default(),
            tiers: tiers.join(","),
            last_valid_spec: self.problem.as_ref().and_then(|_| self.valid_spec.clone()),
            ..previous.clone()
        };
        let standing = enforcers.and_then(|enforcers| enforcers.standing).filter(|standing| standing.is_measured());
        if in_force.is_none() {
            Figures::default().show(&tiers, &mut status);
        } else if let Some(standing) = standing.filter(|_| health.ready || self.problem.is_some()) {
            let latest = Figures::of(&self.resource.name_any(), standing);
            self.figures.offer(Some(latest), Instant::now()).iter().for_each(|shown| shown.show(&tiers, &mut status));
        }
        status
    }

    fn health(&self, key: &ClusterKey, enforcers: Option<Enforcers<'_>>, was_ready: bool) -> Health {
        if let Some(problem) = &self.problem {
            return Health::stalled("InvalidSpec", problem);
        }
        match &self.verdict {
            Verdict::Accepted => {}
            verdict @ Verdict::Lost { .. } => return Health::stalled("PrefixConflict", verdict.to_string()),
            verdict @ Verdict::TooMany => return Health::stalled("TooManyPolicies", verdict.to_string()),
        }
        let Some(Enforcers { standing, settings_fingerprint, disk }) = enforcers else {
            return Health::reconciling(
                "ClusterNotFound",
                format!("Waiting for a CacheCluster named {} in this namespace", key.name),
            );
        };
        // A node that joins later is given the policies before its first map.
        let cluster = &key.name;
        if !was_ready && !standing.is_some_and(|standing| standing.all_apply(settings_fingerprint)) {
            return Health::reconciling("Applying", format!("Waiting for the nodes of {cluster}"));
        }
        match self.policy.as_ref().and_then(|policy| policy.l3).map(|_| disk) {
            Some(Disk::Absent) => Health::ready(
                L3_UNAVAILABLE,
                format!("The policy asks for L3, but {cluster} has no spec.l3, so its keys are kept in memory only"),
            ),
            Some(Disk::Coming) => {
                Health::reconciling("WaitingForVolumes", format!("Not every node of {cluster} has a volume for L3 yet"))
            }
            Some(Disk::Present) | None => {
                Health::ready("Applied", format!("Every node of {cluster} enforces the policy"))
            }
        }
    }
}
