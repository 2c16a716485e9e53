//! The fields of `limits`.

use epsilon_control::policy::MemoryLimit;

use super::*;
use crate::InvalidRules;

fn at_most(entries: u64, algorithm: EvictionAlgorithm) -> Policy {
    policy("a", |policy| (policy.limits.entries, policy.eviction.algorithm) = (Some(entries), algorithm))
}

#[test]
fn policy_over_its_memory_evicts_only_its_own_keys() {
    for limit in [MemoryLimit::Bytes(30_000), MemoryLimit::Percent(3)] {
        let neighbour = policy("b", |policy| policy.eviction.priority = 1);
        let mut node = Node::new(AMPLE_BYTES, &[policy("a", |policy| policy.limits.memory = Some(limit)), neighbour]);
        node.stores[0].set_cluster_capacity(1_000_000);
        node.fill("b", 0..500);
        node.fill("a", 0..2000);
        assert!((29_500..=30_000).contains(&node.usage_of("a").bytes));
        assert_eq!(node.count("b", 0..500), 500);
    }
}

#[test]
fn percentage_limits_nothing_until_the_capacity_is_known() {
    let mut node =
        Node::new(AMPLE_BYTES, &[policy("a", |policy| policy.limits.memory = Some(MemoryLimit::Percent(1)))]);
    node.fill("a", 0..100);
    node.settle();
    assert_eq!(node.evictions(), 0);
}

#[test]
fn entries_are_held_and_an_overwrite_evicts_none() {
    let mut node = Node::new(AMPLE_BYTES, &[at_most(100, EvictionAlgorithm::Adaptive)]);
    node.fill("a", 0..300);
    node.fill("a", 299..300);
    assert_eq!((node.usage_of("a").entries, node.evictions()), (100, 200));
}

#[test]
fn lowered_limit_is_reached_with_no_write() {
    let mut node = Node::new(AMPLE_BYTES, &[]);
    node.fill("a", 0..3000);
    node.set_rules(&[at_most(100, EvictionAlgorithm::Lru)]);
    node.settle();
    assert_eq!(node.usage_of("a").entries, 100);
}

#[test]
fn never_policy_over_its_entries_refuses_only_new_keys() {
    let mut node = Node::new(AMPLE_BYTES, &[]);
    node.fill("a", 0..20);
    node.set_rules(&[at_most(10, EvictionAlgorithm::Never)]);
    node.settle();
    assert_eq!([node.set("a20"), node.set("a0")], [Room::OverQuota("limits.entries"), Room::Made]);
    assert_eq!(node.count("a", 0..21), 20);
}

#[test]
fn write_refused_by_a_quota_evicts_nothing() {
    let adjust = |policy: &mut Policy| {
        (policy.limits.memory, policy.eviction.only_expiring) = (Some(MemoryLimit::Bytes(100 * ENTRY_BYTES)), true);
    };
    let mut node = Node::new(AMPLE_BYTES, &[policy("a", adjust)]);
    node.fill("a", 0..80);
    keys("a", 80..95).for_each(|key| _ = node.write(&key, VALUE, Expiry::At(START_MS + 1000)));
    assert_eq!(node.write("a", &[0; 4000], Expiry::Never), Room::OverQuota("limits.memory"));
    assert_eq!(node.count("a", 0..95), 95);
}

#[test]
fn quota_follows_the_partitions_that_a_store_leads() {
    let mut node = Node::new(AMPLE_BYTES, &[at_most(400, EvictionAlgorithm::Never)]);
    node.fill("a", 0..300);
    let kept = node.layout.place(b"tag").partition;
    for partition in (0..4).filter(|&partition| partition != kept) {
        node.stores[0].set_holding(partition, Holding::Replica { rank: 1 });
    }
    // The keys that were handed over are still on the books, and must not count against the smaller share.
    assert_eq!(node.set("a{tag}"), Room::Made);
    node.settle();
    keys("a{tag}", 0..200).for_each(|key| _ = node.set(&key));
    assert_eq!(node.usage_of("a").entries, 100);
}

#[test]
fn key_pattern_accepts_only_the_keys_that_match() {
    let patterned = |pattern: &str| [policy("a", |policy| policy.limits.key_pattern = Some(pattern.into()))];
    let rules = Rulebook::default().revise(&patterned("^a[0-9]+$")).unwrap();
    let accepts = |key: &[u8]| rules.rule(rules.classify(0, key)).accepts_key(key);
    assert_eq!([&b"a12"[..], b"a1x", b"a\xff", b"b"].map(accepts), [true, false, false, true]);
    assert!(matches!(rules.revise(&patterned("(")), Err(InvalidRules::KeyPattern { policy, .. }) if policy == "a"));
}

#[test]
fn request_rate_is_divided_among_partitions_and_saves_up_one_second() {
    let mut node =
        Node::with_layout(4, 2, AMPLE_BYTES, &[policy("a", |policy| policy.limits.requests_per_second = Some(200))]);
    let mut admitted = |key: &str, at_ms| {
        node.stores.iter_mut().for_each(|store| store.set_clock(START_MS + at_ms));
        (0..500).filter(|_| node.on(0, key.as_bytes(), |store, key, _| store.admit_request(key.class))).count()
    };
    assert_eq!([admitted("a", 0), admitted("b", 0), admitted("a", 100)], [100, 500, 10]);
    // A clock that steps back and forth earns nothing.
    assert_eq!([admitted("a", 50), admitted("a", 100), admitted("a", 60_000)], [0, 0, 100]);
}
