//! Decides each next partition map. It does no I/O and reads no clock, so the operator and the simulation run the same
//! code.
//!
//! A driver tells a [`Coordinator`] what the nodes say, and calls [`propose`](Coordinator::propose) whenever that or
//! the goal changes, and several times a second besides. It stores a proposal, guarded against other writers, then
//! calls [`adopt`](Coordinator::adopt), and only then sends the map to the nodes. Everything that must outlive the
//! operator is in the [`Record`].
//!
//! Unless `recovery` finds the record lost, a proposal is made in stages, one to a module:
//!
//! 1. `roster`: which nodes are up, down or gone.
//! 2. `sizing`: how many nodes there should be, and which is next to restart.
//! 3. `seating`: where each partition should end up; `spares` if it needs a pod to stay on meanwhile.
//! 4. `repair`: what the nodes' signals and failures do to each partition; `restore` if only volumes still have it.
//! 5. `moves`: each partition's next step towards its target.
//! 6. `membership`: which nodes are Ready, and which may stop.

mod membership;
mod moves;
mod record;
mod recovery;
mod repair;
mod restore;
mod roster;
mod seating;
mod sizing;
mod spares;
mod summary;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;

use epsilon_control::message::Welcome;
use epsilon_control::report::{Report, Signal, SignalKind, Usage};
use epsilon_control::{NodeId, Ordinal};

pub use record::Record;
pub use spares::{AwaitedSpare, Spare};
pub use summary::Summary;

use moves::Mover;
use recovery::Footing;
use restore::Volumes;
use roster::{Health, Roster};

/// What the spec asks for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Goal {
    pub replicas: u16,
    pub replication_factor: u8,
    pub partitions: u16,
    pub paused: bool,
    /// The pods have volumes, so a partition can outlive every process that held it.
    pub durable: bool,
    pub failover_after_ms: u64,
    pub replace_after_ms: u64,
}

/// What Kubernetes says of a pod. It may be out of date.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Pod {
    pub zone: String,
    pub host: String,
    pub ready: bool,
    /// It has to be restarted to match the spec.
    pub outdated: bool,
    /// Its image or its container fails.
    pub broken: bool,
    /// It has been deleted, with more of its grace period left than handing off its data takes.
    pub has_time_to_stop: bool,
}

pub type Pods = BTreeMap<Ordinal, Pod>;

#[derive(Clone, Debug, PartialEq)]
pub struct Proposal {
    pub record: Record,
    /// What a person should hear of, once the record is stored.
    pub notices: Vec<Notice>,
    /// It only records the progress of a copy that goes on. No request waits for it, so a later one may take its place.
    pub may_wait: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notice {
    Failover {
        from: NodeId,
        partitions: usize,
    },
    RestartedEmpty {
        partitions: usize,
    },
    /// From volumes. The keys that were in memory only are lost.
    Restored {
        partitions: usize,
    },
    MapRebuilt,
    Relieved {
        node: NodeId,
    },
    /// The node's partitions go to others that have no room for them.
    NoSpare {
        node: NodeId,
    },
}

pub struct Coordinator {
    stored: Record,
    roster: Roster,
}

/// What every stage decides from.
struct Scene<'a> {
    goal: &'a Goal,
    pods: &'a Pods,
    roster: &'a Roster,
    health: BTreeMap<NodeId, Health>,
    now_ms: u64,
}

impl Coordinator {
    /// `stored` is the default record if none has been stored.
    pub fn new(stored: Record, now_ms: u64) -> Self {
        Self { stored, roster: Roster::new(now_ms) }
    }

    pub fn record(&self) -> &Record {
        &self.stored
    }

    /// Takes `record` as the stored one: a proposal once it is stored, or whatever another writer stored instead.
    /// If the stored one has been lost, that is the default record, and the next proposal rebuilds it.
    pub fn adopt(&mut self, record: Record) {
        let replaced = std::mem::replace(&mut self.stored, record);
        // A welcome shows only the map that a node had when its stream opened.
        if replaced.map.epoch > self.stored.map.epoch {
            self.roster.remember(Arc::new(replaced.map));
        }
    }

    pub fn on_welcome(&mut self, welcome: Welcome, now_ms: u64) {
        self.roster.on_welcome(welcome, now_ms);
    }

    /// From the node that last sent a welcome for `ordinal`.
    pub fn on_report(&mut self, ordinal: Ordinal, report: Report, now_ms: u64) {
        self.roster.on_report(ordinal, report, now_ms);
    }

    /// The stream has closed, or could not be opened. `refused` means that nothing listens at the pod's address.
    pub fn on_disconnect(&mut self, ordinal: Ordinal, refused: bool) {
        self.roster.on_disconnect(ordinal, refused);
    }

    /// The latest report and usage of each member that has sent both.
    pub fn reports(&self) -> impl Iterator<Item = (NodeId, &Report, &Usage)> {
        self.stored
            .map
            .members
            .iter()
            .filter_map(|member| Some((member.id, self.roster.report(member.id)?, self.roster.usage(member.id)?)))
    }

    /// The next record, unless the stored one is right for now.
    pub fn propose(&mut self, goal: &Goal, pods: &Pods, now_ms: u64) -> Option<Proposal> {
        self.roster.note(&self.stored, goal.failover_after_ms, now_ms);
        let epoch = match recovery::assess(&self.stored, &self.roster, goal, pods, now_ms) {
            Footing::Unsure => return None,
            Footing::Rebuilt(record) => {
                return Some(Proposal { record, notices: vec![Notice::MapRebuilt], may_wait: false });
            }
            Footing::Firm { next_epoch } => next_epoch,
        };
        let mut next = self.stored.clone();
        // A volume may have come from a cluster of the same name that had got further.
        next.map.epoch = epoch.max(self.roster.highest_stored_term() + 1);
        next.map.partitions.resize_with(goal.partitions.into(), Default::default);
        let mut notices = Vec::new();
        let mut scene = self.scene(goal, pods, now_ms);
        sizing::resize(&mut next, &scene);
        if next.replicas == 0 {
            next.empty(goal.durable);
        } else {
            membership::admit(&mut next, &mut scene);
            sizing::choose_restart(&mut next, &scene);
            seating::reseat(&mut next, &scene);
            notices = spares::revise(&mut next, &scene);
            notices.extend(advance_partitions(&mut next, &scene));
            let newly_relieved = next.relieved.filter(|&node| self.stored.relieved != Some(node));
            notices.extend(newly_relieved.map(|node| Notice::Relieved { node }));
            membership::grade(&mut next, &self.stored, &scene);
            membership::count_believed(&mut next, &self.stored, &scene);
        }
        if !next.differs_from(&self.stored) {
            return None;
        }
        let may_wait = notices.is_empty() && is_mere_progress(&next, &self.stored, &scene);
        Some(Proposal { record: next, notices, may_wait })
    }

    /// Where the stored record stands, and what it needs of Kubernetes.
    pub fn summarize(&self, goal: &Goal, pods: &Pods, now_ms: u64) -> Summary {
        Summary::new(&self.stored, &self.scene(goal, pods, now_ms))
    }

    fn scene<'a>(&'a self, goal: &'a Goal, pods: &'a Pods, now_ms: u64) -> Scene<'a> {
        let health = self.roster.judge(&self.stored.map, pods, goal.failover_after_ms, now_ms);
        Scene { goal, pods, roster: &self.roster, health, now_ms }
    }
}

impl Scene<'_> {
    fn health(&self, node: NodeId) -> Health {
        self.health.get(&node).copied().unwrap_or(Health::Gone)
    }

    fn is_up(&self, node: NodeId) -> bool {
        self.health(node) == Health::Up
    }

    /// Its process has been told to stop.
    fn is_leaving(&self, node: NodeId) -> bool {
        self.roster.report(node).is_some_and(|report| report.leaving)
    }

    /// It is leaving, or a rollout is about to make it.
    fn is_stopping(&self, record: &Record, node: NodeId) -> bool {
        record.restarting == Some(node) || self.is_leaving(node)
    }

    fn is_staying(&self, record: &Record, node: NodeId) -> bool {
        self.is_up(node) && !self.is_stopping(record, node)
    }

    /// Whether every member that is up serves under `record`'s map.
    fn all_have(&self, record: &Record) -> bool {
        let mut up = record.map.members.iter().filter(|member| self.is_up(member.id));
        up.all(|member| self.roster.report(member.id).is_some_and(|report| report.epoch >= record.map.epoch))
    }
}

fn is_mere_progress(next: &Record, stored: &Record, scene: &Scene) -> bool {
    let is_copying = |record: &Record| record.map.partitions.iter().any(|assignment| !assignment.joining.is_empty());
    let is_lagging = |signal: &Signal| matches!(signal.kind, SignalKind::Lagging(_));
    let is_at_ease = |node: NodeId| {
        let is_patient = scene.roster.report(node).is_some_and(|report| !report.signals.iter().any(is_lagging));
        is_patient && scene.is_staying(next, node)
    };
    (&next.map.members, &next.targets) == (&stored.map.members, &stored.targets)
        && is_copying(stored)
        && is_copying(next)
        && next.map.members.iter().all(|member| is_at_ease(member.id))
}

fn advance_partitions(next: &mut Record, scene: &Scene) -> Vec<Notice> {
    let epoch = next.map.epoch;
    let signals = scene.roster.signals(&next.map);
    let mut mover = Mover::new(next, scene);
    let self_sufficient = repair::self_sufficient(next, scene);
    let mut failovers = BTreeMap::<NodeId, usize>::new();
    let volumes = Volumes::new(next, scene);
    let (mut restarted, mut restored) = (0, 0);
    for (index, assignment) in next.map.partitions.iter_mut().enumerate() {
        let before = assignment.clone();
        let signals = signals.get(&index).map_or(&[][..], Vec::as_slice);
        let answered = repair::heed(assignment, signals, epoch);
        let target = next.targets.get(index).map_or(&[][..], Vec::as_slice);
        match repair::fail_over(assignment, scene, &self_sufficient, epoch) {
            repair::Outcome::Led => mover.advance(assignment, target, signals, epoch),
            repair::Outcome::Promoted { from } => {
                *failovers.entry(from).or_default() += 1;
                mover.advance(assignment, target, &[], epoch);
            }
            repair::Outcome::Waiting => {}
            repair::Outcome::Lost if target.is_empty() => {}
            repair::Outcome::Lost => match volumes.restore(index, assignment, epoch) {
                restore::Outcome::Restored => restored += 1,
                restore::Outcome::Waiting => {}
                restore::Outcome::Nothing => {
                    let started = mover.start_empty(assignment, target, epoch);
                    restarted += usize::from(started && before.primary.is_some());
                }
            },
        }
        if answered || *assignment != before {
            assignment.revision = epoch;
        }
    }
    next.restarted_empty += restarted as u64;
    let failovers = failovers.into_iter().map(|(from, partitions)| Notice::Failover { from, partitions });
    let restored = (restored > 0).then_some(Notice::Restored { partitions: restored });
    failovers
        .chain(restored)
        .chain((restarted > 0).then_some(Notice::RestartedEmpty { partitions: restarted }))
        .collect()
}
