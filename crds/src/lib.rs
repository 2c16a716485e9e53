//! The CacheCluster and CachePolicy resources, their validation and their generated YAML.
//!
//! - [`cluster`] and [`policy`] hold each resource as it is written, its status, and the step that turns it into
//!   plain values: [`CacheCluster::validate`] and [`CachePolicy::validate`]. Both fail with [`Problems`].
//! - [`references`] then reads the Secrets and ConfigMaps that a valid resource names.
//! - [`claims`] settles which of a cluster's policies get the prefixes that they ask for.
//! - [`manifest`] gives the verdicts of the API server and the operator on files, offline.
//! - [`field`] holds the kinds of value that a spec is made of. A field's bounds are one constant, which gives both the
//!   rule in the schema and the check in Rust.
//! - `names` has the rules for names, labels and annotations, and `problems` gathers and words what is refused.
//! - `schema` shapes the OpenAPI schema for the API server, and holds a value against a schema as that server would.
//!
//! To add a field, declare it with a doc comment, which becomes its description, in `spec.rs` or the file of its
//! topic, and read it from `validate.rs`. Then `make generate` rewrites `crds/generated/`, `docs/reference.md`,
//! `manifests/install.yaml` and the chart's copy of that.

#![allow(const_item_mutation, reason = "schemars borrows a transform mutably, and none of these changes itself")]

pub mod claims;
pub mod cluster;
pub mod field;
pub mod manifest;
mod names;
pub mod policy;
mod problems;
pub mod references;
mod schema;

pub use claims::{Claimant, Verdict, settle_claims};
pub use cluster::{
    AutoscalingStatus, CacheCluster, CacheClusterSpec, CacheClusterStatus, NodeStatus, PartitionsStatus, Service,
    ServiceType, ValidAutoscaling, ValidCluster, ValidL3, WhenDeleted,
};
pub use policy::{
    CachePolicy, CachePolicySpec, CachePolicyStatus, OriginStatus, TierStatus, ValidPolicy, WarmUpStatus,
};
pub use problems::{Problem, Problems};

/// The API group of both resources.
pub const GROUP: &str = "cache.epsilon.dev";
