//! The one memory budget that all of a node's stores share, so that skewed keys can use all of it.
//!
//! At one priority, memory follows the new keys: the store that holds most for what it has lately taken in pays.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// Stores post their changes in batches, so no write touches a shared counter.
pub struct Ledger {
    budget_bytes: AtomicU64,
    used_bytes: AtomicU64,
    pinned_bytes: AtomicU64,
    /// All the new keys there ever were. It is the clock by which a store's demand fades.
    intake_bytes: AtomicU64,
    /// By store, an encoded [`Offer`].
    offers: Box<[AtomicU64]>,
}

/// What a store would evict next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Offer {
    pub priority: u8,
    /// What it holds at that priority, in thousandths of its demand.
    pub plenty: u64,
}

/// The bytes of a store's recent new keys. The demands of all stores add up to about the budget.
#[derive(Default)]
pub(crate) struct Demand {
    pub unposted_bytes: u64,
    bytes: u64,
    /// The node's intake when it last faded.
    faded_at_bytes: u64,
}

impl Offer {
    /// Entries that are gone already, and only wait to be freed.
    pub const DISCARDED: Self = Self { priority: 0, plenty: 1 };

    fn encode(self) -> u64 {
        self.plenty << 8 | u64::from(self.priority)
    }
}

impl Ledger {
    pub fn new(budget_bytes: u64, stores: usize) -> Self {
        Self {
            budget_bytes: budget_bytes.into(),
            used_bytes: 0.into(),
            pinned_bytes: 0.into(),
            intake_bytes: 0.into(),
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

    /// Books memory that is held outside the stores, which then evict to make up for it.
    pub fn borrow(&self, bytes: u64) {
        self.post(bytes, 0);
    }

    pub fn repay(&self, bytes: u64) {
        self.post(bytes.wrapping_neg(), 0);
    }

    /// A fall is given in two's complement.
    pub(crate) fn post(&self, used_change: u64, pinned_change: u64) {
        self.used_bytes.fetch_add(used_change, Relaxed);
        self.pinned_bytes.fetch_add(pinned_change, Relaxed);
    }

    /// Posts a store's new keys, and returns its demand. An idle store is left an eighth of an even share.
    pub(crate) fn weigh(&self, demand: &mut Demand) -> u64 {
        let added_bytes = std::mem::take(&mut demand.unposted_bytes);
        let intake_bytes = self.intake_bytes.fetch_add(added_bytes, Relaxed) + added_bytes;
        let period_bytes = (self.budget_bytes() / 16).max(1);
        let periods = (intake_bytes - demand.faded_at_bytes) / period_bytes;
        demand.faded_at_bytes += periods * period_bytes;
        demand.bytes = (0..periods.min(128)).fold(demand.bytes, |bytes, _| bytes - bytes / 16) + added_bytes;
        demand.bytes + (2 * period_bytes).div_ceil(self.offers.len() as u64)
    }

    pub(crate) fn offer(&self, store: usize, offer: Option<Offer>) {
        self.offers[store].store(offer.map_or(0, Offer::encode), Relaxed);
    }

    pub(crate) fn has_discarded(&self) -> bool {
        self.offers.iter().any(|offer| offer.load(Relaxed) == Offer::DISCARDED.encode())
    }

    /// The store that should evict instead of `me`: one with a lower priority, or far better off at the same.
    pub(crate) fn better_than(&self, me: usize, mine: Option<Offer>) -> Option<usize> {
        let decode = |word: u64| (word > 0).then_some(Offer { priority: word as u8, plenty: word >> 8 });
        let others = self.offers.iter().enumerate().filter(|&(store, _)| store != me);
        let offers = others.filter_map(|(store, offer)| Some((store, decode(offer.load(Relaxed))?)));
        let (store, best) = offers.min_by_key(|(_, offer)| (offer.priority, u64::MAX - offer.plenty))?;
        let beats = |mine: Offer| {
            best.priority < mine.priority || best.priority == mine.priority && best.plenty > 2 * mine.plenty
        };
        mine.is_none_or(beats).then_some(store)
    }
}
