//! Which policy and which store pay for memory.

use super::*;

const BUDGET_BYTES: u64 = 1000 * ENTRY_BYTES;

fn ranked(name: &str, priority: u8) -> Policy {
    policy(name, |policy| policy.eviction.priority = priority)
}

fn assert_full(node: &Node) {
    let percent = node.used_bytes() * 100 / node.ledger.budget_bytes();
    assert!((98..=100).contains(&percent), "{percent}% of the budget is used");
}

#[test]
fn flood_evicts_no_key_of_a_never_policy_or_a_higher_priority() {
    for (stores, kept) in [(1, 300), (8, 300), (8, 496)] {
        let policies = [evicting("never", EvictionAlgorithm::Never), ranked("high", 6), ranked("flood", 5)];
        let mut node = Node::with_layout(16, stores, BUDGET_BYTES, &policies);
        node.fill("never", 0..kept);
        node.fill("high", 0..kept);
        node.settle();
        node.fill("flood", 0..10_000);
        assert_eq!([node.count("never", 0..kept), node.count("high", 0..kept)], [kept; 2]);
        assert_full(&node);
    }
}

#[test]
fn lower_priority_goes_whole_before_a_higher_one_loses_a_key() {
    let mut node = Node::with_layout(16, 4, BUDGET_BYTES, &[ranked("low", 1), ranked("high", 10)]);
    node.fill("low", 0..500);
    for key in keys("high", 0..1500) {
        assert_eq!(node.set(&key), Room::Made);
        assert!(node.usage_of("high").evictions == 0 || node.usage_of("low").entries == 0);
    }
    assert_full(&node);
}

#[test]
fn busy_policy_does_not_crowd_out_a_small_one_of_its_priority() {
    let mut node = Node::new(BUDGET_BYTES, &[ranked("small", 5)]);
    node.fill("small", 0..200);
    node.fill("busy", 0..5000);
    assert_eq!(node.count("small", 0..200), 200);
}

#[test]
fn refused_write_evicts_nothing() {
    let limited = policy("a", |policy| policy.limits.entries = Some(100));
    let mut node = Node::with_layout(16, 4, BUDGET_BYTES, &[evicting("never", EvictionAlgorithm::Never), limited]);
    node.fill("never", 0..800);
    node.fill("a", 0..200);
    let before = node.contents();
    for key in ["a", "b", "never"] {
        assert_eq!(node.write(key, &[0; 40_000], Expiry::Never), Room::Exhausted);
    }
    assert_eq!(node.contents(), before);
}

#[test]
fn skewed_hash_tags_use_and_hold_the_whole_budget() {
    let mut node = Node::with_layout(16, 8, BUDGET_BYTES, &[]);
    for prefix in ["{a}", "{b}", "even", "{c}"] {
        for round in 0..20 {
            node.settle();
            node.fill(prefix, round * 200..(round + 1) * 200);
        }
        assert_full(&node);
        assert!(node.count(prefix, 0..4000) > 700, "{prefix}");
    }
}

#[test]
fn busy_tag_keeps_most_of_the_budget_beside_a_trickle_of_even_keys() {
    let mut node = Node::with_layout(16, 8, BUDGET_BYTES, &[]);
    for round in 0..500 {
        node.fill("{a}", round * 9..(round + 1) * 9);
        node.fill("even", round..round + 1);
    }
    assert!(node.count("{a}", 0..4500) > 700 && node.count("even", 0..500) > 50);
}

#[test]
fn write_far_over_a_lowered_budget_pays_only_for_itself() {
    let mut node = Node::with_layout(16, 8, 4 * BUDGET_BYTES, &[]);
    node.fill("{a}", 0..4000);
    node.ledger.set_budget_bytes(BUDGET_BYTES);
    let evictions = node.evictions();
    node.fill("even", 0..20);
    assert!((20..200).contains(&(node.evictions() - evictions)));
    node.settle();
    assert_full(&node);
}

#[test]
fn flushed_memory_serves_another_store_before_upkeep() {
    let mut node = Node::with_layout(16, 8, BUDGET_BYTES, &[evicting("n", EvictionAlgorithm::Never)]);
    node.fill("n{a}", 0..999);
    node.on(0, b"{a}", |store, key, effects| store.flush(key.place.partition, 0, effects));
    node.fill("even", 0..900);
    assert_eq!(node.evictions(), 0);
}

#[test]
fn write_does_not_wait_for_a_whole_promotion_to_be_booked() {
    let mut node = Node::new(5 * BUDGET_BYTES, &[]);
    node.fill("a", 0..5000);
    node.hold_all(Holding::Replica { rank: 1 });
    node.settle();
    node.hold_all(Holding::Primary);
    node.fill("b", 0..1);
    assert!(node.usage_of("").entries < 200);
    node.settle();
    assert_full(&node);
}

#[test]
fn replicas_are_left_to_their_primaries_until_they_outgrow_their_share() {
    for (replica_keys, kept) in [(400, 400..401), (900, 480..580)] {
        let mut node = Node::with_layout(2, 1, BUDGET_BYTES, &[]);
        let followed = node.layout.place(b"a").partition;
        assert_ne!(followed, node.layout.place(b"b").partition);
        node.fill("{a}", 0..replica_keys);
        node.stores[0].set_holding(followed, Holding::Replica { rank: 1 });
        node.settle();
        node.fill("{b}", 0..3000);
        assert!(kept.contains(&node.count("{a}", 0..replica_keys)));
    }
}
