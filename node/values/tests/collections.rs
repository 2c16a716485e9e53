use std::collections::BTreeMap;

use epsilon_values::{Change, Collection, DecodeError, End, Kind, Misfit};
use proptest::collection::vec;
use proptest::prelude::*;

fn names(count: usize) -> Vec<Vec<u8>> {
    (0..count).map(|number| number.to_string().into_bytes()).collect()
}

fn encoded(collection: &Collection) -> Vec<u8> {
    let mut bytes = Vec::new();
    collection.encode(&mut bytes);
    bytes
}

/// For each kind, the change that creates it with these members and one that removes all but the first.
fn fill_and_drain(names: &[Vec<u8>]) -> [(Change<'_>, Change<'_>); 4] {
    let members: Vec<&[u8]> = names.iter().map(Vec::as_slice).collect();
    let remove = Change::Remove(members[1..].to_vec());
    [
        (Change::SetFields(members.iter().map(|&name| (name, name)).collect()), remove.clone()),
        (Change::AddMembers(members.clone()), remove),
        (Change::SetScores(members.iter().map(|&name| (name, 1.0)).collect()), Change::RemoveRanks(1..names.len())),
        (Change::Push { end: End::Back, elements: members }, Change::Keep(0..1)),
    ]
}

/// Applies a change by way of its encoding, as a copy does.
fn replicate(collection: &mut Collection, change: &Change) {
    let mut bytes = Vec::new();
    change.encode(&mut bytes);
    let decoded = Change::decode(&bytes).unwrap();
    assert_eq!(&decoded, change);
    collection.apply(&decoded).unwrap();
}

#[test]
fn heap_bytes_follow_the_members_up_and_down() {
    for (fill, drain) in fill_and_drain(&names(3000)) {
        let mut collection = Collection::created_by(&fill).unwrap();
        assert!((3000 * 32..3000 * 150).contains(&collection.heap_bytes()), "{:?}", collection.kind());
        collection = collection.clone();
        replicate(&mut collection, &drain);
        assert_eq!(collection.len(), 1);
        assert!(collection.heap_bytes() < 2000, "{:?}", collection.kind());
    }
}

#[test]
fn a_collection_decodes_only_from_the_whole_of_its_encoding() {
    for (fill, _) in fill_and_drain(&names(20)) {
        let collection = Collection::created_by(&fill).unwrap();
        let mut bytes = encoded(&collection);
        assert_eq!(Collection::decode(&bytes), Ok(collection));
        (0..bytes.len()).for_each(|len| assert_eq!(Collection::decode(&bytes[..len]), Err(DecodeError::Truncated)));
        bytes.push(0);
        assert_eq!(Collection::decode(&bytes), Err(DecodeError::TrailingBytes(1)));
    }
}

#[test]
fn a_change_for_another_collection_alters_nothing() {
    let mut list = Collection::created_by(&Change::Push { end: End::Back, elements: vec![b"a"] }).unwrap();
    let before = list.clone();
    for change in [Change::AddMembers(vec![b"b"]), Change::Keep(0..2), Change::Replace { index: 1, element: b"b" }] {
        assert_eq!(list.apply(&change), Err(Misfit { kind: Kind::List, len: 1 }));
    }
    assert_eq!(list, before);
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(24))]

    #[test]
    fn a_sorted_set_agrees_with_a_sorted_vector(steps in vec((0..4u8, 0..1500usize, 0..400usize, 0..9u8), 1..16)) {
        let names = names(2000);
        let mut model: BTreeMap<&[u8], f64> = names[..1200].iter().map(|name| (&name[..], 4.0)).collect();
        let mut collection = Collection::created_by(&Change::SetScores(model.clone().into_iter().collect())).unwrap();
        let sorted = |model: &BTreeMap<&[u8], f64>| {
            let mut sorted: Vec<_> = model.iter().map(|(member, score)| (member.to_vec(), *score)).collect();
            sorted.sort_by(|a, b| a.1.total_cmp(&b.1));
            sorted
        };
        for (operation, start, count, score) in steps {
            let members = names[start..start + count].iter().map(Vec::as_slice);
            let ranks = start.min(model.len())..(start + count).min(model.len());
            let change = match operation {
                0 => {
                    members.clone().for_each(|member| _ = model.remove(member));
                    Change::Remove(members.collect())
                }
                1 => {
                    sorted(&model)[ranks.clone()].iter().for_each(|(member, _)| _ = model.remove(&member[..]));
                    Change::RemoveRanks(ranks)
                }
                _ => {
                    let scores: Vec<_> = members.map(|member| (member, f64::from(score))).collect();
                    model.extend(scores.iter().copied());
                    Change::SetScores(scores)
                }
            };
            replicate(&mut collection, &change);
            let Collection::SortedSet(set) = &collection else { unreachable!() };
            let expected = sorted(&model);
            let owned = |(member, score): (&[u8], f64)| (member.to_vec(), score);
            prop_assert_eq!(&set.range(0..set.len()).map(owned).collect::<Vec<_>>(), &expected);
            let ranks = count.min(set.len())..(start + count).min(set.len());
            prop_assert!(set.range(ranks.clone()).rev().map(owned).eq(expected[ranks].iter().rev().cloned()));
            prop_assert_eq!(set.rank(&names[start]), expected.iter().position(|(member, _)| *member == names[start]));
            prop_assert_eq!(set.count_scores(|score| score < 4.0), model.values().filter(|score| **score < 4.0).count());
        }
    }

    #[test]
    fn a_list_agrees_with_a_vector(steps in vec((0..6u8, any::<bool>(), 0..40usize, 0..3usize), 1..200)) {
        let names = names(3);
        let mut model = vec![&names[0][..]];
        let mut collection = Collection::created_by(&Change::Push { end: End::Back, elements: model.clone() }).unwrap();
        for (operation, at_front, number, name) in steps {
            let (end, element) = (if at_front { End::Front } else { End::Back }, &names[name][..]);
            let index = number % (model.len() + 1);
            let change = match operation {
                0 if index < model.len() => {
                    model[index] = element;
                    Change::Replace { index, element }
                }
                1 => {
                    model.insert(index, element);
                    Change::Insert { index, element }
                }
                2 => {
                    for _ in 0..name {
                        let mut matches = (0..model.len()).filter(|&index| model[index] == element);
                        let nearest = if at_front { matches.next() } else { matches.next_back() };
                        nearest.map(|index| model.remove(index));
                    }
                    Change::RemoveEqual { from: end, limit: name, element }
                }
                3 if number < 4 => {
                    model = model[index / 2..index].to_vec();
                    Change::Keep(index / 2..index)
                }
                _ => {
                    model.insert(if at_front { 0 } else { model.len() }, element);
                    Change::Push { end, elements: vec![element] }
                }
            };
            replicate(&mut collection, &change);
            let Collection::List(list) = &collection else { unreachable!() };
            prop_assert_eq!(&list.iter().collect::<Vec<_>>(), &model);
        }
    }

    #[test]
    fn a_decoded_copy_keeps_the_order_of_the_original(removed in vec(0..200usize, 0..150)) {
        let names = names(200);
        let remove = Change::Remove(removed.iter().map(|&index| &names[index][..]).collect());
        for (fill, _) in &fill_and_drain(&names)[..3] {
            let mut original = Collection::created_by(fill).unwrap();
            let mut copy = Collection::decode(&encoded(&original)).unwrap();
            original.apply(&remove).unwrap();
            replicate(&mut copy, &remove);
            prop_assert_eq!(encoded(&copy), encoded(&original));
        }
    }
}
