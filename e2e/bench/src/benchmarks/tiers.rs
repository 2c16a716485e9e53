//! How long one client waits for a read from memory, a read from disk, and a write that evicts a group.
//!
//! These are times on the clock, so anything else that runs on the machine adds to them.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use epsilon_control::data_budget_bytes;
use redis::{Commands, Connection, InfoDict};

use super::{GET, Run, SET, VALUE_BYTES, milliseconds};
use crate::contender::{Contender, Product};
use crate::load::{Load, percentile};
use crate::protocol::key;
use crate::rounds::{Samples, alternate};
use crate::server::{Setup, entries};
use crate::table::{Table, Target};

const DISK_VALUE_BYTES: usize = 4000;
const MIN_MEMORY_BYTES: u64 = 16_000_000;
const GROUP_KEYS: u64 = 1000;

struct DiskReads {
    p99_ms: Samples,
    l3_hit_percent: Samples,
    caption: String,
}

pub fn latencies(run: &Run, epsilon: &Contender) -> Result<Table> {
    let (memory, disk, group) = (memory_reads(run, epsilon)?, disk_reads(run, epsilon)?, group_eviction(run, epsilon)?);
    let mut table = Table::new("Tiers: one client, no pipeline", [Product::Epsilon.name()]);
    table.caption(disk.caption);
    table.row("GET from L2, p99 in ms", vec![memory], Target::AtMost(1.0));
    table.row("GET from L3, p99 in ms", vec![disk.p99_ms], Target::AtMost(10.0));
    table.row("% of those that `INFO` counted as L3 hits", vec![disk.l3_hit_percent], Target::None);
    table.row(format!("SET that evicts a group of {GROUP_KEYS} keys, in ms"), vec![group], Target::AtMost(10.0));
    Ok(table)
}

fn memory_reads(run: &Run, epsilon: &Contender) -> Result<Samples> {
    let server = run.start(epsilon, Setup::default())?;
    SET.sweep(&server, 0..run.keys)?;
    let load = Load { pipeline: 1, connections: 1, ..GET };
    let [mut p99_ms] = alternate(run.rounds, &[server], |server| {
        Ok([milliseconds(load.sustain(server, 0..run.keys, run.round_time)?.latency(0.99))])
    })?;
    Ok(p99_ms.remove(0))
}

fn disk_reads(run: &Run, epsilon: &Contender) -> Result<DiskReads> {
    let memory_bytes = (run.keys * 64).max(MIN_MEMORY_BYTES);
    let manifest = policy("tiers: [L2, L3], write: {mode: Behind, maxPending: 1000, timeout: 25s}");
    let budget_bytes = data_budget_bytes(memory_bytes);
    let server =
        run.start(epsilon, Setup { budget_bytes, policies: Some(&manifest), disk: true, ..Setup::default() })?;
    let mut client = server.client()?;
    let mut numbers: Vec<_> = (0..5 * memory_bytes / DISK_VALUE_BYTES as u64).collect();
    for batch in numbers.chunks(100) {
        let mut pipeline = redis::pipe();
        for &number in batch {
            pipeline.set(&key(number), noise(number));
        }
        pipeline.exec(&mut client).with_context(|| server.last_words())?;
    }

    // The first and the last keys written may still be in memory, and so is a key that has been read once.
    let quarter = numbers.len() / 4;
    let cold = &mut numbers[quarter..3 * quarter];
    fastrand::shuffle(cold);
    let reads = (cold.len() / run.rounds).min(run.keys as usize / 200);
    ensure!(reads >= 100, "{} keys on disk are too few for {} rounds", cold.len(), run.rounds);
    let (mut unread, device_bytes_before) = (cold.iter(), server.device_read_bytes()?);
    let [mut p99_ms, mut l3_hit_percent] = alternate(run.rounds, &[&server], |server| {
        let hits_before = l3_hits(&mut client)?;
        let times: Result<Vec<_>> = unread.by_ref().take(reads).map(|&number| read(&mut client, number)).collect();
        let mut times = times.with_context(|| server.last_words())?;
        times.sort_unstable();
        let percent = 100.0 * (l3_hits(&mut client)? - hits_before) as f64 / reads as f64;
        ensure!(percent >= 90.0, "only {percent:.0}% of the reads came from L3");
        Ok([milliseconds(percentile(&times, 0.99)), percent])
    })?;

    let device_bytes = (server.device_read_bytes()? - device_bytes_before) / (reads * run.rounds) as u64;
    let page_cache = if device_bytes < DISK_VALUE_BYTES as u64 / 100 { "held" } else { "did not hold all of" };
    let caption = format!(
        "L3 has {} MB in incompressible values of {DISK_VALUE_BYTES} B, on a node with {} MB of memory. \
         The page cache {page_cache} the files: the node read {device_bytes} B from the device for each GET.",
        5 * memory_bytes / 1_000_000,
        memory_bytes / 1_000_000,
    );
    Ok(DiskReads { p99_ms: p99_ms.remove(0), l3_hit_percent: l3_hit_percent.remove(0), caption })
}

/// The load generator's values overlap one another, so a block of several would compress. These share nothing.
fn noise(number: u64) -> Vec<u8> {
    let mut value = vec![0; DISK_VALUE_BYTES];
    fastrand::Rng::with_seed(number).fill(&mut value);
    value
}

fn read(client: &mut Connection, number: u64) -> Result<Duration> {
    let start = Instant::now();
    let value: Option<Vec<u8>> = client.get(&key(number))?;
    let time = start.elapsed();
    ensure!(value.with_context(|| format!("key {number} is lost"))? == noise(number), "key {number} has a wrong value");
    Ok(time)
}

fn l3_hits(client: &mut Connection) -> Result<u64> {
    let info: InfoDict = redis::cmd("INFO").arg("tiers").query(client)?;
    let usage: String = info.get("tier_L3_tiers").context("INFO tiers has no tier_L3_tiers")?;
    let hits = usage.split(',').find_map(|field| field.strip_prefix("hits="));
    Ok(hits.with_context(|| format!("no hits in {usage}"))?.parse()?)
}

fn group_eviction(run: &Run, epsilon: &Contender) -> Result<Samples> {
    let manifest = policy("eviction: {maxGroupsPerOwner: 1}");
    let server = run.start(epsilon, Setup { policies: Some(&manifest), ..Setup::default() })?;
    let (mut client, value) = (server.client()?, "v".repeat(VALUE_BYTES));
    let [mut time_ms] = alternate(run.rounds, &[server], |_| {
        let mut pipeline = redis::pipe();
        for number in 0..GROUP_KEYS {
            pipeline.set(format!("p{{owner}}:old:{number}"), &value);
        }
        pipeline.exec(&mut client)?;
        let before = entries(&mut client)?;
        let start = Instant::now();
        client.set::<_, _, ()>("p{owner}:new:0", &value)?;
        let time = start.elapsed();
        let after = entries(&mut client)?;
        ensure!((before, after) == (GROUP_KEYS, 1), "the SET took the node from {before} keys to {after}, not to 1");
        Ok([milliseconds(time)])
    })?;
    Ok(time_ms.remove(0))
}

/// For every key that starts with `p`. `rules` is the rest of its spec.
fn policy(rules: &str) -> String {
    format!(
        "apiVersion: cache.epsilon.dev/v1alpha1
kind: CachePolicy
metadata: {{name: tiers}}
spec: {{cluster: bench, prefixes: [p], {rules}}}
"
    )
}
