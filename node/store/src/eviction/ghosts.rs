//! A memory of evicted keys, at two bytes each. A newer key may overwrite an older one.

use crate::entry::prefetch;

#[derive(Default)]
pub struct Ghosts {
    /// Empty until the first eviction. 0 is no key.
    fingerprints: Vec<u16>,
}

impl Ghosts {
    /// Remembers about so many `keys`, and starts afresh if that number has changed much.
    #[inline]
    pub fn remember(&mut self, identity: u64, keys: usize) {
        if self.fingerprints.len() <= keys / 2 || self.is_oversized(keys) {
            self.fingerprints = vec![0; keys.max(1)];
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
    pub fn is_empty(&self) -> bool {
        self.fingerprints.is_empty()
    }

    #[inline]
    pub fn is_oversized(&self, keys: usize) -> bool {
        self.fingerprints.len() > 2 * keys + 1
    }

    #[inline]
    pub fn prefetch(&self, identity: u64) {
        if !self.is_empty() {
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
