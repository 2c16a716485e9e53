//! `compression`.

use epsilon_control::policy::Compression;
use epsilon_control::policy::CompressionAlgorithm::{self, Gzip, Lz4, Zstd};

use super::*;

fn compressing(algorithm: CompressionAlgorithm, threshold_bytes: u64) -> [Policy; 1] {
    [policy("a", |policy| policy.compression = Some(Compression { algorithm, threshold_bytes }))]
}

fn text(length: usize) -> Vec<u8> {
    b"the same few words ".iter().copied().cycle().take(length).collect()
}

/// The number of the algorithm, if the only key is packed.
fn packing(node: &Node) -> Option<u8> {
    let entry = entries(&node.stores[0]).next().unwrap();
    let mut bytes = Vec::new();
    entry.encode_value(&mut bytes);
    (entry.form() == Form::Packed).then_some(bytes[0])
}

#[test]
fn each_algorithm_saves_memory_unseen() {
    for (algorithm, number) in [(Lz4, 1), (Zstd, 2), (Gzip, 3)] {
        let mut node = Node::new(AMPLE_BYTES, &compressing(algorithm, 0));
        node.save("a", &text(50_000));
        assert!(node.used_bytes() < 5000);
        assert_eq!((packing(&node), node.load("a")), (Some(number), Some(Owned::String(text(50_000)))));
    }
}

#[test]
fn string_under_the_threshold_or_that_would_not_shrink_stays_plain() {
    let mut random = fastrand::Rng::with_seed(7);
    let mut noise = |length| (0..length).map(|_| random.u8(..)).collect::<Vec<_>>();
    let mut node = Node::new(AMPLE_BYTES, &compressing(Lz4, 1000));
    for (value, is_packed) in [(text(999), false), (text(1000), true), (noise(2000), false), (noise(50_000), false)] {
        node.save("a", &value);
        assert_eq!((packing(&node).is_some(), node.load("a")), (is_packed, Some(Owned::String(value))));
    }
}

#[test]
fn appending_to_a_packed_string_extends_its_plain_form() {
    let mut node = Node::new(AMPLE_BYTES, &compressing(Zstd, 0));
    node.save("a", &text(2000));
    node.on(0, b"a", |store, key, effects| store.patch(key, 2000, b"end", effects));
    assert_eq!(node.load("a"), Some(Owned::String([&text(2000)[..], b"end"].concat())));
    node.audit();
}

#[test]
fn existing_strings_follow_a_change_of_compression() {
    let mut node = Node::new(AMPLE_BYTES, &[policy("a", |_| ())]);
    node.save("a", &text(2000));
    let changes = [(Lz4, 0, Some(1)), (Gzip, 0, Some(3)), (Gzip, 3000, None), (Zstd, 2000, Some(2))];
    let changes = changes.map(|(algorithm, threshold_bytes, number)| (compressing(algorithm, threshold_bytes), number));
    for (policies, number) in changes.into_iter().chain([([policy("a", |_| ())], None)]) {
        node.set_rules(&policies);
        node.settle();
        assert_eq!((packing(&node), node.load("a")), (number, Some(Owned::String(text(2000)))));
    }
}
