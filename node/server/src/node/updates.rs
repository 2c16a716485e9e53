//! Putting a new map or new settings in force.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use epsilon_control::message::Settings;
use epsilon_control::{Assignment, PartitionId, PartitionMap};
use epsilon_store::InvalidRules;

use super::Node;
use crate::bus::Bus;
use crate::{clock, disk, stale_copies};

impl Node {
    /// Returns whether the map was newer than the one in force, and of the right shape.
    pub fn apply_map(self: &Arc<Self>, map: Arc<PartitionMap>) -> bool {
        let _updating = self.updating.lock();
        if map.partitions.len() != usize::from(self.layout.partitioning.count()) {
            tracing::error!(partitions = map.partitions.len(), "refusing a map with another number of partitions");
            return false;
        }
        if map.epoch <= self.map.load().epoch {
            return false;
        }
        self.peers.on_map(&map, clock::uptime_ms());
        let before = self.map.swap(map.clone());
        Bus::follow_members(self);
        self.origins.share_rates(self, &map);
        let has_new_term = |partition: PartitionId| {
            let term = |assignment: &Assignment| (assignment.started, assignment.term, assignment.primary);
            let index = usize::from(partition);
            before.partitions.get(index).is_some_and(|old| term(old) != term(&map.partitions[index]))
        };
        let capacity_bytes = self.cluster_capacity_bytes();
        for mut shard in self.each_shard() {
            let (store, replicator) = shard.halves();
            store.allow_deltas(self.peers.all_append_deltas());
            replicator.on_map(&map, store);
            replicator.watches.forget(has_new_term);
            replicator.claims.forget(has_new_term);
            replicator.readers.hand_over(self, has_new_term);
            store.set_cluster_capacity(capacity_bytes);
        }
        // In a planned hand-off the old owner is there to invalidate what was read from it.
        let is_planned = |partition: PartitionId, new: &Assignment| {
            new.predecessor.is_some_and(|from| from.term == before.partitions[usize::from(partition)].term)
        };
        if map.assignments().any(|(partition, new)| has_new_term(partition) && !is_planned(partition, new)) {
            self.failovers.fetch_add(1, Relaxed);
            stale_copies::drop_all(self);
        }
        self.announce_update();
        true
    }

    /// Settings that cannot be applied leave the earlier ones in force.
    pub fn apply_settings(&self, settings: Arc<Settings>) -> Result<(), InvalidRules> {
        let _updating = self.updating.lock();
        let before = self.configuration.load_full();
        let revised = !before.known || settings.policies != before.settings.policies;
        let rules = if revised { Arc::new(before.rules.revise(&settings.policies)?) } else { before.rules.clone() };
        if self.disk.is_none() {
            disk::warn_of_absence(&before.settings.policies, &settings.policies);
        }
        if let Some((disk, size_bytes)) = self.disk.as_ref().zip(settings.disk_bytes) {
            disk.resize(self, size_bytes);
        }
        if revised {
            self.origins.revise(&settings.policies);
        }
        self.origins.share_rates(self, &self.map.load());
        self.popularity.retain_policies(|name| rules.named(name).is_some_and(|rule| rule.policy.warmup.is_some()));
        let configuration = Arc::new(before.with(settings, rules));
        if configuration.memory_bytes != before.memory_bytes {
            self.ledger.set_budget_bytes(configuration.budget_bytes());
        }
        self.peers.set_lease(configuration.settings.failover_after_ms);
        for mut shard in self.each_shard() {
            shard.replicator.configure(configuration.replication(self.layout));
            if revised {
                shard.store.set_rules(configuration.rules.clone());
                shard.replicator.claims.follow_rules(&before.rules, &configuration.rules);
                shard.replicator.has_new_fences |= shard.store.is_sweeping();
            }
        }
        self.configuration.store(configuration.clone());
        for client in self.clients.list() {
            if client.account().is_some_and(|account| !configuration.accounts.has(&account)) {
                client.discard(self);
            }
        }
        if revised {
            self.hot_keys.clear();
        }
        let capacity_bytes = self.cluster_capacity_bytes();
        self.each_shard().for_each(|mut shard| shard.store.set_cluster_capacity(capacity_bytes));
        self.announce_update();
        Ok(())
    }

    fn announce_update(&self) {
        self.events.review();
        self.updated.notify_waiters();
        self.progress.notify_waiters();
    }

    fn cluster_capacity_bytes(&self) -> u64 {
        let map = self.map.load();
        let copies = map.partitions.iter().map(|assignment| assignment.followers().count() + 1).min().unwrap_or(1);
        self.configuration.load().budget_bytes() * map.members.len().max(copies) as u64 / copies as u64
    }
}
