//! Which nodes are members, which of them are Ready, and which may stop.

use std::collections::BTreeSet;

use epsilon_control::{Assignment, Member, MemberState, NodeId, PartitionMap};

use super::roster::Health;
use super::{Record, Scene, sizing};

/// How long a node that was told to stop waits for some other node to appear and take its keys.
const HEIR_GRACE_MS: u64 = 30_000;

/// Removes the members that are gone, and adds the nodes that have appeared.
pub(super) fn admit(next: &mut Record, scene: &mut Scene) {
    next.map.members.retain(|member| scene.health(member.id) != Health::Gone);
    let pods_wanted = sizing::pods_wanted(next, scene);
    for (node, report) in scene.roster.heard(scene.goal.failover_after_ms, scene.now_ms) {
        let place = next.map.members.binary_search_by_key(&node.id.ordinal, |member| member.id.ordinal);
        if let Err(index) = place
            && !report.leaving
            && node.id.ordinal < pods_wanted
        {
            next.map.members.insert(index, Member { id: node.id, address: node.address, state: MemberState::Joining });
            scene.health.insert(node.id, Health::Up);
        }
    }
}

pub(super) fn grade(next: &mut Record, stored: &Record, scene: &Scene) {
    let holding = holders(&next.map);
    let held = holders(&stored.map);
    let catching_up: BTreeSet<_> = next.map.partitions.iter().flat_map(|assignment| &assignment.joining).collect();
    let serving = !next.targets.is_empty() && next.map.partitions.iter().all(|assignment| assignment.primary.is_some());
    let pods_wanted = sizing::pods_wanted(next, scene);
    // Until its peers know that it holds nothing, they still send it requests.
    let peers_know = scene.all_have(stored);
    let up = || next.map.members.iter().map(|member| member.id).filter(|&node| scene.is_up(node));
    let all_stopping = up().all(|node| scene.is_stopping(next, node));

    let grade = |member: &Member| {
        let node = member.id;
        let empty = !holding.contains(&node) && !held.contains(&node);
        let surplus = node.ordinal >= pods_wanted;
        let departing = surplus || scene.is_stopping(next, node);
        let left_alone = scene
            .roster
            .leaving_ms(node, scene.now_ms)
            .is_some_and(|waited_ms| all_stopping && waited_ms > HEIR_GRACE_MS);
        let placed = next.has_seat(node.ordinal) || holding.contains(&node);
        // The StatefulSet can leave no gap below a spare, and a pod that is never Ready would hold up every drain.
        let is_filler = node.ordinal >= next.replicas && next.spares.iter().any(|spare| spare.ordinal > node.ordinal);
        Some(match (scene.health(node), member.state) {
            (Health::Down | Health::Gone, state) if empty && (state == MemberState::Released || !placed) => {
                return None;
            }
            (Health::Down | Health::Gone, _) => MemberState::Absent,
            (Health::Unknown, state) => state,
            (Health::Up, MemberState::Released) if departing && empty => MemberState::Released,
            (Health::Up, _) if (departing && empty && peers_know) || left_alone => MemberState::Released,
            // Taking on more copies does not take a node out of service.
            (Health::Up, MemberState::Ready) => MemberState::Ready,
            (Health::Up, _) if serving && (placed || is_filler) && !departing && !catching_up.contains(&node) => {
                MemberState::Ready
            }
            (Health::Up, _) => MemberState::Joining,
        })
    };
    next.map.members =
        next.map.members.iter().filter_map(|member| Some(Member { state: grade(member)?, ..member.clone() })).collect();
}

/// A member that has missed the cluster's growth still counts its majority among the old members.
pub(super) fn count_believed(next: &mut Record, stored: &Record, scene: &Scene) {
    let knows = |member: &Member| scene.roster.report(member.id).is_some_and(|report| report.epoch >= stored.map.epoch);
    let believed = match stored.map.members.len() {
        0 => usize::MAX,
        members if stored.map.members.iter().all(knows) => members,
        _ => stored.fewest_believed_members,
    };
    // A node that its own map calls absent does not take itself to be the whole cluster.
    let lone_absentee = matches!(next.map.members[..], [Member { state: MemberState::Absent, .. }]);
    next.fewest_believed_members = believed.min(next.map.members.len() + usize::from(lone_absentee));
}

fn holders(map: &PartitionMap) -> BTreeSet<NodeId> {
    map.partitions.iter().flat_map(Assignment::holders).collect()
}
