//! Placement, failover, rollout and scaling decisions as pure functions.

pub mod autoscaler;
pub mod placement;
