//! What a node tells the operator. A report is the node's whole present state, so a lost one costs nothing.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{Epoch, NodeId, PartitionId};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Report {
    /// When it was sent, by the node's own clock. Never 0.
    pub clock_ms: u64,
    /// Of the map that the node serves under; 0 before its first.
    pub epoch: Epoch,
    pub settings_fingerprint: u64,
    /// The process was told to stop, and waits to be released.
    pub leaving: bool,
    /// The members of its map that have not answered this node for `failover.after`, or have hung up on it.
    pub unheard: Vec<NodeId>,
    pub signals: Vec<Signal>,
    /// Sent about once a second; `None` in between.
    pub usage: Option<Usage>,
}

/// Asks for a change to one assignment. It is repeated until the assignment's revision changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signal {
    pub partition: PartitionId,
    pub revision: Epoch,
    pub kind: SignalKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SignalKind {
    /// From the primary: this joining copy has every acknowledged write, and the primary now waits for it too.
    CaughtUp(NodeId),
    /// From the primary: this copy is too slow, or needs a full copy. It must leave the in-sync set.
    Lagging(NodeId),
    /// From the successor: it holds every key.
    ReadyToLead,
    /// From the primary: its predecessor has yielded.
    TookOver,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Usage {
    pub budget_bytes: u64,
    /// All copies, with their tables.
    pub used_bytes: u64,
    /// The part of `used_bytes` in partitions that this node leads.
    pub primary_bytes: u64,
    /// The part of `used_bytes` that may not be evicted.
    pub unevictable_bytes: u64,
    /// The part of `primary_bytes` that may not be evicted.
    pub unevictable_primary_bytes: u64,
    /// By policy name; keys that no policy matches are under the empty name.
    pub policies: BTreeMap<String, PolicyUsage>,
    pub hit_curve: HitCurve,
}

/// Sizes count the partitions that the node leads. Counters run from the start of the process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct PolicyUsage {
    pub entries: u64,
    pub bytes: u64,
    pub hits: u64,
    pub misses: u64,
    pub writes: u64,
    pub evictions: u64,
    pub expirations: u64,
}

/// A node's estimate, from a sample of its recent reads, of the hits that other amounts of memory would give.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct HitCurve {
    /// The reads that the estimate stands for. Older ones weigh less, so this falls to 0 on an idle node.
    pub reads: f64,
    /// In rising order of size.
    pub points: Vec<CurvePoint>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct CurvePoint {
    /// Memory for the partitions that the node leads.
    pub bytes: u64,
    /// From 0 to 1.
    pub hit_ratio: f64,
}

impl std::ops::AddAssign for PolicyUsage {
    fn add_assign(&mut self, other: Self) {
        self.entries += other.entries;
        self.bytes += other.bytes;
        self.hits += other.hits;
        self.misses += other.misses;
        self.writes += other.writes;
        self.evictions += other.evictions;
        self.expirations += other.expirations;
    }
}
