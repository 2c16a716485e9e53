//! `CacheCluster`: a set of cache nodes.

mod pod_template;
mod spec;
mod status;
mod tiers;
mod validate;

pub use pod_template::{CLUSTER_LABEL, COMPONENT_LABEL, NODE_COMPONENT, NODE_CONTAINER};
pub(crate) use spec::REPLICATION_FACTOR;
pub use spec::{
    Auth, Autoscaling, CacheCluster, CacheClusterSpec, Failover, Rebalance, ScaleDown, ScaleUp, Service, ServiceType,
};
pub use status::{AutoscalingStatus, CacheClusterStatus, NodeStatus, PartitionsStatus};
pub use tiers::{L1, L3, ValidL3, WhenDeleted};
pub use validate::{ValidAutoscaling, ValidCluster};
