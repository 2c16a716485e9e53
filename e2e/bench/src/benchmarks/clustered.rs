//! What a second copy and a forwarding hop cost. All the servers of one side share a core, and all their CPU time counts.

use anyhow::{Result, ensure};
use epsilon_control::message::Settings;

use super::{GET, Run, SET};
use crate::cluster::Cluster;
use crate::contender::{Contender, Product};
use crate::fleet::{Fleet, Routing};
use crate::server::{Membership, Server, Setup, await_condition, entries, reported};
use crate::table::{Table, Target};

const FORWARDED: &str = "Epsilon, to any node";
const DIRECT: &str = "to the owner";

pub fn two_copies(run: &Run, epsilon: &Contender) -> Result<Table> {
    let (cluster, pair) = (start_cluster(run, epsilon, 2)?, start_primary_and_replica(run)?);
    let fleets = [cluster.to_owners(), Fleet { servers: &pair, routing: Routing::First }, cluster.through_any()];
    for &fleet in &fleets[..2] {
        SET.sweep(fleet, 0..run.keys)?;
    }
    let speeds = run.speeds(SET, &fleets, run.keys)?;

    let copied = |node: &Server| reported::<u64>(&mut node.client()?, "replica_keys");
    let copies = [cluster.nodes.iter().map(copied).sum::<Result<u64>>()?, entries(&mut pair[1].client()?)?];
    ensure!(copies == [run.keys; 2], "of {} keys, Epsilon and Valkey have second copies of {copies:?}", run.keys);
    let mut table = Table::new("Two copies", [Product::Epsilon.name(), Product::Valkey.name(), FORWARDED]);
    table.row("SET, pipeline of 32, requests a CPU second", speeds, Target::AtLeastTimesValkey(1.5));
    Ok(table.charted("copies"))
}

pub fn forwarding(run: &Run, epsilon: &Contender) -> Result<Table> {
    let (cluster, alone) = (start_cluster(run, epsilon, 3)?, run.start(epsilon, Setup::default())?);
    let fleets = [cluster.through_any(), cluster.to_owners(), Fleet::from(&alone)];
    for &fleet in &fleets[1..] {
        SET.sweep(fleet, 0..run.keys)?;
    }
    let mut table = Table::new("Three nodes", [Product::Epsilon.name(), DIRECT, "one node alone"]);
    let speeds = run.speeds(GET, &fleets, run.keys)?;
    table.row("GET, pipeline of 32, requests a CPU second", speeds, Target::AtLeastTimes(0.5, DIRECT));
    Ok(table.charted("forwarding"))
}

pub fn start_cluster(run: &Run, epsilon: &Contender, nodes: u16) -> Result<Cluster> {
    let start = |membership: Membership| run.start(epsilon, Setup { membership: Some(membership), ..Setup::default() });
    Cluster::start(nodes, Settings::default(), start)
}

/// A replica that falls behind is not cut off, as a second full copy would count against Valkey.
fn start_primary_and_replica(run: &Run) -> Result<[Server; 2]> {
    let flags = &["--repl-diskless-sync-delay", "0", "--client-output-buffer-limit", "replica 0 0 0"];
    let start = || run.start(run.valkey()?, Setup { flags, ..Setup::default() });
    let (primary, replica) = (start()?, start()?);
    let mut client = replica.client()?;
    redis::cmd("REPLICAOF").arg(primary.address.ip().to_string()).arg(primary.address.port()).exec(&mut client)?;
    await_condition("the replica to follow", || Ok(reported::<String>(&mut client, "master_link_status")? == "up"))?;
    Ok([primary, replica])
}
