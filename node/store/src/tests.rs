//! The store as a node drives it. This file has that node, and the audit of a store's books.

mod algorithms;
mod budget;
mod compaction;
mod compression;
mod deltas;
mod disk;
mod fences;
mod groups;
mod limits;
mod model;
mod operations;
mod replicas;
mod shedding;
mod tiers;
mod ttl;

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;

use epsilon_control::policy::EvictionAlgorithm;
use epsilon_control::report::{PolicyUsage, Usage};
use epsilon_control::{PartitionId, Partitioning, Policy};
use epsilon_replication::{Copies, Holding};
use epsilon_values::{Collection, Expiry, NewValue, Value};

use crate::books::PoolId;
use crate::effect::records;
use crate::entry::{Backing, Entry, Lane};
use crate::form::Form;
use crate::{Journal, Key, Layout, Ledger, Room, Rulebook, Store};

const START_MS: u64 = 1_800_000_000_000;
const AMPLE_BYTES: u64 = 1 << 30;
const VALUE: &[u8] = &[b'v'; 100];
/// What `VALUE` costs under a short key, without stamps.
const ENTRY_BYTES: u64 = 150;
const MAX_REFERRALS: usize = 4;

#[derive(Default)]
struct Effects(Vec<(PartitionId, Vec<u8>)>);

impl Journal for Effects {
    fn record(&mut self, partition: PartitionId, fill: impl FnOnce(&mut Vec<u8>)) {
        let mut effect = Vec::new();
        fill(&mut effect);
        self.0.push((partition, effect));
    }
}

#[derive(Clone, Debug, PartialEq)]
enum Owned {
    String(Vec<u8>),
    Collection(Collection),
}

impl From<Value<'_>> for Owned {
    fn from(value: Value<'_>) -> Self {
        match value {
            Value::String(bytes) => Self::String(bytes.to_vec()),
            Value::Collection(collection) => Self::Collection(collection.clone()),
        }
    }
}

/// Values and deadlines, by database and key.
type Contents = BTreeMap<(u8, Vec<u8>), (Owned, Option<u64>)>;

struct Node {
    layout: Layout,
    ledger: Arc<Ledger>,
    stores: Vec<Store>,
    rules: Arc<Rulebook>,
    effects: Effects,
    disk: disk::Disk,
    now_ms: u64,
}

impl Node {
    /// One store that leads four partitions.
    fn new(budget_bytes: u64, policies: &[Policy]) -> Self {
        Self::with_layout(4, 1, budget_bytes, policies)
    }

    fn with_layout(partitions: u16, stores: usize, budget_bytes: u64, policies: &[Policy]) -> Self {
        let mut node = Self::blank(Layout::new(Partitioning::new(partitions).unwrap(), stores, 7), budget_bytes);
        node.advance(START_MS);
        node.hold_all(Holding::Primary);
        node.set_rules(policies);
        node.settle();
        node
    }

    fn blank(layout: Layout, budget_bytes: u64) -> Self {
        let ledger = Arc::new(Ledger::new(budget_bytes, layout.stores()));
        let mut stores: Vec<_> =
            (0..layout.stores()).map(|number| Store::new(layout, number, ledger.clone())).collect();
        stores.iter_mut().for_each(|store| store.random.seed(7));
        let (rules, effects, disk) = Default::default();
        Self { layout, ledger, stores, rules, effects, disk, now_ms: 0 }
    }

    fn store_of(&mut self, partition: PartitionId) -> &mut Store {
        &mut self.stores[self.layout.store_of(partition)]
    }

    fn hold_all(&mut self, holding: Holding) {
        for partition in 0..self.layout.partitioning.count() {
            self.store_of(partition).set_holding(partition, holding);
        }
    }

    fn set_rules(&mut self, policies: &[Policy]) {
        self.rules = Arc::new(self.rules.revise(policies).unwrap());
        self.stores.iter_mut().for_each(|store| store.set_rules(self.rules.clone()));
    }

    fn advance(&mut self, elapsed_ms: u64) {
        self.now_ms += elapsed_ms;
        self.stores.iter_mut().for_each(|store| store.set_clock(self.now_ms));
    }

    /// Runs upkeep until it has nothing left to do. One quiet round may only have told the stores of each other.
    fn settle(&mut self) {
        let mut quiet_rounds = 0;
        for _ in 0..10_000 {
            let used_bytes = self.used_bytes();
            let busy = self.stores.iter_mut().map(|store| store.upkeep(&mut self.effects)).filter(|&busy| busy).count();
            quiet_rounds = if busy == 0 && used_bytes == self.used_bytes() { quiet_rounds + 1 } else { 0 };
            if quiet_rounds == 2 {
                return;
            }
        }
        panic!("upkeep never ends");
    }

    fn on<T>(&mut self, database: u8, key: &[u8], act: impl FnOnce(&mut Store, &Key<'_>, &mut Effects) -> T) -> T {
        let place = self.layout.place(key);
        let store = &mut self.stores[self.layout.store_of(place.partition)];
        let key = store.key(place, database, key);
        act(store, &key, &mut self.effects)
    }

    fn make_room(&mut self, database: u8, key: &[u8], bytes: usize) -> Room {
        let ask = |node: &mut Self| node.on(database, key, |store, key, effects| store.make_room(key, bytes, effects));
        for _ in 0..MAX_REFERRALS {
            match ask(self) {
                Room::Elsewhere(store) => self.stores[store].give_way(bytes as u64, &mut self.effects),
                room => return room,
            }
        }
        ask(self)
    }

    fn write(&mut self, key: &str, value: &[u8], expiry: Expiry) -> Room {
        let room = self.make_room(0, key.as_bytes(), key.len() + value.len());
        if room == Room::Made {
            self.on(0, key.as_bytes(), |store, key, effects| store.put(key, NewValue::String(value), expiry, effects));
        }
        room
    }

    fn set(&mut self, key: &str) -> Room {
        self.write(key, VALUE, Expiry::Unspecified)
    }

    fn get(&mut self, key: &str) -> bool {
        self.on(0, key.as_bytes(), |store, key, effects| store.read(key, effects).is_some())
    }

    fn has(&mut self, key: &str) -> bool {
        self.on(0, key.as_bytes(), |store, key, _| store.peek(key).is_some())
    }

    fn ttl_ms(&mut self, key: &str) -> Option<u64> {
        let deadline_ms =
            self.on(0, key.as_bytes(), |store, key, _| store.peek(key).expect("a live key").expires_at_ms);
        deadline_ms.map(|deadline_ms| deadline_ms - self.now_ms)
    }

    /// None of the writes may be refused.
    fn fill(&mut self, prefix: &str, numbers: Range<usize>) {
        keys(prefix, numbers).for_each(|key| assert_eq!(self.set(&key), Room::Made, "{key}"));
    }

    fn read_all(&mut self, prefix: &str, numbers: Range<usize>) {
        keys(prefix, numbers).for_each(|key| _ = self.get(&key));
    }

    fn count(&mut self, prefix: &str, numbers: Range<usize>) -> usize {
        keys(prefix, numbers).filter(|key| self.has(key)).count()
    }

    fn usage(&self) -> Usage {
        let mut usage = Usage { disk: Some(Default::default()), ..Usage::default() };
        self.stores.iter().for_each(|store| store.add_usage(&mut usage));
        usage
    }

    fn usage_of(&self, policy: &str) -> PolicyUsage {
        self.usage().policies[policy]
    }

    fn evictions(&self) -> u64 {
        self.usage().policies.values().map(|usage| usage.evictions).sum()
    }

    fn used_bytes(&self) -> u64 {
        self.stores.iter().map(|store| store.books.used_bytes).sum()
    }

    /// The live keys.
    fn contents(&self) -> Contents {
        let live = self.stores.iter().flat_map(entries).filter(|entry| !entry.is_expired(self.now_ms));
        live.map(|entry| ((entry.database(), entry.key().to_vec()), (self.value_of(entry), entry.deadline_ms())))
            .collect()
    }

    /// Checks that the books say what the tables hold. Discarded entries are on the books until they are freed.
    fn audit(&mut self) {
        for store in self.stores.iter_mut().filter(|store| store.discarded.is_empty()) {
            audit(store);
        }
    }
}

fn audit(store: &mut Store) {
    let sum = |store: &Store, wanted: &dyn Fn(&Entry) -> bool| {
        let wanted = entries(store).filter(|entry| wanted(entry));
        wanted.fold((0, 0), |(entries, bytes), entry| (entries + 1, bytes + entry.cost()))
    };
    assert_eq!((store.books.entries, store.books.used_bytes), sum(store, &|_| true));
    assert_eq!(store.books.pinned_bytes, sum(store, &|entry| entry.lane().is_none()).1);
    let on_disk = |store: &Store, wanted: &dyn Fn(&Entry) -> bool| {
        let wanted = entries(store).filter(|entry| entry.backing() != Backing::None && wanted(entry));
        wanted.fold((0, 0), |(entries, bytes), entry| (entries + 1, bytes + entry.disk_cost()))
    };
    assert_eq!(store.books.disk_bytes, on_disk(store, &|_| true).1);
    assert_eq!(store.books.stub_bytes, sum(store, &|entry| entry.form() == Form::Away).1);
    for id in store.books.pools() {
        let pool = store.books.pool(id);
        assert_eq!((pool.disk_entries, pool.disk_bytes), on_disk(store, &|entry| PoolId::of(entry) == id));
        assert_eq!(pool.stub_bytes, sum(store, &|entry| PoolId::of(entry) == id && entry.form() == Form::Away).1);
        assert_eq!((pool.entries, pool.bytes), sum(store, &|entry| PoolId::of(entry) == id));
        for lane in [Lane::Probation, Lane::Main] {
            let held = sum(store, &|entry| PoolId::of(entry) == id && entry.lane() == Some(lane));
            let queue = store.books.queue(id, lane);
            assert_eq!((queue.entries, queue.bytes), held);
        }
    }
    let priority = |entry: &Entry| entry.lane().map(|_| store.rules.rule(entry.class()).policy.eviction.priority);
    let lowest = entries(store).filter_map(priority).min();
    let cheapest = lowest.map(|lowest| (lowest, sum(store, &|entry| priority(entry) == Some(lowest)).1));
    assert_eq!(store.books.cheapest(), cheapest);
    for partition in &store.partitions {
        let mut keys_by_database = [0; 16];
        partition.table.from(0).for_each(|(.., entry)| keys_by_database[usize::from(entry.database())] += 1);
        assert_eq!(partition.keys_by_database, keys_by_database);
    }
}

fn entries(store: &Store) -> impl Iterator<Item = &Entry> {
    store.partitions.iter().flat_map(|partition| partition.table.from(0).map(|(.., entry)| entry))
}

fn keys(prefix: &str, numbers: Range<usize>) -> impl Iterator<Item = String> {
    numbers.map(move |number| format!("{prefix}{number}"))
}

/// Its name is also its prefix.
fn policy(name: &str, adjust: impl FnOnce(&mut Policy)) -> Policy {
    let mut policy = Policy { name: name.into(), prefixes: vec![name.into()], ..Policy::default() };
    adjust(&mut policy);
    policy
}

fn evicting(name: &str, algorithm: EvictionAlgorithm) -> Policy {
    policy(name, |policy| policy.eviction.algorithm = algorithm)
}
