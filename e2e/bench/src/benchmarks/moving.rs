//! How fast half of one node's keys move to a second, new node. Each node has a core, and there is no other traffic.

use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use epsilon_control::message::Settings;
use epsilon_control::slot::SLOT_COUNT;
use redis::{Connection, Value};

use super::{GET, Run, SET};
use crate::cluster::Cluster;
use crate::contender::{Contender, Product};
use crate::fleet::{Fleet, Routing};
use crate::load::Load;
use crate::protocol::KEY_BYTES;
use crate::rounds::alternate;
use crate::server::{Membership, Server, Setup, await_condition, entries, reported};
use crate::table::{Table, Target};

/// A key and its value.
const ENTRY_BYTES: usize = 1000;
const FILL: Load = Load { value_bytes: ENTRY_BYTES - KEY_BYTES, connections: 4, ..SET };
const CHECK: Load = Load { operation: GET.operation, ..FILL };
const BUDGET_BYTES: u64 = 4 << 30;
const MEMORY_FOLDER: &str = "/dev/shm";
const UNTHROTTLED_BYTES_PER_SECOND: u64 = 1 << 40;

#[derive(Clone, Copy)]
enum Mover {
    Epsilon,
    /// `redis-cli --cluster rebalance`.
    Rebalance,
    /// Valkey's own `CLUSTER MIGRATESLOTS`.
    MigrateSlots,
}

pub fn to_new_node(run: &Run, epsilon: &Contender) -> Result<Table> {
    let movers = [Mover::Epsilon, Mover::Rebalance, Mover::MigrateSlots];
    let [speeds] = alternate(run.rounds, &movers, |&mover| {
        Ok([if let Mover::Epsilon = mover { grow_epsilon(run, epsilon)? } else { grow_valkey(run, mover)? }])
    })?;
    let columns = [Product::Epsilon.name(), Product::Valkey.name(), "with `MIGRATESLOTS`"];
    let mut table = Table::new("Moving keys to a new node", columns);
    let label = format!("{} MB in entries of 1 kB, MB a second", run.keys * ENTRY_BYTES as u64 / 1_000_000);
    table.row(label, speeds, Target::AtLeastTimesValkey(5.0));
    Ok(table.charted("moving"))
}

fn grow_epsilon(run: &Run, epsilon: &Contender) -> Result<f64> {
    let start = |membership: Membership| {
        let setup = Setup { budget_bytes: BUDGET_BYTES, membership: Some(membership), ..Setup::default() };
        Server::start(epsilon, setup, &[run.cores.both()[usize::from(membership.ordinal)]])
    };
    let settings = Settings { copy_bytes_per_second: UNTHROTTLED_BYTES_PER_SECOND, ..Settings::default() };
    let mut cluster = Cluster::empty(1, settings)?;
    cluster.grow(1, start)?;
    FILL.sweep(cluster.to_owners(), 0..2 * run.keys)?;
    let time = cluster.grow(1, start)?;
    let moved_keys = reported(&mut cluster.nodes[1].client()?, "primary_keys")?;
    megabytes_a_second(run, cluster.to_owners(), moved_keys, time)
}

fn grow_valkey(run: &Run, mover: Mover) -> Result<f64> {
    // Valkey saves this file for each slot that moves. On a disk, that would take longer than the keys do.
    let folder = tempfile::tempdir_in(MEMORY_FOLDER).with_context(|| format!("cannot write in {MEMORY_FOLDER}"))?;
    let start = |core| {
        let file = format!("{}/nodes-{core}.conf", folder.path().display());
        let flags = &["--cluster-enabled", "yes", "--cluster-config-file", &file, "--loglevel", "warning"];
        Server::start(run.valkey()?, Setup { budget_bytes: BUDGET_BYTES, flags, ..Setup::default() }, &[core])
    };
    let servers = run.cores.both().into_iter().map(start).collect::<Result<Vec<_>>>()?;
    let mut clients = [servers[0].client()?, servers[1].client()?];
    let cluster = |words: &[&str]| redis::cmd("CLUSTER").arg(words).clone();
    cluster(&["ADDSLOTSRANGE", "0"]).arg(SLOT_COUNT - 1).exec(&mut clients[0])?;
    let (address, bus) = (servers[1].address, servers[1].internal_address);
    cluster(&["MEET", &address.ip().to_string()]).arg(address.port()).arg(bus.port()).exec(&mut clients[0])?;
    for client in &mut clients {
        await_condition("Valkey's nodes to meet", || {
            let info: String = cluster(&["INFO"]).query(client)?;
            Ok(info.contains("cluster_state:ok") && info.contains("cluster_known_nodes:2"))
        })?;
    }
    FILL.sweep(&servers[0], 0..2 * run.keys)?;

    let began = Instant::now();
    if let Mover::Rebalance = mover {
        let output = Command::new("redis-cli")
            .args(["--cluster", "rebalance", &servers[0].address.to_string(), "--cluster-use-empty-masters"])
            .output()
            .context("cannot run redis-cli, which comes with redis-tools")?;
        ensure!(output.status.success(), "redis-cli failed: {}", String::from_utf8_lossy(&output.stdout));
    } else {
        let id: String = cluster(&["MYID"]).query(&mut clients[1])?;
        cluster(&["MIGRATESLOTS", "SLOTSRANGE", "0"])
            .arg(SLOT_COUNT / 2 - 1)
            .arg(&["NODE", &id])
            .exec(&mut clients[0])?;
        await_condition("the new node to own its slots", || Ok(owners(&mut clients[1], &servers)?.contains(&1)))?;
    }
    let time = began.elapsed();
    let (owners, moved_keys) = (owners(&mut clients[1], &servers)?, entries(&mut clients[1])?);
    megabytes_a_second(run, Fleet { servers: &servers, routing: Routing::Owner(&owners) }, moved_keys, time)
}

/// By slot, the position of its server, as `CLUSTER SLOTS` has it.
fn owners(client: &mut Connection, servers: &[Server]) -> Result<Vec<usize>> {
    let ranges: Vec<Vec<Value>> = redis::cmd("CLUSTER").arg("SLOTS").query(client)?;
    let mut owners = vec![0; SLOT_COUNT.into()];
    for range in ranges {
        let [Value::Int(first), Value::Int(last), Value::Array(primary)] = &range[..] else {
            bail!("CLUSTER SLOTS gave {range:?}");
        };
        let is_primary = |server: &Server| primary.get(1) == Some(&Value::Int(server.address.port().into()));
        let owner = servers.iter().position(is_primary).with_context(|| format!("{primary:?} is a stranger"))?;
        owners[*first as usize..=*last as usize].fill(owner);
    }
    Ok(owners)
}

/// Once every key has been read back from its owner.
fn megabytes_a_second(run: &Run, fleet: Fleet, moved_keys: u64, time: Duration) -> Result<f64> {
    ensure!(moved_keys.abs_diff(run.keys) < run.keys / 20, "{moved_keys} keys moved, not about {}", run.keys);
    CHECK.sweep(fleet, 0..2 * run.keys)?;
    Ok((moved_keys * ENTRY_BYTES as u64) as f64 / 1e6 / time.as_secs_f64())
}
