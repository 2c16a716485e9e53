//! The Epsilon operator. The [`controller`] gives each cluster a `reconciler`, whose loop is observe, validate, plan,
//! apply, report, and a `conductor`, which keeps its partition map. These are the parts that they are made of:
//!
//! - Observe: [`watch`] mirrors the API server and says which cluster to look at; [`pods`] and [`claims`] read
//!   the facts of a pod and of its volume; [`mounts`] checks the Secrets that pods mount; [`node_stream`] talks to one
//!   cache node; `quantity` reads Kubernetes' amounts.
//! - Build, with no client: [`children`] has a file for each Kubernetes kind, [`certificates`] issues and renews,
//!   [`passwords`] rotates, and `digest` makes the hashes that show a change.
//! - Apply: [`apply`] writes a child when it differs, [`secrets`] does so for those that hold what cannot be made
//!   again, and [`map_store`] keeps the partition map. Each call has a deadline, from [`api_call`].
//! - Report: [`status`], [`conditions`], [`figures`] and [`events`].
//! - The process: [`options`], [`platform`], [`leader`] and [`telemetry`].

pub mod api_call;
pub mod apply;
pub mod certificates;
pub mod children;
pub mod claims;
pub mod conditions;
mod conductor;
pub mod controller;
mod digest;
pub mod events;
pub mod figures;
pub mod leader;
pub mod map_store;
pub mod mounts;
pub mod node_stream;
pub mod options;
pub mod passwords;
pub mod platform;
pub mod pods;
mod quantity;
mod reconciler;
pub mod secrets;
pub mod status;
pub mod telemetry;
pub mod watch;
