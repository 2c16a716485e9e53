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
    /// Too many requests fail through its own fault, so it asks to lead nothing for now.
    pub asks_relief: bool,
    /// The members of its map that have not answered this node for `failover.after`, or have hung up on it.
    pub unheard: Vec<NodeId>,
    pub signals: Vec<Signal>,
    /// What it found on its volume when it started, and has neither taken up nor dropped yet.
    pub stored: Vec<StoredCopy>,
    /// Sent about once a second; `None` in between.
    pub usage: Option<Usage>,
}

/// A whole copy of a partition's L3 keys on a node's volume. Of two with one `started`, the greater is the newer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct StoredCopy {
    pub partition: PartitionId,
    /// As in the partition's assignment.
    pub started: Epoch,
    pub term: Epoch,
    pub offset: u64,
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
    /// `None`: the node has no volume.
    pub disk: Option<DiskUsage>,
    /// By the name of the policy that has the origin.
    pub origins: BTreeMap<String, OriginUsage>,
}

/// Counters run from when the origin was last changed.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct OriginUsage {
    pub calls: u64,
    pub failures: u64,
    /// Of all calls.
    pub total_ns: u64,
    pub breaker_trips: u64,
    pub breaker_open: bool,
    /// Reads that were answered with a value past its TTL.
    pub stale_hits: u64,
    /// Hits that were compared with the origin under `Shadow`, and those of them that differed.
    pub comparisons: u64,
    pub mismatches: u64,
    /// Why the origin cannot be used at all, such as a file that does not parse.
    pub fault: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct DiskUsage {
    /// What entries may take of the volume.
    pub budget_bytes: u64,
    /// All copies.
    pub used_bytes: u64,
    /// Entries that failed their checksum and were dropped, since the start of the process.
    pub corrupt_entries: u64,
    /// Why the tier is out of service. The node then serves from memory alone, until it is restarted.
    pub failure: Option<String>,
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
    /// The part of `hits` that a copy in L1 answered.
    pub l1_hits: u64,
    /// The part of `hits` for which the value came from disk.
    pub l3_hits: u64,
    /// The part of `entries` that is on disk, whether or not it is in memory too, and the space that it takes there.
    pub l3_entries: u64,
    pub l3_bytes: u64,
    /// Changes written to disk, and values that left memory for it. Both count replicas too.
    pub l3_writes: u64,
    pub spills: u64,
    /// Of L1, L2 and L3.
    pub latency: [Latency; 3],
}

/// The time that a tier took for a sample of its reads.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Latency {
    pub samples: u64,
    pub total_ns: u64,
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
        self.l1_hits += other.l1_hits;
        self.l3_hits += other.l3_hits;
        self.l3_entries += other.l3_entries;
        self.l3_bytes += other.l3_bytes;
        self.l3_writes += other.l3_writes;
        self.spills += other.spills;
        self.latency.iter_mut().zip(other.latency).for_each(|(total, other)| *total += other);
    }
}

impl Latency {
    pub fn mean_ns(self) -> Option<u64> {
        self.total_ns.checked_div(self.samples)
    }
}

impl std::ops::AddAssign for Latency {
    fn add_assign(&mut self, other: Self) {
        self.samples += other.samples;
        self.total_ns += other.total_ns;
    }
}
