//! The cheapest even assignment of copies to seats, by successive shortest paths.
//!
//! Copies are added one at a time. Each seat has a price, which rises once the seat is full and still wanted, and at
//! every step each partition holds the seats that are cheapest for it at those prices. So the last step leaves an
//! optimum. Most copies find room on one of their cheapest seats; the rest go through [`super::search`].

use super::search::{Step, cheapest_chain};
use super::topology::Topology;
use super::{Cost, SHARED_HOST, SHARED_ZONE, SeatIndex, UNREACHABLE};

/// How many equally cheap seats are compared for what they share with a partition's other holders.
const TIES_COMPARED: usize = 16;

pub(super) struct Problem<'a> {
    pub topology: &'a Topology,
    /// For each partition.
    pub copies: usize,
    /// For each partition, the seats that have a cost of their own, which is at most `unlisted`.
    pub listed: Vec<Vec<(SeatIndex, Cost)>>,
    /// The cost of any other seat; `None` rules them out.
    pub unlisted: Option<Cost>,
}

/// An assignment in the making. Every seat ends with `quota` copies, and the remainder of the division is a pool of
/// extras, of which a seat may hold one.
pub(super) struct Assignment<'a> {
    pub problem: &'a Problem<'a>,
    /// By partition.
    pub holders: Vec<Vec<SeatIndex>>,
    /// The partitions on each seat.
    pub held: Vec<Vec<usize>>,
    pub has_extra: Vec<bool>,
    /// By seat, and last for the pool.
    pub prices: Vec<Cost>,
    /// The lowest of the prices in each zone.
    pub zone_floors: Vec<Cost>,
    /// How many searches have passed through each seat, and the pool.
    pub visits: Vec<u32>,
    quota: usize,
    extras_left: usize,
    /// How many partitions two seats have in common, as a square matrix.
    shared: Vec<u16>,
}

impl Problem<'_> {
    pub fn solve(&self) -> Vec<Vec<SeatIndex>> {
        let mut assignment = Assignment::empty(self);
        let mut costs = Vec::new();
        for (turn, partition) in self.turns().into_iter().enumerate() {
            assignment.add_copy(partition, scramble(turn), &mut costs);
        }
        assignment.holders
    }

    /// What a copy of `partition` costs on `seat`, given its copies on `others`.
    pub fn cost(&self, partition: usize, seat: SeatIndex, others: &[SeatIndex]) -> Cost {
        let listed = self.listed[partition].iter().find(|(listed, _)| *listed == seat).map(|(_, cost)| *cost);
        listed.or(self.unlisted).map_or(UNREACHABLE, |cost| cost + self.topology.crowding(seat, others))
    }

    /// Any order gives an optimum. Copies that may stay go first, the best spread of them ahead, so that few seats are
    /// taken only to be given up again. Going round by round in a shuffled order shares the moves among partitions,
    /// instead of moving every copy of a few.
    fn turns(&self) -> Vec<usize> {
        let mut turns = Vec::with_capacity(self.listed.len() * self.copies);
        let mut kept = Vec::new();
        for (partition, listed) in self.listed.iter().enumerate() {
            let lot = scramble((self.topology.seat_count() << 16) + partition);
            kept.clear();
            for round in 0..self.copies {
                let candidates = listed.iter().filter(|(seat, _)| !kept.contains(seat));
                let next = candidates.map(|&(seat, _)| (self.topology.crowding(seat, &kept), seat)).min();
                turns.push((next.map_or(UNREACHABLE, |(crowding, _)| crowding), round, lot, partition));
                kept.extend(next.map(|(_, seat)| seat));
            }
        }
        turns.sort_unstable();
        turns.into_iter().map(|(.., partition)| partition).collect()
    }
}

impl<'a> Assignment<'a> {
    fn empty(problem: &'a Problem<'a>) -> Self {
        let seats = problem.topology.seat_count();
        let total = problem.listed.len() * problem.copies;
        Self {
            problem,
            holders: vec![Vec::new(); problem.listed.len()],
            held: vec![Vec::new(); seats],
            has_extra: vec![false; seats],
            prices: vec![0; seats + 1],
            zone_floors: vec![0; problem.topology.zones.members.len()],
            visits: vec![0; seats + 1],
            quota: total / seats,
            extras_left: total % seats,
            shared: vec![0; seats * seats],
        }
    }

    /// The index that stands for the pool of extras, after those of the seats.
    pub fn pool(&self) -> usize {
        self.held.len()
    }

    /// Whether a seat is short of its quota, or the pool has extras left. If so, its price is still 0.
    pub fn has_room(&self, place: usize) -> bool {
        self.held.get(place).map_or(self.extras_left > 0, |held| held.len() < self.quota)
    }

    fn can_take(&self, seat: SeatIndex) -> bool {
        self.has_room(seat) || (self.extras_left > 0 && !self.has_extra[seat])
    }

    fn add_copy(&mut self, partition: usize, lot: usize, costs: &mut Vec<Cost>) {
        let direct = self.cheapest_listed_seat(partition).or_else(|| {
            self.fill_costs(partition, costs);
            self.cheapest_seat(partition, costs, lot)
        });
        if let Some(seat) = direct {
            if !self.has_room(seat) {
                self.apply(Step::TakeExtra(seat));
            }
            self.apply(Step::Move { partition, from: None, to: seat });
        } else {
            let chain = cheapest_chain(self, partition, costs);
            self.reprice(&chain.price_rises);
            chain.steps.into_iter().for_each(|step| self.apply(step));
        }
    }

    fn reprice(&mut self, rises: &[(usize, Cost)]) {
        for &(place, rise) in rises {
            self.prices[place] += rise;
            self.visits[place] += 1;
        }
        for (floor, seats) in self.zone_floors.iter_mut().zip(&self.problem.topology.zones.members) {
            *floor = seats.iter().map(|&seat| self.prices[seat]).fold(UNREACHABLE, Cost::min);
        }
    }

    /// [`Self::cheapest_seat`] without looking at every seat, for when no unlisted one can beat a listed one.
    fn cheapest_listed_seat(&self, partition: usize) -> Option<SeatIndex> {
        let holders = &self.holders[partition];
        let seats = self.problem.listed[partition].iter().filter(|(seat, _)| !holders.contains(seat));
        let (cost, full, _, seat) = seats
            .map(|&(seat, cost)| {
                let cost = cost + self.problem.topology.crowding(seat, holders) + self.prices[seat];
                (cost, !self.can_take(seat), self.held[seat].len(), seat)
            })
            .min()?;
        let is_cheapest = self.problem.unlisted.is_none_or(|unlisted| cost <= unlisted + self.least_surcharge(holders));
        (!full && is_cheapest).then_some(seat)
    }

    /// On no seat do the price and the crowding with `holders` come to less.
    fn least_surcharge(&self, holders: &[SeatIndex]) -> Cost {
        let Topology { zones, hosts, .. } = self.problem.topology;
        let in_zone = |(zone, floor)| floor + SHARED_ZONE * zones.count_in(zone, holders);
        let by_zone = self.zone_floors.iter().enumerate().map(in_zone).fold(UNREACHABLE, Cost::min);
        by_zone + SHARED_HOST * hosts.least_count(holders)
    }

    /// What one more copy of `partition` would cost on each seat.
    fn fill_costs(&self, partition: usize, costs: &mut Vec<Cost>) {
        costs.clear();
        costs.resize(self.held.len(), self.problem.unlisted.unwrap_or(UNREACHABLE));
        self.problem.listed[partition].iter().for_each(|&(seat, cost)| costs[seat] = cost);
        self.problem.topology.add_crowding(&self.holders[partition], costs);
        self.holders[partition].iter().for_each(|&seat| costs[seat] = UNREACHABLE);
    }

    /// One of the cheapest seats, if any of them can take a copy. `lot` picks where to start looking.
    fn cheapest_seat(&self, partition: usize, costs: &[Cost], lot: usize) -> Option<SeatIndex> {
        let seats = costs.len();
        let least = costs.iter().zip(&self.prices).map(|(cost, price)| cost + price).min()?;
        let shared = |seat: SeatIndex| -> u32 {
            self.holders[partition].iter().map(|holder| u32::from(self.shared[holder * seats + seat])).sum()
        };
        (lot % seats..seats)
            .chain(0..lot % seats)
            .filter(|&seat| costs[seat] == least && self.can_take(seat))
            .take(TIES_COMPARED)
            .min_by_key(|&seat| (shared(seat), self.held[seat].len()))
    }

    fn apply(&mut self, step: Step) {
        match step {
            Step::Move { partition, from, to } => {
                if let Some(from) = from {
                    self.holders[partition].retain(|&seat| seat != from);
                    self.held[from].retain(|&held| held != partition);
                    self.count_shared(partition, from, -1);
                }
                self.count_shared(partition, to, 1);
                self.holders[partition].push(to);
                self.held[to].push(partition);
            }
            Step::TakeExtra(seat) => {
                self.has_extra[seat] = true;
                self.extras_left -= 1;
            }
            Step::ReturnExtra(seat) => {
                self.has_extra[seat] = false;
                self.extras_left += 1;
            }
        }
    }

    fn count_shared(&mut self, partition: usize, seat: SeatIndex, change: i16) {
        let seats = self.held.len();
        for &other in &self.holders[partition] {
            for cell in [seat * seats + other, other * seats + seat] {
                self.shared[cell] = self.shared[cell].saturating_add_signed(change);
            }
        }
    }
}

/// A fixed stand-in for chance, so that a plan is the same on every run.
fn scramble(number: usize) -> usize {
    const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;
    let round = |bits: u64| (bits ^ (bits >> 29)).wrapping_mul(GOLDEN_RATIO);
    (round(round(round(number as u64))) >> 32) as usize
}
