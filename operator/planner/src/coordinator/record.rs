//! What is stored for a cluster: the map, and the intent behind it.

use epsilon_control::{Assignment, Member, NodeId, Ordinal, PartitionMap};
use serde::{Deserialize, Serialize};

use super::Spare;
use crate::placement::Seat;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Record {
    pub map: PartitionMap,
    /// The size being worked towards: the spec's, unless the cluster is paused or would not fit.
    pub replicas: u16,
    /// 0 until the cluster has first been sized. It does not rise while a scale-in would not fit.
    pub replication_factor: u8,
    /// What `targets` was planned for.
    pub seats: Vec<Seat>,
    /// For each partition, the ordinals that should hold it, primary first.
    pub targets: Vec<Vec<Ordinal>>,
    /// The partitions that were off their target when it was planned. Progress is measured against it.
    pub planned_moves: usize,
    /// The node that a rollout is emptying.
    pub restarting: Option<NodeId>,
    /// The pods beyond `replicas` that are wanted for the single copies of stopping nodes.
    pub spares: Vec<Spare>,
    /// The node that has asked to lead nothing, and that `targets` spare where another copy can lead.
    pub relieved: Option<NodeId>,
    /// How often a partition has lost its last in-sync copy.
    pub restarted_empty: u64,
    /// The fewest members in any map that a member may still be serving under.
    pub fewest_believed_members: usize,
}

impl Record {
    /// For a cluster of no nodes. With volumes, the assignments stay, to say whose are to be restored.
    pub(super) fn empty(&mut self, durable: bool) {
        let epoch = self.map.epoch;
        for assignment in self.map.partitions.iter_mut().filter(|assignment| assignment.primary.is_some() && !durable) {
            *assignment = Assignment { revision: epoch, started: epoch, term: epoch, ..Assignment::default() };
        }
        (self.map.members, self.seats, self.targets, self.restarting, self.spares, self.relieved) = Default::default();
    }

    /// In anything but its epoch.
    pub(super) fn differs_from(&mut self, other: &Self) -> bool {
        let epoch = std::mem::replace(&mut self.map.epoch, other.map.epoch);
        let differs = self != other;
        self.map.epoch = epoch;
        differs
    }

    pub(super) fn member_at(&self, ordinal: Ordinal) -> Option<&Member> {
        let index = self.map.members.binary_search_by_key(&ordinal, |member| member.id.ordinal).ok()?;
        Some(&self.map.members[index])
    }

    pub(super) fn has_seat(&self, ordinal: Ordinal) -> bool {
        self.seats.binary_search_by_key(&ordinal, |seat| seat.ordinal).is_ok()
    }

    pub fn has_spare_at(&self, ordinal: Ordinal) -> bool {
        self.spares.iter().any(|spare| spare.ordinal == ordinal)
    }

    /// Of each partition, once every node is there.
    pub(super) fn copies_wanted(&self) -> usize {
        self.replicas.min(self.replication_factor.into()).into()
    }

    /// The partitions that are not yet exactly as planned.
    pub(super) fn off_target(&self) -> usize {
        let on_target = |(assignment, target): &(&Assignment, &Vec<Ordinal>)| {
            assignment.primary.map(|node| node.ordinal) == target.first().copied()
                && assignment.in_sync.len() + 1 == target.len()
                && assignment.in_sync.iter().all(|node| target.contains(&node.ordinal))
                && assignment.joining.is_empty()
                && assignment.predecessor.is_none()
        };
        self.map.partitions.len() - self.map.partitions.iter().zip(&self.targets).filter(on_target).count()
    }
}
