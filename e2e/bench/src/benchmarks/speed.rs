//! Requests for each second of the server's CPU time.
//!
//! Requests for each second on the clock would measure the load generator, which is the first to fill its core.

use anyhow::{Result, ensure};

use super::{GET, Run, SET, VALUE_BYTES, compare, milliseconds};
use crate::contender::Product;
use crate::load::{Load, Operation};
use crate::protocol::{KEY_SPACE, PREFIXES, Protocol, key, prefix};
use crate::rounds::Samples;
use crate::server::{Server, Setup, entries};
use crate::table::{Table, Target};

const GET_AND_SET: [(&str, Load); 2] = [("GET", GET), ("SET", SET)];

pub fn pipelined(run: &Run) -> Result<Table> {
    let servers = run.start_filled(Setup::default(), run.keys, VALUE_BYTES)?;
    let mut table = run.table("Pipeline of 32: requests a CPU second");
    for (name, load) in GET_AND_SET {
        table.row(name, speeds(run, &servers, load, run.keys)?, Target::AtLeastTimesValkey(2.0));
    }
    Ok(table)
}

pub fn policies(run: &Run) -> Result<Option<Table>> {
    let Some(epsilon) = run.contender(Product::Epsilon) else {
        eprintln!("Skipped: only Epsilon has policies, and --node is not given");
        return Ok(None);
    };
    let manifests: String = (0..PREFIXES).map(policy).collect();
    let with_policies = Setup { policies: Some(&manifests), ..Setup::default() };
    let servers = [run.start(epsilon, Setup::default())?, run.start(epsilon, with_policies)?];
    for server in &servers {
        SET.sweep(server, 0..run.keys)?;
    }
    let ttl_seconds: i64 = redis::cmd("TTL").arg(&key(0)).query(&mut servers[1].client()?)?;
    ensure!(ttl_seconds > 0, "the policies are not in force: a key's TTL is {ttl_seconds}, and should be about a day");

    let mut table = Table::new("100 policies, each with a TTL, pipeline of 32", [Product::Epsilon.name()]);
    for (name, load) in GET_AND_SET {
        let speeds = speeds(run, &servers, load, run.keys)?;
        table.row(format!("{name}, requests a CPU second"), vec![speeds[1].clone()], Target::None);
        let share = speeds[1].percent_of(&speeds[0]);
        table.row(format!("{name}, % of the speed with no policies"), vec![share], Target::AtLeast(90.0));
    }
    Ok(Some(table))
}

fn policy(number: u64) -> String {
    format!(
        "---
apiVersion: cache.epsilon.dev/v1alpha1
kind: CachePolicy
metadata:
  name: policy-{number}
spec:
  cluster: bench
  prefixes: [\"{}\"]
  ttl:
    default: 24h
  eviction:
    priority: {}
",
        prefix(number),
        number % 10 + 1,
    )
}

pub fn unpipelined(run: &Run) -> Result<Table> {
    let servers = run.start_filled(Setup::default(), run.keys, VALUE_BYTES)?;
    let mut table = run.table("No pipeline");
    for (name, load) in GET_AND_SET {
        let [speeds, latencies] = compare(run.rounds, &servers, |server| {
            let outcome = Load { pipeline: 1, ..load }.sustain(server, 0..run.keys, run.round_time)?;
            Ok([outcome.requests_per_cpu_second(), milliseconds(outcome.latency(0.99))])
        })?;
        table.row(format!("{name}, requests a CPU second"), speeds, Target::AtLeastTimesValkey(1.1));
        table.row(format!("{name}, p99 in ms"), latencies, Target::AtMostTimesValkey(1.0));
    }
    Ok(table)
}

pub fn large(run: &Run) -> Result<Table> {
    let mut table = run.table("Large requests, no pipeline: requests a CPU second");
    let target = Target::AtLeastTimesValkey(1.0);
    for value_bytes in [4_000, 100_000] {
        // About as much memory as the small values take.
        let keys = run.keys * 200 / value_bytes as u64;
        let servers = run.start_filled(Setup::default(), keys, value_bytes)?;
        for (name, load) in GET_AND_SET {
            let speeds = speeds(run, &servers, Load { value_bytes, pipeline: 1, ..load }, keys)?;
            table.row(format!("{name} of {} kB, {keys} keys", value_bytes / 1000), speeds, target);
        }
    }
    let servers = run.start_filled(Setup::default(), run.keys, VALUE_BYTES)?;
    let load = Load { operation: Operation::Get { keys: 100 }, pipeline: 1, ..GET };
    table.row("MGET of 100 keys", speeds(run, &servers, load, run.keys)?, target);
    Ok(table)
}

pub fn evicting(run: &Run) -> Result<Table> {
    // Valkey counts its connections' buffers too, and in less than this they would leave no room for keys.
    const MIN_BUDGET_BYTES: u64 = 16 << 20;
    let budget_bytes = (run.keys * VALUE_BYTES as u64).max(MIN_BUDGET_BYTES);
    // Their values alone would fill it.
    let keys = budget_bytes / VALUE_BYTES as u64;
    let servers = run.start_filled(Setup { budget_bytes, ..Setup::default() }, keys, VALUE_BYTES)?;
    let speeds = speeds(run, &servers, SET, KEY_SPACE)?;
    for server in servers.iter().filter(|server| server.product.protocol() == Protocol::Resp) {
        let Some(held) = server.attempt(|| entries(&mut server.client()?))? else { continue };
        let name = server.product.name();
        ensure!(
            (keys / 4..keys).contains(&held),
            "{name} holds {held} keys, which is not {budget_bytes} bytes of them"
        );
    }
    let mut table = run.table("A full cache, pipeline of 32: requests a CPU second");
    let label = format!("SET of new keys into {} MB; `allkeys-lfu`", budget_bytes / 1_000_000);
    table.row(label, speeds, Target::AtLeastTimesValkey(2.0));
    Ok(table)
}

fn speeds(run: &Run, servers: &[Server], load: Load, keys: u64) -> Result<Vec<Samples>> {
    let [speeds] = compare(run.rounds, servers, |server| Ok([run.speed(load, server, 0..keys)?]))?;
    Ok(speeds)
}
