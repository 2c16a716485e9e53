//! Which seats should hold each partition, and which of them should lead it.
//!
//! Where aims conflict, the earlier one wins outright:
//!
//! 1. Copies, and primaries, are even to within one.
//! 2. As few pairs of a partition's copies as possible share a host; then the same for zones.
//! 3. As few new copies as possible are made.
//! 4. As few primaries as possible change, given those copies.
//!
//! Evenness comes before spread because every node has the same memory. With nine nodes in one zone and one in
//! another, a copy of everything in each zone would give the lone node five times its share, and it would evict what
//! it was meant to protect. It takes its share instead, and all of that share goes to spreading. While no zone or host
//! has more than one `factor`th of the seats, the two aims do not conflict and every partition is fully spread.
//!
//! Aims 1 to 3 are one minimum-cost assignment and aim 4 is another; `assignment` solves both exactly. Among equally
//! good seats with room, a new copy prefers one that shares little with the partition's other holders, so that the work
//! of a failed node falls on many peers.

mod assignment;
mod search;
#[cfg(test)]
mod tests;
mod topology;

use epsilon_control::Ordinal;
use serde::{Deserialize, Serialize};

use assignment::Problem;
use topology::Topology;

/// A node that may hold copies.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Seat {
    pub ordinal: Ordinal,
    /// Empty if unknown. Such seats are taken to be in one zone.
    pub zone: String,
    /// Empty if unknown. Such a seat is taken to have a host to itself.
    pub host: String,
}

/// A seat's position in the order of ordinals.
type SeatIndex = usize;
type Cost = i64;

// Each cost outweighs any total of those before it, which is what ranks the aims.
const SECOND_CHOICE: Cost = 1;
const CHANGE: Cost = 1 << 14;
const SHARED_ZONE: Cost = 1 << 30;
const SHARED_HOST: Cost = 1 << 46;
const UNREACHABLE: Cost = 1 << 61;

/// Gives each partition `factor` distinct seats, or all of them if there are fewer, primary first.
///
/// `current[p]` lists the holders of partition `p`, primary first. It may be of any length and name ordinals that are
/// no longer seats. The result does not depend on the order of `seats`, and is returned unchanged if fed back in.
pub fn place(seats: &[Seat], factor: u8, current: &[Vec<Ordinal>]) -> Vec<Vec<Ordinal>> {
    let topology = Topology::new(seats);
    let copies = usize::from(factor).min(topology.seat_count());
    if copies == 0 {
        return vec![Vec::new(); current.len()];
    }
    let holders = choose_holders(&topology, copies, current);
    let primaries = choose_primaries(&topology, &holders, current);
    holders
        .iter()
        .zip(primaries)
        .zip(current)
        .map(|((holders, primary), before)| {
            let primary = topology.ordinal(primary);
            let mut ordinals: Vec<_> = holders.iter().map(|&seat| topology.ordinal(seat)).collect();
            let old_rank = |ordinal| before.iter().position(|&held| held == ordinal).unwrap_or(usize::MAX);
            ordinals.sort_by_key(|&ordinal| (ordinal != primary, old_rank(ordinal)));
            ordinals
        })
        .collect()
}

/// Keeping a copy is nearly free, and a replica is given up before a primary.
fn choose_holders(topology: &Topology, copies: usize, current: &[Vec<Ordinal>]) -> Vec<Vec<SeatIndex>> {
    let costs = |before: &Vec<Ordinal>| {
        let cost = |rank| if rank == 0 { 0 } else { SECOND_CHOICE };
        let first_mentions = before.iter().enumerate().filter(|(rank, ordinal)| !before[..*rank].contains(ordinal));
        first_mentions.filter_map(|(rank, &ordinal)| Some((topology.index_of(ordinal)?, cost(rank)))).collect()
    };
    Problem { topology, copies, listed: current.iter().map(costs).collect(), unlisted: Some(CHANGE) }.solve()
}

/// A primary that must change goes, if it can, to a seat that already has the data.
///
/// An even choice always exists: leading an equal fraction of each copy would be even, and a flow that is feasible in
/// fractions is feasible in whole numbers.
fn choose_primaries(topology: &Topology, holders: &[Vec<SeatIndex>], current: &[Vec<Ordinal>]) -> Vec<SeatIndex> {
    let costs = |(holders, before): (&Vec<SeatIndex>, &Vec<Ordinal>)| {
        let cost = |seat| match before.iter().position(|&held| held == topology.ordinal(seat)) {
            Some(0) => 0,
            Some(_) => CHANGE,
            None => CHANGE + SECOND_CHOICE,
        };
        holders.iter().map(|&seat| (seat, cost(seat))).collect()
    };
    let listed = holders.iter().zip(current).map(costs).collect();
    Problem { topology, copies: 1, listed, unlisted: None }.solve().into_iter().flatten().collect()
}
