//! The work that no command waits for, in steps short enough that none is felt.

use std::ops::RangeInclusive;
use std::sync::Arc;

use epsilon_control::policy::Compression;
use epsilon_replication::Holding;
use epsilon_values::{Expiry, NewValue, Value};

use crate::books::PoolId;
use crate::effect::Journal;
use crate::entry::Lane;
use crate::eviction::Walk;
use crate::form::Form;
use crate::lifetime::{Lifetime, kept_until_ms};
use crate::packing;
use crate::rules::Class;
use crate::store::Spot;
use crate::{Rulebook, Store};

/// The entries that one step looks at: a few hundred microseconds' worth.
const STEP_ENTRIES: usize = 2048;
/// Fewer, as each may look at many.
const STEP_EVICTIONS: usize = 512;
/// Compressing this much counts as looking at one entry.
const PACKED_BYTES_PER_STEP: usize = 128;

impl Store {
    /// Takes effect at once for new writes. Upkeep brings the existing keys under it. `rules` must descend from the
    /// present rulebook by [`Rulebook::revise`].
    pub fn set_rules(&mut self, rules: Arc<Rulebook>) {
        self.books.follow(&rules);
        let mut earlier = self.rules.classes().map(|(_, rule)| &rule.policy);
        for (account, (_, rule)) in self.books.accounts.iter_mut().zip(rules.classes()) {
            match earlier.next().filter(|before| before.name == rule.policy.name) {
                Some(before) => {
                    account.retime |= before.ttl != rule.policy.ttl;
                    account.repack |= before.compression != rule.policy.compression;
                }
                None => (account.retime, account.counters) = (true, Default::default()),
            }
        }
        drop(earlier);
        let may_keep_more = self.rules.may_keep_less_than(&rules);
        for partition in &mut self.partitions {
            if partition.table.len() > 0 {
                partition.review_from = Some(0);
            }
            partition.wants_fill |= partition.partial && may_keep_more;
        }
        let earlier = std::mem::replace(&mut self.rules, rules);
        if self.rules.may_bypass_more_than(&earlier) {
            (0..self.partitions.len()).for_each(|partition| self.put_up_fence(partition, 0, None));
        }
        self.tier.has_rules = true;
        // What waits for the old interval may be more than the new `maxPending`.
        self.hurry_writes();
        self.post();
    }

    /// Reclaims expired keys, applies new rules and roles to old keys, and returns to the budget and the quotas. Call
    /// it several times a second, and again soon for as long as it returns `true`.
    pub fn upkeep(&mut self, journal: &mut impl Journal) -> bool {
        let mut steps = STEP_ENTRIES;
        while steps > 0 && self.free_discarded() {
            steps -= 1;
        }
        for _ in 0..self.partitions.len() {
            self.tend_partition(self.next_upkeep, &mut steps, journal);
            if steps == 0 {
                break;
            }
            self.next_upkeep = (self.next_upkeep + 1) % self.partitions.len();
        }
        let reviewed = self.partitions.iter().all(|partition| partition.review_from.is_none());
        if reviewed {
            self.books.accounts.iter_mut().for_each(|account| (account.retime, account.repack) = (false, false));
        }
        let mut unfinished = steps == 0;
        self.end_command();
        if self.tier.attached {
            self.end_visits();
            unfinished |= self.shed(STEP_EVICTIONS, journal);
        }
        steps = STEP_EVICTIONS;
        self.post();
        while steps > 0 && self.excess_bytes(0) > 0 && self.cheaper_store().is_none() && self.step_to_free(journal) {
            steps -= 1;
        }
        // Until then, the books count keys that are gone or belong elsewhere.
        let books_are_final = reviewed && self.discarded.is_empty();
        for pool in self.books.pools() {
            self.tend_pool(pool, books_are_final && !pool.replica, &mut steps, journal);
        }
        self.post();
        unfinished || steps == 0
    }

    fn tend_pool(&mut self, pool: PoolId, hold_quota: bool, steps: &mut usize, journal: &mut impl Journal) {
        while hold_quota && *steps > 0 && self.step_to_quota(pool.class, journal) {
            *steps -= 1;
        }
        for lane in [Lane::Probation, Lane::Main] {
            *steps -= Walk::new(self, pool).tidy(lane, *steps);
        }
        let pool = self.books.pool_mut(pool);
        pool.history.forget_if_oversized(pool.entries as usize);
    }

    fn tend_partition(&mut self, partition: usize, steps: &mut usize, journal: &mut impl Journal) {
        self.sweep_partition(partition, steps, journal);
        while *steps > 0
            && !self.is_backlogged()
            && let Some(first) = self.partitions[partition].review_from
        {
            let (hashes, next) = self.partitions[partition].table.stretch(first);
            for index in self.indexes(partition, hashes, steps) {
                let spot = Spot { partition, index };
                if self.rules.compresses() {
                    *steps = steps.saturating_sub(self.entry(spot).cost() as usize / PACKED_BYTES_PER_STEP);
                }
                self.review(spot, journal);
            }
            self.partitions[partition].review_from = next;
            if next.is_none() {
                self.count_as_led(partition, self.partitions[partition].holding == Holding::Primary);
                self.trim_all_groups(partition, journal);
            }
        }
        while *steps > 0
            && let Some(hashes) = self.partitions[partition].deadlines.take_due(self.now_ms)
        {
            for index in self.indexes(partition, hashes, steps) {
                self.check_deadline(Spot { partition, index }, journal);
            }
        }
        if *steps > 0 {
            *steps = steps.saturating_sub(self.partitions[partition].table.shrink_if_sparse() / 16);
        }
    }

    /// Expires the entry, releases it from `ttl.min`, or notes again when it is due.
    fn check_deadline(&mut self, spot: Spot, journal: &mut impl Journal) {
        let (entry, hash) = (self.entry(spot), self.place_of(spot).hash);
        let leads = self.partitions[spot.partition].holding == Holding::Primary;
        let rule = self.rules.rule(entry.class());
        match entry.deadline_ms().filter(|_| leads).map(|deadline_ms| kept_until_ms(entry, deadline_ms, rule)) {
            Some(deadline_ms) if deadline_ms <= self.now_ms => self.expire(spot, journal),
            _ if entry.lane().is_none() => self.rebook(spot, |_| ()),
            Some(deadline_ms) => self.partitions[spot.partition].deadlines.note(hash, deadline_ms, 0),
            None => {}
        }
    }

    /// Of the entries with these hashes, from the back, so that removing one does not move the rest.
    pub(crate) fn indexes(&self, partition: usize, hashes: RangeInclusive<u32>, steps: &mut usize) -> Vec<usize> {
        let entries = self.partitions[partition].table.within(hashes);
        let mut indexes: Vec<_> = entries.inspect(|(_, entry)| entry.prefetch()).map(|(index, _)| index).collect();
        indexes.reverse();
        *steps = steps.saturating_sub(indexes.len().max(1));
        indexes
    }

    pub(crate) fn keeps(&self, partition: usize, class: Class) -> bool {
        match self.partitions[partition].holding {
            Holding::Replica { rank } => self.rules.rule(class).is_kept_at(rank),
            Holding::Primary | Holding::Nothing => self.rules.rule(class).is_kept_at(0),
        }
    }

    /// Brings an entry under the present rules and role. Returns whether that removed it or changed its queue.
    pub(crate) fn review(&mut self, spot: Spot, journal: &mut impl Journal) -> bool {
        let (entry, now_ms) = (self.entry(spot), self.now_ms);
        let before = (PoolId::of(entry), entry.lane());
        let class = self.rules.classify(entry.database(), entry.key());
        if !self.keeps(spot.partition, class) {
            let partition = &mut self.partitions[spot.partition];
            partition.partial |= partition.holding != Holding::Primary;
            self.take(spot);
            return true;
        }
        let replica = self.partitions[spot.partition].holding != Holding::Primary;
        let (stamped, compression) = (self.rules.rule(class).stamped, self.rules.rule(class).policy.compression);
        if !self.partitions[spot.partition].groups.is_empty()
            && self.rules.rule(class).policy.eviction.max_groups_per_owner.is_none()
        {
            let (database, key) = (self.entry(spot).database(), self.entry(spot).key().to_vec());
            self.leave_group(spot.partition, self.place_of(spot).hash, database, &key);
        }
        if before.0.class != class || self.books.accounts[usize::from(class)].repack {
            self.repack(spot, compression);
        }
        self.rebook(spot, |entry| {
            entry.set_class(class);
            entry.set_replica(replica);
            if stamped && entry.stamps().is_none() {
                let ttl_ms = entry.deadline_ms().map_or(0, |deadline_ms| deadline_ms.saturating_sub(now_ms));
                entry.extend();
                entry.stamp(|stamps| (stamps.written_ms, stamps.ttl_ms) = (now_ms, ttl_ms));
            }
        });
        if !self.rules.rule(class).policy.l2 {
            self.spill_if_written(spot);
        }
        self.join_group(spot, false);
        if !replica {
            let newly_ruled = before.0.class != class || self.books.accounts[usize::from(class)].retime;
            self.review_lifetime(spot, newly_ruled, journal);
        }
        before != (PoolId::of(self.entry(spot)), self.entry(spot).lane())
    }

    fn repack(&mut self, spot: Spot, compression: Option<Compression>) {
        let entry = self.entry(spot);
        let Value::String(bytes) = entry.value() else { return };
        let plain = match entry.form() {
            Form::Plain => None,
            Form::Packed if !packing::is_as_asked(compression, bytes) => packing::unpack(bytes),
            Form::Packed | Form::Away => return,
        };
        let packed = packing::pack(compression, plain.as_deref().unwrap_or(bytes));
        if let Some((bytes, form)) =
            packed.map(|packed| (packed, Form::Packed)).or(plain.map(|plain| (plain, Form::Plain)))
        {
            self.alter(spot, |entry| entry.replace_value(NewValue::String(&bytes), form, entry.stamps().is_some()));
        }
    }

    /// A key with no deadline gets the default of a policy that is new to it, and any key is held to `ttl.max`. Other
    /// deadlines stand, as a client may have chosen them.
    fn review_lifetime(&mut self, spot: Spot, newly_ruled: bool, journal: &mut impl Journal) {
        let entry = self.partitions[spot.partition].table.entry(spot.index);
        let (ttl, before) = (&self.rules.rule(entry.class()).policy.ttl, Lifetime::of(entry));
        let written_ms = entry.stamps().map_or(self.now_ms, |stamps| stamps.written_ms);
        let after = match before.deadline_ms {
            None if newly_ruled => Lifetime::grant(ttl, Expiry::Unspecified, written_ms, self.now_ms, &mut self.random),
            _ => before.capped(ttl, written_ms),
        };
        if after.deadline_ms != before.deadline_ms {
            self.retime(spot, after, journal);
        }
    }
}
