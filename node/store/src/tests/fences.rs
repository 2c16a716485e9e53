//! Invalidation, `Bypass`, and what is kept past its deadline.

use epsilon_control::origin::{Origin, OriginSource};
use epsilon_control::policy::Mode;
use epsilon_values::{Notes, Placement};
use proptest::prelude::*;

use super::*;
use crate::{Departure, Selector, Sweeping, Target};

const KEYS: u16 = 300;

#[derive(Clone, Debug)]
enum Step {
    /// A run of keys, with one of three tags.
    Write(u16, u16, u8),
    Read(u16),
    Invalidate(Target),
    Sweep {
        on_replica: bool,
    },
    Recopy,
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let target = prop_oneof![
        "[0-9]{1,2}".prop_map(|text| Target::Prefix(text.as_bytes().into())),
        "\\*[0-9]".prop_map(|text| Target::Pattern(text.as_bytes().into())),
        "[0-9]{1,2}".prop_map(|text| Target::Key(text.as_bytes().into())),
        (0..3u8).prop_map(|tag| Target::Tag([tag].into())),
    ];
    let step = prop_oneof![
        4 => (0..KEYS, 1..KEYS, 0..3u8).prop_map(|(first, count, tag)| Step::Write(first, count, tag)),
        2 => (0..KEYS).prop_map(Step::Read),
        4 => target.prop_map(Step::Invalidate),
        6 => any::<bool>().prop_map(|on_replica| Step::Sweep { on_replica }),
        1 => Just(Step::Recopy),
    ];
    prop::collection::vec(step, 0..30)
}

impl Node {
    fn put_tagged(&mut self, key: &str, tag: u8, expiry: Expiry) {
        let notes = Notes::encode(Placement::AsPolicy, b"", &[&[tag]]);
        self.on(0, key.as_bytes(), |store, key, effects| {
            store.put_noted(key, NewValue::String(&[tag]), Some(Notes(&notes)), expiry, effects);
        });
    }

    fn invalidate(&mut self, id: u64, target: Target) {
        self.stores[0].invalidate(0, id, &Selector { target, ..Selector::everything() }, &mut self.effects);
    }

    fn visible(&mut self) -> Vec<String> {
        let mut keys = Vec::new();
        self.stores[0].scan(0, 0, 0, &mut { usize::MAX }, |key, _| keys.push(String::from_utf8(key.into()).unwrap()));
        keys.sort();
        keys
    }
}

#[test]
fn a_key_that_only_the_replica_has_goes_however_it_is_removed() {
    let removals: [fn(&mut Node); 3] = [
        |primary| primary.on(0, b"key", |store, key, effects| assert!(!store.remove(key, effects))),
        |primary| primary.invalidate(1, Target::Key(b"key"[..].into())),
        |primary| primary.invalidate(1, Target::All),
    ];
    for (number, remove) in removals.into_iter().enumerate() {
        let [mut primary, mut replica] = [(); 2].map(|()| Node::with_layout(1, 1, AMPLE_BYTES, &[]));
        replica.set("key");
        replica.hold_all(Holding::Replica { rank: 1 });
        remove(&mut primary);
        primary.effects.0.iter().for_each(|(_, effect)| replica.stores[0].apply(0, effect));
        assert!(!replica.has("key"), "removal {number}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn an_invalidation_hides_exactly_the_keys_written_before_it_on_both_copies(steps in steps()) {
        let [mut primary, mut replica] = [(); 2].map(|()| Node::with_layout(1, 1, AMPLE_BYTES, &[]));
        replica.hold_all(Holding::Replica { rank: 1 });
        let (mut model, mut removed) = (BTreeMap::<String, u8>::new(), Vec::new());
        for step in steps {
            match step {
                Step::Write(first, count, tag) => for key in (first..first + count).map(|key| (key % KEYS).to_string()) {
                    primary.put_tagged(&key, tag, Expiry::Never);
                    model.insert(key, tag);
                },
                Step::Read(key) => {
                    let key = key.to_string();
                    let found = primary.on(0, key.as_bytes(), |store, key, effects| store.read(key, effects).is_some());
                    prop_assert_eq!(found, model.contains_key(&key));
                }
                Step::Invalidate(target) => {
                    let before = model.len();
                    model.retain(|key, tag| !match &target {
                        Target::Key(only) => key.as_bytes() == &**only,
                        Target::Prefix(prefix) => key.as_bytes().starts_with(prefix),
                        Target::Pattern(pattern) => key.as_bytes().ends_with(&pattern[1..]),
                        other => other.parts().1 == [*tag],
                    });
                    primary.invalidate(removed.len() as u64 + 1, target);
                    removed.push((before - model.len()) as u64);
                }
                Step::Sweep { on_replica } => {
                    let Node { stores, effects, .. } = if on_replica { &mut replica } else { &mut primary };
                    stores[0].sweep_partition(0, &mut 1, effects);
                }
                Step::Recopy => {
                    let mut copy = Vec::new();
                    primary.stores[0].export(0, 0, usize::MAX, &mut copy);
                    replica.stores[0].clear(0);
                    records(&copy).for_each(|effect| replica.stores[0].apply(0, effect));
                }
            }
            primary.effects.0.drain(..).for_each(|(partition, effect)| replica.stores[0].apply(partition, &effect));
            let expected: Vec<_> = model.keys().cloned().collect();
            prop_assert_eq!((primary.visible(), replica.visible()), (expected.clone(), expected));
        }
        for node in [&mut primary, &mut replica] {
            node.settle();
            prop_assert_eq!(node.stores[0].key_count(0, 0), model.len() as u64);
        }
        for (id, removed) in (1..).zip(removed) {
            prop_assert_eq!(primary.stores[0].sweeping(0, id), Sweeping::Done { removed });
        }
    }
}

#[test]
fn leaving_bypass_before_any_upkeep_brings_no_old_value_back() {
    let in_mode = |mode| [Policy { name: "p".into(), prefixes: vec!["p:".into()], mode, ..Policy::default() }];
    let mut node = Node::with_layout(1, 1, AMPLE_BYTES, &in_mode(Mode::Enabled));
    ["p:old", "other"].into_iter().for_each(|key| node.put_tagged(key, 0, Expiry::Never));
    node.set_rules(&in_mode(Mode::Bypass));
    node.put_tagged("p:meanwhile", 0, Expiry::Never);
    assert_eq!(node.visible(), ["other"]);
    node.set_rules(&in_mode(Mode::Enabled));
    node.put_tagged("p:new", 0, Expiry::Never);
    assert_eq!(node.visible(), ["other", "p:new"]);
    node.settle();
    assert_eq!(node.stores[0].key_count(0, 0), 2);
}

#[test]
fn a_replica_that_has_not_heard_of_a_policy_loses_its_keys_to_bypass_and_to_invalidation() {
    let in_mode = |mode| [Policy { name: "p".into(), prefixes: vec!["p:".into()], mode, ..Policy::default() }];
    for is_bypass in [true, false] {
        let mut primary = Node::with_layout(1, 1, AMPLE_BYTES, &in_mode(Mode::Enabled));
        let mut replica = Node::with_layout(1, 1, AMPLE_BYTES, &[]);
        replica.hold_all(Holding::Replica { rank: 1 });
        ["p:old", "other"].into_iter().for_each(|key| primary.put_tagged(key, 0, Expiry::Never));
        if is_bypass {
            primary.set_rules(&in_mode(Mode::Bypass));
        } else {
            let selector = Selector { policy: Some("p".into()), ..Selector::everything() };
            primary.stores[0].invalidate(0, 1, &selector, &mut primary.effects);
        }
        primary.settle();
        primary.effects.0.drain(..).for_each(|(partition, effect)| replica.stores[0].apply(partition, &effect));
        assert_eq!(replica.visible(), ["other"]);
    }
}

#[test]
fn a_bypassed_key_that_eviction_finds_before_the_sweep_leaves_the_replica_too() {
    let mut primary = Node::with_layout(1, 1, AMPLE_BYTES, &[policy("p", |_| ())]);
    let mut replica = Node::with_layout(1, 1, AMPLE_BYTES, &[]);
    replica.hold_all(Holding::Replica { rank: 1 });
    primary.set("p:old");
    primary.set_rules(&[policy("p", |policy| policy.mode = Mode::Bypass)]);
    primary.stores[0].give_way(ENTRY_BYTES, &mut primary.effects);
    primary.settle();
    primary.effects.0.drain(..).for_each(|(partition, effect)| replica.stores[0].apply(partition, &effect));
    assert!(!replica.has("p:old"));
}

#[test]
fn an_expired_value_is_kept_unseen_for_its_origin_but_never_past_ttl_max() {
    let origin = Origin {
        source: OriginSource::Http { url: String::new(), headers: Vec::new() },
        timeout_ms: 1000,
        requests_per_second: 1,
        not_found_ttl_ms: 0,
        refresh_ahead_percent: None,
        stale_while_revalidate_ms: 0,
        stale_if_error_ms: 60_000,
    };
    let mut policy =
        Policy { name: "p".into(), prefixes: vec![String::new()], origin: Some(origin), ..Policy::default() };
    policy.ttl.max_ms = Some(10_000);
    let mut node = Node::with_layout(1, 1, AMPLE_BYTES, &[policy]);
    node.put_tagged("key", 0, Expiry::At(START_MS + 1000));
    let look = |node: &mut Node, after_ms| {
        node.advance(after_ms);
        node.settle();
        node.on(0, b"key", |store, key, effects| (store.read(key, effects).is_some(), store.peek_stale(key).is_some()))
    };
    assert_eq!(
        [0, 5000, 5000].map(|after_ms| look(&mut node, after_ms)),
        [(true, true), (false, true), (false, false)]
    );
    assert_eq!(node.on(0, b"key", |store, key, _| store.departure(key)), Some(Departure::Expired));
    assert_eq!(node.on(0, b"never", |store, key, _| store.departure(key)), None);
}
