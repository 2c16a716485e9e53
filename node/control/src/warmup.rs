//! What the operator tells a warm-up Job, and what the Job says when it ends.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::origin::Table;

/// The part of a policy's `warmup` that the nodes act on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Preparation {
    /// Remember this many of the most read keys.
    Hottest(u32),
    /// Load from disk into memory at every start, and be Ready only then or after the timeout.
    FromDisk { timeout_ms: u64 },
}

/// It holds no secret, since anyone who can read the Job can read it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    pub policy: String,
    pub prefixes: Vec<String>,
    /// The policy's first.
    pub database: u8,
    pub source: Source,
    pub batch_size: u32,
    pub timeout_ms: u64,
    pub dry_run: bool,
    /// That of the policy's origin, if it has one.
    pub requests_per_second: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Source {
    Hottest(u32),
    KeysAt { url: String },
    KeysIn { path: PathBuf },
    File { path: PathBuf, table: Table },
    Redis { url: String },
    Disk,
}

/// Left as JSON in the container's termination message.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Outcome {
    /// In a dry run, the keys that would have been loaded.
    pub loaded: u64,
    /// Keys that the cache had already, that were invalidated meanwhile, or that the origin does not have.
    pub skipped: u64,
    pub failed: u64,
    pub dry_run: bool,
    pub duration_ms: u64,
    /// Why the run failed. It holds no value and no secret.
    pub error: Option<String>,
}
