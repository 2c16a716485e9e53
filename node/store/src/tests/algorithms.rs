//! Which keys of one policy go.

use EvictionAlgorithm::{Adaptive, LargestFirst, Lfu, Lru, Never};

use super::*;

/// The policy `a`, with 1000 keys and room for no more.
fn full(policy: Policy) -> Node {
    let mut node = Node::new(AMPLE_BYTES, &[policy]);
    node.fill("a", 0..1000);
    node.ledger.set_budget_bytes(node.used_bytes());
    node
}

fn look_aside(node: &mut Node, prefix: &str, numbers: Range<usize>) {
    keys(prefix, numbers).for_each(|key| _ = node.get(&key) || node.set(&key) == Room::Made);
}

/// Keys 0 to 499 are read often, and later the others once. Returns how many of each outlast 250 new keys.
fn often_and_lately(policy: Policy, pause_ms: u64) -> [usize; 2] {
    let mut node = full(policy);
    (0..8).for_each(|_| node.read_all("a", 0..500));
    node.advance(pause_ms);
    node.read_all("a", 500..1000);
    for key in keys("a", 1000..1250) {
        node.set(&key);
        node.get(&key);
    }
    [node.count("a", 0..500), node.count("a", 500..1000)]
}

#[test]
fn scan_does_not_flush_the_hot_set_of_adaptive() {
    let survivors = [Adaptive, Lru].map(|algorithm| {
        let mut node = full(evicting("a", algorithm));
        (0..3).for_each(|_| look_aside(&mut node, "a", 0..500));
        look_aside(&mut node, "a-scan", 0..5000);
        node.count("a", 0..500)
    });
    assert_eq!(survivors, [500, 0]);
}

#[test]
fn adaptive_takes_up_a_new_hot_set() {
    let mut node = full(evicting("a", Adaptive));
    (0..4).for_each(|_| look_aside(&mut node, "a", 0..1000));
    (0..6).for_each(|_| look_aside(&mut node, "a", 1000..1700));
    assert!(node.count("a", 1000..1700) > 650);
}

#[test]
fn adaptive_lengthens_probation_for_keys_that_are_read_again_late() {
    let mut node = full(evicting("a", Adaptive));
    let mut random = fastrand::Rng::with_seed(1);
    let mut hits = 0;
    for number in 1000..9000 {
        node.set(&format!("a{number}"));
        let key = format!("a{}", number - random.usize(30..400));
        hits += usize::from(number >= 8000 && node.has(&key));
        _ = node.has(&key) || node.set(&key) == Room::Made;
    }
    assert!(hits > 950, "{hits}");
}

#[test]
fn scan_that_reads_each_key_twice_does_not_flush_the_hot_set_of_adaptive() {
    let mut node = full(evicting("a", Adaptive));
    (0..3).for_each(|_| look_aside(&mut node, "a", 0..500));
    for number in 0..5000 {
        (0..2).for_each(|_| look_aside(&mut node, "a-scan", number..number + 1));
    }
    assert_eq!(node.count("a", 0..500), 500);
}

#[test]
fn lru_evicts_the_keys_used_longest_ago() {
    let [often, lately] = often_and_lately(evicting("a", Lru), 0);
    assert!(often < 260 && lately > 490, "{often} {lately}");
}

#[test]
fn lfu_evicts_the_keys_used_least_often() {
    let [often, lately] = often_and_lately(evicting("a", Lfu), 10_000);
    assert!(often > 490 && lately < 300, "{often} {lately}");
}

#[test]
fn lfu_forgets_uses_older_than_its_window() {
    let mut policy = evicting("a", Lfu);
    policy.eviction.frequency_window_ms = 1000;
    let [often, lately] = often_and_lately(policy, 10_000);
    assert!(often < 260 && lately > 490, "{often} {lately}");
}

#[test]
fn keys_used_under_lfu_grow_old_under_lru() {
    let mut node = full(evicting("a", Lfu));
    node.set_rules(&[evicting("a", Lru)]);
    node.advance(1);
    node.read_all("a", 0..500);
    node.fill("a", 1000..1250);
    assert!(node.count("a", 0..500) > 490);
}

#[test]
fn largest_first_evicts_large_keys() {
    let mut node = full(evicting("a", LargestFirst));
    node.ledger.set_budget_bytes(AMPLE_BYTES);
    keys("a-large", 0..1000).for_each(|key| _ = node.write(&key, &[0; 1000], Expiry::Never));
    node.ledger.set_budget_bytes(node.used_bytes() * 3 / 4);
    node.settle();
    assert!(node.count("a", 0..1000) > 990 && node.count("a-large", 0..1000) < 750);
}

#[test]
fn never_refuses_the_write_until_keys_are_deleted() {
    let mut node = full(evicting("a", Never));
    assert_eq!([node.set("a"), node.set("b")], [Room::Exhausted; 2]);
    assert_eq!(node.count("a", 0..1000), 1000);
    keys("a", 0..2).for_each(|key| _ = node.on(0, key.as_bytes(), |store, key, effects| store.remove(key, effects)));
    assert_eq!(node.set("a"), Room::Made);
}

#[test]
fn change_to_never_spares_old_keys_before_upkeep_has_seen_them() {
    let mut node = full(evicting("a", Adaptive));
    node.set_rules(&[evicting("a", Never)]);
    let refused = keys("b", 0..100).any(|key| node.set(&key) == Room::Exhausted);
    assert!(refused);
    assert_eq!(node.count("a", 0..1000), 1000);
}

#[test]
fn only_expiring_spares_keys_without_a_ttl() {
    let mut node = Node::new(1000 * ENTRY_BYTES, &[policy("a", |policy| policy.eviction.only_expiring = true)]);
    node.fill("a", 0..500);
    for key in keys("a", 500..3000) {
        assert_eq!(node.write(&key, VALUE, Expiry::At(START_MS + 1000)), Room::Made);
    }
    assert_eq!(node.count("a", 0..500), 500);
    assert!(node.evictions() >= 2000);
}

#[test]
fn upkeep_bounds_the_clutter_that_deleted_keys_leave_in_a_queue() {
    let mut node = Node::new(AMPLE_BYTES, &[]);
    node.fill("a", 0..100);
    for key in keys("b", 0..5000) {
        node.set(&key);
        node.on(0, key.as_bytes(), |store, key, effects| store.remove(key, effects));
    }
    let is_cluttered = |node: &mut Node| {
        node.stores[0].books.queue(PoolId { class: 0, replica: false }, Lane::Probation).is_cluttered()
    };
    assert!(is_cluttered(&mut node));
    node.settle();
    assert!(!is_cluttered(&mut node));
    assert_eq!(node.count("a", 0..100), 100);
}
