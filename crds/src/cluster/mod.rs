//! `CacheCluster`: a set of cache nodes.

mod pod_template;
mod spec;
mod status;
mod validate;

pub(crate) use spec::REPLICATION_FACTOR;
pub use spec::{
    Auth, Autoscaling, CacheCluster, CacheClusterSpec, Failover, Rebalance, ScaleDown, ScaleUp, Service, ServiceType,
};
pub use status::{AutoscalingStatus, CacheClusterStatus, NodeStatus, PartitionsStatus};
pub use validate::{ValidAutoscaling, ValidCluster};
