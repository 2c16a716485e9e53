//! Makes room for a copy whose cheapest seats are full: it displaces another copy, which may displace a third, until
//! one finds room. This is Dijkstra's search over the seats and the pool of extras; prices keep every edge from being
//! negative.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::assignment::Assignment;
use super::{Cost, SHARED_ZONE, SeatIndex, UNREACHABLE};

#[derive(Clone, Copy)]
pub(super) enum Step {
    /// `from` is `None` for the copy that is being added.
    Move {
        partition: usize,
        from: Option<SeatIndex>,
        to: SeatIndex,
    },
    TakeExtra(SeatIndex),
    ReturnExtra(SeatIndex),
}

pub(super) struct Chain {
    /// In the order to apply them: each makes room for the next.
    pub steps: Vec<Step>,
    /// For each place that the search passed through. Most are 0.
    pub price_rises: Vec<(usize, Cost)>,
}

/// `costs` is what the new copy of `partition` would cost on each seat.
pub(super) fn cheapest_chain(assignment: &Assignment, partition: usize, costs: &[Cost]) -> Chain {
    let places = assignment.pool() + 1;
    let mut search = Search {
        assignment,
        costs: vec![UNREACHABLE; places],
        arrivals: vec![None; places],
        zone_ceilings: vec![UNREACHABLE; assignment.problem.topology.zones.members.len()],
        queue: BinaryHeap::new(),
        best_with_room: UNREACHABLE,
    };
    for (seat, &cost) in costs.iter().enumerate() {
        search.offer(seat, cost, Step::Move { partition, from: None, to: seat });
    }
    search.run()
}

struct Search<'a> {
    assignment: &'a Assignment<'a>,
    /// Of the cheapest chain found so far that brings one more copy to each place, prices aside.
    costs: Vec<Cost>,
    /// The last step of that chain.
    arrivals: Vec<Option<Step>>,
    /// At least the highest of `costs` in each zone. A copy can move to nearly any seat, but after the first few it
    /// seldom improves on any, and this says so without visiting them.
    zone_ceilings: Vec<Cost>,
    queue: BinaryHeap<Reverse<Waiting>>,
    best_with_room: Cost,
}

/// Among equal distances a place with room ends the search, and otherwise the least visited goes first. Hundreds of
/// seats may tie, and those that earlier searches passed through are the likeliest to have nothing left to give up.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Waiting {
    distance: Cost,
    full: bool,
    visits: u32,
    place: usize,
}

impl Search<'_> {
    fn run(mut self) -> Chain {
        let assignment = self.assignment;
        let mut passed = Vec::new();
        loop {
            let Reverse(next) = self.queue.pop().expect("an even assignment exists, so some chain ends in room");
            let Waiting { distance, place, .. } = next;
            if !next.full {
                let price_rises = passed.into_iter().map(|(place, passed_at)| (place, distance - passed_at)).collect();
                return Chain { steps: self.steps_to(place), price_rises };
            }
            if distance > self.costs[place] + assignment.prices[place] {
                continue;
            }
            passed.push((place, distance));
            if place == assignment.pool() {
                self.reclaim_extras();
            } else {
                self.relieve(place, distance);
            }
        }
    }

    /// Only a strictly cheaper chain replaces another. That keeps a chain free of shortcuts, so that two of its moves
    /// in one partition cost together what they cost apart.
    fn offer(&mut self, place: usize, cost: Cost, step: Step) {
        if cost >= self.costs[place] {
            return;
        }
        let distance = cost + self.assignment.prices[place];
        self.costs[place] = cost;
        self.arrivals[place] = Some(step);
        if distance < self.best_with_room {
            let full = !self.assignment.has_room(place);
            if !full {
                self.best_with_room = distance;
            }
            self.queue.push(Reverse(Waiting { distance, full, visits: self.assignment.visits[place], place }));
        }
    }

    fn reclaim_extras(&mut self) {
        let assignment = self.assignment;
        for seat in (0..assignment.pool()).filter(|&seat| assignment.has_extra[seat]) {
            self.offer(seat, self.costs[assignment.pool()], Step::ReturnExtra(seat));
        }
    }

    /// Offers each way for a full seat to take one more copy.
    fn relieve(&mut self, seat: SeatIndex, distance: Cost) {
        let assignment = self.assignment;
        if !assignment.has_extra[seat] {
            self.offer(assignment.pool(), self.costs[seat], Step::TakeExtra(seat));
        }
        let mut others = Vec::new();
        for &partition in assignment.held[seat].iter().rev() {
            if self.best_with_room == distance {
                return;
            }
            others.clear();
            others.extend(assignment.holders[partition].iter().filter(|&&holder| holder != seat));
            self.displace(partition, seat, &others);
        }
    }

    fn displace(&mut self, partition: usize, from: SeatIndex, others: &[SeatIndex]) {
        let problem = self.assignment.problem;
        let lifted = self.costs[from] - problem.cost(partition, from, others);
        let offer = |search: &mut Self, to: SeatIndex, cost: Cost| {
            if lifted + cost < search.costs[to] && to != from && !others.contains(&to) {
                let cost = lifted + cost + problem.topology.crowding(to, others);
                search.offer(to, cost, Step::Move { partition, from: Some(from), to });
            }
        };
        problem.listed[partition].iter().for_each(|&(to, cost)| offer(self, to, cost));
        let Some(unlisted) = problem.unlisted else { return };
        let zones = &problem.topology.zones;
        for (zone, seats) in zones.members.iter().enumerate() {
            let least = lifted + unlisted + SHARED_ZONE * zones.count_in(zone, others);
            if least < self.zone_ceilings[zone] && least + self.assignment.zone_floors[zone] < self.best_with_room {
                seats.iter().for_each(|&to| offer(self, to, unlisted));
                self.zone_ceilings[zone] = seats.iter().map(|&seat| self.costs[seat]).fold(Cost::MIN, Cost::max);
            }
        }
    }

    fn steps_to(&self, end: usize) -> Vec<Step> {
        let earlier = |step: &Step| match *step {
            Step::Move { from, .. } => self.arrivals[from?],
            Step::TakeExtra(seat) => self.arrivals[seat],
            Step::ReturnExtra(_) => self.arrivals[self.assignment.pool()],
        };
        std::iter::successors(self.arrivals[end], earlier).collect()
    }
}
