//! Where in a partition the next keys expire or come out of `ttl.min`, at a few bits for each key.
//!
//! The hashes are divided into equal regions, and each region remembers a second at or before which its first key
//! is due. Only regions that are due are searched.

use std::ops::RangeInclusive;

use crate::entry::prefetch;

const KEYS_PER_REGION: usize = 32;
const NEVER: u32 = u32::MAX;

pub struct Deadlines {
    /// A power of two of them.
    regions: Vec<u32>,
    /// No region is due before this.
    earliest: u32,
    /// Where the search goes on.
    next_region: usize,
}

impl Default for Deadlines {
    fn default() -> Self {
        Self { regions: vec![NEVER], earliest: NEVER, next_region: 0 }
    }
}

impl Deadlines {
    /// `keys` is the size of the partition.
    #[inline]
    pub fn note(&mut self, hash: u32, deadline_ms: u64, keys: usize) {
        if keys > self.regions.len() * KEYS_PER_REGION {
            self.regions = self.regions.iter().flat_map(|&second| [second, second]).collect();
            self.next_region *= 2;
        }
        let second = u32::try_from(deadline_ms.div_ceil(1000)).unwrap_or(NEVER);
        let index = self.region(hash);
        self.regions[index] = self.regions[index].min(second);
        self.earliest = self.earliest.min(second);
    }

    /// The hashes of a region that is due. Its deadlines are forgotten: note again those of the keys that live on.
    pub fn take_due(&mut self, now_ms: u64) -> Option<RangeInclusive<u32>> {
        let is_due = |second: &u32| u64::from(*second) * 1000 <= now_ms;
        if !is_due(&self.earliest) {
            return None;
        }
        let ahead = self.regions[self.next_region..].iter().position(is_due).map(|offset| self.next_region + offset);
        let Some(index) = ahead.or_else(|| self.regions.iter().position(is_due)) else {
            self.earliest = self.regions.iter().copied().min().unwrap_or(NEVER);
            return None;
        };
        (self.regions[index], self.next_region) = (NEVER, index);
        let width = (1u64 << 32) / self.regions.len() as u64;
        Some((index as u64 * width) as u32..=((index as u64 + 1) * width - 1) as u32)
    }

    #[inline]
    pub fn prefetch(&self, hash: u32) {
        prefetch(&raw const self.regions[self.region(hash)]);
    }

    #[inline]
    fn region(&self, hash: u32) -> usize {
        ((u64::from(hash) * self.regions.len() as u64) >> 32) as usize
    }
}
