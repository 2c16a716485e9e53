//! `eviction.maxGroupsPerOwner`. In a key `prefix{owner}:group:rest`, the keys of one group are evicted together, and an
//! owner that gets one group too many loses the one that it used least recently.
//!
//! An owner is a hash tag, so all of its keys are in one partition. Only the primary keeps this index.

use std::collections::{HashMap, HashSet};

use epsilon_replication::Holding;

use crate::Store;
use crate::effect::Journal;
use crate::entry::Entry;
use crate::eviction::TICKS_PER_MS;
use crate::lifetime::protected_until_ms;
use crate::rules::Rule;
use crate::store::Spot;

/// By database, the key up to the end of its owner, and then the group's name.
#[derive(Default)]
pub(crate) struct Groups(HashMap<u8, HashMap<Box<[u8]>, Owner>>);

type Owner = HashMap<Box<[u8]>, Group>;

#[derive(Default)]
struct Group {
    used_tick: u64,
    hashes: HashSet<u32>,
}

/// A key's owner, with all that comes before it, and its group.
type Names<'a> = (&'a [u8], &'a [u8]);

fn split(key: &[u8]) -> Option<Names<'_>> {
    let tag = epsilon_control::slot::hash_tag(key)?;
    let (owner, rest) = key.split_at(key.iter().position(|&byte| byte == b'{')? + tag.len() + 2);
    Some((owner, rest.strip_prefix(b":")?.split(|&byte| byte == b':').next()?))
}

impl Groups {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn owner(&mut self, database: u8, owner: &[u8]) -> Option<&mut Owner> {
        self.0.get_mut(&database)?.get_mut(owner)
    }

    fn prune(&mut self, database: u8, owner: &[u8], name: &[u8]) {
        let Some(owners) = self.0.get_mut(&database) else { return };
        if let Some(groups) = owners.get_mut(owner) {
            groups.remove(name);
            if groups.is_empty() {
                owners.remove(owner);
            }
        }
        if owners.is_empty() {
            self.0.remove(&database);
        }
    }
}

impl Store {
    /// Files the entry under its group, if its policy has groups. `used` says that a client has just used it.
    #[inline]
    pub(crate) fn join_group(&mut self, spot: Spot, used: bool) {
        let partition = &mut self.partitions[spot.partition];
        let entry = partition.table.entry(spot.index);
        let grouped = self.rules.rule(entry.class()).policy.eviction.max_groups_per_owner.is_some();
        if grouped
            && partition.holding == Holding::Primary
            && let Some((owner, name)) = split(entry.key())
        {
            let owners = partition.groups.0.entry(entry.database()).or_default();
            let group = owners.entry(owner.into()).or_default().entry(name.into()).or_default();
            group.hashes.insert(partition.table.hash(spot.index));
            // A replica hears of no reads, so after a promotion the last write stands in for the last use.
            let written_tick = entry.stamps().map_or(0, |stamps| stamps.written_ms * TICKS_PER_MS);
            group.used_tick = if used { self.tick } else { group.used_tick.max(written_tick.min(self.tick)) };
        }
    }

    /// For an entry with this hash that has left the table, or is leaving its policy or role.
    pub(crate) fn leave_group(&mut self, partition: usize, hash: u32, database: u8, key: &[u8]) {
        let (partition, Some(names @ (owner, name))) = (&mut self.partitions[partition], split(key)) else { return };
        let is_twin =
            |other: &Entry| other.database() == database && other.key() != key && split(other.key()) == Some(names);
        if partition.table.find(hash, is_twin).is_none()
            && let Some(group) = partition.groups.owner(database, owner).and_then(|groups| groups.get_mut(name))
            && group.hashes.remove(&hash)
            && group.hashes.is_empty()
        {
            partition.groups.prune(database, owner, name);
        }
    }

    /// After a write under `key`. A review may not have filed every key yet, so it trims for itself when it ends.
    pub(crate) fn trim_groups(&mut self, partition: usize, database: u8, key: &[u8], journal: &mut impl Journal) {
        if let Some((owner, name)) = split(key).filter(|_| self.partitions[partition].review_from.is_none()) {
            self.trim_owner(partition, database, (owner, name), journal);
        }
    }

    pub(crate) fn trim_all_groups(&mut self, partition: usize, journal: &mut impl Journal) {
        let mut crowded = Vec::new();
        for (&database, owners) in &self.partitions[partition].groups.0 {
            for (owner, groups) in owners.iter().filter(|(_, groups)| groups.len() > 1) {
                let latest = groups.iter().max_by_key(|(_, group)| group.used_tick).map(|(name, _)| name);
                let latest = latest.filter(|name| groups.len() > self.max_groups(database, (owner, name)));
                crowded.extend(latest.map(|name| (database, owner.clone(), name.clone())));
            }
        }
        for (database, owner, name) in crowded {
            self.trim_owner(partition, database, (&owner, &name), journal);
        }
    }

    /// Evicts the rest of the group that `key` was in, but for what its policy never evicts for memory.
    pub(crate) fn evict_group_of(&mut self, partition: usize, database: u8, key: &[u8], journal: &mut impl Journal) {
        if let Some(names) = split(key) {
            let may_go = |rule: &Rule, entry: &Entry| rule.may_evict(entry.deadline_ms().is_some());
            self.evict_group(partition, database, names, may_go, journal);
        }
    }

    /// Evicts the least recent groups beside the one named, until the owner has no more than it may.
    fn trim_owner(&mut self, partition: usize, database: u8, names: Names<'_>, journal: &mut impl Journal) {
        let (max_groups, (owner, kept_name)) = (self.max_groups(database, names), names);
        let Some(groups) = self.partitions[partition].groups.owner(database, owner) else { return };
        let Some(excess @ 1..) = groups.len().checked_sub(max_groups) else { return };
        let others = groups.iter().filter(|(name, _)| ***name != *kept_name);
        let mut by_age: Vec<_> = others.map(|(name, group)| (group.used_tick, name)).collect();
        if excess < by_age.len() {
            by_age.select_nth_unstable(excess);
        }
        let oldest: Vec<_> = by_age.into_iter().take(excess).map(|(_, name)| name.clone()).collect();
        for name in oldest {
            self.evict_group(partition, database, (owner, &name), |_, _| true, journal);
        }
    }

    fn max_groups(&self, database: u8, (owner, name): Names<'_>) -> usize {
        let class = self.rules.classify(database, &[owner, b":", name, b":"].concat());
        self.rules.rule(class).policy.eviction.max_groups_per_owner.map_or(usize::MAX, |most| most as usize)
    }

    /// A group with a key that `ttl.min` still protects stays, whole.
    fn evict_group(
        &mut self,
        partition: usize,
        database: u8,
        names: Names<'_>,
        may_go: impl Fn(&Rule, &Entry) -> bool,
        journal: &mut impl Journal,
    ) {
        let (held, rules, now_ms) = (&mut self.partitions[partition], self.rules.clone(), self.now_ms);
        let Some(group) = held.groups.owner(database, names.0).and_then(|groups| groups.get(names.1)) else { return };
        let hashes: Vec<_> = group.hashes.iter().copied().collect();
        // Not by the entry's class, which a review may have yet to correct.
        let rule_of_member = |entry: &Entry| {
            let is_member = entry.database() == database && split(entry.key()) == Some(names);
            let rule = is_member.then(|| rules.rule(rules.classify(database, entry.key())));
            rule.filter(|rule| rule.policy.eviction.max_groups_per_owner.is_some())
        };
        let is_protected = |entry: &Entry| {
            rule_of_member(entry).is_some_and(|rule| protected_until_ms(entry, &rule.policy.ttl, now_ms).is_some())
        };
        if hashes.iter().any(|&hash| held.table.find(hash, is_protected).is_some()) {
            return;
        }
        let goes = |entry: &Entry| rule_of_member(entry).is_some_and(|rule| may_go(rule, entry));
        for hash in hashes {
            while let Some(index) = self.partitions[partition].table.find(hash, goes) {
                let spot = Spot { partition, index };
                if self.entry(spot).is_expired(now_ms) {
                    self.expire(spot, journal);
                } else {
                    self.evict_alone(spot, journal);
                }
            }
        }
    }
}
