//! The one memory budget that all of a node's stores share, so that skewed keys can use all of it.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// Stores post their changes in batches, so no write touches a shared counter.
pub struct Ledger {
    budget_bytes: AtomicU64,
    used_bytes: AtomicU64,
    pinned_bytes: AtomicU64,
    /// By store, an encoded [`Offer`].
    offers: Box<[AtomicU64]>,
}

/// What a store would evict next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Offer {
    pub priority: u8,
    /// All that it has at that priority.
    pub bytes: u64,
}

impl Ledger {
    pub fn new(budget_bytes: u64, stores: usize) -> Self {
        Self {
            budget_bytes: budget_bytes.into(),
            used_bytes: 0.into(),
            pinned_bytes: 0.into(),
            offers: (0..stores).map(|_| 0.into()).collect(),
        }
    }

    #[inline]
    pub fn budget_bytes(&self) -> u64 {
        self.budget_bytes.load(Relaxed)
    }

    pub fn set_budget_bytes(&self, budget_bytes: u64) {
        self.budget_bytes.store(budget_bytes, Relaxed);
    }

    #[inline]
    pub fn used_bytes(&self) -> u64 {
        self.used_bytes.load(Relaxed)
    }

    /// The part of what is used that may not be evicted.
    pub fn pinned_bytes(&self) -> u64 {
        self.pinned_bytes.load(Relaxed)
    }

    /// A fall is given in two's complement.
    pub(crate) fn post(&self, used_change: u64, pinned_change: u64) {
        self.used_bytes.fetch_add(used_change, Relaxed);
        self.pinned_bytes.fetch_add(pinned_change, Relaxed);
    }

    pub(crate) fn offer(&self, store: usize, offer: Option<Offer>) {
        self.offers[store].store(offer.map_or(0, |offer| offer.bytes << 8 | u64::from(offer.priority)), Relaxed);
    }

    /// The store that should evict instead of `me`: one with a lower priority, or with far more at the same.
    pub(crate) fn better_than(&self, me: usize, mine: Option<Offer>) -> Option<usize> {
        let decode = |word: u64| (word > 0).then_some(Offer { priority: word as u8, bytes: word >> 8 });
        let others = self.offers.iter().enumerate().filter(|&(store, _)| store != me);
        let offers = others.filter_map(|(store, offer)| Some((store, decode(offer.load(Relaxed))?)));
        let (store, best) = offers.min_by_key(|(_, offer)| (offer.priority, u64::MAX - offer.bytes))?;
        let beats = |mine: Offer| {
            best.priority < mine.priority || best.priority == mine.priority && best.bytes > 2 * mine.bytes
        };
        mine.is_none_or(beats).then_some(store)
    }
}
