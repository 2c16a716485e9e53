//! `eviction.maxGroupsPerOwner`. In a key `prefix{owner}:group:rest`, the keys of one group are evicted together, and an
//! owner that gets one group too many loses the one that it used least recently.
//!
//! An owner is a hash tag, so all of its keys are in one partition. Only the primary keeps this index.

use std::collections::{HashMap, HashSet};

use epsilon_replication::Holding;

use crate::Store;
use crate::effect::Journal;
use crate::entry::Entry;
use crate::lifetime::protected_until_ms;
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
fn split(key: &[u8]) -> Option<(&[u8], &[u8])> {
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
            group.used_tick = if used { self.tick } else { group.used_tick };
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

    /// After a write under `key`, evicts its owner's least recent groups until it has no more than `max_groups`.
    pub(crate) fn trim_groups(
        &mut self,
        partition: usize,
        database: u8,
        key: &[u8],
        max_groups: u32,
        journal: &mut impl Journal,
    ) {
        let Some((owner, own_name)) = split(key) else { return };
        let Some(groups) = self.partitions[partition].groups.owner(database, owner) else { return };
        let Some(excess @ 1..) = groups.len().checked_sub(max_groups as usize) else { return };
        let others = groups.iter().filter(|(name, _)| ***name != *own_name);
        let mut by_age: Vec<_> = others.map(|(name, group)| (group.used_tick, name.clone())).collect();
        by_age.sort_unstable();
        for (_, name) in by_age.into_iter().take(excess) {
            self.evict_group(partition, database, (owner, &name), journal);
        }
    }

    /// Evicts the rest of the group that `key` was in.
    pub(crate) fn evict_group_of(&mut self, partition: usize, database: u8, key: &[u8], journal: &mut impl Journal) {
        if let Some(names) = split(key) {
            self.evict_group(partition, database, names, journal);
        }
    }

    /// A group with a key that `ttl.min` still protects stays, whole.
    fn evict_group(&mut self, partition: usize, database: u8, names: (&[u8], &[u8]), journal: &mut impl Journal) {
        let held = &mut self.partitions[partition];
        let Some(group) = held.groups.owner(database, names.0).and_then(|groups| groups.get(names.1)) else { return };
        let hashes: Vec<_> = group.hashes.iter().copied().collect();
        let is_member = |entry: &Entry| entry.database() == database && split(entry.key()) == Some(names);
        let is_protected = |entry: &Entry| {
            is_member(entry)
                && protected_until_ms(entry, &self.rules.rule(entry.class()).policy.ttl, self.now_ms).is_some()
        };
        if hashes.iter().any(|&hash| held.table.find(hash, is_protected).is_some()) {
            return;
        }
        for hash in hashes {
            loop {
                let grouped =
                    |entry: &Entry| self.rules.rule(entry.class()).policy.eviction.max_groups_per_owner.is_some();
                let Some(index) =
                    self.partitions[partition].table.find(hash, |entry| is_member(entry) && grouped(entry))
                else {
                    break;
                };
                self.evict_alone(Spot { partition, index }, journal);
            }
        }
    }
}
