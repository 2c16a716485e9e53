//! Dropping keys that are on disk: when the disk is full, when their stubs fill the memory, or when a policy is at a
//! limit that leaving values to the disk cannot hold.
//!
//! A hand goes round the tables, and of each few keys that may go it drops the one that left memory first. The books
//! say which priority pays. Only where a policy pins some of its keys does it take a whole round to know.

use epsilon_replication::Holding;

use super::Gate;
use crate::Store;
use crate::books::{MAX_PRIORITY, PoolId};
use crate::effect::Journal;
use crate::entry::{Backing, Entry};
use crate::lifetime::protected_until_ms;
use crate::room::steps_to_free;
use crate::rules::Class;
use crate::store::Spot;

const SAMPLE_KEYS: usize = 8;
/// Bounds one step, in a table where few keys may go.
const MAX_LOOKS: usize = 128;
/// Stubs may take this much of the memory budget, or of a policy's, before keys are dropped for it.
pub(crate) const MAX_STUB_PERCENT: u64 = 85;
/// A primary sheds for its replicas, so a replica does by itself only past this.
const MAX_REPLICA_STUB_PERCENT: u64 = 90;
/// Shedding starts here, so that it is mostly done before a write would have to wait for it.
const SHEDDING_PERCENT: u64 = 95;
/// A round that found nothing is believed for this long.
const RETRY_MS: u64 = 1000;

#[derive(Clone, Copy, Default)]
pub(crate) struct Hand {
    partition: usize,
    hash: u32,
    /// The partitions that it has finished since it last found a key.
    barren_partitions: usize,
}

#[derive(Default)]
pub(super) struct Sweep {
    hand: Hand,
    /// What the hand is looking for.
    priority: u8,
    /// By priority, until when it is taken to have only pinned keys.
    spent_until_ms: [u64; MAX_PRIORITY as usize + 1],
}

impl Store {
    /// Returns whether there is more to do.
    pub(crate) fn shed(&mut self, steps: usize, journal: &mut impl Journal) -> bool {
        (0..steps).all(|_| {
            let replicas_too = self.is_over(100) || self.has_stubs_over(MAX_REPLICA_STUB_PERCENT);
            (self.is_over(SHEDDING_PERCENT) || self.has_stubs_over(MAX_STUB_PERCENT))
                && self.step_to_shed(replicas_too, journal)
        })
    }

    /// For a write that finds all memory pinned. Returns whether dropping stubs has let `bytes` in, or will.
    pub(crate) fn shed_for(&mut self, bytes: u64, journal: &mut impl Journal) -> bool {
        let stub_bytes: u64 = self.sheddable(true).map(|pool| self.books.pool(pool).stub_bytes).sum();
        stub_bytes > 0
            && self.node_pinned_bytes() + bytes <= self.ledger.budget_bytes() + stub_bytes
            && (0..steps_to_free(bytes)).all(|_| !self.is_exhausted(bytes) || self.step_to_shed(true, journal))
    }

    /// Drops one of a policy's keys that this node leads, or comes nearer to it. Returns `false` if none may go.
    pub(crate) fn step_to_shed_from(&mut self, class: Class, journal: &mut impl Journal) -> bool {
        let (rule, pool) = (self.rules.rule(class), PoolId { class, replica: false });
        if !rule.may_evict(true) {
            return false;
        }
        let is_certain = !rule.pins_keys() && self.books.pool(pool).entries > 0 && self.is_judged();
        let mut hand = self.books.accounts[usize::from(class)].hand;
        self.move_hand(&mut hand, |_, entry| PoolId::of(entry) == pool, journal);
        self.books.accounts[usize::from(class)].hand = hand;
        is_certain || hand.barren_partitions <= self.partitions.len()
    }

    pub(super) fn space_gate(&self) -> Gate {
        match self.is_over(100) {
            false => Gate::Open,
            true if self.is_judged() && self.sheddable(true).next().is_none() => Gate::Full,
            true => Gate::Wait,
        }
    }

    /// Returns `false` if no key may go.
    fn step_to_shed(&mut self, replicas_too: bool, journal: &mut impl Journal) -> bool {
        let priority_of = |store: &Self, class| store.books.accounts[usize::from(class)].priority;
        let lowest = self.sheddable(replicas_too).map(|pool| priority_of(self, pool.class)).min();
        // A restored key has no policy until the first rules come, and discarded ones are on the books until freed.
        let Some(priority) = lowest.filter(|_| self.tier.has_rules && self.discarded.is_empty()) else { return false };
        let mut hand = self.tier.shedding.hand;
        if std::mem::replace(&mut self.tier.shedding.priority, priority) != priority {
            hand.barren_partitions = 0;
        }
        let wanted = |store: &Self, entry: &Entry| {
            entry.backing() != Backing::None
                && priority_of(store, entry.class()) == priority
                && (replicas_too || !entry.is_replica())
        };
        self.move_hand(&mut hand, wanted, journal);
        if hand.barren_partitions > self.partitions.len() {
            self.tier.shedding.spent_until_ms[usize::from(priority)] = self.now_ms + RETRY_MS;
            hand.barren_partitions = 0;
        }
        self.tier.shedding.hand = hand;
        true
    }

    /// The pools that have keys on disk which may go, as far as is known.
    fn sheddable(&self, replicas_too: bool) -> impl Iterator<Item = PoolId> {
        self.books.pools().filter(move |&pool| {
            let (rule, account) = (self.rules.rule(pool.class), &self.books.accounts[usize::from(pool.class)]);
            let is_spent = self.now_ms < self.tier.shedding.spent_until_ms[usize::from(account.priority)];
            self.books.pool(pool).disk_entries > 0
                && (replicas_too || !pool.replica)
                && rule.may_evict(true)
                && !(rule.pins_keys() && is_spent)
        })
    }

    /// Drops at most one `wanted` key.
    fn move_hand(&mut self, hand: &mut Hand, wanted: impl Fn(&Self, &Entry) -> bool, journal: &mut impl Journal) {
        let partition = hand.partition;
        let mut entries = self.partitions[partition].table.from(hand.hash);
        let may_go = |entry: &Entry| {
            let rule = self.rules.rule(entry.class());
            wanted(self, entry)
                && rule.may_evict(entry.deadline_ms().is_some())
                && protected_until_ms(entry, &rule.policy.ttl, self.now_ms).is_none()
        };
        let sample = entries.by_ref().take(MAX_LOOKS).filter(|(.., entry)| may_go(entry)).take(SAMPLE_KEYS);
        let oldest = sample.min_by_key(|(.., entry)| entry.stub().map_or(u32::MAX, |stub| stub.left_s));
        let victim = oldest.map(|(index, ..)| Spot { partition, index });
        let next = entries.next().map(|(_, hash, _)| hash);
        drop(entries);

        hand.hash = next.unwrap_or(0);
        if next.is_none() {
            hand.partition = (partition + 1) % self.partitions.len();
            hand.barren_partitions += 1;
        }
        let Some(spot) = victim else { return };
        hand.barren_partitions = 0;
        // It may have come under another policy, or another role, since it was booked.
        if self.partitions[partition].review_from.is_some() && self.review(spot, journal) {
            return;
        }
        match self.partitions[partition].holding {
            Holding::Primary if self.entry(spot).is_expired(self.now_ms) => self.expire(spot, journal),
            Holding::Primary => self.evict(spot, journal),
            Holding::Replica { .. } | Holding::Nothing => self.drop_copy(spot, journal),
        }
    }

    /// Whether the books have every key under its true policy.
    fn is_judged(&self) -> bool {
        self.tier.has_rules
            && self.discarded.is_empty()
            && self.partitions.iter().all(|partition| partition.review_from.is_none())
    }

    fn has_stubs_over(&self, percent: u64) -> bool {
        self.books.stub_bytes > self.ledger.budget_bytes() / 100 * percent / self.layout.stores() as u64
    }

    fn is_over(&self, percent: u64) -> bool {
        self.tier.budget_bytes.is_some_and(|budget_bytes| self.books.disk_bytes > budget_bytes / 100 * percent)
    }
}
