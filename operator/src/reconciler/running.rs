//! Carries out a cluster's last valid spec: instructs the conductor, writes the children and tends the pods.

use std::sync::Arc;

use epsilon_crds::{CacheClusterStatus, ValidCluster};
use epsilon_planner::coordinator::{Goal, Pod};
use jiff::Timestamp;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::networking::v1::NetworkPolicy;
use kube::ResourceExt;
use tokio::time::Instant;
use tracing::info;

use super::accepted::Accepted;
use super::failure::Failure;
use super::inputs::Inputs;
use super::orders;
use super::policies::{Disk, Enforcers, Policies};
use super::report::{Reporter, Scene};
use super::scaling::Scaling;
use super::upkeep::{Chore, Upkeep};
use super::volumes::{Volumes, claims_would_block};
use crate::api_call::CallError;
use crate::apply::{ApplyError, Child, apply_child, apply_statefulset, remove_child};
use crate::children;
use crate::children::metadata::controller_of;
use crate::claims::{Expansion, expand_claim};
use crate::conditions::Health;
use crate::conductor::{Conductor, News, NodeOrders, Orders};
use crate::controller::Context;
use crate::passwords::Previous;
use crate::pods::{Deletion, PodFacts, ResizeRequest, delete_pod, remount_secrets, resize_pod};
use crate::secrets::{ClusterSecrets, ensure_secrets};
use crate::watch::{CachedChild, NamedObjects};

/// What is kept for a cluster that has had a valid spec.
pub struct Running {
    /// The last valid one. While the spec is invalid the cluster goes on under it, failover included.
    pub spec: Accepted,
    inputs: Inputs,
    secrets: Option<ClusterSecrets>,
    conductor: Option<Conductor>,
    goal: Option<Goal>,
    settings_fingerprint: u64,
    scaling: Scaling,
    upkeep: Upkeep,
    volumes: Volumes,
    reporter: Reporter,
}

impl Running {
    pub fn new(spec: Accepted, objects: NamedObjects) -> Self {
        Self {
            scaling: Scaling::resume(spec.resource.status.as_ref().and_then(|status| status.autoscaling.clone())),
            spec,
            inputs: Inputs::new(objects),
            secrets: None,
            conductor: None,
            goal: None,
            settings_fingerprint: 0,
            upkeep: Upkeep::default(),
            volumes: Volumes::default(),
            reporter: Reporter::default(),
        }
    }

    pub fn news(&self) -> News {
        self.conductor.as_ref().map(|conductor| conductor.news.borrow().clone()).unwrap_or_default()
    }

    /// `None` if there is no conductor to wait for.
    pub async fn await_news(&mut self) -> Option<()> {
        self.conductor.as_mut()?.news.changed().await.ok()
    }

    pub async fn dismiss(self) {
        if let Some(conductor) = self.conductor {
            conductor.dismiss().await;
        }
    }

    /// The conductor comes first, and gets its orders even if a Secret cannot be written just now.
    pub async fn apply(
        &mut self,
        context: &Arc<Context>,
        policies: &mut Policies,
        pods: &[PodFacts],
        touched: bool,
    ) -> Result<(), Failure> {
        let kept = if touched || self.secrets.is_none() { self.keep_secrets(context, policies).await } else { Ok(()) };
        // A pod that is started now would not come up, so none may be stopped either.
        self.spec.cluster.paused = self.spec.resource.spec.paused || self.inputs.resolved.blocks_pods;
        let Accepted { cluster, resource, hashes } = &self.spec;
        let standing = self.news().standing;
        if let Some(decision) = self.scaling.plan(cluster, standing.as_deref()) {
            context.events.normal(&**resource, decision.reason, decision.explanation);
        }
        let chores = self.upkeep.plan(cluster, hashes, pods, standing.as_deref(), Instant::now());
        self.volumes
            .observe(pods.iter().filter_map(|pod| Some((pod.ordinal, context.caches.claim_of(pod)?))).collect());
        self.instruct(context, policies, pods);
        kept?;

        // Until the map has been read, nobody knows how many pods still hold partitions.
        let Some(standing) = standing.filter(|standing| Some(standing.goal) == self.goal) else { return Ok(()) };
        let statefulset = self.apply_children(context, pods, standing.summary.pods).await?;
        // A pod that is deleted before the StatefulSet's controller has seen the new template comes back as it was.
        let observed = statefulset.is_some_and(|statefulset| {
            statefulset.status.and_then(|status| status.observed_generation) >= statefulset.metadata.generation
        });
        for chore in chores.into_iter().filter(|_| observed) {
            self.perform(chore, context).await?;
        }
        if self.inputs.is_remount_due {
            remount_secrets(&context.client, pods).await?;
            self.inputs.is_remount_due = false;
        }
        Ok(self.expand_claims(context).await?)
    }

    /// `None` while there is nothing new to say.
    pub fn status(
        &mut self,
        context: &Context,
        pods: &[PodFacts],
        news: &News,
        stall: Option<Health>,
        previous: &CacheClusterStatus,
        generation: i64,
    ) -> Option<CacheClusterStatus> {
        let cluster = &self.spec.cluster;
        let scene = Scene {
            cluster,
            replicas: self.scaling.replicas(cluster),
            pods,
            standing: news.standing.as_deref().filter(|standing| Some(standing.goal) == self.goal),
            trouble: news.trouble.as_deref(),
            stall: stall.or_else(|| self.inputs.stall()).or_else(|| self.upkeep.stall()),
            volumes: self.volumes.health(cluster),
            outdated_pods: self.upkeep.outdated_count(),
            resizing: self.upkeep.is_resizing(),
            settings_fingerprint: self.settings_fingerprint,
            autoscaling: self.scaling.status(),
        };
        let status = self.reporter.status(&scene, previous, generation, |host| context.caches.zone_of(host))?;
        Some(CacheClusterStatus { last_valid_spec: self.spec.to_remember(generation), ..status })
    }

    pub fn enforcers<'a>(&'a self, pods: &[PodFacts], news: &'a News) -> Enforcers<'a> {
        let disk = match self.spec.cluster.l3 {
            None => Disk::Absent,
            Some(_) if pods.iter().all(|pod| pod.has_volume) => Disk::Present,
            Some(_) => Disk::Coming,
        };
        let standing = news.standing.as_deref();
        // During a rollout, some nodes may not yet speak as the connection Secret says.
        let is_open = standing.is_some_and(|standing| !standing.record.targets.is_empty())
            && !self.inputs.resolved.blocks_pods
            && pods.iter().any(|pod| pod.ready)
            && (self.upkeep.outdated_count() == 0 || self.spec.resource.spec.paused);
        Enforcers {
            standing,
            settings_fingerprint: self.settings_fingerprint,
            disk,
            cluster: Some(&self.spec.cluster),
            is_open,
        }
    }

    async fn keep_secrets(&mut self, context: &Context, policies: &mut Policies) -> Result<(), Failure> {
        let (cluster, in_use) = (&self.spec.cluster, self.secrets.as_ref());
        let fetched = self.inputs.refresh(cluster, policies).await;
        // A new operator must not take passwords from the nodes only because it has not read them yet.
        if in_use.is_none() && fetched.is_err() {
            return Ok(fetched?);
        }
        let certificate = &self.inputs.resolved.certificate;
        let secrets = ensure_secrets(&context.client, &context.caches, cluster, certificate, in_use).await?;
        if in_use.is_some_and(|in_use| in_use.passwords.present != secrets.passwords.present) {
            let fate = match &secrets.passwords.previous {
                Previous::Until(_, end) => format!("logs in until {end}, or until previousPassword is emptied"),
                Previous::None | Previous::Expired => "no longer logs in".to_owned(),
            };
            let note = format!("The default user has a new password. The one before {fate}.");
            context.events.normal(&*self.spec.resource, "PasswordChanged", note);
        }
        self.inputs.is_remount_due |=
            in_use.is_some_and(|in_use| in_use.issued_certificate != secrets.issued_certificate);
        self.secrets = Some(secrets);
        Ok(fetched?)
    }

    fn instruct(&mut self, context: &Arc<Context>, policies: &Policies, pods: &[PodFacts]) {
        let (Some(secrets), cluster) = (&self.secrets, &self.spec.cluster) else { return };
        let pod = |pod: &PodFacts| Pod {
            zone: pod.host.as_deref().and_then(|host| context.caches.zone_of(host)).unwrap_or_default(),
            host: pod.host.clone().unwrap_or_default(),
            ready: pod.ready,
            outdated: self.upkeep.is_due(pod),
            broken: pod.failure.as_ref().is_some_and(|failure| failure.kind.is_of_container()),
            has_time_to_stop: pod.killed_at.is_some_and(|at| children::has_time_to_stop(cluster, at, Timestamp::now())),
        };
        let node = |pod: &PodFacts| {
            let (memory_bytes, disk_bytes) = (self.upkeep.memory_bytes(pod), self.volumes.disk_bytes(cluster, pod));
            Some((pod.ordinal, NodeOrders { ip: pod.ip?, memory_bytes, disk_bytes }))
        };
        let orders = Orders {
            resource: self.spec.resource.clone(),
            goal: orders::goal(cluster, self.scaling.replicas(cluster)),
            pods: pods.iter().map(|facts| (facts.ordinal, pod(facts))).collect(),
            nodes: pods.iter().filter_map(node).collect(),
            credentials: secrets.credentials.clone(),
            settings: Arc::new(orders::settings(
                cluster,
                &secrets.passwords,
                &self.inputs.resolved.settings,
                policies.enforced(),
                pods,
            )),
        };
        (self.goal, self.settings_fingerprint) = (Some(orders.goal), orders.settings.fingerprint);
        match &self.conductor {
            Some(conductor) => conductor.order(orders),
            None => self.conductor = Some(Conductor::start(context.clone(), cluster, orders)),
        }
    }

    /// Returns the StatefulSet, unless it is being replaced or must stay as it is.
    async fn apply_children(
        &self,
        context: &Context,
        pods: &[PodFacts],
        size: u16,
    ) -> Result<Option<StatefulSet>, Failure> {
        let cluster = &self.spec.cluster;
        let mut for_new_pods = self.upkeep.for_new_pods(cluster);
        if claims_would_block(pods, size) {
            for_new_pods.l3 = None;
        }
        let statefulset = children::statefulset(&for_new_pods, &context.platform, size)?;
        let cached = context.caches.child::<StatefulSet>(&cluster.namespace, &cluster.name);
        let (statefulset, client_service, headless_service, disruption_budget, network_policy) = tokio::join!(
            async {
                match self.inputs.resolved.blocks_pods {
                    true => Ok(None),
                    false => apply_statefulset(&context.client, statefulset, cached.as_deref()).await,
                }
            },
            apply(context, children::client_service(cluster)),
            apply(context, children::headless_service(cluster)),
            apply(context, children::disruption_budget(cluster)),
            apply_network_policy(context, cluster),
        );
        client_service.and(headless_service).and(disruption_budget).and(network_policy)?;
        Ok(statefulset?)
    }

    async fn expand_claims(&mut self, context: &Context) -> Result<(), CallError> {
        let Some(l3) = &self.spec.cluster.l3 else { return Ok(()) };
        for claim in self.volumes.to_expand(l3, Instant::now()) {
            match expand_claim(&context.client, &claim, &l3.size).await? {
                Expansion::Requested => {
                    let note = format!("Expanding {} to {}.", claim.name, l3.size.0);
                    context.events.normal(&*self.spec.resource, "ExpandingVolume", note);
                }
                Expansion::Overtaken => {}
                Expansion::Refused(cause) => self.volumes.note_refusal(&claim, l3, cause, Instant::now()),
            }
        }
        Ok(())
    }

    async fn perform(&mut self, chore: Chore<'_>, context: &Context) -> Result<(), CallError> {
        match chore {
            Chore::Restart(pod) => {
                if delete_pod(&context.client, pod).await? == Deletion::Started {
                    context.events.normal(
                        &*self.spec.resource,
                        "Restarting",
                        format!("Restarting {} to match the spec.", pod.name),
                    );
                }
            }
            Chore::Resize(pod) => {
                if let ResizeRequest::Refused(cause) =
                    resize_pod(&context.client, pod, &self.spec.cluster.memory).await?
                {
                    info!(pod = pod.name, cause, "cannot resize in place");
                    self.upkeep.note_refusal(pod, self.spec.cluster.memory_bytes);
                }
            }
        }
        Ok(())
    }
}

async fn apply<K: Child + CachedChild>(context: &Context, desired: K) -> Result<K, ApplyError> {
    let cached = context.caches.child::<K>(&desired.namespace().unwrap_or_default(), &desired.name_any());
    Ok(apply_child(&context.client, desired, cached.as_deref()).await?.into_object())
}

async fn apply_network_policy(context: &Context, cluster: &ValidCluster) -> Result<(), ApplyError> {
    let cached = context.caches.child::<NetworkPolicy>(&cluster.namespace, &cluster.name);
    let own = cached.filter(|live| controller_of(&live.metadata).is_some_and(|owner| owner.uid == cluster.uid));
    match (children::network_policy(cluster, &context.platform), own) {
        (Some(desired), _) => apply(context, desired).await.map(drop),
        (None, Some(live)) => remove_child(&context.client, &*live).await,
        (None, None) => Ok(()),
    }
}
