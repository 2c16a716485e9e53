//! One partition's next step towards its target: add a copy, hand the lead to it, and only then drop the old one.

use std::collections::{BTreeMap, BTreeSet};

use epsilon_control::report::SignalKind;
use epsilon_control::{Assignment, Epoch, NodeId, Ordinal, Predecessor};

use super::{Record, Scene};

pub(super) struct Mover {
    /// The members that are up and not about to stop.
    staying: BTreeMap<Ordinal, NodeId>,
    stopping: BTreeSet<NodeId>,
    /// Those that take, in turn, the partitions whose every target is away.
    refuges: Vec<NodeId>,
    refugees: usize,
    /// The stopping nodes whose partitions go to a spare instead, once that has started.
    spares: BTreeMap<NodeId, Ordinal>,
    paused: bool,
}

impl Mover {
    pub fn new(record: &Record, scene: &Scene) -> Self {
        let members = || record.map.members.iter().map(|member| member.id);
        let stopping: BTreeSet<_> = members().filter(|&node| scene.is_stopping(record, node)).collect();
        let staying = || members().filter(|&node| scene.is_staying(record, node));
        let mut refuges: Vec<_> = staying().filter(|node| node.ordinal < record.replicas).collect();
        if refuges.is_empty() {
            refuges = staying().collect();
        }
        let staying = staying().map(|node| (node.ordinal, node)).collect();
        let spares = record.spares.iter().filter(|spare| !spare.is_given_up);
        let spares = spares.map(|spare| (spare.for_node, spare.ordinal)).collect();
        Self { staying, stopping, refuges, refugees: 0, spares, paused: scene.goal.paused }
    }

    /// Returns whether there was a node to start it on.
    pub fn start_empty(&mut self, assignment: &mut Assignment, target: &[Ordinal], epoch: Epoch) -> bool {
        let holders = self.wanted(&Assignment::default(), target);
        let Some((&primary, replicas)) = holders.split_first() else { return false };
        *assignment = Assignment {
            started: epoch,
            term: epoch,
            primary: Some(primary),
            in_sync: replicas.to_vec(),
            ..Assignment::default()
        };
        true
    }

    /// For a partition whose primary is up.
    pub fn advance(
        &mut self,
        assignment: &mut Assignment,
        target: &[Ordinal],
        signals: &[(NodeId, SignalKind)],
        epoch: Epoch,
    ) {
        let Some(primary) = assignment.primary else { return };
        if assignment.predecessor.is_some() || target.is_empty() {
            return;
        }
        let wanted = self.wanted(assignment, target);
        // An absent node keeps its place, so that it can catch up from the log if it is back soon.
        let expected = |node: &NodeId| target.contains(&node.ordinal) && !self.stopping.contains(node);
        assignment.joining.retain(|node| wanted.contains(node) || expected(node));
        for &node in &wanted {
            if !assignment.has_copy_on(node) {
                assignment.joining.push(node);
            }
        }

        let heir = self.heir(assignment, primary, &wanted, target);
        match heir {
            Some(heir) if assignment.successor == Some(heir) && signals.contains(&(heir, SignalKind::ReadyToLead)) => {
                hand_off(assignment, primary, heir, epoch);
            }
            _ => assignment.successor = heir,
        }
        if heir.is_none() && !self.stopping.contains(&primary) {
            self.drop_surplus(assignment, &wanted, target.len());
        }
    }

    /// The nodes that should hold the partition for now, the best primary first.
    fn wanted(&mut self, assignment: &Assignment, target: &[Ordinal]) -> Vec<NodeId> {
        let mut wanted: Vec<_> = target.iter().filter_map(|ordinal| self.staying.get(ordinal)).copied().collect();
        let stays = |node: &NodeId| self.staying.get(&node.ordinal) == Some(node);
        if self.paused {
            // Only what is missing is made up for.
            let mut held: Vec<_> = assignment.synced_copies().filter(stays).collect();
            wanted.retain(|node| !held.contains(node));
            wanted.sort_by_key(|node| !assignment.joining.contains(node));
            wanted.truncate(target.len().saturating_sub(held.len()));
            held.append(&mut wanted);
            wanted = held;
        }
        if wanted.is_empty() {
            let holder = assignment.holders().find(stays);
            wanted.extend(holder.or_else(|| match assignment.primary.and_then(|node| self.spares.get(&node)) {
                Some(spare) => self.staying.get(spare).copied(),
                None => self.next_refuge(),
            }));
        }
        wanted
    }

    fn next_refuge(&mut self) -> Option<NodeId> {
        self.refugees += 1;
        Some(self.refuges[self.refugees.checked_rem(self.refuges.len())?])
    }

    fn heir(&self, assignment: &Assignment, primary: NodeId, wanted: &[NodeId], target: &[Ordinal]) -> Option<NodeId> {
        let in_sync = |node: &NodeId| assignment.in_sync.contains(node);
        let intended = wanted.first().filter(|node| !self.paused && node.ordinal == target[0]);
        match intended {
            // Waiting for it spares a second hand-off, but a stopping node has no time for that.
            Some(node) if in_sync(node) || !self.stopping.contains(&primary) => Some(*node).filter(in_sync),
            _ if wanted.contains(&primary) => None,
            _ => wanted.iter().copied().find(in_sync),
        }
    }

    fn drop_surplus(&self, assignment: &mut Assignment, wanted: &[NodeId], copies: usize) {
        assignment.in_sync.retain(|node| !self.stopping.contains(node));
        let replaced = wanted.iter().all(|node| !assignment.joining.contains(node));
        while replaced
            && assignment.in_sync.len() >= copies
            && let Some(index) = assignment.in_sync.iter().rposition(|node| !wanted.contains(node))
        {
            assignment.in_sync.remove(index);
        }
    }
}

fn hand_off(assignment: &mut Assignment, from: NodeId, heir: NodeId, epoch: Epoch) {
    assignment.in_sync.retain(|&node| node != heir);
    assignment.in_sync.insert(0, from);
    assignment.predecessor = Some(Predecessor { node: from, term: assignment.term });
    (assignment.primary, assignment.term, assignment.successor) = (Some(heir), epoch, None);
}
