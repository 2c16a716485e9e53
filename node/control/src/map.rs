//! The partition map: the cluster's members, and who holds each partition.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::{NodeId, PartitionId};

/// Counts the maps of a cluster. Each is stored before any node hears of it, so no two maps share an epoch.
pub type Epoch = u64;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct PartitionMap {
    pub epoch: Epoch,
    /// Sorted by ordinal, with at most one member for each.
    pub members: Vec<Member>,
    /// Indexed by partition.
    pub partitions: Vec<Assignment>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Member {
    pub id: NodeId,
    /// The internal port, as the node announced it.
    pub address: SocketAddr,
    pub state: MemberState,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum MemberState {
    /// Its first copies are not in sync yet, so its pod is not Ready.
    Joining,
    Ready,
    /// Neither the operator nor its peers hear it.
    Absent,
    /// It leads nothing that another node could lead, and may stop.
    Released,
}

/// The copies of one partition.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Assignment {
    /// The epoch that last changed this assignment. A node's signal counts only for the revision that it names.
    pub revision: Epoch,
    /// The epoch in which the partition last started empty. Whatever a node holds from before it is void.
    pub started: Epoch,
    /// Since it started, every running copy was lost and a primary took it up from its own volume.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub restored: bool,
    /// The epoch that chose this primary. A copy refuses an older term.
    pub term: Epoch,
    /// `None` only while the cluster has no node.
    pub primary: Option<NodeId>,
    /// The copies, other than the primary, that hold every acknowledged Sync write. Only these are promoted.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub in_sync: Vec<NodeId>,
    /// Copies that are catching up.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub joining: Vec<NodeId>,
    /// The in-sync copy that is to lead next. It first fetches the keys that a policy's lower factor kept from it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub successor: Option<NodeId>,
    /// Set during a planned hand-off: this node goes on leading until `primary` claims the partition from it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub predecessor: Option<Predecessor>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Predecessor {
    pub node: NodeId,
    pub term: Epoch,
}

impl PartitionMap {
    pub fn member(&self, id: NodeId) -> Option<&Member> {
        let index = self.members.binary_search_by_key(&id.ordinal, |member| member.id.ordinal).ok()?;
        Some(&self.members[index]).filter(|member| member.id == id)
    }

    pub fn assignments(&self) -> impl Iterator<Item = (PartitionId, &Assignment)> {
        (0..).zip(&self.partitions)
    }
}

impl Assignment {
    /// The primary, then the followers.
    pub fn holders(&self) -> impl Iterator<Item = NodeId> {
        self.primary.into_iter().chain(self.followers())
    }

    /// The primary, then the in-sync copies.
    pub fn synced_copies(&self) -> impl Iterator<Item = NodeId> {
        self.primary.iter().chain(&self.in_sync).copied()
    }

    /// The in-sync copies, then the joining ones.
    pub fn followers(&self) -> impl Iterator<Item = NodeId> {
        self.in_sync.iter().chain(&self.joining).copied()
    }

    pub fn has_copy_on(&self, node: NodeId) -> bool {
        self.primary == Some(node) || self.followers().any(|follower| follower == node)
    }

    /// A copy keeps the keys whose replication factor is above its rank. Rank 0 keeps all: it is that of the primary
    /// and of any copy that may be about to take another's place.
    pub fn rank_of(&self, node: NodeId) -> u8 {
        let in_hand_off = self.successor == Some(node) || self.predecessor.is_some_and(|from| from.node == node);
        match self.in_sync.iter().position(|&copy| copy == node) {
            Some(index) if !in_hand_off => index as u8 + 1,
            _ => 0,
        }
    }
}
