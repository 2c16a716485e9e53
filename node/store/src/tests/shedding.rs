//! Keys that are dropped though the disk has them.

use epsilon_control::policy::MemoryLimit;

use super::disk::*;
use super::*;
use crate::Gate;

const DISK_BYTES: u64 = 50_000;

fn never(name: &str) -> Policy {
    tiered(name, |policy| policy.eviction.algorithm = EvictionAlgorithm::Never)
}

impl Node {
    fn save_all(&mut self, prefix: &str, numbers: Range<usize>) {
        keys(prefix, numbers).for_each(|key| assert_eq!(self.save(&key, VALUE), Some(Room::Made), "{key}"));
    }

    fn save_until_refused(&mut self, prefix: &str) -> (usize, Option<Room>) {
        let rooms = keys(prefix, 0..10_000).map(|key| self.save(&key, VALUE));
        rooms.enumerate().find(|(_, room)| *room != Some(Room::Made)).unwrap()
    }
}

#[test]
fn disk_budget_is_held_by_the_lowest_priority_and_never_by_a_never_key() {
    let ranked = |name, priority| tiered(name, |policy| policy.eviction.priority = priority);
    let mut node = Node::new(AMPLE_BYTES, &[ranked("low", 6), ranked("high", 7), never("kept")]).with_disk(DISK_BYTES);
    node.save_all("kept", 0..50);
    node.save_all("high", 0..50);
    node.save_all("low", 0..1000);
    assert_eq!((node.count("kept", 0..50), node.count("high", 0..50)), (50, 50));
    node.save_all("high", 50..1000);
    node.audit_disk();
    assert_eq!((node.count("kept", 0..50), node.count("low", 0..1000)), (50, 0));
    assert!((DISK_BYTES * 9 / 10..=DISK_BYTES).contains(&node.usage().disk.unwrap().used_bytes));
}

#[test]
fn disk_is_full_only_while_no_key_may_go() {
    let mut node = Node::new(AMPLE_BYTES, &[never("a"), tiered("b", |_| ())]).with_disk(DISK_BYTES);
    node.save_all("b", 0..100);
    let (saved, room) = node.save_until_refused("a");
    assert_eq!((room, node.count("a", 0..saved), node.count("b", 0..100)), (None, saved, 0));
    assert!(node.usage().disk.unwrap().used_bytes > DISK_BYTES);
    node.set_rules(&[tiered("a", |_| ())]);
    node.save_all("a-more", 0..10);
}

#[test]
fn disk_that_is_full_of_young_keys_opens_when_they_come_of_age() {
    let mut node =
        Node::new(AMPLE_BYTES, &[tiered("a", |policy| policy.ttl.min_ms = Some(5000))]).with_disk(DISK_BYTES);
    assert_eq!((node.save_until_refused("a").1, node.evictions()), (None, 0));
    node.advance(5000);
    node.save_all("a-more", 0..10);
}

#[test]
fn restored_keys_are_not_shed_before_their_policies_are_known() {
    let mut node = Node::new(AMPLE_BYTES, &[never("a")]).with_disk(DISK_BYTES);
    let (saved, _) = node.save_until_refused("a");
    let mut node = node.restarted(DISK_BYTES);
    node.settle();
    node.set_rules(&[never("a")]);
    node.hold_all(Holding::Primary);
    node.drain();
    assert_eq!((node.count("a", 0..saved), node.gate(0, b"a")), (saved, Gate::Full));
}

#[test]
fn stubs_give_way_rather_than_have_a_write_refused() {
    let policies = [tiered("a", |_| ()), evicting("kept", EvictionAlgorithm::Never)];
    let mut node = Node::new(30_000, &policies).with_disk(AMPLE_BYTES);
    node.save_all("kept", 0..100);
    node.save_all("a", 0..1000);
    assert_eq!(node.save("b", &[0; 20_000]), Some(Room::Exhausted));
    assert!(node.count("a", 0..1000) > 200);
    node.save_all("kept", 100..190);
    assert_eq!(node.count("kept", 0..190), 190);
}

#[test]
fn stubs_of_replicas_do_not_outgrow_the_memory() {
    let mut node = Node::new(AMPLE_BYTES, &[tiered("a", |_| ())]).with_disk(AMPLE_BYTES);
    node.fill("a", 0..1000);
    node.hold_all(Holding::Replica { rank: 1 });
    node.ledger.set_budget_bytes(30_000);
    node.audit_disk();
    assert!(node.used_bytes() <= 30_000);
}

#[test]
fn entry_limit_counts_keys_on_disk_and_finds_them_among_many_others() {
    let limited = |entries| [tiered("a", |policy| policy.limits.entries = Some(entries))];
    let mut node = Node::new(AMPLE_BYTES, &limited(50)).with_disk(AMPLE_BYTES);
    node.save_all("a", 0..200);
    assert_eq!(node.usage_of("a").l3_entries, 50);
    node.set_rules(&limited(1));
    node.fill("b", 0..30_000);
    node.drain();
    assert!(keys("a", 0..200).all(|key| !node.is_away(&key)));
    node.save_all("a", 200..210);
    node.drain();
    assert_eq!((node.disk.rows.len(), node.usage_of("").entries), (1, 30_000));
}

#[test]
fn memory_limit_sends_values_to_disk_and_drops_keys_only_for_their_stubs() {
    let limited = tiered("a", |policy| policy.limits.memory = Some(MemoryLimit::Bytes(10_000)));
    let mut node = Node::new(AMPLE_BYTES, &[limited]).with_disk(AMPLE_BYTES);
    node.save_all("a", 0..120);
    assert_eq!(node.count("a", 0..120), 120);
    node.save_all("a", 120..1000);
    assert!(node.usage_of("a").bytes <= 10_000 && node.count("a", 0..1000) >= 120);
}

#[test]
fn never_policy_on_disk_is_refused_at_its_limits_and_loses_nothing() {
    let limits = [("limits.entries", Some(100), None), ("limits.memory", None, Some(MemoryLimit::Bytes(10_000)))];
    for (limit, entries, memory) in limits {
        let mut policy = never("a");
        (policy.limits.entries, policy.limits.memory) = (entries, memory);
        let mut node = Node::new(AMPLE_BYTES, &[policy]).with_disk(AMPLE_BYTES);
        let (saved, room) = node.save_until_refused("a");
        assert!(saved >= 100);
        assert_eq!((room, node.count("a", 0..saved)), (Some(Room::OverQuota(limit)), saved));
    }
}
