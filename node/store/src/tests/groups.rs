//! `eviction.maxGroupsPerOwner`.

use super::*;

const GROUP_KEYS: usize = 5;

fn grouping(max_groups: u32) -> [Policy; 1] {
    [policy("a", |policy| policy.eviction.max_groups_per_owner = Some(max_groups))]
}

impl Node {
    fn fill_groups(&mut self, owner: &str, groups: &[u32]) {
        for group in groups {
            self.advance(1);
            self.fill(&format!("a{{{owner}}}:{group}:"), 0..GROUP_KEYS);
        }
    }

    /// Of the groups 0 to 9. None may be there in part.
    fn groups_of(&mut self, owner: &str) -> Vec<u32> {
        let is_there = |group: &u32| {
            let count = self.count(&format!("a{{{owner}}}:{group}:"), 0..GROUP_KEYS);
            assert!(count == 0 || count == GROUP_KEYS, "{count} keys of group {group}");
            count > 0
        };
        (0..10).filter(is_there).collect()
    }
}

#[test]
fn owner_with_a_group_too_many_loses_its_own_least_recent() {
    let mut node = Node::with_layout(1, 1, AMPLE_BYTES, &grouping(3));
    node.fill_groups("other", &[0, 1, 2]);
    node.fill_groups("mine", &[0, 1, 2]);
    node.get("a{mine}:0:3");
    node.fill_groups("mine", &[3]);
    assert_eq!((node.groups_of("mine"), node.groups_of("other")), (vec![0, 2, 3], vec![0, 1, 2]));
    assert_eq!(node.evictions(), GROUP_KEYS as u64);
}

#[test]
fn deleted_group_frees_its_place() {
    let mut node = Node::new(AMPLE_BYTES, &grouping(2));
    node.fill_groups("mine", &[0, 1]);
    for key in keys("a{mine}:1:", 0..GROUP_KEYS) {
        node.on(0, key.as_bytes(), |store, key, effects| store.remove(key, effects));
    }
    node.fill_groups("mine", &[2]);
    assert_eq!(node.groups_of("mine"), [0, 2]);
}

#[test]
fn promoted_replica_evicts_the_group_that_was_written_longest_ago() {
    let [mut primary, mut replica] = [(); 2].map(|()| Node::new(AMPLE_BYTES, &grouping(3)));
    replica.hold_all(Holding::Replica { rank: 1 });
    primary.fill_groups("mine", &[2, 1, 0]);
    replica.advance(10);
    primary.effects.0.iter().for_each(|(partition, effect)| replica.store_of(*partition).apply(*partition, effect));
    replica.hold_all(Holding::Primary);
    replica.fill_groups("mine", &[3]);
    replica.settle();
    assert_eq!(replica.groups_of("mine"), [0, 1, 3]);
    replica.fill_groups("mine", &[4]);
    assert_eq!(replica.groups_of("mine"), [0, 3, 4]);
}

#[test]
fn lowering_the_limit_trims_owners_that_nobody_writes_to() {
    let mut node = Node::new(AMPLE_BYTES, &grouping(4));
    node.fill_groups("mine", &[3, 2, 1, 0]);
    node.set_rules(&grouping(2));
    node.settle();
    assert_eq!(node.groups_of("mine"), [0, 1]);
}

#[test]
fn shortage_of_memory_takes_groups_whole() {
    let mut node = Node::new(AMPLE_BYTES, &grouping(10));
    node.fill_groups("mine", &[0, 1, 2, 3, 4, 5]);
    node.ledger.set_budget_bytes(node.used_bytes() / 2 - 1);
    node.settle();
    assert_eq!(node.groups_of("mine").len(), 2);
}
