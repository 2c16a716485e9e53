//! Large collections under L3: what a change costs, and that no order of events loses or repeats one.

use epsilon_control::policy::WriteMode;
use epsilon_values::Change;
use proptest::prelude::*;

use super::disk::*;
use super::operations::*;
use super::*;
use crate::Gate;

const KEY: &str = "a-list";
const ELEMENT_BYTES: usize = 100;
const ELEMENTS: usize = 500;
const LIST_BYTES: usize = ELEMENTS * ELEMENT_BYTES;
const PUSH: Verb = Verb::Push { byte: 1, length: ELEMENT_BYTES };

/// The replica leaves each value to its disk as soon as it can, and the primary does if it has no L2.
struct Pair {
    primary: Node,
    replica: Node,
    replicated_bytes: usize,
}

impl Pair {
    fn new(primary_has_l2: bool) -> Self {
        let node = |l2| {
            let policies = ["a", "b"].map(|name| tiered(name, |policy| policy.l2 = l2));
            Node::new(AMPLE_BYTES, &policies).with_disk(AMPLE_BYTES)
        };
        let mut pair = Self { primary: node(primary_has_l2), replica: node(false), replicated_bytes: 0 };
        pair.replica.hold_all(Holding::Replica { rank: 1 });
        pair
    }

    fn with_list() -> Self {
        let mut pair = Self::new(true);
        (0..ELEMENTS).for_each(|_| pair.run(&command(PUSH)));
        pair.cost_of([]);
        assert!(pair.replica.is_away(KEY));
        pair
    }

    fn run(&mut self, command: &Command) {
        if self.primary.admits(command) {
            self.primary.run(command);
        }
        self.replicate();
    }

    fn replicate(&mut self) {
        for (partition, effect) in self.primary.effects.0.drain(..) {
            self.replicated_bytes += effect.len();
            self.replica.store_of(partition).apply(partition, &effect);
        }
    }

    /// The bytes that the primary wrote, sent, and that the replica wrote, with a batch for each command.
    fn cost_of(&mut self, verbs: impl IntoIterator<Item = Verb>) -> [usize; 3] {
        for verb in verbs {
            self.run(&command(verb));
            [&mut self.primary, &mut self.replica].into_iter().for_each(Node::serve_disk);
        }
        [&mut self.primary, &mut self.replica].into_iter().for_each(Node::audit_disk);
        assert_eq!(self.replica.contents(), self.primary.contents());
        [&mut self.primary.disk.written_bytes, &mut self.replicated_bytes, &mut self.replica.disk.written_bytes]
            .map(std::mem::take)
    }
}

fn command(verb: Verb) -> Command {
    Command { database: 0, key: KEY.into(), verb }
}

fn stored_bytes(node: &Node) -> usize {
    node.disk.rows.values().map(|row| row.value.as_ref().unwrap().len() + row.deltas.len()).sum()
}

#[test]
fn one_change_costs_its_own_size_and_a_replica_reads_nothing_for_it() {
    let mut pair = Pair::with_list();
    let costs = pair.cost_of([PUSH, Verb::Expire(Expiry::At(9000))]);
    assert!(costs.iter().all(|bytes| (ELEMENT_BYTES..2 * ELEMENT_BYTES).contains(bytes)), "{costs:?}");
    assert_eq!(pair.replica.disk.reads, 0);
}

#[test]
fn endless_changes_cost_a_few_times_their_size_and_take_bounded_space() {
    const ROUNDS: usize = 4 * ELEMENTS;
    let mut pair = Pair::with_list();
    let costs = pair.cost_of((0..ROUNDS).flat_map(|_| [PUSH, Verb::Pop]));
    assert!(costs.iter().all(|&bytes| bytes < 4 * ROUNDS * ELEMENT_BYTES), "{costs:?}");
    assert!((1..10).contains(&pair.replica.disk.reads), "{}", pair.replica.disk.reads);
    for node in [&pair.primary, &pair.replica] {
        let booked_bytes = node.usage().disk.unwrap().used_bytes as usize;
        assert!((stored_bytes(node)..3 * LIST_BYTES).contains(&booked_bytes), "{booked_bytes}");
    }
}

#[test]
fn collection_that_shrinks_gives_its_space_back() {
    let mut pair = Pair::with_list();
    pair.primary.on(0, KEY.as_bytes(), |store, key, effects| store.change(key, &Change::Keep(0..50), effects));
    pair.cost_of([Verb::Read]);
    assert!(stored_bytes(&pair.primary) < LIST_BYTES / 8);
}

#[test]
fn earlier_release_is_sent_whole_values_and_could_read_the_disk() {
    let mut pair = Pair::with_list();
    pair.primary.stores[0].allow_deltas(false);
    assert!(pair.cost_of([PUSH]).iter().all(|&bytes| bytes > LIST_BYTES));
    assert!(pair.primary.disk.rows.values().all(|row| row.deltas.is_empty()));
}

#[test]
fn backlog_counts_the_size_of_a_change_and_not_of_its_collection() {
    let behind = tiered("a", |policy| policy.l3 = Some(l3(WriteMode::Behind)));
    let mut node = Node::new(4 * LIST_BYTES as u64, &[behind]).with_disk(AMPLE_BYTES);
    node.run(&command(Verb::Push { byte: 0, length: LIST_BYTES }));
    node.drain();
    node.run(&command(PUSH));
    assert_eq!((node.gate(0, KEY.as_bytes()), node.stores[0].calls_for_disk().0), (Gate::Open, false));
    node.run(&command(Verb::Push { byte: 0, length: LIST_BYTES / 2 }));
    assert_eq!((node.gate(0, KEY.as_bytes()), node.stores[0].calls_for_disk().0), (Gate::Wait, true));
}

#[test]
fn value_that_has_lost_a_delta_is_dropped_and_never_served() {
    let mut pair = Pair::with_list();
    pair.cost_of([PUSH]);
    pair.replica.disk.rows.values_mut().for_each(|row| row.deltas.clear());
    assert_eq!((pair.replica.load(KEY), pair.replica.usage().disk.unwrap().corrupt_entries), (None, 1));
}

#[derive(Clone, Debug)]
enum Step {
    Command(Command),
    PrimaryDisk(DiskStep),
    ReplicaDisk(DiskStep),
    /// As for a full copy from the replica, or a read once it leads.
    ReplicaFetch,
    Upkeep,
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let reads = || (0..2usize).prop_map(DiskStep::Read);
    let step = prop_oneof![
        10 => list_commands().prop_map(Step::Command),
        10 => prop_oneof![disk_steps(), reads()].prop_map(Step::PrimaryDisk),
        15 => disk_steps().prop_map(Step::ReplicaDisk),
        1 => Just(Step::ReplicaFetch),
        2 => Just(Step::Upkeep),
    ];
    prop::collection::vec(step, 0..300)
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn replica_stays_equal_and_a_crash_leaves_a_value_that_once_was(
        primary_has_l2: bool,
        steps in steps(),
        replica_disk_fails_at in 0..600usize,
    ) {
        let (mut pair, mut history) = (Pair::new(primary_has_l2), Vec::new());
        for (number, step) in steps.iter().enumerate() {
            if number == replica_disk_fails_at {
                pair.replica.stores[0].lose_disk();
            }
            match *step {
                Step::Command(ref command) => pair.run(command),
                Step::PrimaryDisk(step) => _ = pair.primary.step_disk(step),
                Step::ReplicaDisk(step) => _ = pair.replica.step_disk(step),
                Step::ReplicaFetch => _ = pair.replica.must_fetch(&command(Verb::Read)),
                Step::Upkeep => [&mut pair.primary, &mut pair.replica].into_iter().for_each(|node| {
                    node.advance(500);
                    node.settle();
                }),
            }
            pair.replicate();
            prop_assert_eq!(pair.replica.contents(), pair.primary.contents());
            if matches!(step, Step::Command(_)) {
                history.extend(pair.primary.contents());
            }
            for node in [&mut pair.primary, &mut pair.replica] {
                node.audit();
                prop_assert!(node.restarted(AMPLE_BYTES).contents().into_iter().all(|held| history.contains(&held)));
            }
        }
        pair.primary.audit_disk();
        if replica_disk_fails_at >= steps.len() {
            pair.replica.audit_disk();
        }
    }
}
