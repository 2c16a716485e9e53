//! The loop of one cluster and its policies: observe, validate, plan, apply, report.
//!
//! This file says when a pass runs and in what order, and `running` carries the `accepted` spec out. The decisions are
//! pure, and one to a module: `policies` settles what the nodes enforce, `orders` what else they are told, `scaling`
//! the size, `upkeep` what each pod needs, `volumes` what each claim needs, and `report` the status. `inputs` reads the
//! Secrets and ConfigMaps that the resources name, `rivals` settles a name that two clusters need, and `failure` is
//! what cuts a pass short. The partition map is the conductor's.

mod accepted;
mod failure;
#[cfg(test)]
mod fixtures;
mod inputs;
mod orders;
mod policies;
mod report;
mod rivals;
mod running;
mod scaling;
mod upkeep;
mod volumes;

use std::sync::Arc;
use std::time::Duration;

use epsilon_crds::CacheCluster;
use kube::core::DeserializeGuard;
use kube::{Resource, ResourceExt};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until};
use tracing::{info, warn};

use crate::apply::ApplyError;
use crate::conditions::{Health, READY};
use crate::controller::Context;
use crate::pods::{PodFacts, delete_pod};
use crate::status::StatusWriter;
use crate::watch::{ClusterKey, NamedObjects};
use accepted::Accepted;
use failure::Failure;
use policies::{Enforcers, Policies};
use running::Running;

/// A pass that finds nothing to do calls nobody. This one is for timers: paced figures, delays, renewals.
const RESYNC: Duration = Duration::from_secs(5);
/// Lets a burst of changes gather into one pass.
const GATHERING: Duration = Duration::from_millis(100);
const MAX_RETRY_PAUSE: Duration = Duration::from_secs(4);

pub struct Reconciler {
    context: Arc<Context>,
    key: ClusterKey,
    waker: Arc<Notify>,
    policies: Policies,
    status: StatusWriter<CacheCluster>,
    running: Option<Running>,
}

impl Reconciler {
    pub fn new(context: Arc<Context>, key: ClusterKey, waker: Arc<Notify>) -> Self {
        let status = StatusWriter::new(context.client.clone());
        Self { context, key, waker, policies: Policies::default(), status, running: None }
    }

    /// Ends once there is neither a cluster nor a policy under the key.
    pub async fn run(mut self) {
        let waker = self.waker.clone();
        let (mut pause, mut resync_at, mut touched) = (GATHERING, Instant::now(), true);
        loop {
            let began = Instant::now();
            let result = self.pass(touched).await;
            self.context.telemetry.record_reconcile(result.is_ok(), began.elapsed());
            if self.running.is_none() && !self.context.has_work_for(&self.key) {
                return;
            }
            if touched {
                resync_at = began + RESYNC;
            }
            if let Err(error) = result {
                warn!(%error, "reconciling failed");
                (pause, touched) = ((2 * pause).min(MAX_RETRY_PAUSE), true);
                tokio::select! {
                    () = sleep(pause) => {}
                    () = async { tokio::join!(waker.notified(), sleep(GATHERING)); } => {}
                }
                continue;
            }
            pause = GATHERING;
            sleep(pause).await;
            touched = tokio::select! {
                biased;
                () = waker.notified() => true,
                () = sleep_until(resync_at) => true,
                Some(()) = async { self.running.as_mut()?.await_news().await } => false,
                () = std::future::ready(()), if self.policies.has_backlog() => false,
            };
        }
    }

    /// `touched`: something in Kubernetes may have changed, and not just the conductor's news.
    async fn pass(&mut self, touched: bool) -> Result<(), Failure> {
        let context = self.context.clone();
        let resource = context.caches.cluster(&self.key).filter(|cluster| cluster.meta().deletion_timestamp.is_none());
        let uid = resource.as_ref().and_then(|resource| resource.uid());
        if let Some(running) = self.running.take_if(|running| Some(&running.spec.cluster.uid) != uid.as_ref()) {
            info!("the cluster has been deleted");
            running.dismiss().await;
            context.telemetry.clusters.forget(&self.key);
        }
        if touched {
            self.policies.observe(context.caches.policies(&self.key));
        }
        let (pods, strays): (Vec<_>, _) =
            context.caches.pods(&self.key).into_iter().partition(|pod| Some(&pod.cluster_uid) == uid.as_ref());
        // Nothing else would delete the pods of a cluster that was deleted between one StatefulSet and the next.
        for stray in strays.iter().filter(|pod| pod.orphaned && !pod.terminating) {
            delete_pod(&context.client, stray).await?;
        }
        let Some(resource) = resource else {
            return Ok(self.policies.report(&self.key, None, &context).await?);
        };

        let stall = self.validate(&resource).err();
        let applied = match &mut self.running {
            Some(running) => running.apply(&context, &mut self.policies, &pods, touched).await,
            None => Ok(()),
        };
        if matches!(applied, Err(Failure::Apply(ApplyError::ClusterDeleted))) {
            return Ok(());
        }
        let reported = self.report(&resource, &pods, stall.or(applied.as_ref().err().and_then(Failure::health))).await;
        applied.and(reported)
    }

    /// Takes the spec on, or says why not.
    fn validate(&mut self, resource: &DeserializeGuard<CacheCluster>) -> Result<(), Health> {
        let invalid = |message: String| Health::stalled("InvalidSpec", message);
        let resource = resource.0.as_ref().map_err(|unreadable| invalid(unreadable.error.clone()))?;
        let accept = || Accepted::new(resource, &self.context.platform).map_err(invalid);
        match &mut self.running {
            Some(running) if running.spec.resource.metadata.generation == resource.metadata.generation => {}
            Some(running) => running.spec = accept()?,
            None => {
                if let Some(stall) = rivals::name_taken(&self.context.caches, &self.key, &resource.metadata) {
                    return Err(stall);
                }
                let start = |spec| {
                    let (client, namespace) = (self.context.client.clone(), self.key.namespace.clone());
                    Running::new(spec, NamedObjects::new(client, namespace, self.waker.clone()))
                };
                let accepted = accept().inspect_err(|_| {
                    self.running = Accepted::recall(resource, &self.context.platform).map(start);
                })?;
                self.running = Some(start(accepted));
            }
        }
        Ok(())
    }

    async fn report(
        &mut self,
        resource: &DeserializeGuard<CacheCluster>,
        pods: &[PodFacts],
        stall: Option<Health>,
    ) -> Result<(), Failure> {
        let (events, generation) = (&self.context.events, resource.meta().generation.unwrap_or_default());
        let previous = self.status.current(resource).cloned().unwrap_or_default();
        let news = self.running.as_ref().map(Running::news).unwrap_or_default();
        if let Some(standing) = &news.standing {
            self.context.telemetry.clusters.show_summary(&self.key, &standing.summary);
        }
        let status = match &mut self.running {
            Some(running) => running.status(&self.context, pods, &news, stall, &previous, generation),
            None => stall.map(|stall| report::without_nodes(&stall, &previous, generation)),
        };
        if let Some(status) = status {
            let turn = report::turn(&previous.conditions, &status.conditions).cloned();
            let alarms = report::disk_alarms(&previous.nodes, &status.nodes);
            self.status.write(resource, status).await?;
            match turn {
                // It is among the alarms.
                Some(turn) if turn.reason == report::DISK_FAILED => {}
                Some(turn) if turn.type_ == READY => events.normal(resource, &turn.reason, turn.message),
                Some(turn) => events.warning(resource, &turn.reason, turn.message),
                None => {}
            }
            alarms.into_iter().for_each(|(reason, note)| events.warning(resource, reason, note));
        }
        let enforcers = self.running.as_ref().map_or_else(Enforcers::default, |running| running.enforcers(pods, &news));
        Ok(self.policies.report(&self.key, Some(enforcers), &self.context).await?)
    }
}

/// An operator that no longer leads must not go on showing the figures that it last had.
impl Drop for Reconciler {
    fn drop(&mut self) {
        self.context.telemetry.clusters.forget(&self.key);
    }
}
