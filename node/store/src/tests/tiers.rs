//! Values on their way to the disk and back.

use epsilon_control::policy::{L3, WriteMode};

use super::disk::*;
use super::*;
use crate::Gate;

fn writing(l3: L3) -> Node {
    Node::new(AMPLE_BYTES, &[policy("a", |policy| policy.l3 = Some(l3))]).with_disk(AMPLE_BYTES)
}

fn is_durable(node: &Node) -> bool {
    node.stores[0].is_durable(node.stores[0].disk_mark())
}

fn value() -> Option<Owned> {
    Some(Owned::String(VALUE.to_vec()))
}

#[test]
fn write_through_is_durable_only_once_its_batch_is_and_stays_in_memory() {
    let mut node = writing(l3(WriteMode::Through));
    node.set("b");
    assert!(is_durable(&node));
    node.set("a");
    for _ in 0..3 {
        assert!(!is_durable(&node) && node.step_disk(DiskStep::Write { store: 0, at_once: false }));
    }
    assert!(is_durable(&node) && !node.is_away("a"));
    assert_eq!(node.disk.rows.len(), 1);
}

#[test]
fn write_behind_waits_for_a_full_batch_or_its_interval() {
    let mut node = writing(L3 { batch_size: 10, ..l3(WriteMode::Behind) });
    let rows_after = |node: &mut Node, numbers, elapsed_ms| {
        node.fill("a", numbers);
        node.advance(elapsed_ms);
        node.serve_disk();
        node.disk.rows.len()
    };
    assert_eq!([rows_after(&mut node, 0..9, 0), rows_after(&mut node, 9..10, 0)], [0, 10]);
    assert_eq!([rows_after(&mut node, 10..11, 999), rows_after(&mut node, 11..12, 1)], [10, 12]);
}

#[test]
fn write_behind_holds_writes_at_max_pending_until_the_disk_has_them() {
    let mut node = writing(L3 { max_pending: 5, ..l3(WriteMode::Behind) });
    node.fill("a", 0..4);
    assert_eq!(node.gate(0, b"a"), Gate::Open);
    node.fill("a", 4..5);
    node.step_disk(DiskStep::Write { store: 0, at_once: false });
    assert_eq!(node.gate(0, b"a"), Gate::Wait);
    node.serve_disk();
    assert_eq!(node.gate(0, b"a"), Gate::Open);
}

#[test]
fn write_around_leaves_memory_until_it_is_read() {
    let mut node = writing(l3(WriteMode::Around));
    node.save("a", VALUE);
    assert!(node.is_away("a"));
    assert_eq!(node.load("a"), value());
    node.advance(1000);
    node.settle();
    assert!(!node.is_away("a"));
    assert_eq!(node.usage_of("a").l3_hits, 1);
}

#[test]
fn without_l2_a_value_only_visits_memory() {
    let mut node = writing(l3(WriteMode::Through));
    node.save("a-old", VALUE);
    node.set_rules(&[tiered("a", |policy| policy.l2 = false)]);
    node.save("a-new", VALUE);
    node.settle();
    for key in ["a-old", "a-new"] {
        assert!(node.is_away(key));
        assert_eq!(node.load(key), value());
        node.advance(1000);
        node.settle();
        assert!(node.is_away(key));
    }
}

#[test]
fn five_times_the_memory_reads_back_whole() {
    let mut node = Node::with_layout(4, 2, 200_000, &[tiered("a", |_| ())]).with_disk(AMPLE_BYTES);
    let value = |key: &str| format!("{key:1000}").into_bytes();
    keys("a", 0..1000).for_each(|key| assert_eq!(node.save(&key, &value(&key)), Some(Room::Made)));
    keys("a", 0..1000).for_each(|key| assert_eq!(node.load(&key), Some(Owned::String(value(&key)))));
    assert!(node.used_bytes() <= 202_000 && node.evictions() == 0);
    node.audit_disk();
}

#[test]
fn value_that_was_read_before_an_overwrite_is_not_taken_after_it() {
    let mut node = writing(l3(WriteMode::Around));
    node.save("a", b"old");
    node.on(0, b"a", |store, key, _| store.fetch_if_away(key));
    node.step_disk(DiskStep::Read(0));
    node.save("a", VALUE);
    assert_eq!(node.load("a"), value());
}

#[test]
fn expired_keys_leave_the_disk_unread() {
    let expiring = tiered("a", |policy| (policy.l2, policy.ttl.default_ms) = (false, Some(1000)));
    let mut node = Node::new(AMPLE_BYTES, &[expiring]).with_disk(AMPLE_BYTES);
    node.fill("a", 0..100);
    node.drain();
    assert_eq!(node.disk.rows.len(), 100);
    node.advance(2000);
    assert!(node.restarted(AMPLE_BYTES).disk.rows.is_empty());
    node.drain();
    assert_eq!((node.disk.rows.len(), node.disk.reads, node.usage_of("a").expirations), (0, 0, 100));
}

#[test]
fn persisted_key_stays_so_after_a_restart_until_its_policy_changes() {
    let expiring = |default_ms| [tiered("a", |policy| policy.ttl.default_ms = Some(default_ms))];
    let mut node = Node::new(AMPLE_BYTES, &expiring(1000)).with_disk(AMPLE_BYTES);
    node.write("a", VALUE, Expiry::Never);
    node.drain();
    let mut node = node.restarted(AMPLE_BYTES);
    node.hold_all(Holding::Primary);
    for (default_ms, ttl_ms) in [(1000, None), (2000, Some(2000))] {
        node.set_rules(&expiring(default_ms));
        node.drain();
        assert_eq!(node.ttl_ms("a"), ttl_ms);
    }
}

#[test]
fn corrupt_value_is_dropped_and_counted() {
    let mut node = writing(l3(WriteMode::Around));
    node.save("a", VALUE);
    node.disk.rows.values_mut().for_each(|row| row.value = None);
    assert_eq!(node.load("a"), None);
    node.drain();
    assert_eq!((node.usage().disk.unwrap().corrupt_entries, node.disk.rows.len()), (1, 0));
}

#[test]
fn disk_that_fails_with_a_batch_in_flight_leaves_memory_serving() {
    let mut node = Node::new(30_000, &[tiered("a", |_| ())]).with_disk(AMPLE_BYTES);
    keys("a", 0..1000).for_each(|key| _ = node.save(&key, VALUE));
    node.set("a-in-flight");
    node.step_disk(DiskStep::Write { store: 0, at_once: false });
    node.stores[0].lose_disk();
    node.serve_disk();
    assert!(is_durable(&node));
    assert_eq!(node.load("a-in-flight"), value());
    assert_eq!(node.save("a-large", &[1; 15_000]), Some(Room::Made));
    node.drain();
    node.fill("a-later", 0..500);
    assert!(is_durable(&node) && node.has("a-later499") && !node.is_away("a-later499"));
    node.audit();
}

#[test]
fn making_room_spares_the_value_that_a_command_has_reserved() {
    let policies = [policy("a", |policy| policy.l3 = Some(l3(WriteMode::Through)))];
    let mut node = Node::new(100_000, &policies).with_disk(AMPLE_BYTES);
    keys("a", 0..50).for_each(|key| _ = node.save(&key, &[7; 1000]));
    node.on(0, b"a0", |store, key, _| store.reserve_value(key));
    node.make_room(0, b"a0", 80_000);
    assert!(!node.is_away("a0") && node.is_away("a1"));
}
