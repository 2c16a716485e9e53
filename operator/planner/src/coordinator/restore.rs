//! Taking a partition up from a volume, when no running node has it.
//!
//! The newest stored copy wins, but only once the volumes of the last in-sync copies have been seen. Any other volume
//! may be from before a key was deleted, so without one of those the partition starts empty.

use std::collections::{BTreeMap, BTreeSet};

use epsilon_control::report::StoredCopy;
use epsilon_control::{Assignment, Epoch, NodeId, Ordinal};

use super::{Record, Scene};

pub(super) enum Outcome {
    Restored,
    /// A pod whose volume may have it is expected back.
    Waiting,
    Nothing,
}

#[derive(Default)]
pub(super) struct Volumes {
    /// By partition.
    copies: BTreeMap<usize, Vec<(StoredCopy, NodeId)>>,
    /// The epoch that each node's list of copies is true for.
    epochs: BTreeMap<Ordinal, Epoch>,
    expected: BTreeSet<Ordinal>,
}

impl Volumes {
    pub fn new(record: &Record, scene: &Scene) -> Self {
        let mut volumes = Self::default();
        if !scene.goal.durable {
            return volumes;
        }
        let members = record.map.members.iter().map(|member| member.id);
        for node in members.filter(|&node| scene.is_staying(record, node)) {
            let Some(report) = scene.roster.report(node) else { continue };
            volumes.epochs.insert(node.ordinal, report.epoch);
            for &copy in &report.stored {
                volumes.copies.entry(copy.partition.into()).or_default().push((copy, node));
            }
        }
        let is_recent = |elapsed_ms| elapsed_ms <= scene.goal.replace_after_ms;
        let is_expected = |&ordinal: &Ordinal| {
            is_recent(scene.roster.since_first_arrival_ms(scene.now_ms))
                || record.has_seat(ordinal) && is_recent(scene.roster.vacant_ms(ordinal, scene.now_ms))
        };
        let spares = record.spares.iter().map(|spare| spare.ordinal);
        let spares = spares.filter(|&ordinal| is_recent(scene.roster.spare_missing_ms(ordinal, scene.now_ms)));
        volumes.expected = (0..record.replicas).filter(is_expected).chain(spares).collect();
        volumes
    }

    pub fn restore(&self, partition: usize, assignment: &mut Assignment, epoch: Epoch) -> Outcome {
        // A node drops its copy on seeing the partition served elsewhere, so an older list may name one that is gone.
        let is_current = |ordinal| self.epochs.get(&ordinal).is_some_and(|&seen| seen >= assignment.revision);
        // One that has been emptied on purpose has a start, though no primary.
        let is_new = assignment.started == 0;
        // With volumes from an earlier cluster there is no telling whose were in sync, so all are waited for.
        if is_new && !self.copies.is_empty() && !self.expected.iter().copied().all(is_current) {
            return Outcome::Waiting;
        }
        let copies = self.copies.get(&partition).into_iter().flatten().copied();
        let copies =
            copies.filter(|(copy, node)| is_current(node.ordinal) && (is_new || copy.started == assignment.started));
        let was_in_sync = |node: NodeId| assignment.synced_copies().any(|holder| holder.ordinal == node.ordinal);
        let was_primary = |node: NodeId| assignment.primary.is_some_and(|primary| primary.ordinal == node.ordinal);
        let awaited = |holder: NodeId| self.expected.contains(&holder.ordinal) && !is_current(holder.ordinal);

        // The primary's own volume has every write that was acknowledged as durable in its term.
        let last_word = copies.clone().find(|&(copy, node)| was_primary(node) && copy.term == assignment.term);
        let chosen = match last_word {
            Some(_) => last_word,
            None if assignment.synced_copies().any(awaited) => return Outcome::Waiting,
            None if is_new || copies.clone().any(|(_, node)| was_in_sync(node)) => copies.max(),
            None => None,
        };
        let Some((copy, node)) = chosen else { return Outcome::Nothing };
        *assignment = Assignment {
            started: copy.started,
            restored: true,
            term: epoch,
            primary: Some(node),
            ..Assignment::default()
        };
        Outcome::Restored
    }
}
