//! Bringing existing keys under new policies or a new role. Upkeep walks each partition for that, and eviction reviews
//! a victim that the walk has not come to yet.

use std::sync::Arc;

use epsilon_control::policy::Compression;
use epsilon_replication::Holding;
use epsilon_values::{Expiry, NewValue, Value};

use crate::books::PoolId;
use crate::effect::Journal;
use crate::entry::Backing;
use crate::form::Form;
use crate::lifetime::Lifetime;
use crate::packing;
use crate::rules::Class;
use crate::store::{Partition, Spot};
use crate::{Rulebook, Store};

/// Compressing this much counts as looking at one entry.
const PACKED_BYTES_PER_STEP: usize = 128;

impl Partition {
    /// A pending review puts off the limits on groups and quotas, so an empty partition has one only if that must take
    /// it out of the store's share of the quotas.
    pub fn begin_review(&mut self) {
        if self.table.len() > 0 || self.counts_as_led && self.holding != Holding::Primary {
            self.review_from = Some(0);
        }
    }
}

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
            partition.begin_review();
            partition.wants_fill |= partition.partial && may_keep_more;
        }
        let earlier = std::mem::replace(&mut self.rules, rules);
        if self.rules.may_bypass_more_than(&earlier) {
            (0..self.partitions.len()).for_each(|partition| self.put_up_fence(partition, 0, None));
        }
        self.tier.has_later_rules = std::mem::replace(&mut self.tier.has_rules, true);
        // What waits for the old interval may be more than the new `maxPending`.
        self.hurry_writes();
        self.post();
    }

    pub(crate) fn review_partition(&mut self, partition: usize, steps: &mut usize, journal: &mut impl Journal) {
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
        // A key comes from the disk with no class, but the policy that it finds at the start is not new to it.
        let is_restored = !self.tier.has_later_rules && entry.backing() != Backing::None;
        let replica = self.partitions[spot.partition].holding != Holding::Primary;
        if !self.keeps(spot.partition, class) {
            if replica {
                self.partitions[spot.partition].partial = true;
                self.take(spot);
            } else {
                // Its policy is in `Bypass`, and the sweep will not find it now.
                self.take_invalidated(spot, true, journal);
            }
            return true;
        }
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
            self.review_lifetime(spot, newly_ruled && !is_restored, journal);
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
