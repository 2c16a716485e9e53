//! Carries out one policy's warm-up: keeps its CronJob, starts the Jobs that are due, and follows each to its end.

use std::sync::Arc;

use epsilon_crds::WarmUpStatus;
use k8s_openapi::api::batch::v1::{CronJob, Job};
use k8s_openapi::api::core::v1::Pod;
use kube::api::{ListParams, PostParams};
use kube::core::ObjectMeta;
use kube::{Api, ResourceExt};

use super::runs::{self, Due};
use crate::api_call::{CallError, call};
use crate::apply::{ApplyError, apply_child, remove_child};
use crate::children::names::{self, OPERATOR};
use crate::children::warmup::Warming;
use crate::controller::Context;
use crate::reconciler::failure::Failure;

const JOB_UID_LABEL: &str = "batch.kubernetes.io/controller-uid";

pub enum Order<'a> {
    /// The policy has no `warmup`.
    Forget,
    /// It must not run as things are, as under `Bypass` or with no cluster.
    Suspend,
    /// The nodes are not ready for it just now. What there is stays.
    Wait,
    Run(Warming<'a>),
}

pub struct Warmer<'a> {
    pub context: &'a Context,
    pub policy: &'a ObjectMeta,
    /// The policy's, whoever made them.
    pub jobs: &'a [Arc<Job>],
}

impl Warmer<'_> {
    /// Brings `shown` up to date, as far as it gets.
    pub async fn tend(&self, order: &Order<'_>, shown: &mut Option<WarmUpStatus>) -> Result<(), Failure> {
        if let Order::Forget = order {
            *shown = None;
            self.remove_schedule().await?;
            return Ok(self.remove_jobs(|_| true).await?);
        }
        if let Some(run) = shown
            && let Some(news) = self.follow(run).await?
        {
            // Each step gets a status and an Event of its own, and writing that status brings the next pass.
            *run = news;
            return Ok(());
        }
        match order {
            Order::Forget | Order::Wait => Ok(()),
            Order::Suspend => Ok(self.remove_schedule().await?),
            Order::Run(warming) => {
                if let Some(due) = runs::due(self.policy, warming.warmup, shown.as_ref()) {
                    *shown = Some(self.start(warming, due).await?);
                }
                let Some(desired) = warming.cron_job()? else { return Ok(self.remove_schedule().await?) };
                apply_child(&self.context.client, desired, self.cron_job().as_deref()).await?;
                Ok(())
            }
        }
    }

    async fn start(&self, warming: &Warming<'_>, due: Due) -> Result<WarmUpStatus, Failure> {
        let (api, name) = (self.api::<Job>(), &due.job_name);
        let parameters = PostParams { dry_run: false, field_manager: Some(OPERATOR.to_owned()) };
        let job = match call(api.create(&parameters, &warming.job(name.clone())?)).await {
            Err(CallError::Refused(status)) if status.is_already_exists() => call(api.get(name)).await,
            outcome => outcome,
        };
        let job = job.map_err(|error| ApplyError::from_call::<Job>(name, error))?;
        self.remove_jobs(|other| other.name_any() != *name && runs::end_of(other).is_none()).await?;
        Ok(due.started(&job))
    }

    /// `None` if there is nothing new.
    async fn follow(&self, shown: &WarmUpStatus) -> Result<Option<WarmUpStatus>, CallError> {
        if shown.result != WarmUpStatus::RUNNING {
            return Ok(runs::next(shown, self.jobs));
        }
        let job = match self.jobs.iter().find(|job| job.name_any() == shown.job) {
            Some(cached) => Some(cached.clone()),
            // The watch may not have seen it yet.
            None => call(self.api::<Job>().get_opt(&shown.job)).await?.map(Arc::new),
        };
        let Some(job) = job else { return Ok(Some(runs::vanished(shown.clone()))) };
        let Some(end) = runs::end_of(&job) else { return Ok(None) };
        let own = ListParams::default().labels(&format!("{JOB_UID_LABEL}={}", job.uid().unwrap_or_default()));
        let pods = call(self.api::<Pod>().list(&own)).await?;
        Ok(Some(runs::ended(shown.clone(), end, &pods.items)))
    }

    async fn remove_jobs(&self, is_unwanted: impl Fn(&Job) -> bool) -> Result<(), ApplyError> {
        for job in self.jobs {
            if is_unwanted(job) {
                remove_child(&self.context.client, &**job).await?;
            }
        }
        Ok(())
    }

    async fn remove_schedule(&self) -> Result<(), ApplyError> {
        let is_own = |live: &Arc<CronJob>| live.labels().get(names::POLICY_UID_LABEL) == self.policy.uid.as_ref();
        match self.cron_job().filter(is_own) {
            Some(live) => remove_child(&self.context.client, &*live).await,
            None => Ok(()),
        }
    }

    fn cron_job(&self) -> Option<Arc<CronJob>> {
        self.context.caches.child(self.policy.namespace.as_ref()?, &names::warmup_cron_job(self.policy.name.as_ref()?))
    }

    fn api<K: crate::apply::Child>(&self) -> Api<K> {
        Api::namespaced(self.context.client.clone(), self.policy.namespace.as_deref().unwrap_or_default())
    }
}
