//! The operator's decisions, with no I/O, no clock and no Kubernetes.
//!
//! - [`placement`] says where partitions should be.
//! - [`coordinator`] gets them there, one map at a time, through failures and rollouts.
//! - [`autoscaler`] says how many nodes there should be.

pub mod autoscaler;
pub mod coordinator;
pub mod placement;
