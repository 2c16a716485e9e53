//! The seats, numbered from 0 and grouped by zone and by host.

use std::collections::BTreeMap;

use epsilon_control::Ordinal;

use super::{Cost, SHARED_HOST, SHARED_ZONE, Seat, SeatIndex};

pub(super) struct Topology {
    ordinals: Vec<Ordinal>,
    pub zones: Domains,
    pub hosts: Domains,
}

/// A division of the seats into groups that fail together.
pub(super) struct Domains {
    pub of_seat: Vec<usize>,
    pub members: Vec<Vec<SeatIndex>>,
}

impl Topology {
    pub fn new(seats: &[Seat]) -> Self {
        let mut seats: Vec<_> = seats.iter().collect();
        seats.sort_by_key(|seat| seat.ordinal);
        seats.dedup_by_key(|seat| seat.ordinal);
        // The solver relies on a host lying within one zone, so the zone is part of a host's name.
        let hosts = seats.iter().map(|seat| (&seat.zone, &seat.host, seat.host.is_empty().then_some(seat.ordinal)));
        Self {
            ordinals: seats.iter().map(|seat| seat.ordinal).collect(),
            zones: Domains::named(seats.iter().map(|seat| &seat.zone)),
            hosts: Domains::named(hosts),
        }
    }

    pub fn seat_count(&self) -> usize {
        self.ordinals.len()
    }

    pub fn ordinal(&self, seat: SeatIndex) -> Ordinal {
        self.ordinals[seat]
    }

    pub fn index_of(&self, ordinal: Ordinal) -> Option<SeatIndex> {
        self.ordinals.binary_search(&ordinal).ok()
    }

    /// The cost of a copy on `seat` for being near the same partition's copies on `others`.
    pub fn crowding(&self, seat: SeatIndex, others: &[SeatIndex]) -> Cost {
        SHARED_ZONE * self.zones.count_in(self.zones.of_seat[seat], others)
            + SHARED_HOST * self.hosts.count_in(self.hosts.of_seat[seat], others)
    }

    /// Adds [`Self::crowding`] to the cost of every seat, faster than asking for each.
    pub fn add_crowding(&self, others: &[SeatIndex], costs: &mut [Cost]) {
        for (domains, cost) in [(&self.zones, SHARED_ZONE), (&self.hosts, SHARED_HOST)] {
            for &other in others {
                domains.members[domains.of_seat[other]].iter().for_each(|&seat| costs[seat] += cost);
            }
        }
    }
}

impl Domains {
    fn named(names: impl Iterator<Item = impl Ord>) -> Self {
        let mut numbers = BTreeMap::new();
        let mut domains = Self { of_seat: Vec::new(), members: Vec::new() };
        for (seat, name) in names.enumerate() {
            let domain = *numbers.entry(name).or_insert_with(|| {
                domains.members.push(Vec::new());
                domains.members.len() - 1
            });
            domains.of_seat.push(domain);
            domains.members[domain].push(seat);
        }
        domains
    }

    pub fn count_in(&self, domain: usize, seats: &[SeatIndex]) -> Cost {
        seats.iter().filter(|&&seat| self.of_seat[seat] == domain).count() as Cost
    }

    pub fn least_count(&self, seats: &[SeatIndex]) -> Cost {
        if self.members.len() > seats.len() {
            return 0;
        }
        (0..self.members.len()).map(|domain| self.count_in(domain, seats)).min().unwrap_or(0)
    }
}
