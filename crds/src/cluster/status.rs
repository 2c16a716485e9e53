//! What the operator reports about a cluster.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::schema;

/// The cluster as the operator last saw it. Live figures are rounded.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct CacheClusterStatus {
    /// The `metadata.generation` that this status describes, or -1 before the operator has seen the cluster.
    pub observed_generation: i64,
    /// `Ready`, `Reconciling` and `Stalled`, as kstatus defines them.
    #[schemars(transform = schema::conditions)]
    pub conditions: Vec<Condition>,
    /// The number of pods that exist.
    pub replicas: i32,
    /// The number of pods that are ready.
    pub ready_replicas: i32,
    /// The size that the cluster is heading for: `spec.replicas`, or the autoscaler's choice.
    pub desired_replicas: i32,
    /// The label selector of the cluster's pods, for the scale subresource.
    pub selector: String,
    /// Ready nodes out of those wanted, such as `4/5`.
    pub ready: String,
    /// The fewest in-sync copies that any partition has.
    pub copies: i32,
    /// The share of the data budget in use, such as `61%`.
    pub memory: String,
    /// The share of the volumes' budget in use, such as `12%`. Absent when no node has a volume.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub disk: Option<String>,
    /// The share of reads that found their key, such as `93%`.
    pub hit_ratio: String,
    /// What the cluster is doing, such as `Rebalancing 38%`.
    pub phase: String,
    /// Counts of the partitions that are not at rest.
    pub partitions: PartitionsStatus,
    /// The cache nodes.
    pub nodes: Vec<NodeStatus>,
    /// The autoscaler's choice and the figures behind it. Absent when autoscaling is off.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub autoscaling: Option<AutoscalingStatus>,
    /// While the spec is invalid: the last valid one, as JSON, which stays in force. Absent otherwise.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_valid_spec: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct PartitionsStatus {
    /// Partitions with fewer in-sync copies than they should have.
    pub short_of_copies: i32,
    /// Partitions on their way to another node.
    pub moving: i32,
    /// Partitions that lost every copy and started again empty.
    pub restarted_empty: i32,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct NodeStatus {
    /// The node's pod.
    pub name: String,
    /// What the node is doing.
    pub state: String,
    /// The zone that the pod runs in, where that is known.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub zone: Option<String>,
    /// The number of partitions for which the node is primary.
    pub primaries: i32,
    /// The number of partitions of which the node holds a copy.
    pub copies: i32,
    /// Why the node's disk is out of service. The node serves from memory until its pod is restarted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub disk_failure: Option<String>,
    /// The entries on disk that failed their checksum and were dropped since the node started. Absent when none has.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub corrupt_entries: Option<i64>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct AutoscalingStatus {
    /// The number of nodes that the autoscaler has chosen.
    pub replicas: i32,
    /// When the autoscaler last changed its choice.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_scale_time: Option<Time>,
    /// The share of the data budget in use.
    pub memory_percent: i32,
    /// The points of hit ratio that growing is estimated to add.
    pub estimated_hit_ratio_gain_percent: i32,
}

impl Default for CacheClusterStatus {
    fn default() -> Self {
        Self {
            observed_generation: -1,
            conditions: Vec::new(),
            replicas: 0,
            ready_replicas: 0,
            desired_replicas: 0,
            selector: String::new(),
            ready: String::new(),
            copies: 0,
            memory: String::new(),
            disk: None,
            hit_ratio: String::new(),
            phase: String::new(),
            partitions: PartitionsStatus::default(),
            nodes: Vec::new(),
            autoscaling: None,
            last_valid_spec: None,
        }
    }
}
