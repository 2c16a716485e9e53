//! The fields of `ttl`.

use epsilon_control::policy::Ttl;

use super::*;

fn timed(ttl: Ttl) -> [Policy; 1] {
    [policy("a", |policy| policy.ttl = ttl)]
}

fn expire(node: &mut Node, key: &str, expiry: Expiry) {
    node.on(0, key.as_bytes(), |store, key, effects| store.set_expiry(key, expiry, effects));
}

#[test]
fn default_applies_to_writes_that_bring_no_ttl() {
    let mut node = Node::new(AMPLE_BYTES, &timed(Ttl { default_ms: Some(5000), ..Ttl::default() }));
    node.set("a1");
    node.write("a2", VALUE, Expiry::At(START_MS + 70));
    node.set("b");
    assert_eq!(["a1", "a2", "b"].map(|key| node.ttl_ms(key)), [Some(5000), Some(70), None]);
    node.advance(4999);
    assert!(node.get("a1"));
    node.advance(1);
    assert!(!node.get("a1"));
}

#[test]
fn jitter_spreads_the_default_and_no_other_ttl() {
    let mut node = Node::new(AMPLE_BYTES, &timed(Ttl { default_ms: Some(1000), jitter_percent: 10, ..Ttl::default() }));
    node.fill("a", 0..300);
    let mut ttls_ms: Vec<_> = keys("a", 0..300).map(|key| node.ttl_ms(&key).unwrap()).collect();
    ttls_ms.sort();
    assert!((900..920).contains(&ttls_ms[0]) && (1080..=1100).contains(&ttls_ms[299]));
    node.write("a", VALUE, Expiry::At(START_MS + 1000));
    assert_eq!(node.ttl_ms("a"), Some(1000));
}

#[test]
fn min_raises_a_shorter_ttl() {
    let mut node = Node::new(AMPLE_BYTES, &timed(Ttl { min_ms: Some(3000), ..Ttl::default() }));
    node.write("a", VALUE, Expiry::At(START_MS + 5));
    assert_eq!(node.ttl_ms("a"), Some(3000));
    expire(&mut node, "a", Expiry::At(START_MS + 4000));
    assert_eq!(node.ttl_ms("a"), Some(4000));
}

#[test]
fn min_spares_young_keys_and_only_those() {
    for algorithm in [EvictionAlgorithm::Adaptive, EvictionAlgorithm::Lru] {
        let mut policies = timed(Ttl { min_ms: Some(3000), ..Ttl::default() });
        policies[0].eviction.algorithm = algorithm;
        let mut node = Node::new(AMPLE_BYTES, &policies);
        node.fill("a-old", 0..100);
        node.advance(2000);
        node.fill("a-new", 0..2000);
        node.ledger.set_budget_bytes(node.used_bytes());
        assert_eq!((node.set("a"), node.evictions()), (Room::Exhausted, 0));

        node.advance(1000);
        node.settle();
        node.fill("a-new", 2000..2095);
        assert_eq!(node.count("a-new", 0..2095), 2095);
    }
}

#[test]
fn max_holds_whatever_a_client_asks() {
    let mut node = Node::new(AMPLE_BYTES, &timed(Ttl { max_ms: Some(5000), ..Ttl::default() }));
    for expiry in [Expiry::Unspecified, Expiry::Never, Expiry::At(i64::MAX as u64)] {
        node.write("a", VALUE, expiry);
        assert_eq!(node.ttl_ms("a"), Some(5000));
        node.advance(1000);
        expire(&mut node, "a", expiry);
        assert_eq!(node.ttl_ms("a"), Some(4000));
    }
}

#[test]
fn sliding_restarts_the_ttl_on_a_hit_until_max() {
    let ttl = Ttl { default_ms: Some(1000), max_ms: Some(2500), sliding: true, ..Ttl::default() };
    let mut node = Node::new(AMPLE_BYTES, &timed(ttl));
    node.fill("a", 0..2);
    for left_ms in [1000, 900, 100] {
        node.advance(800);
        node.settle();
        assert!(node.get("a0"));
        assert_eq!(node.ttl_ms("a0"), Some(left_ms));
    }
    assert!(!node.has("a1"));
}

#[test]
fn expired_keys_are_reclaimed_unread_in_short_steps() {
    let mut node = Node::new(AMPLE_BYTES, &[]);
    for (number, key) in (0..).zip(keys("a", 0..9000)) {
        node.write(&key, VALUE, Expiry::At(START_MS + [500, 1000, 5000][number % 3]));
    }
    node.advance(1000);
    assert!(node.stores[0].upkeep(&mut node.effects));
    assert!(node.usage_of("").expirations < 2500);
    node.settle();
    assert_eq!(node.usage_of("").entries, 3000);
    node.advance(4000);
    node.settle();
    assert_eq!((node.ledger.used_bytes(), node.usage_of("").expirations), (0, 9000));
}

#[test]
fn overwritten_key_is_reclaimed_at_its_new_deadline_whether_earlier_or_later() {
    for (old_ms, new_ms) in [(1000, 5000), (9000, 5000)] {
        let mut node = Node::new(AMPLE_BYTES, &[]);
        for deadline_ms in [old_ms, new_ms] {
            node.write("a", VALUE, Expiry::At(START_MS + deadline_ms));
        }
        let held = [new_ms - 1, 1].map(|elapsed_ms| {
            node.advance(elapsed_ms);
            node.settle();
            node.usage_of("").entries
        });
        assert_eq!(held, [1, 0]);
    }
}

#[test]
fn new_policy_gives_old_keys_its_default_and_its_max() {
    let mut node = Node::new(AMPLE_BYTES, &[]);
    node.fill("a", 0..2);
    node.write("a2", VALUE, Expiry::At(START_MS + 100));
    node.write("a3", VALUE, Expiry::At(START_MS + 9000));
    node.set_rules(&timed(Ttl { default_ms: Some(1000), max_ms: Some(2000), ..Ttl::default() }));
    node.settle();
    assert_eq!(["a0", "a2", "a3"].map(|key| node.ttl_ms(key)), [1000, 100, 2000].map(Some));
    assert_eq!((node.usage_of("a").entries, node.usage_of("").entries), (4, 0));
}

#[test]
fn persisted_key_stays_so_when_other_settings_change() {
    let mut policies = timed(Ttl { default_ms: Some(1000), ..Ttl::default() });
    let mut node = Node::new(AMPLE_BYTES, &policies);
    node.write("a", VALUE, Expiry::Never);
    policies[0].eviction.priority = 9;
    node.set_rules(&policies);
    node.settle();
    assert_eq!(node.ttl_ms("a"), None);
}
