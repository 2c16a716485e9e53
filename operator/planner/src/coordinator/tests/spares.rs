//! Stopping a node of a full cluster that has single copies.

use super::*;

/// A node has room for six of these partitions, and holds five or six.
const LARGE_BYTES: u64 = 160;

impl World {
    fn full() -> Self {
        Self { partition_bytes: LARGE_BYTES, ..Self::new(3, 1) }
    }

    fn begin_rollout(&mut self) {
        self.pods.values_mut().for_each(|pod| pod.outdated = true);
    }

    /// Runs while no node is ever overfilled and nothing is lost. Returns the most pods that there were.
    fn run_safely(&mut self, duration_ms: u64) -> usize {
        let mut pods = 0;
        for _ in 0..duration_ms / 100 {
            self.run(100);
            assert!(self.running.iter().all(|&node| self.held_bytes(node) <= BUDGET_BYTES), "{:#?}", self.map());
            assert_eq!(self.notices, []);
            pods = pods.max(self.pods.len());
        }
        pods
    }

    fn assert_at_rest(&self) {
        assert!(self.summary().settled && self.pods.len() == 3 && self.pods.values().all(|pod| !pod.outdated));
    }
}

#[test]
fn a_rollout_takes_a_spare_only_where_memory_or_disk_would_overflow() {
    let worlds = [
        (World::full(), 4),
        (World { fills_disk: true, ..World::full() }, 4),
        (World { partition_bytes: 100, ..World::new(3, 1) }, 3),
        (World { partition_bytes: 90, ..World::new(3, 2) }, 3),
    ];
    for (mut world, pods) in worlds {
        world.begin_rollout();
        assert_eq!(world.run_safely(20_000), pods);
        world.assert_at_rest();
    }
}

#[test]
fn a_paused_cluster_is_drained_host_by_host_with_every_pod_ready() {
    let mut world = World::full();
    world.goal.paused = true;
    for ordinal in [0, 1, 3] {
        world.evict(ordinal);
        world.run_safely(3000);
        assert!(world.map().members.iter().all(|member| member.state == MemberState::Ready));
    }
    world.goal.paused = false;
    world.run_safely(5000);
    world.assert_at_rest();
}

#[test]
fn a_spare_keeps_the_keys_until_their_node_is_back_and_may_itself_be_evicted() {
    let mut world = World::full();
    let led = world.led_by(1);
    world.unschedulable = vec![1];
    world.evict(1);
    world.run_safely(3 * world.goal.replace_after_ms);
    world.coordinator.on_disconnect(3, false);
    world.unheard_by_operator = vec![3];
    world.run_safely(500);
    world.unheard_by_operator.clear();
    world.welcome(world.node(3), None);
    world.run_safely(3000);
    assert_eq!(world.led_by(3), led);
    world.evict(3);
    world.run_safely(5000);
    assert_eq!(world.led_by(4), led);
    world.unschedulable.clear();
    world.run_safely(5000);
    world.assert_at_rest();
}

#[test]
fn the_volume_of_a_spare_that_crashes_is_waited_for() {
    let mut world = World::full();
    world.goal.durable = true;
    world.run(world.goal.replace_after_ms);
    let Assignment { started, primary, .. } = world.map().partitions[0];
    world.unschedulable = vec![primary.unwrap().ordinal];
    world.evict(primary.unwrap().ordinal);
    world.run_safely(3000);

    let term = world.map().partitions[0].term;
    world.volumes.insert(3, StoredCopy { partition: 0, started, term, offset: 9 });
    world.unschedulable.push(3);
    world.stop(3);
    world.run_safely(10_000);
    world.unschedulable.pop();
    world.run(3000);
    assert_eq!(world.restored_from, Some(3));
}

#[test]
fn a_spare_that_is_given_up_halfway_is_still_waited_for_with_its_volume() {
    let mut world = World::full();
    world.goal.durable = true;
    // As if only the first partition had been handed over, and the spare had then crashed.
    let (mut record, node) = (world.coordinator.record().clone(), world.node(1));
    record.map.partitions[0].primary = Some(NodeId { ordinal: 3, incarnation: 1 });
    record.spares = vec![Spare::new(3, node)];
    world.coordinator.adopt(record);
    world.unschedulable = vec![3];
    world.leaving.push(node);
    world.run(5000);
    assert_eq!(world.notices, [Notice::NoSpare { node }]);
    assert_eq!((world.led_by(3), world.summary().pods), (1, 4));
}

#[test]
fn an_evicted_node_waits_for_its_spare_only_while_its_pod_has_time() {
    let mut world = World { unschedulable: vec![1, 3], unevictable_bytes: 900, ..World::full() };
    let (node, led) = (world.node(1), world.led_by(1));
    world.evict(1);
    world.run_safely(15_000);
    assert_eq!(world.led_by(1), led);
    world.pods.get_mut(&1).unwrap().has_time_to_stop = false;
    world.run(1000);
    assert_eq!((world.led_by(1), world.summary().pods), (0, 3));
    assert_eq!(world.notices, [Notice::NoSpare { node }]);
}

#[test]
fn a_rollout_goes_on_without_its_spare_only_if_the_others_can_evict_and_the_new_pods_can_run() {
    for (unevictable_bytes, broken) in [(0, false), (900, false), (0, true)] {
        let mut world = World { unschedulable: vec![3], unevictable_bytes, ..World::full() };
        let (node, is_required) = (world.node(2), broken || unevictable_bytes > 0);
        world.begin_rollout();
        world.run(100);
        world.pods.insert(3, Pod { broken, ..Pod::default() });
        world.run(100);
        world.pods.remove(&3);
        world.run_safely(119_000);
        let spare = Spare { has_failed: broken, ..Spare::new(3, node) };
        assert_eq!(world.summary().awaited_spare, Some(AwaitedSpare { spare, is_required }));
        world.run(60_000);
        assert_eq!(world.running.contains(&node), is_required);
        assert_eq!(world.notices.first(), (!is_required).then_some(&Notice::NoSpare { node }));
    }
}
