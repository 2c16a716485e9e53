use proptest::prelude::*;

use super::*;

fn pop(queue: &mut Queue) -> Option<(Handle, bool)> {
    queue.front().inspect(|_| queue.advance())
}

#[test]
fn items_come_out_in_order_across_chunks() {
    let mut queue = Queue::default();
    for count in [1, CHUNK_ITEMS, 3 * CHUNK_ITEMS + 5] {
        let pushed: Vec<_> = (0..count as Handle).map(|handle| (handle, queue.push(handle))).collect();
        assert!(std::iter::from_fn(|| pop(&mut queue)).eq(pushed));
        assert!(queue.chunks.is_empty());
    }
}

#[test]
fn shuffling_keeps_each_item_in_its_lap() {
    let (mut queue, mut random) = (Queue::default(), fastrand::Rng::with_seed(1));
    let (mut pushed, mut popped) = (Vec::new(), Vec::new());
    for handle in 0..5000 {
        pushed.push((handle, queue.push(handle)));
        queue.shuffle_last(&mut random);
        if handle % 3 == 0 {
            popped.extend(pop(&mut queue));
        }
    }
    popped.extend(std::iter::from_fn(|| pop(&mut queue)));
    assert_ne!(popped, pushed);
    popped.sort();
    assert_eq!(popped, pushed);
}

proptest! {
    /// Twelve entries share three handles. An entry is its mark, or `None` while it is absent.
    #[test]
    fn each_entry_comes_up_once_a_lap_though_handles_collide(steps in prop::collection::vec(0..24usize, 0..200)) {
        let (mut queue, mut entries) = (Queue::default(), [None; 12]);
        let turn = |queue: &mut Queue, entries: &mut [Option<bool>; 12]| {
            let (handle, mark) = pop(queue)?;
            let found = (0..12).find(|&entry| entry as Handle % 3 == handle && entries[entry] == Some(mark))?;
            entries[found] = Some(queue.push(handle));
            Some(found)
        };
        for step in steps {
            match entries.get_mut(step) {
                Some(entry) => *entry = entry.is_none().then(|| queue.push(step as Handle % 3)),
                None => _ = turn(&mut queue, &mut entries),
            }
        }
        while queue.due > 0 {
            turn(&mut queue, &mut entries);
        }
        let mut lap: Vec<_> = (0..queue.len).filter_map(|_| turn(&mut queue, &mut entries)).collect();
        lap.sort();
        prop_assert_eq!(queue.len, lap.len());
        prop_assert!(lap.into_iter().eq((0..12).filter(|&entry| entries[entry].is_some())));
    }
}
