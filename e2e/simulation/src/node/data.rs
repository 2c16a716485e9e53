//! The production store, holding the workload's lists.

use std::sync::Arc;

use epsilon_control::PartitionId;
use epsilon_replication::{Copies, Cursor, Holding, Replicator};
use epsilon_store::{Layout, Ledger, Rulebook, Store};
use epsilon_values::{Change, Collection, End, Expiry, NewValue};

use crate::setup::Setup;
use crate::workload::{self, Command, Key, Request, RequestId, Value};

pub struct Data {
    store: Store,
    layout: Layout,
}

impl Data {
    /// Nothing expires and nothing is evicted, so the store's own chance plays no part.
    pub fn new(setup: &Setup) -> Self {
        let layout = Layout::new(setup.partitioning, 1, 0);
        let mut store = Store::new(layout, 0, Arc::new(Ledger::new(1 << 30, 1)));
        let rules = Rulebook::default().revise(&workload::policies(setup)).expect("the workload's policies are valid");
        store.set_rules(Arc::new(rules));
        Self { store, layout }
    }

    pub fn get(&self, key: &Key) -> Value {
        let id = |bytes: &[u8]| bytes.try_into().map_or(RequestId::MAX, RequestId::from_le_bytes);
        match self.store.peek(&self.locate(key)).map(|entry| entry.value) {
            Some(epsilon_values::Value::Collection(Collection::List(list))) => list.iter().map(id).collect(),
            Some(_) => vec![RequestId::MAX],
            None => Value::new(),
        }
    }

    pub fn run(&mut self, request: Request, key: &Key, replicator: &mut Replicator) -> Value {
        let (located, element) = (self.locate(key), request.id.to_le_bytes());
        let push = Change::Push { end: End::Back, elements: vec![&element] };
        match request.command {
            Command::Get => {}
            Command::Delete => _ = self.store.remove(&located, replicator),
            Command::Push if self.store.peek(&located).is_some() => _ = self.store.change(&located, &push, replicator),
            Command::Push | Command::Set => {
                let list = Collection::created_by(&push).expect("a push makes a list");
                self.store.put(&located, NewValue::Collection(Box::new(list)), Expiry::Never, replicator);
            }
        }
        self.get(key)
    }

    pub fn upkeep(&mut self, replicator: &mut Replicator) {
        self.store.upkeep(replicator);
    }

    fn locate<'a>(&self, key: &'a Key) -> epsilon_store::Key<'a> {
        self.store.key(self.layout.place(key.name.as_bytes()), 0, key.name.as_bytes())
    }
}

impl Copies for Data {
    fn set_holding(&mut self, partition: PartitionId, holding: Holding) {
        self.store.set_holding(partition, holding);
    }

    fn clear(&mut self, partition: PartitionId) {
        self.store.clear(partition);
    }

    fn apply(&mut self, partition: PartitionId, effect: &[u8]) {
        self.store.apply(partition, effect);
    }

    /// One key to a chunk, so that a few keys make a copy of many steps.
    fn export(&mut self, partition: PartitionId, cursor: Cursor, _: usize, out: &mut Vec<u8>) -> Option<Cursor> {
        self.store.export(partition, cursor, 1, out)
    }

    fn take_wants_fill(&mut self, partition: PartitionId) -> bool {
        self.store.take_wants_fill(partition)
    }
}
