//! Moving entries changes nothing but their addresses.

use super::*;
use crate::compaction::{Bookmark, Survey};

#[test]
fn compaction_moves_scattered_entries_and_keeps_contents_and_books() {
    let mut node = Node::new(AMPLE_BYTES, &[]);
    // Blocks that the store does not own look like holes to it.
    let mut neighbours = Vec::new();
    for key in keys("key", 0..20_000) {
        node.set(&key);
        neighbours.push(VALUE.to_vec());
    }
    let before = node.contents();

    let store = &mut node.stores[0];
    let (mut survey, mut bookmark) = (Survey::default(), Bookmark::default());
    while store.survey(&mut bookmark, &mut survey) {}
    let (mut evacuation, mut bookmark) = (survey.plan(usize::MAX), Bookmark::default());
    while store.enlist(&mut bookmark, &mut evacuation) {}
    let mut moved_bytes = 0;
    while let Some(place) = evacuation.next_place() {
        moved_bytes += store.relocate(place, &mut evacuation);
    }

    assert!(moved_bytes > 0);
    assert!(node.contents() == before);
    node.audit();
}
