mod overlaps;
mod spares;
mod volumes;

use std::sync::Arc;

use epsilon_control::report::{DiskUsage, Signal, SignalKind, StoredCopy};
use epsilon_control::{Assignment, MemberState, PartitionMap};

use super::*;

const BUDGET_BYTES: u64 = 1000;

/// Nodes that do at once whatever the map asks of them.
struct World {
    coordinator: Coordinator,
    goal: Goal,
    pods: Pods,
    running: Vec<NodeId>,
    leaving: Vec<NodeId>,
    ailing: Vec<Ordinal>,
    unheard_by_operator: Vec<Ordinal>,
    unheard_by_peers: Vec<Ordinal>,
    unschedulable: Vec<Ordinal>,
    /// What each pod's volume has of partition 0.
    volumes: BTreeMap<Ordinal, StoredCopy>,
    restored_from: Option<Ordinal>,
    partition_bytes: u64,
    /// The partitions are on disk instead of in memory.
    fills_disk: bool,
    unevictable_bytes: u64,
    notices: Vec<Notice>,
    now_ms: u64,
}

impl World {
    fn new(replicas: u16, replication_factor: u8) -> Self {
        let mut world = Self {
            coordinator: Coordinator::new(Record::default(), 0),
            goal: Goal {
                replicas,
                replication_factor,
                partitions: 16,
                paused: false,
                durable: false,
                failover_after_ms: 2000,
                replace_after_ms: 60_000,
            },
            pods: Pods::new(),
            running: Vec::new(),
            leaving: Vec::new(),
            ailing: Vec::new(),
            unheard_by_operator: Vec::new(),
            unheard_by_peers: Vec::new(),
            unschedulable: Vec::new(),
            volumes: BTreeMap::new(),
            restored_from: None,
            partition_bytes: 0,
            fills_disk: false,
            unevictable_bytes: 0,
            notices: Vec::new(),
            now_ms: 0,
        };
        world.run(2000);
        assert!(world.summary().settled);
        world
    }

    fn map(&self) -> &PartitionMap {
        &self.coordinator.record().map
    }

    fn summary(&self) -> Summary {
        self.coordinator.summarize(&self.goal, &self.pods, self.now_ms)
    }

    fn led_by(&self, ordinal: Ordinal) -> usize {
        self.map().partitions.iter().filter(|assignment| assignment.primary.unwrap().ordinal == ordinal).count()
    }

    fn held_bytes(&self, node: NodeId) -> u64 {
        self.partition_bytes
            * self.map().partitions.iter().filter(|assignment| assignment.has_copy_on(node)).count() as u64
    }

    fn welcome(&mut self, id: NodeId, map: Option<Arc<PartitionMap>>) {
        let address = ([127, 0, 0, 1], id.ordinal).into();
        self.coordinator.on_welcome(Welcome { id, address, map }, self.now_ms);
    }

    fn node(&self, ordinal: Ordinal) -> NodeId {
        *self.running.iter().find(|node| node.ordinal == ordinal).unwrap()
    }

    fn evict(&mut self, ordinal: Ordinal) -> NodeId {
        self.leaving.push(self.node(ordinal));
        self.pods.get_mut(&ordinal).unwrap().has_time_to_stop = true;
        self.node(ordinal)
    }

    fn stop(&mut self, ordinal: Ordinal) {
        self.running.retain(|node| node.ordinal != ordinal);
        self.pods.remove(&ordinal);
        self.coordinator.on_disconnect(ordinal, true);
    }

    fn run(&mut self, duration_ms: u64) {
        for _ in 0..duration_ms / 100 {
            self.now_ms += 100;
            self.play_kubernetes();
            for node in self.running.clone() {
                if !self.unheard_by_operator.contains(&node.ordinal) {
                    self.coordinator.on_report(node.ordinal, self.report(node), self.now_ms);
                }
            }
            if let Some(proposal) = self.coordinator.propose(&self.goal, &self.pods, self.now_ms) {
                self.coordinator.adopt(proposal.record);
                if proposal.notices.iter().any(|notice| matches!(notice, Notice::Restored { .. })) {
                    self.restored_from = self.map().partitions[0].primary.map(|node| node.ordinal);
                }
                self.notices.extend(proposal.notices);
            }
        }
    }

    fn play_kubernetes(&mut self) {
        let summary = self.summary();
        for ordinal in 0..summary.pods {
            if !self.pods.contains_key(&ordinal) && !self.unschedulable.contains(&ordinal) {
                let id = NodeId { ordinal, incarnation: self.now_ms };
                self.pods.insert(ordinal, Pod { ready: true, ..Pod::default() });
                self.running.push(id);
                self.welcome(id, None);
            }
        }
        for node in self.running.clone() {
            let released = self.map().member(node).is_some_and(|member| member.state == MemberState::Released);
            let deleted = node.ordinal >= summary.pods || summary.restart == Some(node.ordinal);
            if deleted || (released && self.leaving.contains(&node)) {
                self.stop(node.ordinal);
            }
        }
    }

    fn report(&self, me: NodeId) -> Report {
        let reaches = |peer: NodeId| {
            let side = |node: NodeId| self.unheard_by_peers.contains(&node.ordinal);
            self.running.contains(&peer) && side(peer) == side(me)
        };
        let mut signals = Vec::new();
        for (partition, assignment) in self.map().assignments() {
            let mut signal = |kind| signals.push(Signal { partition, revision: assignment.revision, kind });
            if assignment.successor == Some(me) {
                signal(SignalKind::ReadyToLead);
            } else if assignment.primary == Some(me) && assignment.predecessor.is_some() {
                signal(SignalKind::TookOver);
            } else if assignment.primary == Some(me) {
                assignment
                    .joining
                    .iter()
                    .filter(|&&node| reaches(node))
                    .for_each(|&node| signal(SignalKind::CaughtUp(node)));
            }
        }
        let copies = self.map().partitions.iter().map(|assignment| assignment.synced_copies().count()).min();
        let usage = Usage {
            budget_bytes: BUDGET_BYTES,
            used_bytes: if self.fills_disk { 0 } else { self.held_bytes(me) },
            disk: self.fills_disk.then(|| DiskUsage {
                budget_bytes: BUDGET_BYTES,
                used_bytes: self.held_bytes(me),
                ..DiskUsage::default()
            }),
            unevictable_bytes: self.unevictable_bytes * copies.unwrap_or(0) as u64,
            unevictable_primary_bytes: self.unevictable_bytes,
            ..Usage::default()
        };
        Report {
            epoch: self.map().epoch,
            leaving: self.leaving.contains(&me),
            asks_relief: self.ailing.contains(&me.ordinal),
            unheard: self.map().members.iter().map(|member| member.id).filter(|&peer| !reaches(peer)).collect(),
            signals,
            stored: self.volumes.get(&me.ordinal).copied().into_iter().collect(),
            usage: Some(usage),
            ..Report::default()
        }
    }
}

#[test]
fn resizing_keeps_every_partition_and_ends_even() {
    let mut world = World::new(3, 2);
    for (replicas, factor) in [(6, 2), (2, 2), (4, 3), (4, 1), (1, 1)] {
        (world.goal.replicas, world.goal.replication_factor) = (replicas, factor);
        world.run(3000);
        let summary = world.summary();
        assert!(summary.settled, "{replicas} nodes: {summary:?}");
        assert_eq!((summary.pods, summary.fewest_copies), (replicas, factor.into()));
        assert!((0..replicas).all(|ordinal| world.led_by(ordinal).abs_diff(16 / usize::from(replicas)) <= 1));
    }
    assert_eq!(world.notices, []);
}

#[test]
fn one_ailing_node_keeps_its_copies_but_leads_nothing_until_it_recovers() {
    let mut world = World::new(4, 2);
    for (ailing, led) in [(vec![0, 1], 4), (vec![1], 0), (vec![1, 2], 0), (vec![], 4)] {
        world.ailing = ailing;
        world.run(2000);
        let copies = world.map().partitions.iter().filter(|it| it.has_copy_on(world.running[1])).count();
        assert_eq!((world.led_by(1), copies, world.summary().settled), (led, 8, true), "{:?}", world.ailing);
    }
    assert_eq!(world.notices, [Notice::Relieved { node: world.running[1] }]);
}

#[test]
fn only_the_progress_of_a_copy_may_wait() {
    let mut world = World::new(3, 1);
    world.goal.replication_factor = 2;
    world.run(100);
    let (node, now_ms) = (world.running[0], world.now_ms);
    let report = world.report(node);
    let Signal { kind: SignalKind::CaughtUp(replica), .. } = report.signals[0] else { panic!("{report:?}") };
    let lagging = vec![Signal { kind: SignalKind::Lagging(replica), ..report.signals[0] }];
    let urgent = [Report { leaving: true, ..report.clone() }, Report { signals: lagging, ..report.clone() }];
    let may_wait = [report].into_iter().chain(urgent).map(|report| {
        world.coordinator.on_report(node.ordinal, report, now_ms);
        world.coordinator.propose(&world.goal, &world.pods, now_ms).unwrap().may_wait
    });
    assert_eq!(may_wait.collect::<Vec<_>>(), [true, false, false]);
}

#[test]
fn scaling_to_zero_and_back_is_not_reported_as_a_loss() {
    let mut world = World::new(3, 2);
    for replicas in [0, 2] {
        world.goal.replicas = replicas;
        world.run(2000);
        assert!(world.summary().settled);
        assert_eq!(world.pods.len(), usize::from(replicas));
    }
    assert_eq!(world.notices, []);
}

#[test]
fn frozen_node_loses_its_primaries_at_once_and_its_seat_later() {
    let mut world = World::new(3, 2);
    (world.unheard_by_operator, world.unheard_by_peers) = (vec![1], vec![1]);
    world.run(2200);
    assert_eq!(world.led_by(1), 0);
    assert!(matches!(world.notices[..], [Notice::Failover { from: NodeId { ordinal: 1, .. }, .. }]));
    assert_eq!(world.summary().fewest_copies, 1);
    world.run(61_000);
    assert_eq!((world.summary().fewest_copies, world.summary().pods), (2, 3));
}

#[test]
fn node_that_reaches_only_the_operator_loses_its_primaries() {
    let mut world = World::new(3, 2);
    world.unheard_by_peers = vec![1];
    world.run(500);
    assert_eq!(world.led_by(1), 0);
    world.unheard_by_peers.clear();
    world.run(2000);
    assert!(world.summary().settled);
}

#[test]
fn operator_on_the_wrong_side_changes_nothing() {
    for (by_operator, by_peers) in [(vec![0, 1, 2], vec![]), (vec![1], vec![]), (vec![1, 2], vec![1, 2])] {
        let mut world = World::new(3, 2);
        let before = world.map().clone();
        (world.unheard_by_operator, world.unheard_by_peers) = (by_operator, by_peers);
        world.run(70_000);
        assert_eq!(*world.map(), before);
    }
}

#[test]
fn partition_with_no_copy_left_restarts_empty_and_says_so() {
    let mut world = World::new(2, 1);
    world.stop(1);
    world.run(2000);
    assert_eq!(world.notices, [Notice::RestartedEmpty { partitions: 8 }]);
    assert_eq!(world.coordinator.record().restarted_empty, 8);
}

#[test]
fn rollout_restarts_one_pod_at_a_time_and_keeps_single_copies() {
    for replicas in [1, 3] {
        let mut world = World::new(replicas, 1);
        world.pods.values_mut().for_each(|pod| pod.outdated = true);
        for _ in 0..100 {
            world.run(100);
            assert!(world.running.len() + 1 >= usize::from(replicas).max(2));
        }
        assert!(world.summary().settled && world.pods.values().all(|pod| !pod.outdated));
        assert_eq!((world.pods.len(), &world.notices[..]), (usize::from(replicas), &[][..]));
    }
}

#[test]
fn evicted_node_hands_off_before_it_is_released_even_while_paused() {
    for (replicas, paused) in [(1, false), (3, false), (3, true)] {
        let mut world = World::new(replicas, 1);
        let evicted = world.running[0];
        world.goal.paused = paused;
        world.leaving.push(evicted);
        world.run(5000);
        assert!(!world.running.contains(&evicted));
        assert_eq!(world.notices, []);
    }
}

#[test]
fn paused_cluster_keeps_its_size() {
    let mut world = World::new(3, 2);
    (world.goal.paused, world.goal.replicas) = (true, 5);
    world.run(2000);
    assert_eq!(world.pods.len(), 3);
}

#[test]
fn scale_in_that_would_not_fit_stalls_until_it_does() {
    let mut world = World::new(4, 1);
    (world.unevictable_bytes, world.goal.replicas) = (600, 2);
    world.run(2000);
    assert_eq!((world.summary().pods, world.summary().shortfall.unwrap().enough_replicas), (4, Some(3)));
    world.unevictable_bytes = 100;
    world.run(2000);
    assert!(world.summary().settled && world.pods.len() == 2);
}

#[test]
fn scale_in_counts_the_copies_that_a_raised_factor_will_add() {
    let mut world = World::new(4, 1);
    world.unevictable_bytes = 300;
    (world.goal.replicas, world.goal.replication_factor) = (2, 2);
    for _ in 0..20 {
        world.run(100);
        assert_eq!(world.summary().shortfall.map(|shortfall| shortfall.needed_bytes), Some(2400));
    }
    assert_eq!((world.summary().pods, world.summary().fewest_copies), (4, 1));
    world.goal.replicas = 3;
    world.run(2000);
    assert_eq!((world.summary().settled, world.pods.len(), world.summary().fewest_copies), (true, 3, 2));
}

#[test]
fn lost_map_is_rebuilt_from_the_nodes_without_moving_anything() {
    let mut world = World::new(3, 2);
    let before = Arc::new(world.map().clone());
    world.coordinator = Coordinator::new(Record::default(), world.now_ms);
    for node in world.running.clone() {
        world.welcome(node, Some(before.clone()));
    }
    world.run(1000);
    assert!(world.summary().settled && world.map().epoch > before.epoch);
    let terms = |map: &PartitionMap| map.partitions.iter().map(|held| (held.primary, held.term)).collect::<Vec<_>>();
    assert_eq!(terms(world.map()), terms(&before));
    assert_eq!(world.notices, [Notice::MapRebuilt]);
}
