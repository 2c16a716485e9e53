//! A memory of keys that were evicted on probation, at two bytes each. A newer key may overwrite an older one.

use crate::entry::prefetch;

#[derive(Default)]
pub struct Ghosts {
    /// Empty until the first eviction. 0 is no key.
    fingerprints: Vec<u16>,
}

impl Ghosts {
    /// Remembers about as many keys as the store holds.
    #[inline]
    pub fn remember(&mut self, identity: u64, entries: usize) {
        if !(entries / 2..=entries * 2 + 64).contains(&self.fingerprints.len()) || self.fingerprints.is_empty() {
            self.fingerprints = vec![0; entries.max(64)];
        }
        let index = self.index(identity);
        self.fingerprints[index] = fingerprint(identity);
    }

    #[inline]
    pub fn take(&mut self, identity: u64) -> bool {
        let index = self.index(identity);
        let known = self.fingerprints.get_mut(index).filter(|known| **known == fingerprint(identity));
        known.map(std::mem::take).is_some()
    }

    #[inline]
    pub fn prefetch(&self, identity: u64) {
        if !self.fingerprints.is_empty() {
            prefetch(&raw const self.fingerprints[self.index(identity)]);
        }
    }

    #[inline]
    fn index(&self, identity: u64) -> usize {
        (((identity >> 32) * self.fingerprints.len() as u64) >> 32) as usize
    }
}

#[inline]
fn fingerprint(identity: u64) -> u16 {
    ((identity >> 16) as u16).max(1)
}
