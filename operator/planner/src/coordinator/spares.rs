//! Extra pods for the single copies of a node that is stopping, where the other nodes have no room for them.

use std::collections::BTreeSet;

use epsilon_control::report::Usage;
use epsilon_control::{Assignment, NodeId, Ordinal};
use serde::{Deserialize, Serialize};

use super::roster::Health;
use super::{Notice, Record, Scene};
use crate::autoscaler::USABLE_PERCENT;

/// A node may say that it is leaving before the watch shows how long its pod has.
const WATCH_LAG_MS: u64 = 2000;
/// Enough to pull an image.
const ROLLOUT_PATIENCE_MS: u64 = 120_000;

/// It is wanted while its node is stopping, and then for as long as it holds partitions.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Spare {
    pub ordinal: Ordinal,
    pub for_node: NodeId,
    /// Its pod has been seen broken. One that crashes or is being replaced does not look so all the time.
    pub has_failed: bool,
    /// It takes no more partitions.
    pub is_given_up: bool,
}

impl Spare {
    pub fn new(ordinal: Ordinal, for_node: NodeId) -> Self {
        Self { ordinal, for_node, has_failed: false, is_given_up: false }
    }
}

/// A spare that has yet to start.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct AwaitedSpare {
    pub spare: Spare,
    /// The wait will not end without it.
    pub is_required: bool,
}

/// What a node has of some resource, and what it may have.
type Gauge = fn(&Usage) -> (u64, u64);

const MEMORY: Gauge = |usage| (usage.used_bytes, usage.budget_bytes);
const UNEVICTABLE: Gauge = |usage| (usage.unevictable_bytes, usage.budget_bytes);
const DISK: Gauge = |usage| usage.disk.as_ref().map_or((0, 0), |disk| (disk.used_bytes, disk.budget_bytes));

/// Orders spares, and gives up those that are late or have done their work.
pub(super) fn revise(next: &mut Record, scene: &Scene) -> Vec<Notice> {
    let mut spares = next.spares.clone();
    spares.retain(|spare| is_wanted(spare, next, scene));

    let stranded = stranded(next, scene);
    let unprovided: Vec<_> =
        stranded.iter().copied().filter(|&node| spares.iter().all(|spare| spare.for_node != node)).collect();
    if [MEMORY, DISK].into_iter().any(|gauge| would_overflow(&unprovided, next, scene, gauge)) {
        for for_node in unprovided {
            let is_free = |&ordinal: &Ordinal| !holds(ordinal, next) && spares.iter().all(|it| it.ordinal != ordinal);
            let free = (next.replicas..Ordinal::MAX).find(is_free);
            spares.extend(free.map(|ordinal| Spare::new(ordinal, for_node)));
        }
    }

    let mut notices = Vec::new();
    for spare in spares.iter_mut().filter(|spare| stranded.contains(&spare.for_node) && is_awaited(spare, next, scene))
    {
        spare.has_failed |= scene.pods.get(&spare.ordinal).is_some_and(|pod| pod.broken);
        // The same map sends the node's partitions elsewhere, so no other is ordered for it.
        spare.is_given_up = !may_wait(spare, next, scene);
        notices.extend(spare.is_given_up.then_some(Notice::NoSpare { node: spare.for_node }));
    }
    next.spares = spares;
    notices
}

pub(super) fn awaited(record: &Record, scene: &Scene) -> Option<AwaitedSpare> {
    let spare = record.spares.iter().find(|spare| is_awaited(spare, record, scene))?;
    Some(AwaitedSpare { spare: *spare, is_required: is_required(spare, record, scene) })
}

/// Whether a spare leads a partition that is meant for this ordinal.
pub(super) fn stand_in_for(ordinal: Ordinal, record: &Record) -> bool {
    let is_spare = |node: NodeId| record.has_spare_at(node.ordinal);
    let mut partitions = record.map.partitions.iter().zip(&record.targets);
    partitions.any(|(assignment, target)| target.contains(&ordinal) && assignment.primary.is_some_and(is_spare))
}

fn is_wanted(spare: &Spare, record: &Record, scene: &Scene) -> bool {
    spare.ordinal >= record.replicas && (takes_more(spare, record, scene) || holds(spare.ordinal, record))
}

fn takes_more(spare: &Spare, record: &Record, scene: &Scene) -> bool {
    !spare.is_given_up && record.map.member(spare.for_node).is_some() && scene.is_stopping(record, spare.for_node)
}

fn holds(ordinal: Ordinal, record: &Record) -> bool {
    record.map.partitions.iter().flat_map(Assignment::holders).any(|node| node.ordinal == ordinal)
}

/// The stopping nodes with a partition that has nowhere to go yet.
fn stranded(record: &Record, scene: &Scene) -> BTreeSet<NodeId> {
    let stays = |&ordinal: &Ordinal| record.member_at(ordinal).is_some_and(|it| scene.is_staying(record, it.id));
    let stranded_on = |(assignment, target): (&Assignment, &Vec<Ordinal>)| {
        let primary = assignment.primary.filter(|&node| scene.is_stopping(record, node) && scene.is_up(node))?;
        let has_heir = assignment.followers().any(|node| scene.is_staying(record, node)) || target.iter().any(stays);
        (!has_heir).then_some(primary)
    };
    let single_copies = record.map.partitions.iter().zip(&record.targets).filter(|(_, target)| target.len() == 1);
    single_copies.filter_map(stranded_on).collect()
}

fn is_awaited(spare: &Spare, record: &Record, scene: &Scene) -> bool {
    let is_there = |node| scene.is_staying(record, node) || scene.health(node) == Health::Unknown;
    takes_more(spare, record, scene) && !record.member_at(spare.ordinal).is_some_and(|member| is_there(member.id))
}

fn may_wait(spare: &Spare, record: &Record, scene: &Scene) -> bool {
    let has_time = scene.pods.get(&spare.for_node.ordinal).is_some_and(|pod| pod.has_time_to_stop);
    match scene.roster.leaving_ms(spare.for_node, scene.now_ms) {
        Some(leaving_ms) => has_time || leaving_ms < WATCH_LAG_MS,
        None => {
            scene.roster.spare_missing_ms(spare.ordinal, scene.now_ms) < ROLLOUT_PATIENCE_MS
                || is_required(spare, record, scene)
        }
    }
}

/// A rollout does not go on to overfill the others, nor to replace a pod with one like a spare that could not run.
fn is_required(spare: &Spare, record: &Record, scene: &Scene) -> bool {
    !scene.is_leaving(spare.for_node)
        && (spare.has_failed || would_overflow(&[spare.for_node], record, scene, UNEVICTABLE))
}

/// Whether some node that stays lacks the room for an even share of what these hold.
fn would_overflow(stopping: &[NodeId], record: &Record, scene: &Scene, gauge: Gauge) -> bool {
    let read = |node| scene.roster.usage(node).map(gauge);
    let moving_bytes: u64 = stopping.iter().copied().filter_map(read).map(|(bytes, _)| bytes).sum();
    let seated = record.map.members.iter().map(|member| member.id).filter(|node| node.ordinal < record.replicas);
    let others: Vec<_> = seated.filter(|&node| scene.is_staying(record, node)).filter_map(read).collect();
    let room_bytes = |&(bytes, max_bytes): &(u64, u64)| (max_bytes * USABLE_PERCENT / 100).saturating_sub(bytes);
    others.iter().map(room_bytes).min().is_some_and(|room_bytes| moving_bytes > room_bytes * others.len() as u64)
}
