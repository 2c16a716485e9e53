//! Judges each record as it is stored, and each pod that a rollout deletes.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use epsilon_control::report::{Signal, SignalKind};
use epsilon_control::{Assignment, Epoch, NodeId, Ordinal, PartitionId, PartitionMap};
use epsilon_planner::coordinator::{Notice, Proposal, Record};

use super::history::Wipe;
use super::{Referee, Violation};
use crate::agenda::Agenda;
use crate::kubernetes::Kubernetes;
use crate::setup::Weather;

/// How long after a fault the operator may still be without a stream to the node, or storing what it decided then.
const RECONNECT_MS: u64 = 6000;

#[derive(Default)]
pub struct Maps {
    /// Kept when Kubernetes loses it.
    last: Record,
    latest_writer: usize,
    /// Set from the loss of the record to the next one: whether every member had its map.
    lost: Option<bool>,
    /// The cluster went on from a map that was not the latest.
    pub forgot_history: bool,
    /// By partition and revision: a primary, and the copy that it called caught up.
    vouches: BTreeSet<(PartitionId, Epoch, NodeId, NodeId)>,
    counts: BTreeMap<PartitionId, Count>,
    /// The pod that a rollout deleted last.
    restarted: Option<SocketAddr>,
}

#[derive(Default)]
struct Count {
    /// The in-sync copies that a partition has reached, of those that it should have.
    full: usize,
    /// What has happened since it last had them all.
    rolled: bool,
    evicted: BTreeSet<SocketAddr>,
}

impl Maps {
    pub fn note_vouches(&mut self, sender: NodeId, signals: &[Signal]) {
        for signal in signals {
            if let SignalKind::CaughtUp(node) = signal.kind {
                self.vouches.insert((signal.partition, signal.revision, sender, node));
            }
        }
    }

    fn was_in_sync(&self, partition: PartitionId, before: &Assignment, node: NodeId) -> bool {
        before.synced_copies().any(|copy| copy == node)
            || before.primary.is_some_and(|primary| self.vouches.contains(&(partition, before.revision, primary, node)))
    }
}

impl Referee {
    pub fn on_record_lost(&mut self) {
        let map = &self.maps.last.map;
        let has_map = |node| self.living.get(&node).is_some_and(|life| life.epoch == map.epoch);
        self.maps.lost.get_or_insert(map.members.iter().all(|member| has_map(member.id)));
    }

    pub fn on_stored(&mut self, operator: usize, proposal: &Proposal, kubernetes: &Kubernetes, agenda: &mut Agenda) {
        let before = std::mem::replace(&mut self.maps.last, proposal.record.clone());
        let (map, now_ms) = (&proposal.record.map, agenda.now_ms);
        describe(operator, proposal, &before.map, agenda);
        self.tally.maps += 1;
        self.maps.latest_writer = self.maps.latest_writer.max(operator);
        let lost = self.maps.lost.take();
        if let Some(all_had_it) = lost
            && !(map.epoch >= before.map.epoch && roles(map).eq(roles(&before.map)))
        {
            self.maps.forgot_history = true;
            let members = &before.map.members;
            // A deposed operator may rebuild from the map that it last saw, before it has read the members' reports.
            let asked = operator == self.maps.latest_writer && all_had_it;
            if asked && !members.is_empty() && members.iter().all(|member| self.is_reachable(member.id, now_ms)) {
                self.object(Violation::MapForgotten(map.epoch));
            }
        }
        if self.maps.forgot_history {
            return;
        }
        if map.epoch <= before.map.epoch && lost.is_none() {
            self.object(Violation::EpochReused { epoch: map.epoch, previous: before.map.epoch });
        }
        let mut partitions = 0;
        for ((partition, after), earlier) in map.assignments().zip(&before.map.partitions) {
            if after.started == earlier.started {
                self.judge_step(partition, earlier, after, kubernetes);
            } else if earlier.primary.is_some() {
                let (stored, asked_for) = (self.next_moment(), proposal.record.replicas == 0);
                self.wipes.push(Wipe { partition, started: after.started, asked_for, stored, seen: None });
                if !asked_for {
                    partitions += 1;
                    self.judge_loss(partition, earlier, now_ms);
                }
            }
        }
        self.tally.restarted_empty += partitions as u64;
        let announced = proposal.notices.iter().map(|notice| match notice {
            Notice::RestartedEmpty { partitions } => *partitions,
            _ => 0,
        });
        let announced = announced.sum();
        if announced != partitions {
            self.object(Violation::SilentLoss { epoch: map.epoch, partitions, announced });
        }
    }

    /// Under faults an operator may act on old news, and then it is the pod's own hand-off that keeps the keys.
    pub fn on_rollout_deletion(&mut self, ordinal: Ordinal, kubernetes: &Kubernetes) {
        let previous = self.maps.restarted.replace(kubernetes.pods[&ordinal].address).map(|address| address.port());
        let (Weather::Calm, Some(node)) = (self.setup.weather, kubernetes.pods[&ordinal].process) else { return };
        let record = &self.maps.last;
        let is_back = |ordinal| {
            let process = kubernetes.pods.get(&ordinal).and_then(|pod| pod.process);
            process.is_some_and(|node| record.map.member(node).is_some())
        };
        let evicting = kubernetes.pods.values().filter(|pod| pod.deleted).count() > 1;
        if record.map.partitions.iter().any(|assignment| assignment.synced_copies().any(|copy| copy == node)) {
            self.object(Violation::RashRestart { ordinal, obstacle: "it holds an in-sync copy" });
        } else if previous.is_some_and(|previous| previous < record.replicas && !is_back(previous) && !evicting) {
            self.object(Violation::RashRestart { ordinal, obstacle: "the one before it is not back" });
        }
    }

    fn judge_step(&mut self, partition: PartitionId, before: &Assignment, after: &Assignment, kubernetes: &Kubernetes) {
        let epoch = self.maps.last.map.epoch;
        if self.setup.weather == Weather::Calm {
            self.count_copies(partition, before, after, kubernetes);
        }
        if let Some(node) = after.primary.filter(|_| after.primary != before.primary) {
            *if after.predecessor.is_some() { &mut self.tally.hand_offs } else { &mut self.tally.failovers } += 1;
            if !self.maps.was_in_sync(partition, before, node) {
                self.object(Violation::PromotedOutOfSync { epoch, partition, node });
            }
        }
    }

    /// A rollout may have one copy of a partition down, and so may each pod that somebody else has deleted.
    fn count_copies(
        &mut self,
        partition: PartitionId,
        before: &Assignment,
        after: &Assignment,
        kubernetes: &Kubernetes,
    ) {
        let (record, count) = (&self.maps.last, self.maps.counts.entry(partition).or_default());
        let (had, copies) = (before.synced_copies().count(), after.synced_copies().count());
        count.full = had.max(count.full).min(record.targets.get(usize::from(partition)).map_or(0, Vec::len));
        if had >= count.full {
            (count.rolled, count.evicted) = Default::default();
        }
        count.rolled |= record.restarting.is_some();
        let evicted = kubernetes.pods.values().filter(|pod| pod.deleted && Some(pod.address) != self.maps.restarted);
        count.evicted.extend(evicted.map(|pod| pod.address));
        let least = count.full.saturating_sub(usize::from(count.rolled) + count.evicted.len()).min(had);
        if copies < least {
            self.object(Violation::CopiesDown { epoch: record.map.epoch, partition, copies, least });
        }
    }

    fn judge_loss(&mut self, partition: PartitionId, before: &Assignment, now_ms: u64) {
        let excuse = match before.synced_copies().find(|&node| self.is_reachable(node, now_ms)) {
            Some(node) => format!("{node} is in sync and reachable"),
            None if self.setup.weather == Weather::Calm => "nothing has failed".into(),
            None => return,
        };
        self.object(Violation::NeedlessLoss { epoch: self.maps.last.map.epoch, partition, excuse });
    }

    fn is_reachable(&self, node: NodeId, now_ms: u64) -> bool {
        self.living.contains_key(&node)
            && self.unreachable_until_ms.get(&node.ordinal).is_none_or(|until_ms| now_ms > until_ms + RECONNECT_MS)
    }
}

fn roles(map: &PartitionMap) -> impl Iterator<Item = (Epoch, Option<NodeId>, &[NodeId])> {
    map.partitions.iter().map(|assignment| (assignment.started, assignment.primary, &assignment.in_sync[..]))
}

fn describe(operator: usize, Proposal { record, notices, .. }: &Proposal, before: &PartitionMap, agenda: &mut Agenda) {
    let Record { map, replicas, restarting, .. } = record;
    let members: Vec<_> = map.members.iter().map(|member| (member.id, member.state)).collect();
    agenda.note(format_args!(
        "MAP {} by operator {operator}: size {replicas}, {members:?}, restarting {restarting:?}, {notices:?}",
        map.epoch
    ));
    for (partition, assignment) in map.assignments() {
        if before.partitions.get(usize::from(partition)) != Some(assignment) {
            agenda.note(format_args!("MAP   partition: {partition}, {assignment:?}"));
        }
    }
}
