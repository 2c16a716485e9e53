//! `CacheCluster`: a set of cache nodes.

mod access;
mod events;
mod network;
mod pod_template;
mod spec;
mod status;
mod tiers;
mod validate;

pub use access::{AccessLevel, Audit, AuditLevel, Auth, User};
pub use events::{EventSource, Kafka, Nats, RedisChannel, Webhook};
pub use network::{NetworkPolicy, Tls};
pub use pod_template::{CLUSTER_LABEL, COMPONENT_LABEL, NODE_COMPONENT, NODE_CONTAINER};
pub(crate) use spec::REPLICATION_FACTOR;
pub use spec::{
    Autoscaling, CacheCluster, CacheClusterSpec, Failover, Rebalance, ScaleDown, ScaleUp, Service, ServiceType,
};
pub use status::{AutoscalingStatus, CacheClusterStatus, NodeStatus, PartitionsStatus};
pub use tiers::{Encryption, L1, L3, ValidL3, WhenDeleted};
pub use validate::{ValidAutoscaling, ValidCluster};
