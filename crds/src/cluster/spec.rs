//! A cluster as it is written. Doc comments on fields are the descriptions that `kubectl explain` shows.

#![allow(clippy::duplicated_attributes, reason = "several printer columns have one type")]

use std::borrow::Cow;
use std::collections::BTreeMap;

use kube::CustomResource;
use schemars::transform::Transform;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{Audit, Auth, CacheClusterStatus, EventSource, L1, L3, NetworkPolicy, Tls};
use crate::field::{Amount, AtLeast, Cores, Count, DurationText, Size, in_order};
use crate::names;
use crate::schema::{self, Rule};

pub(super) const REPLICAS: Count<u16> = Count(0, 500);
pub(crate) const REPLICATION_FACTOR: Count<u8> = Count(1, 5);
pub(super) const PARTITIONS: [u16; 9] = [16, 32, 64, 128, 256, 512, 1024, 2048, 4096];
pub(super) const PARTITIONS_REQUIREMENT: &str = "must be a power of two from 16 to 4096, such as 256";
pub(super) const MEMORY: Size = Size(64 << 20, 4 << 40);
pub(super) const CPU: Cores = Cores(512);
pub(super) const THREADS: Count<u16> = Count(1, 64);
pub(super) const IMAGE_REQUIREMENT: &str = "must be an image reference such as example.com/epsilon:0.1.0";
pub(super) const AUTOSCALED_REPLICAS: Count<u16> = Count(1, REPLICAS.1);
pub(super) const SCALE_UP_PERCENT: Count<u8> = Count(1, 100);
pub(super) const PERCENT: Count<u8> = Count(0, 100);
pub(super) const SCALING_DELAY: AtLeast = AtLeast("0s");
pub(super) const COPY_RATE: Size = Size(1 << 10, 1 << 40);
pub(super) const FAILOVER_DELAY: AtLeast = AtLeast("500ms");

/// The cluster that is wanted. Every field has a default.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "cache.epsilon.dev",
    version = "v1alpha1",
    kind = "CacheCluster",
    doc = "A sharded, replicated cache that any Redis client can use.",
    namespaced,
    shortname = "ccl",
    category = "epsilon",
    schema = "manual",
    derive = "PartialEq",
    status = "CacheClusterStatus",
    scale(
        spec_replicas_path = ".spec.replicas",
        status_replicas_path = ".status.replicas",
        label_selector_path = ".status.selector"
    ),
    printcolumn(name = "Ready", type_ = "string", json_path = ".status.ready"),
    printcolumn(name = "Copies", type_ = "integer", json_path = ".status.copies"),
    printcolumn(name = "Memory", type_ = "string", json_path = ".status.memory"),
    printcolumn(name = "Hit-Ratio", type_ = "string", json_path = ".status.hitRatio"),
    printcolumn(name = "Status", type_ = "string", json_path = ".status.phase"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp")
)]
#[serde(default, rename_all = "camelCase")]
pub struct CacheClusterSpec {
    /// The number of cache nodes, which `kubectl scale` sets. With autoscaling it is the first size only.
    #[schemars(transform = REPLICAS)]
    pub replicas: i32,
    /// How many nodes hold each partition. A cluster with fewer nodes keeps one copy on each.
    #[schemars(transform = REPLICATION_FACTOR)]
    #[schemars(transform = Rule::new("self >= 1 && self <= 5", REPLICATION_FACTOR.requirement()))]
    pub replication_factor: i32,
    /// How many parts the keys are split into. A partition is what moves between nodes, so allow several for each
    /// node of the largest size that you expect.
    #[schemars(transform = Rule::new(format!("self in {PARTITIONS:?}"), PARTITIONS_REQUIREMENT))]
    #[schemars(transform = Rule::immutable("create a new CacheCluster with the number that you want"))]
    pub partitions: i32,
    /// Each node's memory request and limit. The budget for data is this less what the node itself needs.
    #[schemars(transform = MEMORY)]
    pub memory: Amount,
    /// Each node's CPU request, such as 250m, 0.5 or 2. No limit is set.
    #[schemars(transform = CPU)]
    pub cpu: Amount,
    /// Each node's event loops. When absent: `cpu`, rounded up.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = THREADS)]
    pub threads: Option<i32>,
    /// The nodes' container image. When absent: the operator's own.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512), transform = Rule::new("self.matches('^[!-~]+$')", IMAGE_REQUIREMENT))]
    pub image: Option<String>,
    /// Holds back scaling, rollouts and rebalancing. Failover still runs.
    pub paused: bool,
    /// Sizes the cluster by memory pressure. The chosen size goes to the status, never to `replicas`. When absent: off.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub autoscaling: Option<Autoscaling>,
    /// How partitions move between nodes.
    pub rebalance: Rebalance,
    /// What happens when a node goes silent.
    pub failover: Failover,
    /// Each node's room for copies of hot keys, for the policies whose `tiers` include L1.
    pub l1: L1,
    /// A volume for each node, for the policies whose `tiers` include L3. Adding or removing it restarts the pods,
    /// one at a time. When absent: no disk.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub l3: Option<L3>,
    /// Who may connect.
    pub auth: Auth,
    /// TLS on the client ports. Adding or removing it restarts the pods, one at a time; a new certificate does not.
    /// When absent: they are plain. Traffic between nodes is always mutual TLS.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls: Option<Tls>,
    /// A NetworkPolicy for the nodes. When absent: none is made.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub network_policy: Option<NetworkPolicy>,
    /// What the nodes write down about their clients' operations.
    pub audit: Audit,
    /// Where invalidation events come from, each by exactly one of `webhook`, `nats`, `kafka` and `redis`. The
    /// policies' `invalidation.rules` say what they remove.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32), transform = schema::keyed_by_name)]
    pub events: Vec<EventSource>,
    /// The Service that clients connect to, which has the cluster's name.
    pub service: Service,
    /// A partial pod template, merged over the generated one: labels, tolerations, volumes, sidecars.
    #[schemars(schema_with = "any_object")]
    pub pod_template: Map<String, Value>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(transform = Rule::new(
    "!has(self.minReplicas) || self.minReplicas <= self.maxReplicas",
    "must be at most maxReplicas",
).at("minReplicas"))]
#[schemars(transform = Rule::new(
    "self.scaleDown.memoryPercent < self.scaleUp.memoryPercent",
    "must be less than scaleUp.memoryPercent",
).at("scaleDown.memoryPercent"))]
pub struct Autoscaling {
    /// The fewest nodes. When absent: `replicationFactor`, so that shrinking never costs a copy.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(transform = AUTOSCALED_REPLICAS)]
    pub min_replicas: Option<i32>,
    /// The most nodes.
    #[schemars(transform = AUTOSCALED_REPLICAS)]
    pub max_replicas: i32,
    /// When to add nodes.
    #[serde(default)]
    pub scale_up: ScaleUp,
    /// When to remove nodes. The cluster shrinks only if it would stay under `scaleUp.memoryPercent`.
    #[serde(default)]
    pub scale_down: ScaleDown,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct ScaleUp {
    /// The share of the data budget in use above which the cluster may grow.
    #[schemars(transform = SCALE_UP_PERCENT)]
    pub memory_percent: i32,
    /// How long the pressure must last.
    #[schemars(transform = SCALING_DELAY)]
    pub after: DurationText,
    /// A full cache grows only if growing is estimated to add this many points of hit ratio. With 0 it always grows.
    #[schemars(transform = PERCENT)]
    pub min_hit_ratio_gain_percent: i32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct ScaleDown {
    /// The share of the data budget in use below which the cluster may shrink.
    #[schemars(transform = PERCENT)]
    pub memory_percent: i32,
    /// How long the slack must last.
    #[schemars(transform = SCALING_DELAY)]
    pub after: DurationText,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Rebalance {
    /// Each node's cap on copying partitions to other nodes.
    #[schemars(transform = COPY_RATE)]
    pub bytes_per_second: Amount,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[schemars(transform = in_order("after", "replaceAfter"))]
pub struct Failover {
    /// The silence after which a node's primaries move to their replicas.
    #[schemars(transform = FAILOVER_DELAY)]
    pub after: DurationText,
    /// The absence after which a node's copies are rebuilt on other nodes.
    #[schemars(transform = FAILOVER_DELAY)]
    pub replace_after: DurationText,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Service {
    /// How the Service is exposed.
    #[serde(rename = "type")]
    pub type_: ServiceType,
    /// Labels to add to the Service.
    #[schemars(extend("maxProperties" = 64))]
    pub labels: BTreeMap<String, String>,
    /// Annotations to add to the Service.
    #[schemars(extend("maxProperties" = 64))]
    pub annotations: BTreeMap<String, String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum ServiceType {
    #[default]
    ClusterIP,
    NodePort,
    LoadBalancer,
}

impl ServiceType {
    /// The name that a Service's `spec.type` takes.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::ClusterIP => "ClusterIP",
            Self::NodePort => "NodePort",
            Self::LoadBalancer => "LoadBalancer",
        }
    }
}

/// The full schema of a pod template would be most of the CRD, and out of date with each Kubernetes release.
fn any_object(_: &mut SchemaGenerator) -> Schema {
    schemars::json_schema!({ "type": "object", "x-kubernetes-preserve-unknown-fields": true })
}

impl JsonSchema for CacheCluster {
    fn schema_name() -> Cow<'static, str> {
        "CacheCluster".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        let mut schema = schema::resource::<CacheClusterSpec, CacheClusterStatus>(
            "A sharded, replicated cache that any Redis client can use.",
        );
        Rule::new(names::CLUSTER.expression("self.metadata.name"), names::CLUSTER.requirement)
            .at("metadata.name")
            .transform(&mut schema);
        schema
    }
}

impl Default for CacheClusterSpec {
    fn default() -> Self {
        Self {
            replicas: 3,
            replication_factor: 2,
            partitions: 256,
            memory: "1Gi".into(),
            cpu: "250m".into(),
            threads: None,
            image: None,
            paused: false,
            autoscaling: None,
            rebalance: Rebalance::default(),
            failover: Failover::default(),
            l1: L1::default(),
            l3: None,
            auth: Auth::default(),
            tls: None,
            network_policy: None,
            audit: Audit::default(),
            events: Vec::new(),
            service: Service::default(),
            pod_template: Map::new(),
        }
    }
}

impl Default for ScaleUp {
    fn default() -> Self {
        Self { memory_percent: 75, after: "1m".into(), min_hit_ratio_gain_percent: 1 }
    }
}

impl Default for ScaleDown {
    fn default() -> Self {
        Self { memory_percent: 30, after: "15m".into() }
    }
}

impl Default for Rebalance {
    fn default() -> Self {
        Self { bytes_per_second: "100Mi".into() }
    }
}

impl Default for Failover {
    fn default() -> Self {
        Self { after: "2s".into(), replace_after: "1m".into() }
    }
}
