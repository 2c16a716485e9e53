//! Random commands and policies for the property tests, and how a node runs them.

use epsilon_control::policy::{Compression, CompressionAlgorithm, EvictionAlgorithm, L3, MemoryLimit, WriteMode};
use epsilon_values::{Change, End};
use proptest::prelude::*;
use proptest::{option, sample};

use super::*;

pub const PARTITIONS: u16 = 4;
pub const DATABASES: u8 = 3;

#[derive(Clone, Debug)]
pub struct Command {
    pub database: u8,
    pub key: Vec<u8>,
    pub verb: Verb,
}

/// An `Expiry::At` here counts from now.
#[derive(Clone, Debug)]
pub enum Verb {
    Read,
    Put {
        byte: u8,
        length: usize,
        expiry: Expiry,
    },
    Remove,
    Expire(Expiry),
    Patch {
        offset: usize,
        byte: u8,
    },
    AddMember(u8),
    RemoveMember(u8),
    /// To a list. Unlike a change to a set, it shows if it is made twice or out of turn.
    Push {
        byte: u8,
        length: usize,
    },
    Pop,
    /// Of the key's partition and database.
    Flush,
}

pub fn commands() -> impl Strategy<Value = Command> {
    prop_oneof![3 => scattered_commands(), 1 => list_commands()]
}

/// To a few lists, which grow large enough for deltas.
pub fn list_commands() -> impl Strategy<Value = Command> {
    let verb = prop_oneof![
        20 => (any::<u8>(), prop_oneof![0..50usize, 2000..5000usize]).prop_map(|(byte, length)| Verb::Push { byte, length }),
        12 => Just(Verb::Pop),
        2 => Just(Verb::Read),
        2 => Just(Verb::Expire(Expiry::Never)),
        1 => Just(Verb::Remove),
    ];
    (sample::select(&["a-list", "b-list"][..]), verb).prop_map(|(key, verb)| Command {
        database: 0,
        key: key.into(),
        verb,
    })
}

fn scattered_commands() -> impl Strategy<Value = Command> {
    let expiry = || {
        let fixed = sample::select(&[Expiry::Unspecified, Expiry::Keep, Expiry::Never][..]);
        prop_oneof![2 => fixed, 1 => (1..5000u64).prop_map(Expiry::At)]
    };
    let length = || prop_oneof![20 => 0..3usize, 20 => 0..300usize, 1 => 65_533..65_537usize];
    let verb = prop_oneof![
        6 => Just(Verb::Read),
        16 => (any::<u8>(), length(), expiry()).prop_map(|(byte, length, expiry)| Verb::Put { byte, length, expiry }),
        2 => Just(Verb::Remove),
        4 => expiry().prop_map(Verb::Expire),
        4 => (length(), any::<u8>()).prop_map(|(offset, byte)| Verb::Patch { offset, byte }),
        6 => (0..3u8).prop_map(Verb::AddMember),
        4 => (0..3u8).prop_map(Verb::RemoveMember),
        1 => Just(Verb::Flush),
    ];
    let database = prop_oneof![3 => Just(0), 1 => 0..DATABASES];
    (database, sample::select(&["a", "ab", "b", "c"][..]), 0..7usize, verb).prop_map(
        |(database, prefix, number, verb)| {
            let padding = if number == 0 { 255 } else { 1 };
            let group = if number < 3 { String::new() } else { format!("{{owner}}:{}:", number % 3) };
            Command { database, key: format!("{prefix}{group}{number:0padding$}").into_bytes(), verb }
        },
    )
}

/// Of `ttl`, they set only `min`, and they set no replication factor.
pub fn policies() -> impl Strategy<Value = Vec<Policy>> {
    use EvictionAlgorithm::*;
    let eviction = (sample::select(&[Adaptive, Lru, Lfu, LargestFirst, Never][..]), 4..7u8, any::<bool>());
    let limits = (option::weighted(0.2, 1..8u64), option::weighted(0.2, 500..4000u64));
    let one = (1..8u16, eviction, limits, option::weighted(0.2, 1..2000u64), storage());
    [option::of(one.clone()), option::of(one.clone()), option::of(one)].prop_map(|drawn| {
        let named = ["a", "ab", "b"].into_iter().zip(drawn).filter_map(|(name, drawn)| Some((name, drawn?)));
        let policies = named.map(|(name, (databases, eviction, (entries, bytes), min_ms, storage))| {
            policy(name, |policy| {
                (policy.databases, policy.ttl.min_ms) = (databases, min_ms);
                (policy.eviction.algorithm, policy.eviction.priority, policy.eviction.only_expiring) = eviction;
                (policy.limits.entries, policy.limits.memory) = (entries, bytes.map(MemoryLimit::Bytes));
                (policy.l3, policy.l2, policy.compression, policy.eviction.max_groups_per_owner) = storage;
                policy.l2 |= policy.l3.is_none();
            })
        });
        policies.collect()
    })
}

/// L3, L2, compression and groups.
fn storage() -> impl Strategy<Value = (Option<L3>, bool, Option<Compression>, Option<u32>)> + Clone {
    use {CompressionAlgorithm::*, WriteMode::*};
    let l3 = (sample::select(&[Through, Behind, Around][..]), 1..8u32, 1..12u32)
        .prop_map(|(mode, batch_size, max_pending)| L3 { batch_size, max_pending, ..disk::l3(mode) });
    let compression = (sample::select(&[Lz4, Zstd, Gzip][..]), 0..200u64)
        .prop_map(|(algorithm, threshold_bytes)| Compression { algorithm, threshold_bytes });
    (option::weighted(0.7, l3), any::<bool>(), option::weighted(0.3, compression), option::weighted(0.3, 1..3u32))
}

pub fn budgets() -> impl Strategy<Value = u64> {
    prop_oneof![Just(AMPLE_BYTES), 1500..5000u64]
}

pub fn absolute(expiry: Expiry, now_ms: u64) -> Expiry {
    if let Expiry::At(ttl_ms) = expiry { Expiry::At(now_ms + ttl_ms) } else { expiry }
}

pub fn push(element: &[u8]) -> Change<'_> {
    Change::Push { end: End::Back, elements: vec![element] }
}

impl Node {
    pub fn admits(&mut self, command: &Command) -> bool {
        let added_bytes = match command.verb {
            Verb::Put { length, .. } | Verb::Push { length, .. } => length,
            Verb::Patch { offset, .. } => offset,
            Verb::AddMember(_) => 1,
            _ => return !self.must_fetch(command),
        };
        let room = self.make_room(command.database, &command.key, command.key.len() + added_bytes);
        matches!(room, Room::Made | Room::Elsewhere(_)) && !self.must_fetch(command)
    }

    /// Whether the command needs a value that is away. If so, that is asked for.
    pub fn must_fetch(&mut self, command: &Command) -> bool {
        !matches!(command.verb, Verb::Put { .. } | Verb::Remove | Verb::Expire(_) | Verb::Flush)
            && self.on(command.database, &command.key, |store, key, _| store.fetch_if_away(key))
    }

    /// A verb that does not suit the key's type does nothing.
    pub fn run(&mut self, command: &Command) {
        let now_ms = self.now_ms;
        self.on(command.database, &command.key, |store, key, effects| {
            let before = store.peek(key).map(|found| (Owned::from(found.value), found.expires_at_ms));
            match (&command.verb, before) {
                (Verb::Read, before) => {
                    let read = store.read(key, effects).map(|found| Owned::from(found.value));
                    assert_eq!(read, before.map(|(value, _)| value));
                    assert_eq!(store.usage(key).is_some(), read.is_some());
                }
                (&Verb::Put { byte, length, expiry }, _) => {
                    store.put(key, NewValue::String(&vec![byte; length]), absolute(expiry, now_ms), effects);
                }
                (Verb::Remove, before) => assert_eq!(store.remove(key, effects), before.is_some()),
                (&Verb::Expire(expiry), _) => store.set_expiry(key, absolute(expiry, now_ms), effects),
                (&Verb::Patch { offset, byte }, None | Some((Owned::String(_), _))) => {
                    store.patch(key, offset, &[byte], effects);
                }
                (&Verb::AddMember(member), None) => {
                    let set = Collection::created_by(&Change::AddMembers(vec![&[member]])).unwrap();
                    store.put(key, NewValue::Collection(Box::new(set)), Expiry::Unspecified, effects);
                }
                (&Verb::AddMember(member), Some((Owned::Collection(_), _))) => {
                    assert!(store.change(key, &Change::AddMembers(vec![&[member]]), effects) > 0);
                }
                (&Verb::RemoveMember(member), None | Some((Owned::Collection(_), _))) => {
                    let members = store.change(key, &Change::Remove(vec![&[member]]), effects);
                    assert_eq!(members > 0, store.peek(key).is_some());
                }
                (&Verb::Push { byte, length }, before) => {
                    let element = vec![byte; length];
                    if before.is_some() {
                        store.change(key, &push(&element), effects);
                    } else {
                        let list = Collection::created_by(&push(&element)).unwrap();
                        store.put(key, NewValue::Collection(Box::new(list)), Expiry::Unspecified, effects);
                    }
                }
                (Verb::Pop, Some((Owned::Collection(list), _))) => {
                    assert_eq!(store.change(key, &Change::Keep(1..list.len()), effects), list.len() - 1);
                }
                (Verb::Flush, _) => store.flush(key.place.partition, key.database, effects),
                _ => {}
            }
        });
    }
}
