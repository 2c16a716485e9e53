//! The ways to get memory back, each in steps between which the thread serves its clients.

use std::sync::Arc;

use epsilon_store::compaction::{Bookmark, Survey};
use tokio::task::{spawn_blocking, yield_now};

use super::allocator::{release_empty_pages, resident_bytes};
use crate::clock;
use crate::node::Node;

/// What one step evicts or moves.
const STEP_BYTES: usize = 64 << 10;
/// One compaction moves an entry for every so many bytes of the limit, which bounds its list to a 256th of that.
const LIMIT_BYTES_PER_MOVE: u64 = 2048;

/// Evicts down to the budget, unless the rest is pinned or the followers cannot keep up. Returns whether any went.
pub async fn evict(node: &Node) -> bool {
    let mut evicted = false;
    while node.ledger.used_bytes() > node.ledger.budget_bytes() && evict_step(node) {
        evicted = true;
        yield_now().await;
    }
    evicted
}

fn evict_step(node: &Node) -> bool {
    let mut evicted = false;
    for number in 0..node.shards.len() {
        let mut shard = node.lock(number, clock::unix_ms());
        let (store, replicator) = shard.halves();
        let excess_bytes = store.excess_bytes(0);
        if excess_bytes > 0 && store.cheaper_store().is_none() && !replicator.is_congested() {
            store.give_way(excess_bytes.min(STEP_BYTES as u64), replicator);
            evicted |= store.excess_bytes(0) < excess_bytes;
        }
    }
    evicted
}

/// Moves entries out of sparse pages, into the pages that this thread allocates from. A move may touch new
/// memory before it frees any, so this gives up if the process outgrows `max_resident_bytes`.
pub async fn compact(node: Arc<Node>, max_resident_bytes: u64) {
    let mut survey = Survey::default();
    for shard in &node.shards {
        let mut bookmark = Bookmark::default();
        while shard.lock().store.survey(&mut bookmark, &mut survey) {
            yield_now().await;
        }
    }
    let max_moves = (node.configuration.load().memory_bytes / LIMIT_BYTES_PER_MOVE) as usize;
    // It takes milliseconds for each gigabyte.
    let mut evacuation = spawn_blocking(move || survey.plan(max_moves)).await.unwrap_or_default();
    if evacuation.is_empty() {
        return;
    }
    for shard in &node.shards {
        let mut bookmark = Bookmark::default();
        while shard.lock().store.enlist(&mut bookmark, &mut evacuation) {
            yield_now().await;
        }
    }
    let mut moved_bytes = 0;
    while let Some(place) = evacuation.next_place() {
        moved_bytes += node.shards[node.layout.store_of(place.partition)].lock().store.relocate(place, &mut evacuation);
        if moved_bytes >= STEP_BYTES {
            moved_bytes = 0;
            if !stays_within(max_resident_bytes) {
                return;
            }
            yield_now().await;
        }
    }
}

fn stays_within(max_resident_bytes: u64) -> bool {
    let is_within = || resident_bytes() <= Some(max_resident_bytes);
    is_within() || {
        release_empty_pages();
        is_within()
    }
}
