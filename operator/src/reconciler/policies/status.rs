//! A policy's status, but for its warm-up.

use std::time::Instant;

use epsilon_control::Policy;
use epsilon_crds::{CachePolicyStatus, Verdict};
use jiff::Timestamp;
use kube::{Resource, ResourceExt};

use super::known::Known;
use super::usage::{self, Figures};
use super::{Disk, Enforcers, MAX_FILE_BYTES};
use crate::conditions::{Activity, Health, READY, holds};
use crate::reconciler::inputs::stall_for;
use crate::watch::ClusterKey;

/// Any other reason for being Ready is a warning.
pub const APPLIED: &str = "Applied";

impl Known {
    pub fn next_status(
        &mut self,
        previous: &CachePolicyStatus,
        key: &ClusterKey,
        enforcers: Option<Enforcers<'_>>,
    ) -> CachePolicyStatus {
        let generation = self.resource.meta().generation.unwrap_or_default();
        let was_ready = previous.observed_generation == generation && holds(&previous.conditions, READY);
        let health = self.health(key, enforcers, was_ready);
        let in_force = self.valid.as_ref().filter(|_| self.verdict == Verdict::Accepted).zip(enforcers);
        let tiers = in_force.map(|(valid, enforcers)| usage::tiers(&valid.policy, enforcers.disk)).unwrap_or_default();
        let mut status = CachePolicyStatus {
            observed_generation: generation,
            prefixes: self.resource.0.as_ref().map(|resource| resource.spec.prefixes_column()).unwrap_or_default(),
            tiers: tiers.join(","),
            last_valid_spec: self.problem.as_ref().and_then(|_| self.valid_spec.clone()),
            ..previous.clone()
        };
        let standing = enforcers.and_then(|enforcers| enforcers.standing).filter(|standing| standing.is_measured());
        match (in_force, standing.filter(|_| health.activity != Activity::Reconciling)) {
            (None, _) => Figures::default().show(&tiers, &mut status),
            (Some((valid, _)), Some(standing)) => {
                let shown = self.figures.offer(Some(Figures::of(&valid.policy, standing)), Instant::now());
                shown.iter().for_each(|shown| shown.show(&tiers, &mut status));
                // A fault follows from the spec and not from traffic, so it need not wait its turn.
                let fault = usage::origin_fault(&self.resource.name_any(), standing);
                let origin = status.origin.take().filter(|_| valid.policy.origin.is_some());
                status.origin = origin.or_else(|| fault.as_ref().map(|_| Default::default()));
                status.origin.iter_mut().for_each(|origin| origin.fault = fault.clone());
            }
            (Some(_), None) => {}
        }
        let health = origin_trouble(&status).filter(|_| health.ready).unwrap_or(health);
        status.conditions = health.conditions(&previous.conditions, generation, Timestamp::now());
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
        let (Some(enforcers), cluster) = (enforcers, &key.name) else {
            let message = format!("Waiting for a CacheCluster named {} in this namespace", key.name);
            return Health::reconciling("ClusterNotFound", message);
        };
        if let Some(stall) = self.stall() {
            return stall;
        }
        // A node that joins later is given the policies before its first map.
        if !was_ready && !enforcers.all_apply() {
            return Health::reconciling("Applying", format!("Waiting for the nodes of {cluster}"));
        }
        let lack = self.valid.as_ref().and_then(|valid| lack_in_cluster(&valid.policy, cluster, enforcers));
        lack.unwrap_or_else(|| Health::ready(APPLIED, format!("Every node of {cluster} enforces the policy")))
    }

    /// The rest of the policy is in force meanwhile.
    fn stall(&self) -> Option<Health> {
        let resolved = self.resolved.as_ref()?;
        let crowding = || format!("The files of a cluster's origins may take {} MiB in all", MAX_FILE_BYTES >> 20);
        (stall_for(&resolved.gaps))
            .or_else(|| resolved.is_crowded_out.then(|| Health::stalled("OriginUnusable", crowding())))
            .or_else(|| self.warmup_refusal.as_ref().map(|(cause, _)| Health::stalled("WarmUpRefused", cause)))
    }
}

/// What the policy counts on, and the cluster does not have.
fn lack_in_cluster(policy: &Policy, cluster: &str, enforcers: Enforcers<'_>) -> Option<Health> {
    match policy.l3.map(|_| enforcers.disk) {
        Some(Disk::Absent) => Some(Health::ready(
            "L3Unavailable",
            format!("The policy asks for L3, but {cluster} has no spec.l3, so its keys are kept in memory only"),
        )),
        Some(Disk::Coming) => Some(Health::reconciling(
            "WaitingForVolumes",
            format!("Not every node of {cluster} has a volume for L3 yet"),
        )),
        Some(Disk::Present) | None => {
            let sources = &enforcers.cluster?.events;
            let idle =
                policy.invalidation.rules.iter().find(|rule| sources.iter().all(|known| known.name != rule.source))?;
            let message =
                format!("A rule waits for events from {}, which is not in spec.events of {cluster}", idle.source);
            Some(Health::ready("EventSourceNotFound", message))
        }
    }
}

fn origin_trouble(status: &CachePolicyStatus) -> Option<Health> {
    let origin = status.origin.as_ref()?;
    let failing = || format!("The origin fails, and {} nodes have stopped asking it for a while", origin.open_breakers);
    let unusable =
        origin.fault.as_ref().map(|fault| Health::stalled("OriginUnusable", format!("spec.origin: {fault}")));
    unusable.or_else(|| (origin.open_breakers > 0).then(|| Health::ready("OriginFailing", failing())))
}
