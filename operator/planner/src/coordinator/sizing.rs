//! How many nodes there should be, and which of them a rollout restarts next.

use epsilon_control::report::Usage;
use epsilon_control::{MemberState, NodeId, Ordinal};

use super::{Record, Scene};
use crate::autoscaler::{Shortfall, unevictable_fits};

pub(super) fn resize(next: &mut Record, scene: &Scene) {
    let never_sized = next.replication_factor == 0;
    if scene.goal.paused && !never_sized {
        return;
    }
    let fits = scene.goal.replicas >= next.replicas || scene.goal.replicas == 0 || fit(next, scene) == Some(Ok(()));
    // A higher factor waits with the scale-in: usage trails the map, so for a moment new copies would seem to be free.
    if fits || never_sized || scene.goal.replication_factor < next.replication_factor {
        next.replication_factor = scene.goal.replication_factor;
    }
    if fits {
        next.replicas = scene.goal.replicas;
    }
}

/// Whether the goal's size would hold what may not be evicted. `None` until all but the absent members have said.
pub(super) fn fit(record: &Record, scene: &Scene) -> Option<Result<(), Shortfall>> {
    let present = record.map.members.iter().filter(|member| member.state != MemberState::Absent);
    // The nodes report only the copies that they have, and a factor that has been raised calls for more.
    let held = record.map.partitions.iter().map(|assignment| assignment.synced_copies().count() as u64);
    let copies_now = held.min().unwrap_or(0).max(1);
    let copies_then = copies_now.max(record.replicas.min(scene.goal.replication_factor.into()).into());
    let in_full = |usage: &Usage| Usage {
        budget_bytes: usage.budget_bytes,
        unevictable_bytes: usage.unevictable_bytes * copies_then / copies_now,
        unevictable_primary_bytes: usage.unevictable_primary_bytes,
        ..Usage::default()
    };
    let usages: Vec<_> = present.map(|member| scene.roster.usage(member.id).map(in_full)).collect::<Option<_>>()?;
    Some(unevictable_fits(&Vec::from_iter(&usages), scene.goal.replicas, scene.goal.replication_factor))
}

/// A rollout empties one node at a time, from the highest ordinal down, and only while all else is in order.
pub(super) fn choose_restart(next: &mut Record, scene: &Scene) {
    let due = |node: &NodeId| {
        !scene.goal.paused
            && next.map.member(*node).is_some()
            && scene.pods.get(&node.ordinal).is_some_and(|pod| pod.outdated)
    };
    let candidate = || {
        let outdated = next.map.members.iter().rev().map(|member| member.id).find(due)?;
        (is_at_rest(next, scene) && scene.pods.values().all(|pod| pod.ready)).then_some(outdated)
    };
    // A node that has been told to stop cannot wait, and the rollout can.
    let has_way = |node: &NodeId| {
        let mut seated = next.map.members.iter().filter(|member| member.id.ordinal < next.replicas);
        scene.is_leaving(*node) || !seated.any(|member| scene.is_leaving(member.id))
    };
    next.restarting = next.restarting.filter(due).filter(has_way).or_else(candidate);
}

/// Every node is there and Ready, and every partition is where it should be.
pub(super) fn is_at_rest(record: &Record, scene: &Scene) -> bool {
    let replicas = usize::from(record.replicas);
    let in_order = |node| scene.is_staying(record, node) && record.has_seat(node.ordinal);
    record.map.members.len() == replicas
        && record.seats.len() == replicas
        && record.map.members.iter().all(|member| member.state == MemberState::Ready && in_order(member.id))
        && record.targets.iter().all(|target| target.len() == record.copies_wanted())
        && (replicas == 0 || record.off_target() == 0)
}

/// The size and its spares, or a pod to hold the keys while every node is stopping, as a lone node does to restart.
pub(super) fn pods_wanted(record: &Record, scene: &Scene) -> u16 {
    let is_stopping = |ordinal| record.member_at(ordinal).is_some_and(|member| scene.is_stopping(record, member.id));
    let first_to_stay = (0..Ordinal::MAX).find(|&ordinal| !is_stopping(ordinal)).unwrap_or(0);
    let last_extra = record.spares.iter().map(|spare| spare.ordinal).fold(first_to_stay, Ordinal::max);
    if record.replicas == 0 { 0 } else { record.replicas.max(last_extra + 1) }
}
