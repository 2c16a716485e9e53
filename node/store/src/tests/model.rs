//! The store against a map.

use std::collections::BTreeSet;

use epsilon_values::Change;
use proptest::prelude::*;

use super::disk::*;
use super::operations::*;
use super::*;

#[derive(Clone, Debug)]
enum Step {
    Command(Command),
    /// A client that waits until it may write, and for the key's value.
    Patient(Command),
    Disk(DiskStep),
    Advance(u64),
    Upkeep(usize),
    Rules(Vec<Policy>),
    Hold(PartitionId, Holding),
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let holding =
        prop_oneof![4 => Just(Holding::Primary), 2 => Just(Holding::Replica { rank: 1 }), 1 => Just(Holding::Nothing)];
    let step = prop_oneof![
        30 => commands().prop_map(Step::Command),
        10 => commands().prop_map(Step::Patient),
        25 => disk_steps().prop_map(Step::Disk),
        3 => (0..1500u64).prop_map(Step::Advance),
        3 => (0..2usize).prop_map(Step::Upkeep),
        2 => policies().prop_map(Step::Rules),
        2 => (0..PARTITIONS, holding).prop_map(|(partition, holding)| Step::Hold(partition, holding)),
    ];
    prop::collection::vec(step, 0..250)
}

struct Pair {
    node: Node,
    model: Contents,
}

impl Pair {
    fn step(&mut self, step: &Step) {
        let layout = self.node.layout;
        match *step {
            Step::Command(ref command) => {
                if self.leads(&command.key) && self.evicting(|node| node.admits(command)) {
                    self.predict(command);
                    self.evicting(|node| node.run(command));
                }
            }
            Step::Patient(ref command) if self.leads(&command.key) => {
                self.evicting(|node| node.wait_for_room(command.database, &command.key, 300));
                if self.node.must_fetch(command) {
                    self.node.serve_disk();
                    assert!(!self.node.must_fetch(command));
                }
                self.step(&Step::Command(command.clone()));
            }
            Step::Patient(_) => {}
            Step::Disk(step) => _ = self.node.step_disk(step),
            Step::Advance(elapsed_ms) => {
                self.node.advance(elapsed_ms);
                self.model.retain(|_, (_, deadline_ms)| deadline_ms.is_none_or(|at_ms| at_ms > self.node.now_ms));
            }
            Step::Upkeep(store) => _ = self.evicting(|node| node.stores[store].upkeep(&mut node.effects)),
            Step::Rules(ref policies) => self.node.set_rules(policies),
            Step::Hold(partition, holding) => {
                self.node.store_of(partition).set_holding(partition, holding);
                if holding == Holding::Nothing {
                    self.node.store_of(partition).clear(partition);
                    self.model.retain(|(_, key), _| layout.place(key).partition != partition);
                }
            }
        }
    }

    fn leads(&mut self, key: &[u8]) -> bool {
        self.node.on(0, key, |store, key, _| store.holding(key.place.partition) == Holding::Primary)
    }

    /// The store chooses its victims, but each must be one that its policy lets go, and a primary counts each.
    fn evicting<T>(&mut self, act: impl FnOnce(&mut Node) -> T) -> T {
        let evictions = self.node.evictions();
        let result = act(&mut self.node);
        let contents = self.node.contents();
        let gone: Vec<_> = self.model.extract_if(.., |key, _| !contents.contains_key(key)).collect();
        for ((database, key), (_, deadline_ms)) in &gone {
            let eviction = &self.node.rules.rule(self.node.rules.classify(*database, key)).policy.eviction;
            let is_grouped = eviction.max_groups_per_owner.is_some() && key.contains(&b'{');
            assert!(is_grouped || eviction.algorithm != EvictionAlgorithm::Never);
            assert!(is_grouped || deadline_ms.is_some() || !eviction.only_expiring);
        }
        let led = gone.iter().filter(|((_, key), _)| self.leads(key)).count();
        assert_eq!(self.node.evictions() - evictions, led as u64);
        result
    }

    fn predict(&mut self, Command { database, key, verb }: &Command) {
        let Node { rules, now_ms, layout, .. } = &self.node;
        let min_ms = rules.rule(rules.classify(*database, key)).policy.ttl.min_ms.unwrap_or(0);
        let deadline = |expiry, kept_ms| match expiry {
            Expiry::At(ttl_ms) => Some(now_ms + u64::max(ttl_ms, min_ms)),
            Expiry::Keep => kept_ms,
            Expiry::Never | Expiry::Unspecified => None,
        };
        let name = (*database, key.clone());
        match (verb, self.model.get_mut(&name)) {
            (&Verb::Put { byte, length, expiry }, before) => {
                let deadline_ms = deadline(expiry, before.and_then(|(_, deadline_ms)| *deadline_ms));
                self.model.insert(name, (Owned::String(vec![byte; length]), deadline_ms));
            }
            (Verb::Remove, _) => _ = self.model.remove(&name),
            (&Verb::Expire(expiry), Some((_, deadline_ms))) => *deadline_ms = deadline(expiry, *deadline_ms),
            (&Verb::Patch { offset, byte }, Some((Owned::String(string), _))) => {
                string.resize(string.len().max(offset + 1), 0);
                string[offset] = byte;
            }
            (&Verb::AddMember(member), None) => {
                let set = Collection::created_by(&Change::AddMembers(vec![&[member]])).unwrap();
                self.model.insert(name, (Owned::Collection(set), None));
            }
            (&Verb::AddMember(member), Some((Owned::Collection(set), _))) => {
                set.apply(&Change::AddMembers(vec![&[member]])).unwrap();
            }
            (&Verb::RemoveMember(member), Some((Owned::Collection(set), _))) => {
                set.apply(&Change::Remove(vec![&[member]])).unwrap();
                if set.is_empty() {
                    self.model.remove(&name);
                }
            }
            (&Verb::Push { byte, length }, None) => {
                let list = Collection::created_by(&push(&vec![byte; length])).unwrap();
                self.model.insert(name, (Owned::Collection(list), None));
            }
            (&Verb::Push { byte, length }, Some((Owned::Collection(list), _))) => {
                list.apply(&push(&vec![byte; length])).unwrap();
            }
            (Verb::Pop, Some((Owned::Collection(list), _))) => {
                list.apply(&Change::Keep(1..list.len())).unwrap();
                if list.is_empty() {
                    self.model.remove(&name);
                }
            }
            (Verb::Flush, _) => {
                let place = |database: u8, key: &[u8]| (database, layout.place(key).partition);
                self.model.retain(|other, _| place(other.0, &other.1) != place(*database, key));
            }
            _ => {}
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn store_matches_a_map_and_its_books_return_to_zero(
        budget in budgets(),
        disk_budget in proptest::option::weighted(0.75, budgets()),
        first in policies(),
        steps in steps(),
    ) {
        let node = Node::with_layout(PARTITIONS, 2, budget, &first);
        let mut pair = Pair { node: disk_budget.into_iter().fold(node, Node::with_disk), model: Contents::new() };
        for step in &steps {
            pair.step(step);
            prop_assert_eq!(&pair.node.contents(), &pair.model);
            pair.node.audit();
        }

        pair.evicting(if disk_budget.is_some() { Node::audit_disk } else { Node::settle });
        prop_assert_eq!(&pair.node.contents(), &pair.model);
        let Pair { mut node, model } = pair;
        node.audit();
        prop_assert_eq!(node.ledger.used_bytes(), node.used_bytes());
        prop_assert!(node.used_bytes() <= budget.max(node.ledger.pinned_bytes()));
        for entry in node.stores.iter().flat_map(entries) {
            prop_assert_eq!(entry.class(), node.rules.classify(entry.database(), entry.key()));
        }
        let mut scanned = BTreeSet::new();
        for (partition, database) in (0..PARTITIONS).flat_map(|partition| (0..DATABASES).map(move |at| (partition, at))) {
            let mut steps = usize::MAX;
            node.store_of(partition).scan(partition, database, 0, &mut steps, |key, _| {
                scanned.insert((database, key.to_vec()));
            });
        }
        prop_assert!(scanned.iter().eq(model.keys()));

        // Only eviction empties it, so no entry can have fallen out of its queue.
        node.set_rules(&[]);
        node.ledger.set_budget_bytes(0);
        node.audit_disk();
        prop_assert_eq!((node.used_bytes(), node.ledger.used_bytes(), node.ledger.pinned_bytes()), (0, 0, 0));
    }

    #[test]
    fn scan_visits_a_lasting_key_once_while_the_table_grows_and_shrinks(
        lasting in 1..60usize,
        pages in prop::collection::vec((1..12usize, 0..250usize), 1..6),
    ) {
        let mut node = Node::with_layout(1, 1, AMPLE_BYTES, &[]);
        node.fill("lasting", 0..lasting);
        let (mut cursor, mut passing, mut seen) = (Some(0), 0, Vec::new());
        for &(mut steps, wanted) in pages.iter().cycle().take(8).chain(&[(usize::MAX, 0)]) {
            let Some(from) = cursor else { break };
            cursor = node.stores[0].scan(0, 0, from, &mut steps, |key, _| seen.push(key.to_vec()));
            node.fill("passing", passing..wanted);
            for key in keys("passing", wanted..passing) {
                node.on(0, key.as_bytes(), |store, key, effects| store.remove(key, effects));
            }
            passing = wanted;
            node.settle();
        }
        seen.retain(|key| key.starts_with(b"lasting"));
        prop_assert_eq!((seen.len(), BTreeSet::from_iter(&seen).len()), (lasting, lasting));
    }
}
