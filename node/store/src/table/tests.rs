use std::collections::BTreeSet;

use epsilon_values::NewValue;
use proptest::prelude::*;

use super::*;

fn entry(name: u8) -> Entry {
    Entry::new(0, &[name], Default::default(), NewValue::String(&[]), false)
}

fn worst_displacement(table: &Table) -> usize {
    table.from(0).map(|(index, hash, _)| index - table.home(hash)).max().unwrap_or(0)
}

fn sorted_hashes(count: usize) -> Vec<u32> {
    let mut random = fastrand::Rng::with_seed(1);
    BTreeSet::from_iter((0..count).map(|_| random.u32(..=Table::MAX_HASH))).into_iter().collect()
}

/// Many collide, at both ends of the table and in its middle.
fn hashes() -> impl Strategy<Value = u32> {
    prop_oneof![0..3u32, (1u32 << 31) - 2..(1 << 31) + 2, Table::MAX_HASH - 2..=Table::MAX_HASH, 0..=Table::MAX_HASH]
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(48))]

    #[test]
    fn table_is_an_ordered_set_whatever_collides(
        toggles in prop::collection::vec((hashes(), 0..30u8), 0..400),
        (first, last) in (hashes(), hashes()),
    ) {
        let (mut table, mut model) = (Table::default(), BTreeSet::new());
        // The second time through undoes the first.
        for (step, &(hash, name)) in toggles.iter().chain(&toggles).enumerate() {
            match table.find(hash, |entry| entry.key() == [name]) {
                Some(index) => prop_assert!(model.remove(&(hash, table.remove(index).key()[0]))),
                None => {
                    let index = table.insert(hash, entry(name));
                    prop_assert!(model.insert((table.hash(index), table.entry(index).key()[0])));
                }
            }
            table.shrink_if_sparse();
            prop_assert_eq!(table.len(), model.len());
            if step % 16 == 0 {
                let later = || model.range((first, 0)..).map(|&(hash, _)| hash);
                prop_assert!(table.from(first).map(|(_, hash, _)| hash).eq(later()));
                let within = table.within(first..=last).map(|(index, _)| table.hash(index));
                prop_assert!(within.eq(later().take_while(|&hash| hash <= last)));
            }
        }
        prop_assert_eq!(table.buckets.capacity(), 0);
    }
}

#[test]
fn keys_that_come_in_order_of_hash_do_not_pile_up() {
    let (mut table, hashes) = (Table::default(), sorted_hashes(20_000));
    for &hash in &hashes {
        let index = table.insert(hash, entry(0));
        assert!(index - table.home(hash) <= 2 * MAX_DISPLACEMENT);
    }
    assert!(table.homes < 2 * hashes.len());
}

#[test]
fn keys_that_go_in_order_of_hash_do_not_pile_up_the_rest() {
    let (mut table, mut hashes) = (Table::default(), sorted_hashes(20_000));
    fastrand::Rng::with_seed(2).shuffle(&mut hashes);
    hashes.iter().for_each(|&hash| _ = table.insert(hash, entry(0)));
    hashes.sort();
    for batch in hashes.chunks(1000) {
        batch.iter().for_each(|&hash| _ = table.remove(table.find(hash, |_| true).unwrap()));
        table.shrink_if_sparse();
        assert!(worst_displacement(&table) <= MAX_DISPLACEMENT);
    }
}

#[test]
fn table_gives_memory_back_as_it_empties() {
    let (mut table, mut hashes) = (Table::default(), sorted_hashes(5000));
    hashes.iter().for_each(|&hash| _ = table.insert(hash, entry(0)));
    fastrand::Rng::with_seed(2).shuffle(&mut hashes);
    for &hash in &hashes {
        table.remove(table.find(hash, |_| true).unwrap());
        table.shrink_if_sparse();
        assert!(table.homes <= 4 * table.len() + 2 * MIN_HOMES);
    }
}
