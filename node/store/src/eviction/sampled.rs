//! LRU, LFU and LargestFirst: the worst of the next few keys in the queue goes, and the others go to the back.
//!
//! Keys join the queue at a random place, so the next few are a fair sample. Taking them in turn means that none
//! escapes being looked at.
//!
//! A usage stamp is the tick of the last use above a count of uses. LRU and LFU both write both, so a policy can
//! change its algorithm or its window and the stamps still mean what they say.

use epsilon_control::policy::{Eviction, EvictionAlgorithm};

use super::{TICKS_PER_MS, Walk};
use crate::entry::{Entry, Lane};
use crate::store::Spot;

const SAMPLE_KEYS: usize = 16;
const COUNT_BITS: u32 = 12;
const MAX_COUNT: u64 = (1 << COUNT_BITS) - 1;

/// An entry's usage stamp after one more use.
#[inline]
pub(super) fn used(eviction: &Eviction, usage: u64, tick: u64, now_ms: u64) -> u64 {
    match eviction.algorithm {
        EvictionAlgorithm::Lfu => {
            (now_ms * TICKS_PER_MS) << COUNT_BITS | (count(eviction, usage, now_ms) + 1).min(MAX_COUNT)
        }
        _ => tick << COUNT_BITS | 1,
    }
}

pub(super) fn choose(walk: &mut Walk<'_>, eviction: &Eviction) -> Option<Spot> {
    let now_ms = walk.store.now_ms;
    let worth = |entry: &Entry| {
        let usage = entry.stamps().map_or(0, |stamps| stamps.usage);
        match eviction.algorithm {
            EvictionAlgorithm::Lfu => (count(eviction, usage, now_ms), usage),
            EvictionAlgorithm::LargestFirst => (u64::MAX - entry.cost(), 0),
            _ => (usage, 0),
        }
    };
    let mut worst = None;
    for _ in 0..SAMPLE_KEYS {
        // Keys are on probation only if their policy was Adaptive until lately.
        let lane = if walk.bytes(Lane::Probation) > 0 { Lane::Probation } else { Lane::Main };
        let spot = walk.front(lane)?;
        walk.requeue(spot, Lane::Main, 0);
        let worth = worth(walk.entry(spot));
        worst = worst.filter(|&(least, _)| least <= worth).or(Some((worth, spot)));
    }
    worst.map(|(_, spot)| spot)
}

/// A count halves with each window that passes.
pub(super) fn count(eviction: &Eviction, usage: u64, now_ms: u64) -> u64 {
    let window = |time_ms: u64| time_ms / eviction.frequency_window_ms.max(1);
    let used_ms = (usage >> COUNT_BITS) / TICKS_PER_MS;
    (usage & MAX_COUNT) >> window(now_ms).saturating_sub(window(used_ms)).min(63)
}
