//! LRU, LFU and LargestFirst: the worst of the next few keys in the queue goes, and the others go to the back.
//!
//! Taking the keys in turn, rather than at random, means that none escapes being looked at.

use epsilon_control::policy::{Eviction, EvictionAlgorithm};

use super::Walk;
use crate::entry::{Entry, Lane};
use crate::store::Spot;

const SAMPLE_KEYS: usize = 16;
/// Bounds the search for keys that `ttl.min` no longer protects.
const MAX_STEPS: usize = 256;
/// LFU keeps its count in the low bits of the stamp, and the number of the window above them.
const COUNT_BITS: u32 = 20;
const MAX_COUNT: u64 = (1 << COUNT_BITS) - 1;

/// An entry's usage stamp after one more use. `tick` rises with every use of any key.
#[inline]
pub(super) fn used(eviction: &Eviction, usage: u64, tick: u64, now_ms: u64) -> u64 {
    match eviction.algorithm {
        EvictionAlgorithm::Lfu => {
            let window = window(eviction, now_ms);
            window << COUNT_BITS | (count(usage, window) + 1).min(MAX_COUNT)
        }
        _ => tick,
    }
}

pub(super) fn choose(walk: &mut Walk<'_>, eviction: &Eviction) -> Option<Spot> {
    let window = window(eviction, walk.now_ms());
    let worth = |entry: &Entry| {
        let usage = entry.stamps().map_or(0, |stamps| stamps.usage);
        match eviction.algorithm {
            EvictionAlgorithm::Lfu => count(usage, window),
            EvictionAlgorithm::LargestFirst => u64::MAX - entry.cost(),
            _ => usage,
        }
    };
    let mut worst: Option<(u64, Spot)> = None;
    let mut sampled = 0;
    for _ in 0..MAX_STEPS {
        // Keys are on probation only if their policy was Adaptive until lately.
        let Some(spot) = walk.front(Lane::Probation).or_else(|| walk.front(Lane::Main)) else { break };
        walk.requeue(spot, Lane::Main, 0);
        if !walk.is_protected(spot) {
            let worth = worth(walk.entry(spot));
            worst = worst.filter(|&(least, _)| least <= worth).or(Some((worth, spot)));
            sampled += 1;
        }
        if sampled == SAMPLE_KEYS {
            break;
        }
    }
    worst.map(|(_, spot)| spot)
}

/// A count halves with each window that passes.
pub(super) fn count(usage: u64, window: u64) -> u64 {
    (usage & MAX_COUNT) >> window.saturating_sub(usage >> COUNT_BITS).min(63)
}

pub(super) fn window(eviction: &Eviction, now_ms: u64) -> u64 {
    now_ms / eviction.frequency_window_ms.max(1)
}
