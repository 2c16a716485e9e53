//! Partitions that only volumes still have. Each story follows partition 0.

use super::*;

impl World {
    fn durable(replicas: u16, replication_factor: u8) -> Self {
        let mut world = Self::new(replicas, replication_factor);
        world.goal.durable = true;
        world
    }

    fn first(&self) -> &Assignment {
        &self.map().partitions[0]
    }

    /// The primary, the replica, and the pod that has no copy.
    fn cast(&self) -> [Ordinal; 3] {
        let (primary, replica) = (self.first().primary.unwrap().ordinal, self.first().in_sync[0].ordinal);
        [primary, replica, 3 - primary - replica]
    }

    fn store(&mut self, ordinal: Ordinal, offset: u64) {
        let Assignment { started, term, .. } = *self.first();
        self.volumes.insert(ordinal, StoredCopy { partition: 0, started, term, offset });
    }

    fn stop_all(&mut self) {
        (0..3).for_each(|ordinal| self.stop(ordinal));
    }

    fn restored_on(&self) -> Option<Ordinal> {
        let restored = self.notices.contains(&Notice::Restored { partitions: 1 });
        assert_eq!(restored, self.first().restored);
        self.restored_from.filter(|_| restored)
    }

    fn is_served(&self) -> bool {
        self.first().primary.is_some_and(|primary| self.running.contains(&primary))
    }
}

#[test]
fn primary_s_volume_is_restored_without_waiting_for_the_others() {
    let mut world = World::durable(3, 2);
    let ([primary, replica, _], before) = (world.cast(), world.first().clone());
    world.store(primary, 10);
    world.unschedulable = vec![replica];
    world.stop_all();
    world.run(3000);
    assert_eq!((world.restored_on(), world.first().started), (Some(primary), before.started));
    assert!(world.first().term > before.term);
}

#[test]
fn newest_replica_wins_when_the_primary_s_volume_is_empty() {
    for newest in 0..2 {
        let mut world = World::durable(3, 3);
        let replicas = world.first().in_sync.clone();
        world.store(replicas[newest].ordinal, 20);
        world.store(replicas[1 - newest].ordinal, 10);
        world.unschedulable = vec![replicas[newest].ordinal];
        world.stop_all();
        world.run(30_000);
        assert!(!world.is_served());
        world.unschedulable.clear();
        world.run(3000);
        assert_eq!(world.restored_on(), Some(replicas[newest].ordinal));
    }
}

#[test]
fn volume_of_a_pod_that_was_away_loses_to_one_that_was_in_sync() {
    let mut world = World::durable(3, 2);
    let [primary, replica, _] = world.cast();
    world.store(primary, 1000);
    world.unschedulable = vec![primary];
    world.stop(primary);
    world.run(3000);
    world.store(replica, 5);
    world.stop_all();
    world.unschedulable = vec![replica];
    world.run(20_000);
    world.unschedulable.clear();
    world.run(3000);
    assert_eq!(world.restored_on(), Some(replica));
}

#[test]
fn stale_volume_is_not_used_and_the_wait_ends_even_beside_a_crashing_pod() {
    let mut world = World::durable(3, 2);
    let ([primary, replica, outsider], started) = (world.cast(), world.first().started);
    world.store(outsider, 1000);
    world.unschedulable = vec![primary];
    world.stop_all();
    for elapsed_s in (5..=70).step_by(5) {
        world.stop(replica);
        world.run(5000);
        assert!(elapsed_s >= 60 || world.first().started == started, "gave up after {elapsed_s} s");
    }
    assert!(world.first().started > started);
    assert_eq!(world.restored_on(), None);
}

#[test]
fn wait_for_volumes_counts_from_the_end_of_a_long_outage() {
    let mut world = World::durable(3, 2);
    let [primary, ..] = world.cast();
    world.store(primary, 10);
    world.unschedulable = vec![0, 1, 2];
    world.stop_all();
    world.run(120_000);
    world.unschedulable = vec![primary];
    world.run(30_000);
    world.unschedulable.clear();
    world.run(3000);
    assert_eq!(world.restored_on(), Some(primary));
}

#[test]
fn scaling_to_zero_and_back_restores_only_a_cluster_that_had_volumes() {
    for durable in [true, false] {
        let mut world = World::durable(3, 2);
        let [primary, ..] = world.cast();
        world.store(primary, 10);
        (world.goal.replicas, world.goal.durable) = (0, durable);
        world.run(120_000);
        assert!(world.pods.is_empty());
        (world.goal.replicas, world.goal.durable) = (3, true);
        world.run(3000);
        assert_eq!(world.restored_on(), durable.then_some(primary));
        assert!(world.summary().settled);
    }
}

#[test]
fn recreated_cluster_adopts_the_newest_retained_volume_even_if_it_comes_late() {
    let mut world = World::durable(3, 2);
    world.stop_all();
    world.coordinator = Coordinator::new(Record::default(), world.now_ms);
    for (ordinal, started, term) in [(0, 40, 9000), (1, 9500, 9500), (2, 9500, 9700)] {
        world.volumes.insert(ordinal, StoredCopy { partition: 0, started, term, offset: 1 });
    }
    world.unschedulable = vec![2];
    world.run(30_000);
    world.unschedulable.clear();
    world.run(3000);
    assert_eq!((world.restored_on(), world.first().started), (Some(2), 9500));
    assert!(world.first().term > 9700 && world.summary().settled);
}

#[test]
fn new_cluster_with_empty_volumes_does_not_wait_for_a_missing_pod() {
    let mut world = World::durable(3, 2);
    world.stop_all();
    world.coordinator = Coordinator::new(Record::default(), world.now_ms);
    world.unschedulable = vec![2];
    world.run(12_000);
    assert!(world.is_served());
}
