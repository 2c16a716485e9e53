//! Which ordinals should hold copies, and so where each partition should end up.

use epsilon_control::{Assignment, NodeId, Ordinal};

use super::roster::Health;
use super::{Record, Scene, spares};
use crate::placement::{Seat, place};

pub(super) fn reseat(next: &mut Record, scene: &Scene) {
    let unseated = (0..next.replicas).filter(|&ordinal| !next.has_seat(ordinal));
    if scene.roster.expects_arrivals(unseated, scene.now_ms) {
        return;
    }
    let seats: Vec<Seat> = (0..next.replicas).filter_map(|ordinal| seat(next, scene, ordinal)).collect();
    let copies = seats.len().min(next.replication_factor.into());
    let planned = seats == next.seats && next.targets.first().is_some_and(|target| target.len() == copies);
    let relieved = relieved(next, scene).filter(|_| copies > 1);
    if planned && relieved == next.relieved || seats.is_empty() {
        return;
    }
    let holders = |assignment: &Assignment| -> Vec<Ordinal> { assignment.holders().map(|node| node.ordinal).collect() };
    let current: Vec<_> = next.map.partitions.iter().map(holders).collect();
    next.targets = place(&seats, next.replication_factor, &current);
    let is_relieved = |ordinal: Ordinal| relieved.is_some_and(|node| node.ordinal == ordinal);
    next.targets.iter_mut().filter(|target| is_relieved(target[0])).for_each(|target| target.rotate_left(1));
    (next.seats, next.relieved) = (seats, relieved);
    next.planned_moves = next.off_target();
}

/// One node at a time, and none if it has company: then the fault is not one node's, and moving would only add work.
fn relieved(record: &Record, scene: &Scene) -> Option<NodeId> {
    // An operator that has just started has no reports yet.
    let asks = |node: NodeId| scene.roster.report(node).map_or(record.relieved == Some(node), |it| it.asks_relief);
    let members = record.map.members.iter().map(|member| member.id);
    let asking: Vec<_> = members.filter(|&node| asks(node)).collect();
    match asking[..] {
        _ if record.relieved.is_some_and(|node| asking.contains(&node)) => record.relieved,
        [node] if scene.is_up(node) && !scene.goal.paused => Some(node),
        _ => None,
    }
}

/// A seat is kept for `replaceAfter` once its node has left, so that a restart moves nothing between the others.
/// While a spare stands in, it is kept for good: the others have no room.
fn seat(record: &Record, scene: &Scene, ordinal: Ordinal) -> Option<Seat> {
    let kept = record.seats.iter().find(|seat| seat.ordinal == ordinal);
    let health = record.member_at(ordinal).map_or(Health::Gone, |member| scene.health(member.id));
    match (health, scene.pods.get(&ordinal)) {
        (Health::Up, Some(pod)) => Some(Seat { ordinal, zone: pod.zone.clone(), host: pod.host.clone() }),
        (Health::Up | Health::Unknown, _) => {
            Some(kept.cloned().unwrap_or(Seat { ordinal, zone: String::new(), host: String::new() }))
        }
        (Health::Down | Health::Gone, _) => {
            let is_recent = scene.roster.vacant_ms(ordinal, scene.now_ms) <= scene.goal.replace_after_ms;
            kept.filter(|_| is_recent || spares::stand_in_for(ordinal, record)).cloned()
        }
    }
}
