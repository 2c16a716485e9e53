//! The loop of one cluster and its policies: observe, validate, plan, apply, report.
//!
//! The decisions are pure, and one to a module: `policies` settles what the nodes enforce, `scaling` the size,
//! `upkeep` what each pod needs, and `report` the status. The partition map is the [`Conductor`]'s.

mod policies;
mod report;
mod scaling;
mod upkeep;

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::Duration;

use epsilon_control::message::{Password, Settings};
use epsilon_crds::{CacheCluster, ValidCluster};
use epsilon_planner::coordinator::{Goal, Pod};
use k8s_openapi::api::apps::v1::StatefulSet;
use kube::core::DeserializeGuard;
use kube::{Resource, ResourceExt};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until};
use tracing::{info, warn};

use crate::api_call::CallError;
use crate::apply::{ApplyError, Child, apply_child};
use crate::children::{self, PodTemplateError};
use crate::conditions::{Health, READY};
use crate::conductor::{Conductor, News, NodeOrders, Orders, Standing};
use crate::controller::Context;
use crate::pods::{Deletion, PodFacts, ResizeRequest, delete_pod, resize_pod};
use crate::secrets::{ClusterSecrets, SecretsError, ensure_secrets};
use crate::status::StatusWriter;
use crate::watch::{CachedChild, ClusterKey};
use policies::Policies;
use report::{Reporter, Scene};
use scaling::Scaling;
use upkeep::{Chore, Upkeep};

/// A pass that finds nothing to do calls nobody. This one is for timers: paced figures, delays, renewals.
const RESYNC: Duration = Duration::from_secs(5);
/// Lets a burst of changes gather into one pass.
const GATHERING: Duration = Duration::from_millis(100);
const MAX_RETRY_PAUSE: Duration = Duration::from_secs(4);

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error(transparent)]
    Apply(#[from] ApplyError),
    #[error(transparent)]
    Secrets(SecretsError),
    #[error(transparent)]
    Call(#[from] CallError),
    #[error(transparent)]
    PodTemplate(#[from] PodTemplateError),
}

pub struct Reconciler {
    context: Arc<Context>,
    key: ClusterKey,
    policies: Policies,
    status: StatusWriter<CacheCluster>,
    running: Option<Running>,
}

/// What is kept for a cluster that has had a valid spec.
struct Running {
    /// The last valid one. While the spec is invalid the cluster goes on under it, failover included.
    cluster: ValidCluster,
    resource: Arc<CacheCluster>,
    /// Of the pods that `cluster` asks for.
    template_hash: Option<String>,
    secrets: Option<ClusterSecrets>,
    conductor: Option<Conductor>,
    goal: Option<Goal>,
    settings_fingerprint: u64,
    scaling: Scaling,
    upkeep: Upkeep,
    reporter: Reporter,
}

impl Reconciler {
    pub fn new(context: Arc<Context>, key: ClusterKey) -> Self {
        let status = StatusWriter::new(context.client.clone());
        Self { context, key, policies: Policies::default(), status, running: None }
    }

    /// Ends once there is neither a cluster nor a policy under the key.
    pub async fn run(mut self, waker: Arc<Notify>) {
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
            let news = self.running.as_mut().and_then(|running| running.conductor.as_mut());
            touched = tokio::select! {
                biased;
                () = waker.notified() => true,
                () = sleep_until(resync_at) => true,
                Some(()) = async { news?.news.changed().await.ok() } => false,
                () = std::future::ready(()), if self.policies.has_backlog() => false,
            };
        }
    }

    /// `touched`: something in Kubernetes may have changed, and not just the conductor's news.
    async fn pass(&mut self, touched: bool) -> Result<(), Failure> {
        let context = self.context.clone();
        let resource = context.caches.cluster(&self.key).filter(|cluster| cluster.meta().deletion_timestamp.is_none());
        let uid = resource.as_ref().and_then(|resource| resource.uid());
        if let Some(Running { conductor: Some(conductor), .. }) =
            self.running.take_if(|running| Some(&running.cluster.uid) != uid.as_ref())
        {
            info!("the cluster has been deleted");
            conductor.dismiss().await;
        }
        if touched {
            self.policies.observe(context.caches.policies(&self.key), &context);
        }
        let Some(resource) = resource else {
            return Ok(self.policies.report(&self.key, None, &context).await?);
        };

        let invalid = self.validate(&resource).err();
        let mut pods = context.caches.pods(&self.key);
        pods.retain(|pod| Some(&pod.cluster_uid) == uid.as_ref());
        let applied = match &mut self.running {
            Some(running) => running.apply(&context, &self.policies, &pods, touched).await,
            None => Ok(()),
        };
        if matches!(applied, Err(Failure::Apply(ApplyError::ClusterDeleted))) {
            return Ok(());
        }
        let stall = invalid.map(|message| Health::stalled("InvalidSpec", message));
        let reported = self.report(&resource, &pods, stall.or(applied.as_ref().err().and_then(Failure::health))).await;
        applied.and(reported)
    }

    fn validate(&mut self, resource: &DeserializeGuard<CacheCluster>) -> Result<(), String> {
        let resource = resource.0.as_ref().map_err(|unreadable| unreadable.error.clone())?;
        if self
            .running
            .as_ref()
            .is_some_and(|running| running.resource.metadata.generation == resource.metadata.generation)
        {
            return Ok(());
        }
        let cluster = resource.validate().map_err(|problems| problems.to_string())?;
        let statefulset =
            children::statefulset(&cluster, image(&cluster, &self.context), 0).map_err(|error| error.to_string())?;
        let template_hash = children::template_hash(&statefulset).map(str::to_owned);
        let resource = Arc::new(resource.clone());
        match &mut self.running {
            Some(running) => {
                (running.cluster, running.resource, running.template_hash) = (cluster, resource, template_hash)
            }
            None => {
                self.running = Some(Running {
                    scaling: Scaling::resume(resource.status.as_ref().and_then(|status| status.autoscaling.clone())),
                    cluster,
                    resource,
                    template_hash,
                    secrets: None,
                    conductor: None,
                    goal: None,
                    settings_fingerprint: 0,
                    upkeep: Upkeep::default(),
                    reporter: Reporter::default(),
                });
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
        let generation = resource.meta().generation.unwrap_or_default();
        let previous = self.status.current(resource).cloned().unwrap_or_default();
        let news = self.running.as_ref().map(Running::news).unwrap_or_default();
        let status = match &mut self.running {
            Some(running) => {
                let scene = Scene {
                    cluster: &running.cluster,
                    replicas: running.scaling.replicas(&running.cluster),
                    pods,
                    standing: news.standing.as_deref().filter(|standing| Some(standing.goal) == running.goal),
                    trouble: news.trouble.as_deref(),
                    stall: stall.or_else(|| running.upkeep.stall()),
                    outdated_pods: running.upkeep.outdated_count(),
                    resizing: running.upkeep.is_resizing(),
                    settings_fingerprint: running.settings_fingerprint,
                    autoscaling: running.scaling.status(),
                };
                running.reporter.status(&scene, &previous, generation, |host| self.context.caches.zone_of(host))
            }
            None => stall.map(|stall| report::without_nodes(&stall, &previous, generation)),
        };
        if let Some(status) = status {
            let turn = report::turn(&previous.conditions, &status.conditions).cloned();
            self.status.write(resource, status).await?;
            match turn {
                Some(turn) if turn.type_ == READY => self.context.events.normal(resource, &turn.reason, turn.message),
                Some(turn) => self.context.events.warning(resource, &turn.reason, turn.message),
                None => {}
            }
        }
        let enforcers = policies::Enforcers {
            standing: news.standing.as_deref(),
            settings_fingerprint: self.running.as_ref().map_or(0, |running| running.settings_fingerprint),
        };
        Ok(self.policies.report(&self.key, Some(enforcers), &self.context).await?)
    }
}

impl Running {
    fn news(&self) -> News {
        self.conductor.as_ref().map(|conductor| conductor.news.borrow().clone()).unwrap_or_default()
    }

    /// The conductor comes first, and gets its orders even if a Secret cannot be written just now.
    async fn apply(
        &mut self,
        context: &Arc<Context>,
        policies: &Policies,
        pods: &[PodFacts],
        touched: bool,
    ) -> Result<(), Failure> {
        let mut kept = Ok(());
        if touched || self.secrets.is_none() {
            let password = self.secrets.as_ref().map(|secrets| &secrets.password);
            let ensured = ensure_secrets(&context.client, &context.caches, &self.cluster, password).await;
            kept = ensured.map(|secrets| self.secrets = Some(secrets)).map_err(Failure::from);
        }
        let standing = self.news().standing;
        if let Some(decision) = self.scaling.plan(&self.cluster, standing.as_deref()) {
            info!(decision = decision.explanation);
            context.events.normal(&*self.resource, decision.reason, decision.explanation);
        }
        let chores =
            self.upkeep.plan(&self.cluster, self.template_hash.as_deref(), pods, standing.as_deref(), Instant::now());
        self.instruct(context, policies, pods);
        kept?;

        // Until the map has been read, nobody knows how many pods still hold partitions.
        if let Some(standing) = standing.filter(|standing| Some(standing.goal) == self.goal) {
            let statefulset = self.apply_children(context, &standing).await?;
            // A pod that is deleted before the StatefulSet's controller has seen the new template comes back as it was.
            let observed =
                statefulset.status.and_then(|status| status.observed_generation) >= statefulset.metadata.generation;
            for chore in chores.into_iter().filter(|_| observed) {
                self.perform(chore, context).await?;
            }
        }
        Ok(())
    }

    fn instruct(&mut self, context: &Arc<Context>, policies: &Policies, pods: &[PodFacts]) {
        let (Some(secrets), cluster) = (&self.secrets, &self.cluster) else { return };
        let goal = Goal {
            replicas: self.scaling.replicas(cluster),
            replication_factor: cluster.replication_factor,
            partitions: cluster.partitions,
            paused: cluster.paused,
            failover_after_ms: cluster.failover_after.as_millis() as u64,
            replace_after_ms: cluster.replace_after.as_millis() as u64,
        };
        let pod = |pod: &PodFacts| Pod {
            zone: pod.host.as_deref().and_then(|host| context.caches.zone_of(host)).unwrap_or_default(),
            host: pod.host.clone().unwrap_or_default(),
            ready: pod.ready,
            outdated: self.upkeep.is_outdated(pod),
        };
        let node = |pod: &PodFacts| {
            Some((pod.ordinal, NodeOrders { ip: pod.ip?, memory_bytes: self.upkeep.memory_bytes(pod) }))
        };
        let orders = Orders {
            resource: self.resource.clone(),
            goal,
            pods: pods.iter().map(|facts| (facts.ordinal, pod(facts))).collect(),
            nodes: pods.iter().filter_map(node).collect(),
            credentials: secrets.credentials.clone(),
            settings: Arc::new(settings(cluster, &secrets.password, policies)),
        };
        (self.goal, self.settings_fingerprint) = (Some(goal), orders.settings.fingerprint);
        match &self.conductor {
            Some(conductor) => conductor.order(orders),
            None => self.conductor = Some(Conductor::start(context.clone(), cluster, orders)),
        }
    }

    async fn apply_children(&self, context: &Context, standing: &Standing) -> Result<StatefulSet, Failure> {
        let cluster = &self.cluster;
        let (statefulset, client_service, headless_service, disruption_budget) = tokio::join!(
            apply(context, children::statefulset(cluster, image(cluster, context), standing.summary.pods)?),
            apply(context, children::client_service(cluster)),
            apply(context, children::headless_service(cluster)),
            apply(context, children::disruption_budget(cluster)),
        );
        client_service.and(headless_service).and(disruption_budget)?;
        Ok(statefulset?)
    }

    async fn perform(&mut self, chore: Chore<'_>, context: &Context) -> Result<(), CallError> {
        match chore {
            Chore::Restart(pod) => {
                if delete_pod(&context.client, pod).await? == Deletion::Started {
                    context.events.normal(
                        &*self.resource,
                        "Restarting",
                        format!("Restarting {} to match the spec.", pod.name),
                    );
                }
            }
            Chore::Resize(pod) => {
                if let ResizeRequest::Refused(cause) = resize_pod(&context.client, pod, &self.cluster.memory).await? {
                    info!(pod = pod.name, cause, "cannot resize in place");
                    self.upkeep.note_refusal(pod, self.cluster.memory_bytes);
                }
            }
        }
        Ok(())
    }
}

impl Failure {
    /// For the failures that will not pass by themselves.
    fn health(&self) -> Option<Health> {
        match self {
            Self::Apply(ApplyError::NotOwned { .. }) => Some(Health::stalled("NameTaken", self.to_string())),
            Self::Apply(ApplyError::Invalid { .. }) => Some(Health::stalled("InvalidSpec", self.to_string())),
            Self::Apply(ApplyError::Call { error: CallError::Refused(status), .. }) if status.is_forbidden() => {
                Some(Health::stalled("Forbidden", self.to_string()))
            }
            _ => None,
        }
    }
}

impl From<SecretsError> for Failure {
    fn from(error: SecretsError) -> Self {
        match error {
            SecretsError::Apply(error) => Self::Apply(error),
            other => Self::Secrets(other),
        }
    }
}

async fn apply<K: Child + CachedChild>(context: &Context, desired: K) -> Result<K, ApplyError> {
    let cached = context.caches.child::<K>(&desired.namespace().unwrap_or_default(), &desired.name_any());
    Ok(apply_child(&context.client, desired, cached.as_deref()).await?.into_object())
}

fn image<'a>(cluster: &'a ValidCluster, context: &'a Context) -> &'a str {
    cluster.image.as_deref().unwrap_or(&context.node_image)
}

fn settings(cluster: &ValidCluster, password: &Password, policies: &Policies) -> Settings {
    let mut settings = Settings {
        fingerprint: 0,
        memory_bytes: None,
        disk_bytes: cluster.l3.as_ref().map(|l3| l3.size_bytes),
        l1_bytes: cluster.l1_bytes,
        l1_max_entries: cluster.l1_max_entries,
        copy_bytes_per_second: cluster.copy_bytes_per_second,
        failover_after_ms: cluster.failover_after.as_millis() as u64,
        password: cluster.auth_required.then(|| password.clone()),
        policies: policies.enforced(),
    };
    let mut hasher = DefaultHasher::new();
    serde_json::to_vec(&settings).ok().hash(&mut hasher);
    settings.fingerprint = hasher.finish();
    settings
}
