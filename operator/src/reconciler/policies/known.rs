//! One policy: its last valid spec, what its Secrets and ConfigMaps add to that, and its warm-up.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use epsilon_control::Policy;
use epsilon_control::origin::{Origin, OriginSource};
use epsilon_control::policy::Mode;
use epsilon_control::warmup::Source;
use epsilon_crds::policy::WarmupInput;
use epsilon_crds::references::{Gap, LastGood, Lookup, Reference, Resolver, named_by};
use epsilon_crds::{CachePolicy, Claimant, ValidPolicy, Verdict, WarmUpStatus};
use jiff::Timestamp;
use k8s_openapi::api::batch::v1::Job;
use kube::core::DeserializeGuard;
use kube::{Resource, ResourceExt};
use tracing::warn;

use super::usage::Figures;
use super::warmer::{Order, Warmer};
use super::{Disk, Enforcers};
use crate::children::warmup::Warming;
use crate::controller::Context;
use crate::figures::Paced;
use crate::status::StatusWriter;

/// After the API server has refused a warm-up's Job or CronJob, as a quota does.
const WARMUP_RETRY_PAUSE: Duration = Duration::from_secs(10);

pub struct Known {
    pub resource: Arc<DeserializeGuard<CachePolicy>>,
    /// From the last valid spec. A mistake in an edit must not lift the policy, and so expose its keys.
    pub valid: Option<ValidPolicy>,
    /// That spec, as JSON. While the present one is invalid it is kept in status, for the next operator.
    pub valid_spec: Option<String>,
    pub problem: Option<String>,
    pub verdict: Verdict,
    /// What the valid spec names.
    pub references: BTreeSet<Reference>,
    /// `None` until that has been read.
    pub resolved: Option<Resolved>,
    /// Why the warm-up's Job or CronJob cannot be made, and when to try again.
    pub warmup_refusal: Option<(String, Instant)>,
    /// `None` until the first report.
    pub status: Option<StatusWriter<CachePolicy>>,
    pub figures: Paced<Option<Figures>>,
}

#[derive(Default)]
pub struct Resolved {
    origin: Option<Origin>,
    input: Option<WarmupInput>,
    last_good: LastGood,
    pub gaps: Vec<Gap>,
    /// The origin's file was left out, since the files of earlier policies leave no room for it.
    pub is_crowded_out: bool,
}

impl Known {
    pub fn new(resource: Arc<DeserializeGuard<CachePolicy>>) -> Self {
        Self {
            resource,
            valid: None,
            valid_spec: None,
            problem: None,
            verdict: Verdict::Accepted,
            references: BTreeSet::new(),
            resolved: None,
            warmup_refusal: None,
            status: None,
            figures: Paced::default(),
        }
    }

    pub fn validate(&mut self) {
        let resource = self.resource.clone();
        let readable = resource.0.as_ref().map_err(|unreadable| unreadable.error.clone());
        self.problem = readable.and_then(|resource| self.accept(resource)).err().map(|problem| {
            let in_force = self.valid.is_some() || self.recall().is_some();
            if in_force { format!("{problem}; the last valid spec stays in force") } else { problem }
        });
    }

    /// `room_bytes` is what is left for the files of origins.
    pub fn resolve(&mut self, lookup: &dyn Lookup, room_bytes: &mut usize) {
        let Some(valid) = self.valid.as_ref().filter(|_| self.verdict == Verdict::Accepted) else { return };
        let mut resolver = Resolver::new(lookup, self.resolved.take().unwrap_or_default().last_good);
        let (origin, input) = read(valid, &mut resolver);
        let file_bytes = match &origin {
            Some(Origin { source: OriginSource::File { content, .. }, .. }) => content.0.len() / 4 * 3,
            _ => 0,
        };
        let is_crowded_out = file_bytes > *room_bytes;
        *room_bytes -= if is_crowded_out { 0 } else { file_bytes };
        let (gaps, last_good) = resolver.finish();
        self.resolved =
            Some(Resolved { origin: origin.filter(|_| !is_crowded_out), input, last_good, gaps, is_crowded_out });
    }

    /// The valid spec, if it holds its prefixes.
    pub fn in_force(&self) -> Option<&ValidPolicy> {
        self.valid.as_ref().filter(|_| self.verdict == Verdict::Accepted)
    }

    pub fn enforced(&self) -> Option<Policy> {
        let origin = self.resolved.as_ref().and_then(|resolved| resolved.origin.clone());
        Some(Policy { origin, ..self.in_force()?.policy.clone() })
    }

    pub fn claimant(&self) -> Option<Claimant<'_>> {
        let created = self.resource.meta().creation_timestamp.as_ref().map_or(Timestamp::MAX, |time| time.0);
        Some(Claimant { policy: &self.valid.as_ref()?.policy, created })
    }

    /// A failure here must keep neither this policy nor the others from their status, and the next pass tries again.
    pub async fn warm(
        &mut self,
        context: &Context,
        enforcers: Option<Enforcers<'_>>,
        jobs: &[Arc<Job>],
        shown: &mut Option<WarmUpStatus>,
    ) {
        let is_resting = self.warmup_refusal.as_ref().is_some_and(|(_, until)| Instant::now() < *until);
        let order = match self.warmup_order(context, enforcers) {
            Order::Run(_) if is_resting => Order::Wait,
            order => order,
        };
        let result = Warmer { context, policy: self.resource.meta(), jobs }.tend(&order, shown).await;
        match result {
            Ok(()) if matches!(order, Order::Wait) => {}
            Ok(()) => self.warmup_refusal = None,
            Err(failure) if failure.health().is_some() => {
                self.warmup_refusal = Some((failure.to_string(), Instant::now() + WARMUP_RETRY_PAUSE));
            }
            Err(error) => warn!(policy = self.resource.name_any(), %error, "cannot tend the warm-up"),
        }
    }

    fn warmup_order<'a>(&'a self, context: &'a Context, enforcers: Option<Enforcers<'a>>) -> Order<'a> {
        let Some(ValidPolicy { policy, warmup, .. }) = &self.valid else { return Order::Wait };
        let Some(warmup) = warmup else { return Order::Forget };
        let Some(enforcers) = enforcers.filter(|_| self.in_force().is_some() && policy.mode != Mode::Bypass) else {
            return Order::Suspend;
        };
        let Some((resolved, cluster)) = self.resolved.as_ref().zip(enforcers.cluster) else { return Order::Wait };
        let is_possible = match warmup.plan.source {
            _ if enforcers.standing.is_some_and(|standing| standing.goal.replicas == 0) => false,
            Source::Hottest(_) | Source::KeysAt { .. } | Source::KeysIn { .. } => resolved.origin.is_some(),
            Source::Disk => enforcers.disk == Disk::Present,
            Source::File { .. } | Source::Redis { .. } => true,
        };
        let Some(input) = resolved.input.as_ref().filter(|_| is_possible) else { return Order::Suspend };
        match self.resource.controller_owner_ref(&()).filter(|_| enforcers.is_open && enforcers.all_apply()) {
            Some(owner) => Order::Run(Warming { cluster, platform: &context.platform, owner, warmup, input }),
            None => Order::Wait,
        }
    }

    fn accept(&mut self, resource: &CachePolicy) -> Result<(), String> {
        let valid = resource.validate().map_err(|problems| problems.to_string())?;
        self.references = named_by(|resolver| drop(read(&valid, resolver)));
        (self.valid, self.valid_spec) = (Some(valid), serde_json::to_string(&resource.spec).ok());
        self.warmup_refusal = None;
        Ok(())
    }

    /// Accepts the spec that an earlier operator left in the status.
    fn recall(&mut self) -> Option<()> {
        let resource = self.resource.0.as_ref().ok()?;
        let spec = serde_json::from_str(resource.status.as_ref()?.last_valid_spec.as_ref()?).ok()?;
        self.accept(&CachePolicy::new(&resource.name_any(), spec)).ok()
    }
}

fn read(valid: &ValidPolicy, resolver: &mut Resolver<'_>) -> (Option<Origin>, Option<WarmupInput>) {
    (valid.resolve(resolver).origin, valid.warmup.as_ref().and_then(|warmup| warmup.input(resolver)))
}
