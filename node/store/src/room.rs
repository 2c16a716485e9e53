//! Holding the node's budget: whether a write may go ahead, and which store pays for it.
//!
//! Whether anything may be evicted is read from the books and never searched for, so a refusal is always true and
//! costs no key. The search for victims is bounded: if it runs out of steps, the write goes ahead and upkeep catches up.

use crate::effect::Journal;
use crate::ledger::{Demand, Offer};
use crate::quota::MEMORY_LIMIT;
use crate::{Key, Store};

/// What an entry costs beyond its key and value, about.
const ENTRY_OVERHEAD_BYTES: u64 = 64;
/// The ledger is told once a thousandth of the budget has changed, or this much.
const MAX_POSTING_BYTES: u64 = 8 << 10;

/// The answer to a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Room {
    Made,
    /// Call [`Store::give_way`] on that store, and then ask again. This is never a refusal: a write that is tired of
    /// asking may go ahead.
    Elsewhere(usize),
    /// Values that are on their way to the disk are in the way. Ask again shortly.
    Wait,
    /// Nothing may be evicted.
    Exhausted,
    /// The policy is at this limit, and none of its keys may be evicted.
    OverQuota(&'static str),
}

/// What the ledger knows of a store.
#[derive(Default)]
pub(crate) struct Posted {
    used_bytes: u64,
    pinned_bytes: u64,
    offer: Option<Offer>,
    pub demand: Demand,
    /// How far the books may run ahead of it.
    slack_bytes: u64,
}

impl Store {
    /// Evicts what it takes to add about `bytes` under `key`. It frees little more than that even if the store is far
    /// over its budget, which upkeep then sees to, so no write waits long.
    #[inline]
    pub fn make_room(&mut self, key: &Key<'_>, bytes: usize, journal: &mut impl Journal) -> Room {
        let bytes = bytes as u64 + ENTRY_OVERHEAD_BYTES;
        match self.try_make_room(key, bytes, journal) {
            Room::Exhausted if self.tier.attached && self.hurry_writes() => Room::Wait,
            Room::Exhausted if self.books.stub_bytes > 0 && self.shed_for(bytes, journal) => {
                match self.try_make_room(key, bytes, journal) {
                    Room::Exhausted => Room::Wait,
                    room => room,
                }
            }
            room => room,
        }
    }

    #[inline]
    fn try_make_room(&mut self, key: &Key<'_>, bytes: u64, journal: &mut impl Journal) -> Room {
        let limits = &self.rules.rule(key.class).policy.limits;
        if limits.memory.is_some() || limits.entries.is_some() {
            if self.is_exhausted(bytes) {
                return Room::Exhausted;
            }
            match self.hold_quota(key, bytes, journal) {
                Ok(()) => {}
                Err(MEMORY_LIMIT) if self.has_writes_waiting(key.class) && self.hurry_writes() => return Room::Wait,
                Err(limit) => return Room::OverQuota(limit),
            }
        }
        if self.excess_bytes(bytes) == 0 { Room::Made } else { self.hold_budget(bytes, journal) }
    }

    /// Frees about `bytes`, because another store needs them or replicas have grown. It stops short rather than go on
    /// to a higher priority, since another store may then be the cheaper one.
    pub fn give_way(&mut self, bytes: u64, journal: &mut impl Journal) {
        let bytes = bytes.saturating_add(ENTRY_OVERHEAD_BYTES).max(self.posted.slack_bytes);
        let goal_bytes = self.books.used_bytes.saturating_sub(bytes);
        let priority = |store: &Self| store.posted.offer.map(|offer| offer.priority);
        let offered = priority(self);
        for _ in 0..steps_to_free(bytes) {
            if self.books.used_bytes <= goal_bytes || priority(self) != offered || !self.step_to_free(journal) {
                break;
            }
        }
        self.post();
    }

    /// By how much the node would be over its budget with `added_bytes` more.
    #[inline]
    pub fn excess_bytes(&self, added_bytes: u64) -> u64 {
        self.node_used_bytes().saturating_add(added_bytes).saturating_sub(self.ledger.budget_bytes())
    }

    /// The store that should pay instead of this one.
    #[inline]
    pub fn cheaper_store(&self) -> Option<usize> {
        if self.layout.stores() == 1 || !self.discarded.is_empty() {
            return None;
        }
        self.ledger.better_than(self.number, self.posted.offer)
    }

    #[inline]
    pub(crate) fn post_if_due(&mut self) {
        let drift_bytes = self.books.used_bytes.abs_diff(self.posted.used_bytes)
            + self.books.pinned_bytes.abs_diff(self.posted.pinned_bytes)
            + self.posted.demand.unposted_bytes;
        if drift_bytes > self.posted.slack_bytes || self.books.priorities_changed {
            self.post();
        }
    }

    pub(crate) fn post(&mut self) {
        let Self { books, posted, ledger, .. } = self;
        let change = |posted: &mut u64, now: u64| now.wrapping_sub(std::mem::replace(posted, now));
        ledger.post(
            change(&mut posted.used_bytes, books.used_bytes),
            change(&mut posted.pinned_bytes, books.pinned_bytes),
        );
        let demand_bytes = ledger.weigh(&mut posted.demand);
        posted.offer = match self.discarded.is_empty() {
            true => books.cheapest().map(|(priority, bytes)| Offer { priority, plenty: bytes * 1000 / demand_bytes }),
            false => Some(Offer::DISCARDED),
        };
        ledger.offer(self.number, posted.offer);
        posted.slack_bytes = (ledger.budget_bytes() / 1000).min(MAX_POSTING_BYTES);
        books.priorities_changed = false;
    }

    fn hold_budget(&mut self, bytes: u64, journal: &mut impl Journal) -> Room {
        let node_bytes = self.node_used_bytes();
        // Another store has paid for this write. What is still over the budget is not its debt.
        if self.referred_at_bytes.take().is_some_and(|before_bytes| node_bytes + bytes <= before_bytes) {
            return Room::Made;
        }
        let own_bytes = self.books.used_bytes;
        for _ in 0..steps_to_free(bytes) {
            if self.is_exhausted(bytes) {
                return Room::Exhausted;
            }
            if let Some(store) = self.cheaper_store() {
                self.referred_at_bytes = Some(node_bytes);
                return Room::Elsewhere(store);
            }
            if !self.step_to_free(journal) {
                return Room::Exhausted;
            }
            if self.excess_bytes(bytes) == 0 || self.books.used_bytes + 2 * bytes <= own_bytes {
                break;
            }
        }
        Room::Made
    }

    /// Whether `bytes` would not fit even if every store evicted all that it may.
    #[inline]
    pub(crate) fn is_exhausted(&self, bytes: u64) -> bool {
        let pinned_bytes = self.node_pinned_bytes();
        let budget_bytes = self.ledger.budget_bytes();
        // Discarded entries are booked as they were, pinned or not, until they are freed.
        pinned_bytes + bytes > budget_bytes && (bytes > budget_bytes || !self.ledger.has_discarded())
    }

    #[inline]
    pub(crate) fn node_pinned_bytes(&self) -> u64 {
        self.ledger.pinned_bytes() + self.books.pinned_bytes - self.posted.pinned_bytes
    }

    #[inline]
    fn node_used_bytes(&self) -> u64 {
        self.ledger.used_bytes() + self.books.used_bytes - self.posted.used_bytes
    }
}

/// Enough to free twice `bytes` in the smallest entries, and some for the steps that free nothing.
pub(crate) fn steps_to_free(bytes: u64) -> u64 {
    64 + bytes / 16
}
