//! One cluster's policies: which of them the nodes enforce, and the status and warm-up of each.
//!
//! `known` is one policy, and `status` and `usage` say how it fares. `runs` decides on its warm-up, and `warmer` acts.

mod known;
mod runs;
mod status;
#[cfg(test)]
mod tests;
mod usage;
mod warmer;

use std::collections::BTreeMap;
use std::sync::Arc;

use epsilon_control::Policy;
use epsilon_crds::references::{Lookup, Reference};
use epsilon_crds::{CachePolicy, CachePolicyStatus, ValidCluster, WarmUpStatus, settle_claims};
use kube::core::DeserializeGuard;
use kube::{Resource, ResourceExt};

use super::report;
use crate::api_call::CallError;
use crate::conductor::Standing;
use crate::controller::Context;
use crate::events::Events;
use crate::status::{StatusWrite, StatusWriter};
use crate::watch::ClusterKey;
use known::Known;

/// The rest wait for the next pass, so that the cluster's own affairs never wait behind a thousand statuses.
const MAX_WRITES_PER_PASS: usize = 25;
/// For the files of all origins. Every node holds them, and is sent them again with each change of its settings.
const MAX_FILE_BYTES: usize = 8 << 20;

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
    /// `None` if it has never had a valid spec.
    pub cluster: Option<&'a ValidCluster>,
    /// A warm-up can count on reaching the nodes.
    pub is_open: bool,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Disk {
    #[default]
    Absent,
    /// The cluster has `l3`, and some of its pods have yet to be restarted with a volume.
    Coming,
    Present,
}

impl Enforcers<'_> {
    fn all_apply(&self) -> bool {
        self.standing.is_some_and(|standing| standing.all_apply(self.settings_fingerprint))
    }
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
                known.validate();
            }
            self.by_name.insert(known.resource.name_any(), known);
        }
        let verdicts = settle_claims(&self.by_name.values().filter_map(Known::claimant).collect::<Vec<_>>());
        let claimants = self.by_name.values_mut().filter(|known| known.valid.is_some());
        claimants.zip(verdicts).for_each(|(known, verdict)| known.verdict = verdict);
    }

    /// The Secrets and ConfigMaps that [`Policies::resolve`] reads.
    pub fn references(&self) -> impl Iterator<Item = &Reference> {
        self.by_name.values().filter(|known| known.in_force().is_some()).flat_map(|known| &known.references)
    }

    pub fn resolve(&mut self, lookup: &dyn Lookup) {
        let mut room_bytes = MAX_FILE_BYTES;
        self.by_name.values_mut().for_each(|known| known.resolve(lookup, &mut room_bytes));
    }

    pub fn enforced(&self) -> Vec<Policy> {
        self.by_name.values().filter_map(Known::enforced).collect()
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
        let jobs = context.caches.warmup_jobs(key);
        self.has_backlog = false;
        context.telemetry.clusters.retain_policies(key, |name| self.by_name.contains_key(name));
        for (name, known) in &mut self.by_name {
            if writes == MAX_WRITES_PER_PASS {
                self.has_backlog = true;
                break;
            }
            let current = known.status.get_or_insert_with(writer).current(&known.resource);
            let previous = current.cloned().unwrap_or_default();
            let mut warm_up = previous.warm_up.clone();
            let own_jobs = known.resource.uid().and_then(|uid| jobs.get(&uid)).map_or(&[][..], Vec::as_slice);
            known.warm(context, enforcers, own_jobs, &mut warm_up).await;
            context.telemetry.clusters.show_warmup(key, name, warm_up.as_ref());
            let status = CachePolicyStatus { warm_up, ..known.next_status(&previous, key, enforcers) };
            match known.status.get_or_insert_with(writer).write(&known.resource, status.clone()).await {
                Ok(StatusWrite::Unchanged) => {}
                Ok(_) => {
                    writes += 1;
                    announce(&context.events, &known.resource, &previous, &status);
                }
                // One that the API server refuses must not keep the others from theirs.
                Err(error @ CallError::Refused(_)) => result = Err(error),
                Err(error) => return Err(error),
            }
        }
        result
    }
}

fn announce(
    events: &Events,
    policy: &DeserializeGuard<CachePolicy>,
    before: &CachePolicyStatus,
    now: &CachePolicyStatus,
) {
    if let Some(turn) = report::turn(&before.conditions, &now.conditions).filter(|turn| turn.reason != status::APPLIED)
    {
        events.warning(policy, &turn.reason, &turn.message);
    }
    if let Some(run) = now.warm_up.as_ref().filter(|_| now.warm_up != before.warm_up) {
        let (reason, note) = runs::event(run);
        if run.result == WarmUpStatus::FAILED {
            events.warning(policy, reason, note)
        } else {
            events.normal(policy, reason, note)
        }
    }
}
