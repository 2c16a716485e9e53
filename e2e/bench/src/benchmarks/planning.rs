//! How long the operator takes to place the partitions of the largest cluster.

use std::hint::black_box;
use std::time::Instant;

use anyhow::Result;
use epsilon_planner::placement::{Seat, place};

use super::{Run, milliseconds};
use crate::contender::Product;
use crate::rounds::alternate;
use crate::table::{Table, Target};

const NODES: u16 = 500;
const PARTITIONS: usize = 4096;

/// The zones that nodes are dealt to, in turn.
const EVEN_ZONES: &[&str] = &["a", "b", "c"];
const LOPSIDED_ZONES: &[&str] = &["a", "a", "a", "a", "a", "a", "a", "a", "b", "c"];
const UNEVEN_ZONES: &[&str] = &["a", "a", "b", "c"];

pub fn largest_cluster(run: &Run) -> Result<Table> {
    let cases = [
        ("a new cluster, 3 copies", 0, 3, EVEN_ZONES),
        ("a new cluster, 5 copies", 0, 5, EVEN_ZONES),
        ("growing from 250 nodes, 3 copies", 250, 3, EVEN_ZONES),
        ("growing from 450 nodes, 5 copies, 80% of the nodes in one zone", 450, 5, LOPSIDED_ZONES),
        ("one node lost, 3 copies", NODES + 1, 3, EVEN_ZONES),
        ("one node lost, 3 copies, 80% of the nodes in one zone", NODES + 1, 3, LOPSIDED_ZONES),
        ("shrinking from 550 nodes, 3 copies", 550, 3, EVEN_ZONES),
        ("shrinking from 550 nodes, 3 copies, 80% of the nodes in one zone", 550, 3, LOPSIDED_ZONES),
        ("shrinking from 550 nodes, 5 copies, 80% of the nodes in one zone", 550, 5, LOPSIDED_ZONES),
        ("shrinking from 550 nodes, 5 copies, half of the nodes in one zone", 550, 5, UNEVEN_ZONES),
    ];
    let title = format!("Placing {PARTITIONS} partitions on {NODES} nodes in 3 zones, in ms");
    let mut table = Table::new(&title, [Product::Epsilon.name()]);
    for (label, nodes_before, factor, zones) in cases {
        let current = place(&seats(nodes_before, zones), factor, &vec![Vec::new(); PARTITIONS]);
        let [times] = alternate(run.rounds, &[seats(NODES, zones)], |seats| {
            let start = Instant::now();
            black_box(place(seats, factor, &current));
            Ok([milliseconds(start.elapsed())])
        })?;
        table.row(label, times, Target::AtMost(100.0));
    }
    Ok(table)
}

fn seats(count: u16, zones: &[&str]) -> Vec<Seat> {
    let seat = |(ordinal, zone): (u16, &&str)| {
        let host = format!("{zone}-{}", ordinal / 12);
        Seat { ordinal, zone: (*zone).to_owned(), host }
    };
    (0..count).zip(zones.iter().cycle()).map(seat).collect()
}
