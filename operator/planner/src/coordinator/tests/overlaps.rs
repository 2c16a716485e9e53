//! One fault or change on top of another.

use super::*;

impl World {
    fn has_lost_keys(&self) -> bool {
        self.notices.iter().any(|notice| matches!(notice, Notice::RestartedEmpty { .. }))
    }

    fn propose_after(&mut self, pause_ms: u64) -> Option<Proposal> {
        self.now_ms += pause_ms;
        self.coordinator.propose(&self.goal, &self.pods, self.now_ms)
    }
}

fn roles(map: &PartitionMap) -> Vec<(u64, Option<NodeId>)> {
    map.partitions.iter().map(|assignment| (assignment.started, assignment.primary)).collect()
}

#[test]
fn record_lost_under_a_running_operator_is_rebuilt_from_its_own_map() {
    let mut world = World::new(3, 2);
    let before = world.map().clone();
    world.coordinator.adopt(Record::default());
    let rebuilt = world.propose_after(0).unwrap();
    assert_eq!(rebuilt.notices, [Notice::MapRebuilt]);
    assert!(rebuilt.record.map.epoch > before.epoch && roles(&rebuilt.record.map) == roles(&before));
}

#[test]
fn rebuild_waits_for_a_map_that_a_node_reports_and_then_outranks_it() {
    let mut world = World::new(3, 2);
    let node = world.running[0];
    world.coordinator.on_report(0, Report { epoch: 5000, ..world.report(node) }, world.now_ms);
    world.coordinator.adopt(Record::default());
    assert_eq!(world.propose_after(100), None);
    let map = world.propose_after(10_000).unwrap().record.map;
    assert!(map.epoch > 5000 && map.partitions.iter().all(|assignment| assignment.term > 5000));
}

#[test]
fn rebuild_without_one_member_renews_the_terms_that_it_may_have_passed() {
    let mut world = World::new(3, 2);
    let before = Arc::new(world.map().clone());
    world.coordinator = Coordinator::new(Record::default(), world.now_ms);
    world.unheard_by_operator = vec![2];
    world.running.clone().into_iter().take(2).for_each(|node| world.welcome(node, Some(before.clone())));
    world.run(11_000);
    assert_eq!(roles(world.map()), roles(&before));
    assert!(world.map().partitions.iter().all(|assignment| assignment.term > before.epoch + 100));
}

#[test]
fn first_map_made_without_a_pod_outranks_the_one_that_the_pod_may_have() {
    let mut world = World::new(1, 1);
    let before = world.map().epoch;
    world.coordinator = Coordinator::new(Record::default(), world.now_ms);
    assert!(world.propose_after(11_000).unwrap().record.map.epoch > before + 100);
}

#[test]
fn new_operator_whose_view_of_the_pods_is_older_than_the_members_drops_none() {
    let mut world = World::new(3, 2);
    world.coordinator = Coordinator::new(world.coordinator.record().clone(), world.now_ms);
    world.pods.clear();
    assert_eq!(world.propose_after(5000), None);
}

#[test]
fn deposed_operator_does_not_take_the_process_that_it_knew_for_the_later_one() {
    let mut world = World::new(2, 1);
    let mut deposed = Coordinator::new(world.coordinator.record().clone(), world.now_ms);
    let address = world.map().members[1].address;
    deposed.on_welcome(Welcome { id: world.running[1], address, map: None }, world.now_ms);
    world.stop(1);
    world.run(2000);
    deposed.adopt(world.coordinator.record().clone());
    assert_eq!(deposed.propose(&world.goal, &world.pods, world.now_ms), None);
}

#[test]
fn operator_that_was_frozen_listens_before_it_gives_a_partition_up() {
    let mut world = World::new(3, 1);
    world.unheard_by_peers = vec![1];
    world.run(500);
    assert_eq!(world.map().members[1].state, MemberState::Absent);
    world.propose_after(100);
    world.now_ms += 70_000;
    for read_first in [world.running[0], world.running[2]] {
        world.coordinator.on_report(read_first.ordinal, world.report(read_first), world.now_ms);
    }
    let notices = world.propose_after(0).map(|proposal| proposal.notices);
    assert_eq!(notices.unwrap_or_default(), []);
}

#[test]
fn node_that_may_think_itself_alone_keeps_its_partitions_until_its_process_has_ended() {
    for record_is_lost in [false, true] {
        let mut world = World::new(1, 1);
        (world.unheard_by_operator, world.unheard_by_peers, world.goal.replicas) = (vec![0], vec![0], 4);
        world.pods.get_mut(&0).unwrap().ready = false;
        world.run(5000);
        if record_is_lost {
            world.coordinator.adopt(Record::default());
        }
        world.run(70_000);
        assert!(!world.has_lost_keys(), "record lost: {record_is_lost}");
        world.coordinator.on_disconnect(0, true);
        world.run(200);
        assert!(world.has_lost_keys());
    }
}

#[test]
fn nodes_that_are_all_evicted_at_once_hand_their_keys_to_a_spare() {
    let mut world = World::new(3, 1);
    let evicted = [0, 1, 2].map(|ordinal| world.evict(ordinal));
    world.run(5000);
    assert!(world.summary().settled && evicted.iter().all(|node| !world.running.contains(node)));
    assert_eq!((world.pods.len(), &world.notices[..]), (3, &[][..]));
}

#[test]
fn only_node_keeps_its_keys_when_its_spare_is_evicted_too() {
    for delay_ms in [200, 300, 400, 500] {
        let mut world = World::new(1, 1);
        world.evict(0);
        world.run(delay_ms);
        world.evict(1);
        world.run(5000);
        assert!(world.summary().settled);
        assert_eq!(world.notices, []);
    }
}

#[test]
fn rollout_gives_way_to_an_eviction() {
    let mut world = World::new(3, 2);
    world.pods.get_mut(&2).unwrap().outdated = true;
    world.run(100);
    assert!(world.coordinator.record().restarting.is_some());
    world.evict(0);
    world.run(100);
    assert_eq!(world.coordinator.record().restarting, None);
    world.run(5000);
    assert!(world.summary().settled && !world.pods[&2].outdated);
}
