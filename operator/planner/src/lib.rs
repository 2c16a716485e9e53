//! Placement, failover, rollout and scaling decisions as pure functions.
