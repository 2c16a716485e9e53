//! From a cluster as it is written to plain values.

use std::time::Duration;

use epsilon_control::access::AuditLevel;
use epsilon_control::message::Settings;
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;

use super::spec::{
    AUTOSCALED_REPLICAS, COPY_RATE, CPU, FAILOVER_DELAY, IMAGE_REQUIREMENT, MEMORY, PARTITIONS, PARTITIONS_REQUIREMENT,
    PERCENT, REPLICAS, REPLICATION_FACTOR, SCALE_UP_PERCENT, SCALING_DELAY, THREADS,
};
use super::{Autoscaling, CacheCluster, EventSource, Failover, NetworkPolicy, Service, Tls, User, ValidL3};
use super::{access, events, network, pod_template, tiers};
use crate::field::{cpu_quantity, memory_quantity};
use crate::names;
use crate::problems::{Problems, Review, refusal};
use crate::references::Resolver;

/// A cluster whose every value is in range and has its default.
#[derive(Clone, Debug, PartialEq)]
pub struct ValidCluster {
    pub name: String,
    /// Empty for a manifest that names none.
    pub namespace: String,
    /// Empty for a manifest that has not been through the API server.
    pub uid: String,
    pub replicas: u16,
    pub replication_factor: u8,
    pub partitions: u16,
    pub memory_bytes: u64,
    /// In canonical form, so it compares equal to what a pod reports: `1024Mi` is `1Gi`.
    pub memory: Quantity,
    /// In canonical form: `0.5` is `500m`.
    pub cpu: Quantity,
    pub threads: u16,
    pub image: Option<String>,
    pub paused: bool,
    pub autoscaling: Option<ValidAutoscaling>,
    pub copy_bytes_per_second: u64,
    pub failover_after: Duration,
    pub replace_after: Duration,
    /// `None`: the node's own default, which follows its memory.
    pub l1_bytes: Option<u64>,
    pub l1_max_entries: u64,
    pub l3: Option<ValidL3>,
    pub auth_required: bool,
    pub users: Vec<User>,
    pub tls: Option<Tls>,
    pub network_policy: Option<NetworkPolicy>,
    pub audit: AuditLevel,
    pub events: Vec<EventSource>,
    pub service: Service,
    /// An object in the shape of a `PodTemplateSpec`, with no nulls and no unknown fields.
    pub pod_template: serde_json::Value,
}

#[derive(Clone, Debug, PartialEq)]
pub struct ValidAutoscaling {
    pub min_replicas: u16,
    pub max_replicas: u16,
    pub scale_up_memory_percent: u8,
    pub scale_up_after: Duration,
    pub min_hit_ratio_gain_percent: u8,
    pub scale_down_memory_percent: u8,
    pub scale_down_after: Duration,
}

impl CacheCluster {
    /// Repeats the schema's checks of values, since an object may predate them, and adds those that CEL cannot make.
    pub fn validate(&self) -> Result<ValidCluster, Problems> {
        let (spec, mut review) = (&self.spec, Review::default());
        let name = review.take("metadata.name", names::CLUSTER.read(self.metadata.name.as_deref().unwrap_or("")));
        let replicas = review.take("spec.replicas", REPLICAS.read(spec.replicas));
        let replication_factor =
            review.take("spec.replicationFactor", REPLICATION_FACTOR.read(spec.replication_factor));
        let memory_bytes = review.take("spec.memory", MEMORY.read(&spec.memory));
        let millicores = review.take("spec.cpu", CPU.read_millicores(&spec.cpu));
        let (failover_after, replace_after) = read_failover(&mut review, &spec.failover);
        let (l1_bytes, l1_max_entries) = tiers::read_l1(&mut review, &spec.l1, memory_bytes);
        names::review_labels(&mut review, "spec.service.labels", &spec.service.labels);
        names::review_annotations(&mut review, "spec.service.annotations", spec.service.annotations.keys());
        access::review(&mut review, &spec.auth.users);
        events::review(&mut review, &spec.events);
        let tls_secret_name = spec.tls.as_ref().and_then(|tls| tls.secret_name.as_deref());
        names::OBJECT.review(&mut review, "spec.tls.secretName", tls_secret_name);
        network::review_peers(&mut review, spec.network_policy.as_ref().map_or(&[], |policy| &policy.from));

        let cluster = ValidCluster {
            namespace: self.metadata.namespace.clone().unwrap_or_default(),
            uid: self.metadata.uid.clone().unwrap_or_default(),
            replicas,
            replication_factor,
            partitions: review.take("spec.partitions", read_partitions(spec.partitions)),
            memory_bytes,
            memory: memory_quantity(memory_bytes),
            cpu: cpu_quantity(millicores),
            threads: match spec.threads {
                Some(threads) => review.take("spec.threads", THREADS.read(threads)),
                None => millicores.div_ceil(1000).min(THREADS.1.into()) as u16,
            },
            image: spec.image.as_deref().map(|image| review.take("spec.image", read_image(image))),
            paused: spec.paused,
            autoscaling: spec.autoscaling.as_ref().map(|spec| read_autoscaling(&mut review, spec, replication_factor)),
            copy_bytes_per_second: review
                .take("spec.rebalance.bytesPerSecond", COPY_RATE.read(&spec.rebalance.bytes_per_second)),
            failover_after,
            replace_after,
            l1_bytes,
            l1_max_entries,
            l3: spec.l3.as_ref().map(|spec| tiers::read_l3(&mut review, spec)),
            auth_required: spec.auth.required,
            users: spec.auth.users.clone(),
            tls: spec.tls.clone(),
            network_policy: spec.network_policy.clone(),
            audit: access::read_audit(&spec.audit),
            events: spec.events.clone(),
            service: spec.service.clone(),
            pod_template: pod_template::read(&mut review, &name, &spec.pod_template),
            name,
        };
        review.conclude(cluster)
    }
}

impl ValidCluster {
    /// Sets the users, the audit level and the sources of events, with what their Secrets hold.
    pub fn resolve_into(&self, settings: &mut Settings, resolver: &mut Resolver<'_>) {
        settings.users = access::resolve(resolver, &self.users);
        settings.audit = self.audit;
        settings.events = events::resolve(resolver, &self.events);
    }
}

fn read_partitions(written: i32) -> Result<u16, String> {
    let partitions = PARTITIONS.into_iter().find(|allowed| i32::from(*allowed) == written);
    partitions.ok_or_else(|| refusal(&written, PARTITIONS_REQUIREMENT))
}

fn read_image(written: &str) -> Result<String, String> {
    let plausible = !written.is_empty() && written.bytes().all(|byte| byte.is_ascii_graphic());
    if plausible { Ok(written.to_owned()) } else { Err(refusal(written, IMAGE_REQUIREMENT)) }
}

fn read_failover(review: &mut Review, spec: &Failover) -> (Duration, Duration) {
    const AFTER: &str = "spec.failover.after";
    const REPLACE_AFTER: &str = "spec.failover.replaceAfter";
    let after = review.take(AFTER, FAILOVER_DELAY.read(&spec.after));
    let replace_after = review.take(REPLACE_AFTER, FAILOVER_DELAY.read(&spec.replace_after));
    if review.accepts(&[AFTER, REPLACE_AFTER]) && after > replace_after {
        let requirement = format!("must be no longer than replaceAfter ({})", spec.replace_after.0);
        review.refuse(AFTER, refusal(&spec.after, &requirement));
    }
    (after, replace_after)
}

fn read_autoscaling(review: &mut Review, spec: &Autoscaling, replication_factor: u8) -> ValidAutoscaling {
    const MIN: &str = "spec.autoscaling.minReplicas";
    const MAX: &str = "spec.autoscaling.maxReplicas";
    const UP: &str = "spec.autoscaling.scaleUp.memoryPercent";
    const DOWN: &str = "spec.autoscaling.scaleDown.memoryPercent";

    let max_replicas = review.take(MAX, AUTOSCALED_REPLICAS.read(spec.max_replicas));
    let min_replicas = match spec.min_replicas {
        Some(min_replicas) => review.take(MIN, AUTOSCALED_REPLICAS.read(min_replicas)),
        None => max_replicas.min(replication_factor.into()),
    };
    if review.accepts(&[MIN, MAX]) && min_replicas > max_replicas {
        review.refuse(MIN, refusal(&min_replicas, &format!("must be at most maxReplicas ({max_replicas})")));
    }

    let up_percent = review.take(UP, SCALE_UP_PERCENT.read(spec.scale_up.memory_percent));
    let down_percent = review.take(DOWN, PERCENT.read(spec.scale_down.memory_percent));
    if review.accepts(&[UP, DOWN]) && down_percent >= up_percent {
        review.refuse(DOWN, refusal(&down_percent, &format!("must be less than scaleUp.memoryPercent ({up_percent})")));
    }

    ValidAutoscaling {
        min_replicas,
        max_replicas,
        scale_up_memory_percent: up_percent,
        scale_up_after: review.take("spec.autoscaling.scaleUp.after", SCALING_DELAY.read(&spec.scale_up.after)),
        min_hit_ratio_gain_percent: review.take(
            "spec.autoscaling.scaleUp.minHitRatioGainPercent",
            PERCENT.read(spec.scale_up.min_hit_ratio_gain_percent),
        ),
        scale_down_memory_percent: down_percent,
        scale_down_after: review.take("spec.autoscaling.scaleDown.after", SCALING_DELAY.read(&spec.scale_down.after)),
    }
}
