//! Who may use a cluster, and what is written down about that.

use serde::{Deserialize, Serialize};

use crate::message::Password;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct User {
    pub name: String,
    /// Any of them logs in. There are two during a rotation, and none if the Secret is missing.
    pub passwords: Vec<Password>,
    pub access: AccessLevel,
    /// With `$(user)` replaced. Empty: every key.
    pub prefixes: Vec<String>,
    /// On each node.
    pub requests_per_second: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum AccessLevel {
    ReadOnly,
    ReadWrite,
    Admin,
}

/// Each level includes those before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum AuditLevel {
    None,
    #[default]
    Invalidations,
    Writes,
    All,
}
