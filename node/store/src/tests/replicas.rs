//! A replica that is fed by the journal and by full copies.

use epsilon_replication::Cursor;
use proptest::option;
use proptest::prelude::*;

use super::disk::*;
use super::operations::*;
use super::*;

#[derive(Clone, Debug)]
enum Step {
    Command(Command),
    Advance(u64),
    Upkeep,
    Rules(Vec<Policy>),
    Rank(u8),
    /// The replica drops a partition and begins a full copy.
    Reset(PartitionId),
    Chunk(PartitionId, usize),
    PrimaryDisk(DiskStep),
    ReplicaDisk(DiskStep),
}

fn timed_policies() -> impl Strategy<Value = Vec<Policy>> {
    let extras = (option::of(2000..3000u64), option::of(3000..6000u64), any::<bool>(), option::of(1..4u8));
    (policies(), prop::array::uniform3(extras)).prop_map(|(mut policies, extras)| {
        for (policy, extras) in policies.iter_mut().zip(extras) {
            (policy.ttl.default_ms, policy.ttl.max_ms, policy.ttl.sliding, policy.replication.factor) = extras;
            policy.ttl.jitter_percent = 20;
        }
        policies
    })
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let step = prop_oneof![
        40 => commands().prop_map(Step::Command),
        3 => (0..1500u64).prop_map(Step::Advance),
        3 => Just(Step::Upkeep),
        20 => disk_steps().prop_map(Step::PrimaryDisk),
        15 => disk_steps().prop_map(Step::ReplicaDisk),
        2 => timed_policies().prop_map(Step::Rules),
        1 => (1..3u8).prop_map(Step::Rank),
        2 => (0..PARTITIONS).prop_map(Step::Reset),
        8 => (0..PARTITIONS, 0..400usize).prop_map(|(partition, max_bytes)| Step::Chunk(partition, max_bytes)),
    ];
    prop::collection::vec(step, 0..220)
}

struct Pair {
    primary: Node,
    replica: Node,
    rank: u8,
    /// By partition, where a copy goes on.
    copying: [Option<Cursor>; PARTITIONS as usize],
}

impl Pair {
    fn new(primary_budget_bytes: u64, replica_budget_bytes: u64, policies: &[Policy]) -> Self {
        let mut replica = Node::with_layout(PARTITIONS, 2, replica_budget_bytes, policies);
        replica.hold_all(Holding::Replica { rank: 1 });
        Self { primary: Node::new(primary_budget_bytes, policies), replica, rank: 1, copying: Default::default() }
    }

    fn step(&mut self, step: &Step) {
        let Self { primary, replica, .. } = self;
        match *step {
            Step::Command(ref command) => _ = primary.admits(command).then(|| primary.run(command)),
            Step::Advance(elapsed_ms) => [primary, replica].into_iter().for_each(|node| node.advance(elapsed_ms)),
            Step::Upkeep => [primary, replica].into_iter().for_each(Node::settle),
            Step::Rules(ref policies) => [primary, replica].into_iter().for_each(|node| node.set_rules(policies)),
            Step::Rank(rank) => {
                self.rank = rank;
                replica.hold_all(Holding::Replica { rank });
            }
            Step::Reset(partition) => {
                replica.store_of(partition).clear(partition);
                self.copying[usize::from(partition)] = Some(0);
            }
            Step::Chunk(partition, max_bytes) => self.copy(partition, max_bytes),
            Step::PrimaryDisk(step) => _ = primary.step_disk(step),
            Step::ReplicaDisk(step) => _ = replica.step_disk(step),
        }
        for (partition, effect) in self.primary.effects.0.drain(..) {
            self.replica.store_of(partition).apply(partition, &effect);
        }
    }

    fn copy(&mut self, partition: PartitionId, max_bytes: usize) {
        let (store, copying) = (self.replica.store_of(partition), &mut self.copying[usize::from(partition)]);
        if store.take_wants_fill(partition) {
            *copying = Some(0);
        }
        let mut out = Vec::new();
        *copying = copying.and_then(|at| self.primary.store_of(partition).export(partition, at, max_bytes, &mut out));
        records(&out).for_each(|effect| store.apply(partition, effect));
    }

    fn finish(&mut self) {
        for _ in 0..MAX_WAITS {
            [&mut self.primary, &mut self.replica].into_iter().for_each(Node::drain);
            self.step(&Step::Upkeep);
            for partition in 0..PARTITIONS {
                self.copy(partition, usize::MAX);
                self.primary.serve_disk();
                self.copy(partition, usize::MAX);
            }
            if self.copying == [None; PARTITIONS as usize] {
                return self.step(&Step::Upkeep);
            }
        }
        panic!("a copy never ends");
    }

    fn with_disks(self) -> Self {
        Self { primary: self.primary.with_disk(AMPLE_BYTES), replica: self.replica.with_disk(AMPLE_BYTES), ..self }
    }

    fn assert_nothing_is_wrong(&mut self) {
        let truth = self.primary.contents();
        self.replica.contents().iter().for_each(|(key, held)| assert_eq!(truth.get(key), Some(held)));
        assert!(self.replica.effects.0.is_empty());
        self.replica.audit();
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(48))]

    #[test]
    fn journal_alone_keeps_a_replica_equal(budget in budgets(), mut policies in timed_policies(), steps in steps()) {
        policies.iter_mut().for_each(|policy| policy.replication.factor = None);
        let mut pair = Pair::new(budget, AMPLE_BYTES, &policies);
        for step in steps.iter().filter(|step| !matches!(step, Step::Reset(_) | Step::Rules(_))) {
            pair.step(step);
            prop_assert_eq!(pair.replica.contents(), pair.primary.contents());
        }
    }

    #[test]
    fn copies_and_fills_amid_writes_end_with_the_keys_of_the_rank(
        budget in budgets(),
        policies in timed_policies(),
        steps in steps(),
        has_disks: bool,
    ) {
        let pair = Pair::new(budget, AMPLE_BYTES, &policies);
        let mut pair = if has_disks { pair.with_disks() } else { pair };
        for step in &steps {
            pair.step(step);
            pair.assert_nothing_is_wrong();
        }
        pair.finish();
        let (mut expected, rules) = (pair.primary.contents(), &pair.primary.rules);
        expected.retain(|(database, key), _| {
            rules.rule(rules.classify(*database, key)).policy.replication.factor.is_none_or(|factor| factor > pair.rank)
        });
        prop_assert_eq!(pair.replica.contents(), expected);
    }

    #[test]
    fn replica_short_of_memory_only_lacks_keys(policies in timed_policies(), steps in steps()) {
        let mut pair = Pair::new(AMPLE_BYTES, 1000, &policies).with_disks();
        for step in &steps {
            pair.step(step);
            pair.assert_nothing_is_wrong();
        }
    }

    #[test]
    fn malformed_effect_leaves_the_books_right(tag in 0..8u8, fields in prop::collection::vec(0..3u8, 0..30), cut in 0..40usize) {
        let mut node = Node::with_layout(1, 1, AMPLE_BYTES, &[]);
        node.set("k");
        let effect = [&[tag, 0, 1, 0, 0, 0, b'k'][..], &fields].concat();
        node.stores[0].apply(0, &effect[..cut.min(effect.len())]);
        node.settle();
        node.audit();
    }
}

#[test]
fn export_alone_makes_an_equal_copy() {
    let mut pair = Pair::new(AMPLE_BYTES, AMPLE_BYTES, &[policy("a", |policy| policy.ttl.max_ms = Some(9000))]);
    pair.primary.fill("a", 0..1000);
    pair.primary.fill("b", 0..1000);
    pair.primary.effects.0.clear();
    pair.copying.fill(Some(0));
    while let Some(partition) = pair.copying.iter().position(Option::is_some) {
        pair.copy(partition as PartitionId, 1000);
    }
    assert_eq!(pair.replica.contents(), pair.primary.contents());
    assert_eq!(pair.replica.used_bytes(), pair.primary.used_bytes());
}

#[test]
fn replica_expires_nothing_until_it_is_promoted() {
    let mut pair = Pair::new(AMPLE_BYTES, AMPLE_BYTES, &[policy("a", |policy| policy.ttl.default_ms = Some(1000))]);
    pair.primary.fill("a", 0..100);
    pair.step(&Step::Advance(2000));
    pair.replica.settle();
    assert_eq!(pair.replica.used_bytes(), 100 * ENTRY_BYTES);
    pair.replica.hold_all(Holding::Primary);
    pair.replica.settle();
    assert_eq!((pair.replica.used_bytes(), pair.replica.usage_of("a").expirations), (0, 100));
}

#[test]
fn flush_does_not_cancel_a_fill() {
    let mut pair = Pair::new(AMPLE_BYTES, AMPLE_BYTES, &[policy("a", |policy| policy.replication.factor = Some(1))]);
    let put = Verb::Put { byte: 0, length: 1, expiry: Expiry::Never };
    let command = |database, key: &str, verb| Step::Command(Command { database, key: key.into(), verb });
    pair.step(&command(0, "a{tag}", put.clone()));
    pair.step(&command(1, "b{tag}", put));
    pair.step(&Step::Rules(Vec::new()));
    pair.step(&command(1, "b{tag}", Verb::Flush));
    pair.finish();
    assert!(pair.replica.has("a{tag}"));
}

#[test]
fn full_copy_carries_values_that_are_away_even_two_with_one_hash() {
    let mut pair = Pair::new(100_000, AMPLE_BYTES, &[tiered("a", |policy| policy.l2 = false)]).with_disks();
    pair.primary.fill("a", 0..30);
    for database in 0..2 {
        let verb = Verb::Put { byte: database, length: 5000, expiry: Expiry::Never };
        pair.primary.run(&Command { database, key: b"a-large".into(), verb });
    }
    pair.primary.drain();
    pair.primary.effects.0.clear();
    assert!(pair.primary.is_away("a0") && pair.primary.is_away("a-large"));
    pair.copying.fill(Some(0));
    pair.finish();
    assert_eq!((pair.replica.contents().len(), pair.replica.contents()), (32, pair.primary.contents()));
}

#[test]
fn replica_fetches_again_a_value_that_it_cannot_edit_on_its_disk() {
    let mut pair = Pair::new(AMPLE_BYTES, AMPLE_BYTES, &[tiered("a", |policy| policy.l2 = false)]).with_disks();
    let command = |verb| Step::Command(Command { database: 0, key: b"a".into(), verb });
    pair.step(&command(Verb::Put { byte: 1, length: 9, expiry: Expiry::Never }));
    pair.replica.drain();
    pair.step(&Step::Rules(Vec::new()));
    pair.step(&command(Verb::Patch { offset: 0, byte: 2 }));
    pair.finish();
    assert_eq!(pair.replica.contents(), pair.primary.contents());
}
