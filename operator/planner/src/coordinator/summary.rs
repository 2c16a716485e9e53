//! Where a stored record stands, and what it needs of Kubernetes.

use epsilon_control::{Assignment, MemberState, Ordinal};

use super::{AwaitedSpare, Record, Scene, sizing, spares};
use crate::autoscaler::Shortfall;

#[derive(Clone, Debug, PartialEq)]
pub struct Summary {
    /// The StatefulSet's size. It falls only once the nodes above it have been released.
    pub pods: u16,
    /// The pod that a rollout has emptied, and that may now be deleted.
    pub restart: Option<Ordinal>,
    pub awaited_spare: Option<AwaitedSpare>,
    /// The spec asks for a size that the data would not fit in.
    pub shortfall: Option<Shortfall>,
    /// The fewest in-sync copies that any partition has.
    pub fewest_copies: usize,
    pub short_of_copies: usize,
    /// Partitions that are not yet where they should be.
    pub moving: usize,
    pub progress_percent: u8,
    /// The cluster is as the goal asks, or as it was paused, and every node knows.
    pub settled: bool,
}

impl Summary {
    pub(super) fn new(record: &Record, scene: &Scene) -> Self {
        let goal = scene.goal;
        let needed = record.map.members.iter().rfind(|member| member.state != MemberState::Released);
        let sized = record.replication_factor > 0;
        // With no record yet, pods that are already there may hold a lost map's data.
        let unsized_pods = scene.pods.last_key_value().map_or(0, |(ordinal, _)| ordinal + 1).max(goal.replicas);
        let pods = needed.map_or(0, |member| member.id.ordinal + 1).max(sizing::pods_wanted(record, scene));

        let present_copies = |assignment: &Assignment| {
            let present = |node| record.map.member(node).is_some_and(|member| member.state != MemberState::Absent);
            assignment.synced_copies().filter(|&node| present(node)).count()
        };
        let copies: Vec<_> = record.map.partitions.iter().map(present_copies).collect();
        let moving = if record.replicas == 0 { 0 } else { record.off_target() };
        let planned = record.planned_moves.max(moving).max(1);
        let as_asked = (record.replicas, record.replication_factor) == (goal.replicas, goal.replication_factor);
        let shrinking = !goal.paused && goal.replicas < record.replicas;
        Self {
            pods: if sized { pods } else { unsized_pods },
            restart: restart(record, scene),
            awaited_spare: spares::awaited(record, scene),
            shortfall: shrinking.then(|| sizing::fit(record, scene)?.err()).flatten(),
            fewest_copies: copies.iter().copied().min().unwrap_or(0),
            short_of_copies: copies.iter().filter(|&&copies| copies < record.copies_wanted()).count(),
            moving,
            progress_percent: (100 * (planned - moving) / planned) as u8,
            settled: sized && (as_asked || goal.paused) && sizing::is_at_rest(record, scene) && scene.all_have(record),
        }
    }
}

/// Not while any other node is in trouble: at most one copy of a partition is ever down by choice.
fn restart(record: &Record, scene: &Scene) -> Option<Ordinal> {
    let node = record.restarting.filter(|_| !scene.goal.paused)?;
    let in_order = |ordinal| {
        // Until Kubernetes has seen it too, the pod is in no Service and does not count for the disruption budget.
        scene.pods.get(&ordinal).is_some_and(|pod| pod.ready)
            && record
                .member_at(ordinal)
                .is_some_and(|member| member.state == MemberState::Ready && scene.is_staying(record, member.id))
    };
    let others_in_order = (0..record.replicas).filter(|&ordinal| ordinal != node.ordinal).all(in_order);
    (record.map.member(node)?.state == MemberState::Released && others_in_order).then_some(node.ordinal)
}
