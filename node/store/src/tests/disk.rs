//! A disk that is a map, and does each part of a write or a read only when it is told to.

use epsilon_control::policy::{L3, WriteMode};
use proptest::prelude::*;

use super::*;
use crate::{Changes, DiskKey, Fetch, Gate};

pub const MAX_WAITS: usize = 200;

#[derive(Default)]
pub struct Disk {
    pub rows: HashMap<DiskKey, Row>,
    pub reads: usize,
    /// Of values and deltas.
    pub written_bytes: usize,
    /// By store, its batch and whether that is in the rows yet.
    writing: BTreeMap<usize, (Changes, bool)>,
    /// Each with its row, once that has been read.
    reading: Vec<(Fetch, Option<Option<Row>>)>,
}

#[derive(Clone)]
pub struct Row {
    summary: Vec<u8>,
    /// `None`: it fails its checksum.
    pub value: Option<Vec<u8>>,
    pub deltas: Vec<u8>,
}

impl Row {
    fn found(&self) -> Option<(&[u8], &[u8])> {
        Some((self.value.as_deref()?, &self.deltas))
    }
}

#[derive(Clone, Copy, Debug)]
pub enum DiskStep {
    Write { store: usize, at_once: bool },
    Read(usize),
}

pub fn disk_steps() -> impl Strategy<Value = DiskStep> {
    let write = (0..2usize, any::<bool>()).prop_map(|(store, at_once)| DiskStep::Write { store, at_once });
    prop_oneof![3 => write, 1 => (0..4usize).prop_map(DiskStep::Read)]
}

pub fn l3(mode: WriteMode) -> L3 {
    L3 { mode, timeout_ms: 1000, batch_size: 100, interval_ms: 1000, max_pending: 10_000 }
}

pub fn tiered(name: &str, adjust: impl FnOnce(&mut Policy)) -> Policy {
    policy(name, |policy| {
        policy.l3 = Some(l3(WriteMode::Through));
        adjust(policy);
    })
}

impl Disk {
    fn commit(&mut self, changes: &mut Changes) {
        self.rows.retain(|key, _| !changes.cleared.contains(&key.partition));
        for record in changes.records.drain(..) {
            self.written_bytes += record.payload_bytes();
            let earlier = self.rows.remove(&record.key).filter(|_| record.value.is_none());
            let Some(summary) = record.summary else { continue };
            let (value, mut deltas) = earlier.map_or((record.value, Vec::new()), |row| (row.value, row.deltas));
            if let Some((offset, appended)) = record.deltas {
                assert_eq!(offset as usize, deltas.len());
                deltas.extend(appended);
            }
            self.rows.insert(record.key, Row { summary, value, deltas });
        }
    }
}

impl Node {
    pub fn with_disk(mut self, budget_bytes: u64) -> Self {
        let share_bytes = budget_bytes / self.stores.len() as u64;
        for store in &mut self.stores {
            store.attach_disk();
            store.allow_deltas(true);
            store.set_disk_budget(share_bytes);
        }
        self
    }

    /// Returns whether there was anything to do.
    pub fn step_disk(&mut self, step: DiskStep) -> bool {
        let Self { disk, stores, .. } = self;
        match step {
            DiskStep::Write { store, at_once } => {
                let store = store % stores.len();
                match disk.writing.remove(&store) {
                    None => {
                        let Some(changes) = stores[store].take_changes(at_once) else { return false };
                        disk.writing.insert(store, (changes, false));
                    }
                    Some((mut changes, false)) => {
                        disk.commit(&mut changes);
                        disk.writing.insert(store, (changes, true));
                    }
                    Some((changes, true)) => stores[store].finish_changes(changes),
                }
            }
            DiskStep::Read(choice) => {
                let fetches = stores.iter_mut().flat_map(|store| store.take_fetches(2));
                disk.reading.extend(fetches.map(|fetch| (fetch, None)));
                let Some(index) = choice.checked_rem(disk.reading.len()) else { return false };
                match disk.reading.swap_remove(index) {
                    (fetch, None) => {
                        let row = disk.rows.get(&fetch.key).cloned();
                        disk.reads += 1;
                        disk.reading.push((fetch, Some(row)));
                    }
                    (fetch, Some(row)) => {
                        let store = &mut stores[self.layout.store_of(fetch.key.partition)];
                        store.finish_fetch(fetch, row.as_ref().and_then(Row::found), &mut self.effects);
                    }
                }
            }
        }
        true
    }

    /// All that is due, and nothing that may still wait.
    pub fn serve_disk(&mut self) {
        for store in 0..self.stores.len() {
            while self.step_disk(DiskStep::Write { store, at_once: false }) {}
        }
        while self.step_disk(DiskStep::Read(0)) {}
    }

    /// Until neither the disk nor upkeep has anything left to do.
    pub fn drain(&mut self) {
        for _ in 0..MAX_WAITS {
            self.stores.iter_mut().for_each(|store| _ = store.hurry_writes());
            self.serve_disk();
            self.settle();
            let is_reviewed = |store: &Store| store.partitions.iter().all(|held| held.review_from.is_none());
            if self.stores.iter().all(|store| store.is_durable(store.disk_mark()) && is_reviewed(store)) {
                return;
            }
        }
        panic!("the disk never catches up");
    }

    pub fn gate(&mut self, database: u8, key: &[u8]) -> Gate {
        let gate =
            |store: &Store, class| if store.is_tiered(class) { store.disk_gate(class, true) } else { Gate::Open };
        self.on(database, key, |store, key, _| gate(store, key.class))
    }

    /// Waits as a client would, while the clock stands still. `None`: the disk is full.
    pub fn wait_for_room(&mut self, database: u8, key: &[u8], bytes: usize) -> Option<Room> {
        for _ in 0..MAX_WAITS {
            match self.gate(database, key) {
                Gate::Full => return None,
                Gate::Wait => self.settle(),
                Gate::Open => match self.make_room(database, key, bytes) {
                    Room::Wait => {}
                    room => return Some(room),
                },
            }
            self.serve_disk();
        }
        panic!("a write waits for ever");
    }

    pub fn save(&mut self, key: &str, value: &[u8]) -> Option<Room> {
        let room = self.wait_for_room(0, key.as_bytes(), key.len() + value.len());
        if room == Some(Room::Made) {
            let value = NewValue::String(value);
            self.on(0, key.as_bytes(), |store, key, effects| store.put(key, value, Expiry::Unspecified, effects));
        }
        self.serve_disk();
        room
    }

    pub fn load(&mut self, key: &str) -> Option<Owned> {
        if self.on(0, key.as_bytes(), |store, key, _| store.fetch_if_away(key)) {
            self.make_room(0, key.as_bytes(), 1000);
            self.serve_disk();
        }
        self.on(0, key.as_bytes(), |store, key, effects| store.read(key, effects).map(|found| found.value.into()))
    }

    pub fn is_away(&mut self, key: &str) -> bool {
        self.on(0, key.as_bytes(), |store, key, _| store.is_away(key))
    }

    /// Wherever it is, and however it is packed.
    pub fn value_of(&self, entry: &Entry) -> Owned {
        let value = match (entry.stub(), entry.value()) {
            (Some(stub), _) => {
                let key = self.disk_key(entry);
                let tails = &self.stores[self.layout.store_of(key.partition)].tier.tails;
                tails.assemble(&key, stub, self.disk.rows[&key].found().unwrap()).unwrap()
            }
            (None, Value::String(bytes)) => (NewValue::String(bytes), entry.form()),
            (None, value) => return value.into(),
        };
        match value {
            (NewValue::String(packed), Form::Packed) => Owned::String(crate::packing::unpack(packed).unwrap()),
            (NewValue::String(plain), _) => Owned::String(plain.to_vec()),
            (NewValue::Collection(collection), _) => Owned::Collection(*collection),
        }
    }

    /// A new process on this node's disk, before it has a map or policies.
    pub fn restarted(&self, disk_budget_bytes: u64) -> Self {
        let mut node = Self::blank(self.layout, AMPLE_BYTES).with_disk(disk_budget_bytes);
        node.advance(self.now_ms);
        node.disk.rows = self.disk.rows.clone();
        node.disk.rows.retain(|key, row| {
            let store = &mut node.stores[node.layout.store_of(key.partition)];
            store.restore(key.partition, key.database, &key.bytes, &row.summary)
        });
        node
    }

    /// Drains, and checks that the disk has the L3 keys and no others. A stub stays when its policy loses L3.
    pub fn audit_disk(&mut self) {
        self.drain();
        self.audit();
        let mut expected = self.contents();
        let mut rows = 0;
        for entry in self.stores.iter().flat_map(entries) {
            let belongs = self.rules.rule(entry.class()).policy.l3.is_some() || entry.form() == Form::Away;
            assert_eq!(entry.backing(), if belongs { Backing::Written } else { Backing::None });
            assert_eq!(self.disk.rows.contains_key(&self.disk_key(entry)), belongs);
            rows += usize::from(belongs);
            if !belongs {
                expected.remove(&(entry.database(), entry.key().to_vec()));
            }
        }
        assert_eq!(self.disk.rows.len(), rows);
        assert!(self.stores.iter().all(|store| store.tier.tails.is_empty()));
        assert_eq!(self.restarted(AMPLE_BYTES).contents(), expected);
    }

    fn disk_key(&self, entry: &Entry) -> DiskKey {
        let partition = self.layout.place(entry.key()).partition;
        DiskKey { partition, database: entry.database(), bytes: entry.key().into() }
    }
}
