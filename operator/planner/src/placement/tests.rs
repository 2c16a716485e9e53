use std::collections::{BTreeMap, BTreeSet, VecDeque};

use proptest::collection::vec;
use proptest::prelude::*;

use super::{Ordinal, Seat, place};

type Layout = Vec<Vec<Ordinal>>;

/// Seats on a host each, dealt round `zones` zones.
fn cluster(seats: u16, zones: u16) -> Vec<Seat> {
    (0..seats).map(|ordinal| seat(ordinal, ordinal % zones, ordinal)).collect()
}

fn seat(ordinal: Ordinal, zone: u16, host: u16) -> Seat {
    Seat { ordinal, zone: format!("zone-{zone}"), host: format!("host-{zone}-{host}") }
}

fn fresh(seats: &[Seat], factor: u8, partitions: usize) -> Layout {
    place(seats, factor, &vec![Vec::new(); partitions])
}

fn new_copies(before: &Layout, after: &Layout) -> usize {
    before.iter().zip(after).map(|(before, after)| after.iter().filter(|seat| !before.contains(seat)).count()).sum()
}

fn changed_primaries(before: &Layout, after: &Layout) -> usize {
    before.iter().zip(after).filter(|(before, after)| before.first() != after.first()).count()
}

/// Pairs of one partition's copies that have the same `domain`.
fn pairs_sharing(seats: &[Seat], layout: &Layout, domain: fn(&Seat) -> &String) -> usize {
    let domains: BTreeMap<_, _> = seats.iter().map(|seat| (seat.ordinal, domain(seat))).collect();
    let pairs = |row: &Vec<Ordinal>| -> usize {
        (0..row.len()).map(|at| row[..at].iter().filter(|other| domains[other] == domains[&row[at]]).count()).sum()
    };
    layout.iter().map(pairs).sum()
}

fn assert_complete_and_even(seats: &[Seat], factor: u8, layout: &Layout) {
    let copies = seats.len().min(factor.into());
    assert!(layout.iter().all(|row| row.len() == copies && BTreeSet::from_iter(row).len() == copies), "{layout:?}");
    for counted in [1, copies] {
        let mut loads: BTreeMap<_, _> = seats.iter().map(|seat| (seat.ordinal, 0)).collect();
        for ordinal in layout.iter().flat_map(|row| &row[..counted]) {
            *loads.get_mut(ordinal).expect("only seats hold copies") += 1;
        }
        assert!(loads.values().max().unwrap() - loads.values().min().unwrap() <= 1, "{loads:?}");
    }
}

/// A plain minimum-cost flow on an explicit graph, which has nothing in common with the planner's solver.
#[derive(Default)]
struct Network {
    /// Target, capacity and cost. An edge's reverse is at its index with the lowest bit flipped.
    edges: Vec<(usize, usize, i64)>,
    leaving: Vec<Vec<usize>>,
}

impl Network {
    fn node(&mut self) -> usize {
        self.leaving.push(Vec::new());
        self.leaving.len() - 1
    }

    fn edge(&mut self, from: usize, to: usize, capacity: usize, cost: i64) {
        self.leaving[from].push(self.edges.len());
        self.leaving[to].push(self.edges.len() + 1);
        self.edges.extend([(to, capacity, cost), (from, 0, -cost)]);
    }

    /// A node below `parent` whose every further unit costs `step` more than the one before.
    fn crowded_node(&mut self, parent: usize, units: usize, step: i64) -> usize {
        let node = self.node();
        (0..units as i64).for_each(|earlier| self.edge(parent, node, 1, earlier * step));
        node
    }

    /// A node for each seat, draining to `sink` so that `total` units must be shared evenly.
    fn even_seats(&mut self, seats: &[Seat], total: usize, sink: usize) -> BTreeMap<Ordinal, usize> {
        let remainder = self.node();
        self.edge(remainder, sink, total % seats.len(), 0);
        let drained = |seat: &Seat| {
            let node = self.node();
            self.edge(node, sink, total / seats.len(), 0);
            self.edge(node, remainder, 1, 0);
            (seat.ordinal, node)
        };
        seats.iter().map(drained).collect()
    }

    fn send_one(&mut self, source: usize, sink: usize) -> i64 {
        let mut best = vec![(i64::MAX, 0); self.leaving.len()];
        best[source].0 = 0;
        let mut queue = VecDeque::from([source]);
        while let Some(from) = queue.pop_front() {
            for &edge in &self.leaving[from] {
                let (to, capacity, cost) = self.edges[edge];
                if capacity > 0 && best[from].0 + cost < best[to].0 {
                    best[to] = (best[from].0 + cost, edge);
                    queue.push_back(to);
                }
            }
        }
        let mut node = sink;
        while node != source {
            let edge = best[node].1;
            self.edges[edge].1 -= 1;
            self.edges[edge ^ 1].1 += 1;
            node = self.edges[edge ^ 1].0;
        }
        best[sink].0
    }
}

/// The fewest pairs on one host, then pairs in one zone, then new copies, of any even layout.
fn best_possible(seats: &[Seat], factor: u8, current: &Layout) -> (usize, usize, usize) {
    const RANK: i64 = 10_000;
    let copies = seats.len().min(factor.into());
    let total = copies * current.len();
    let mut network = Network::default();
    let (source, sink) = (network.node(), network.node());
    let seat_nodes = network.even_seats(seats, total, sink);
    for before in current {
        let partition = network.crowded_node(source, copies, 0);
        let mut domains = BTreeMap::new();
        for seat in seats {
            let zone = *domains.entry(&seat.zone).or_insert_with(|| network.crowded_node(partition, copies, RANK));
            let host = *domains.entry(&seat.host).or_insert_with(|| network.crowded_node(zone, copies, RANK * RANK));
            network.edge(host, seat_nodes[&seat.ordinal], 1, (!before.contains(&seat.ordinal)).into());
        }
    }
    let cost: i64 = (0..total).map(|_| network.send_one(source, sink)).sum();
    ((cost / RANK / RANK) as usize, (cost / RANK % RANK) as usize, (cost % RANK) as usize)
}

fn fewest_changed_primaries(seats: &[Seat], before: &Layout, after: &Layout) -> usize {
    let mut network = Network::default();
    let (source, sink) = (network.node(), network.node());
    let seat_nodes = network.even_seats(seats, after.len(), sink);
    for (before, after) in before.iter().zip(after) {
        let partition = network.crowded_node(source, 1, 0);
        after
            .iter()
            .for_each(|seat| network.edge(partition, seat_nodes[seat], 1, (before.first() != Some(seat)).into()));
    }
    after.iter().map(|_| network.send_one(source, sink) as usize).sum()
}

fn any_seats() -> impl Strategy<Value = Vec<Seat>> {
    (1..5u16, 1..5u16)
        .prop_flat_map(|(zones, hosts)| proptest::collection::btree_map(0..12u16, (0..zones, 0..hosts), 1..10))
        .prop_map(|seats| seats.into_iter().map(|(ordinal, (zone, host))| seat(ordinal, zone, host)).collect())
}

/// Either noise, or what was planned for another cluster.
fn any_layout() -> impl Strategy<Value = Layout> {
    let planned = (any_seats(), 1..=5u8, 1..24usize).prop_map(|(seats, factor, count)| fresh(&seats, factor, count));
    prop_oneof![vec(vec(0..12u16, 0..7), 0..24), planned]
}

proptest! {
    #[test]
    fn a_plan_is_even_and_then_optimal(seats in any_seats(), factor in 1..=5u8, current in any_layout()) {
        let plan = place(&seats, factor, &current);
        assert_complete_and_even(&seats, factor, &plan);
        let on_one_host = pairs_sharing(&seats, &plan, |seat| &seat.host);
        let in_one_zone = pairs_sharing(&seats, &plan, |seat| &seat.zone);
        prop_assert_eq!((on_one_host, in_one_zone, new_copies(&current, &plan)), best_possible(&seats, factor, &current));
        prop_assert_eq!(changed_primaries(&current, &plan), fewest_changed_primaries(&seats, &current, &plan));
    }

    #[test]
    fn a_plan_fed_back_is_unchanged(seats in any_seats(), factor in 1..=5u8, current in any_layout()) {
        let plan = place(&seats, factor, &current);
        prop_assert_eq!(place(&seats, factor, &plan), plan);
    }

    #[test]
    fn the_order_of_seats_does_not_matter(seats in any_seats(), factor in 1..=5u8, current in any_layout()) {
        let reversed: Vec<_> = seats.iter().rev().cloned().collect();
        prop_assert_eq!(place(&reversed, factor, &current), place(&seats, factor, &current));
    }
}

#[test]
fn no_seats_hold_nothing() {
    assert_eq!(place(&[], 2, &[vec![0, 1], vec![]]), [[0; 0]; 2]);
}

#[test]
fn a_lone_node_in_a_zone_takes_only_its_share_and_all_of_it_spreads() {
    let seats: Vec<_> = (0..8).map(|ordinal| seat(ordinal, ordinal / 7, ordinal)).collect();
    let plan = fresh(&seats, 2, 256);
    assert_complete_and_even(&seats, 2, &plan);
    assert_eq!(pairs_sharing(&seats, &plan, |seat| &seat.zone), 256 - 64);
}

#[test]
fn seats_of_unknown_host_are_not_taken_to_share_one() {
    let host = |ordinal| if ordinal < 2 { "known" } else { "" }.to_owned();
    let seats: Vec<_> = (0..4).map(|ordinal| Seat { ordinal, zone: String::new(), host: host(ordinal) }).collect();
    let unknown_apart = vec![vec![0, 2], vec![1, 3], vec![2, 1], vec![3, 0]];
    assert_eq!(place(&seats, 2, &unknown_apart), unknown_apart);

    let seats: Vec<_> = seats.iter().cloned().chain([Seat { ordinal: 4, ..seats[3].clone() }]).collect();
    let unknown_together = vec![vec![0, 2], vec![1, 3], vec![2, 4], vec![3, 0], vec![4, 1]];
    assert_eq!(place(&seats, 2, &unknown_together), unknown_together);
}

#[test]
fn changing_only_the_factor_leaves_primaries_nearly_alone() {
    let seats = cluster(6, 3);
    let mut layout = fresh(&seats, 2, 256);
    for factor in [3, 5, 2, 1] {
        let plan = place(&seats, factor, &layout);
        assert!(changed_primaries(&layout, &plan) <= 2, "factor {factor}: {}", changed_primaries(&layout, &plan));
        layout = plan;
    }
}

#[test]
fn resizing_changes_few_more_primaries_than_evenness_demands() {
    let mut layout = fresh(&cluster(3, 1), 2, 256);
    for (from, to) in [(3, 4), (4, 6), (6, 12), (12, 13), (13, 11), (11, 5), (5, 2)] {
        let plan = place(&cluster(to, 1), 2, &layout);
        let least = 256 * usize::from(to.abs_diff(from)) / usize::from(to.max(from));
        let changed = changed_primaries(&layout, &plan);
        assert!(changed <= least * 3 / 2, "{from} to {to} changed {changed}, against {least}");
        layout = plan;
    }
}

/// The most partitions that any two seats have in common, over the mean for two seats.
fn worst_sharing(seats: usize, layout: &Layout) -> f64 {
    let mut shared = BTreeMap::new();
    for row in layout {
        for pair in
            row.iter().flat_map(|one| row.iter().filter(move |other| one < other).map(move |other| (one, other)))
        {
            *shared.entry(pair).or_insert(0u32) += 1;
        }
    }
    f64::from(*shared.values().max().unwrap()) * (seats * (seats - 1) / 2) as f64
        / f64::from(shared.values().sum::<u32>())
}

#[test]
fn a_node_shares_its_partitions_evenly_with_its_peers() {
    for (seats, factor) in [(3, 2), (6, 2), (8, 3), (20, 3)] {
        let worst = worst_sharing(seats.into(), &fresh(&cluster(seats, 1), factor, 1024));
        assert!(worst < 1.25, "{seats} seats: {worst}");
    }
}

#[test]
fn growing_one_node_at_a_time_keeps_peers_many() {
    let grown = (2..=10).fold(fresh(&cluster(1, 1), 2, 1024), |layout, seats| place(&cluster(seats, 1), 2, &layout));
    let worst = worst_sharing(10, &grown);
    assert!(worst < 2.0, "{worst}");
}

#[test]
fn the_largest_cluster_is_even_and_fully_spread_as_it_grows_and_shrinks() {
    let mut layout = vec![Vec::new(); 4096];
    for size in [450, 500, 402] {
        let seats = cluster(size, 3);
        layout = place(&seats, 3, &layout);
        assert_complete_and_even(&seats, 3, &layout);
        assert_eq!(pairs_sharing(&seats, &layout, |seat| &seat.zone), 0);
    }
}
