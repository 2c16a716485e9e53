//! One cluster's policies: which of them the nodes enforce, and the status of each.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use epsilon_control::Policy;
use epsilon_control::report::PolicyUsage;
use epsilon_crds::{CachePolicy, CachePolicyStatus, Claimant, Verdict, settle_claims};
use jiff::Timestamp;
use kube::core::DeserializeGuard;
use kube::{Resource, ResourceExt};

use super::report;
use crate::api_call::CallError;
use crate::conditions::{Health, READY, holds};
use crate::conductor::Standing;
use crate::controller::Context;
use crate::figures::{self, Paced};
use crate::status::{StatusWrite, StatusWriter};
use crate::watch::ClusterKey;

/// The rest wait for the next pass, so that the cluster's own affairs never wait behind a thousand statuses.
const MAX_WRITES_PER_PASS: usize = 25;

#[derive(Default)]
pub struct Policies {
    by_name: BTreeMap<String, Known>,
    has_backlog: bool,
}

/// The nodes that are to enforce the policies.
#[derive(Clone, Copy)]
pub struct Enforcers<'a> {
    pub standing: Option<&'a Standing>,
    /// Of the settings that hold the present policies.
    pub settings_fingerprint: u64,
}

struct Known {
    resource: Arc<DeserializeGuard<CachePolicy>>,
    /// From the last valid spec. A mistake in an edit must not lift the policy, and so expose its keys.
    policy: Option<Policy>,
    problem: Option<String>,
    verdict: Verdict,
    status: StatusWriter<CachePolicy>,
    figures: Paced<Option<[String; 5]>>,
}

impl Policies {
    pub fn observe(&mut self, resources: Vec<Arc<DeserializeGuard<CachePolicy>>>, context: &Context) {
        let mut before = std::mem::take(&mut self.by_name);
        for resource in resources.into_iter().filter(|resource| resource.meta().deletion_timestamp.is_none()) {
            let known = before.remove(&resource.name_any()).filter(|known| known.resource.uid() == resource.uid());
            let edited =
                known.as_ref().is_none_or(|known| known.resource.meta().generation != resource.meta().generation);
            let mut known = known.unwrap_or_else(|| Known::new(resource.clone(), context));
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
        self.has_backlog = false;
        for known in self.by_name.values_mut() {
            if writes == MAX_WRITES_PER_PASS {
                self.has_backlog = true;
                break;
            }
            let previous = known.status.current(&known.resource).cloned().unwrap_or_default();
            let status = known.next_status(&previous, key, enforcers);
            let turn =
                report::turn(&previous.conditions, &status.conditions).filter(|turn| turn.type_ != READY).cloned();
            match known.status.write(&known.resource, status).await {
                Ok(StatusWrite::Unchanged) => continue,
                Ok(_) => turn
                    .into_iter()
                    .for_each(|turn| context.events.warning(&*known.resource, &turn.reason, turn.message)),
                // One that the API server refuses must not keep the others from theirs.
                Err(error @ CallError::Refused(_)) => result = Err(error),
                Err(error) => return Err(error),
            }
            writes += usize::from(result.is_ok());
        }
        result
    }
}

impl Known {
    fn new(resource: Arc<DeserializeGuard<CachePolicy>>, context: &Context) -> Self {
        let status = StatusWriter::new(context.client.clone());
        Self { resource, policy: None, problem: None, verdict: Verdict::Accepted, status, figures: Paced::default() }
    }

    fn resolve(&mut self) {
        let readable = self.resource.0.as_ref().map_err(|unreadable| unreadable.error.clone());
        match readable.and_then(|resource| resource.resolve().map_err(|problems| problems.to_string())) {
            Ok(policy) => (self.policy, self.problem) = (Some(policy), None),
            Err(problem) if self.policy.is_some() => {
                self.problem = Some(format!("{problem}; the last valid spec stays in force"))
            }
            Err(problem) => self.problem = Some(problem),
        }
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
        let mut status = CachePolicyStatus {
            observed_generation: generation,
            conditions: health.conditions(&previous.conditions, generation, Timestamp::now()),
            prefixes: self.resource.0.as_ref().map(|resource| resource.spec.prefixes_column()).unwrap_or_default(),
            tiers: "L2".to_owned(),
            ..previous.clone()
        };
        let standing = enforcers.and_then(|enforcers| enforcers.standing).filter(|standing| standing.is_measured());
        let shown = match standing {
            _ if enforcers.is_none() || self.policy.is_none() || self.verdict != Verdict::Accepted => {
                Some(Default::default())
            }
            Some(standing) if health.ready => {
                self.figures.offer(Some(figures_of(&self.resource.name_any(), standing)), Instant::now()).clone()
            }
            _ => None,
        };
        if let Some(shown) = shown {
            [status.entries, status.memory, status.hit_ratio, status.evictions, status.expirations] = shown;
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
        let Some(Enforcers { standing, settings_fingerprint }) = enforcers else {
            return Health::reconciling(
                "ClusterNotFound",
                format!("Waiting for a CacheCluster named {} in this namespace", key.name),
            );
        };
        // A node that joins later is given the policies before its first map.
        if was_ready || standing.is_some_and(|standing| standing.all_apply(settings_fingerprint)) {
            Health::ready("Applied", format!("Every node of {} enforces the policy", key.name))
        } else {
            Health::reconciling("Applying", format!("Waiting for the nodes of {}", key.name))
        }
    }
}

/// Entries, memory, hit ratio, evictions and expirations.
fn figures_of(name: &str, standing: &Standing) -> [String; 5] {
    let mut total = PolicyUsage::default();
    standing.nodes.values().filter_map(|node| node.usage.policies.get(name)).for_each(|usage| total += *usage);
    [
        figures::count(total.entries),
        figures::size(total.bytes),
        figures::percent(total.hits, total.hits + total.misses),
        figures::count(total.evictions),
        figures::count(total.expirations),
    ]
}
