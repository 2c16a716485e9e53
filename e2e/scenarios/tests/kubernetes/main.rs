//! The end-to-end suite, against the operator as it is shipped. Every test is ignored unless `make e2e` runs it.
//!
//! Tests start in the order of their names. Those in [`alone`] come first, one at a time; the rest run side by side.

mod alone;
mod autoscaling;
mod chart;
mod children;
mod disk;
mod encryption;
mod examples;
mod failover;
mod gitops;
mod http;
mod monitoring;
mod plugin;
mod policies;
mod rollouts;
mod rotation;
mod scaling;
mod serving;
mod validation;
mod volumes;
mod warm_up;
