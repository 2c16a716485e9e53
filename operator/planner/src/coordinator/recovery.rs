//! What to go on from when the stored record is lost, or older than what the nodes serve under.

use epsilon_control::{Epoch, PartitionMap};

use super::roster::Roster;
use super::{Goal, Pods, Record};

/// This many epochs are skipped, in case a node that did not answer has seen later ones.
const EPOCH_GAP: Epoch = 1000;

pub(super) enum Footing {
    /// A node that has yet to answer may have a later map.
    Unsure,
    Rebuilt(Record),
    Firm {
        next_epoch: Epoch,
    },
}

pub(super) fn assess(stored: &Record, roster: &Roster, goal: &Goal, pods: &Pods, now_ms: u64) -> Footing {
    let known = roster.map_newer_than(stored.map.epoch).unwrap_or(&stored.map);
    let lost = known.epoch > stored.map.epoch || stored.map.epoch == 0;
    let ordinals = (0..goal.replicas).chain(pods.keys().copied());
    if (lost && roster.expects_arrivals(ordinals, now_ms)) || roster.expects_map_newer_than(known.epoch, now_ms) {
        return Footing::Unsure;
    }
    let highest_epoch = known.epoch.max(roster.highest_reported_epoch());
    if highest_epoch > stored.map.epoch {
        let all_answered = known.members.iter().all(|member| roster.report(member.id).is_some());
        let is_latest = all_answered && known.epoch == highest_epoch;
        return Footing::Rebuilt(rebuild(known, highest_epoch + EPOCH_GAP, is_latest));
    }
    let may_have_a_past = lost && pods.keys().any(|&ordinal| !roster.answers(ordinal));
    Footing::Firm { next_epoch: stored.map.epoch + if may_have_a_past { EPOCH_GAP } else { 1 } }
}

/// A node that has seen a later map refuses this one's terms, so they are renewed unless there can be no such node.
fn rebuild(known: &PartitionMap, epoch: Epoch, is_latest: bool) -> Record {
    let mut map = PartitionMap { epoch, ..known.clone() };
    for assignment in &mut map.partitions {
        assignment.revision = epoch;
        if !is_latest {
            (assignment.term, assignment.predecessor) = (epoch, None);
        }
    }
    let copies = map.partitions.iter().map(|assignment| assignment.followers().count() + 1).min();
    Record {
        replicas: map.members.last().map_or(0, |member| member.id.ordinal + 1),
        replication_factor: copies.unwrap_or(1) as u8,
        // A member that is cut off may be on any earlier map, even one in which it is alone.
        fewest_believed_members: 1,
        map,
        ..Record::default()
    }
}
