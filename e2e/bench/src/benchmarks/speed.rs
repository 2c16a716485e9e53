//! Requests for each second of the server's CPU time.
//!
//! Requests for each second on the clock would measure the load generator, which is the first to fill its core.

use anyhow::{Result, ensure};

use super::{GET, Run, SET, VALUE_BYTES, each_alone, milliseconds};
use crate::contender::{Contender, Product};
use crate::load::{Load, Operation};
use crate::protocol::{KEY_SPACE, PREFIXES, Protocol, key, prefix};
use crate::server::{Server, Setup, entries};
use crate::table::{Table, Target};

const GET_AND_SET: [(&str, Load); 2] = [("GET", GET), ("SET", SET)];
const NO_POLICIES: &str = "with no policy";

pub fn pipelined(run: &Run) -> Result<Table> {
    let servers = run.start_filled(Setup::default(), run.keys, VALUE_BYTES)?;
    let mut table = run.table("Pipeline of 32");
    for (name, load) in GET_AND_SET {
        let speeds = run.speeds(load, &each_alone(&servers), run.keys)?;
        table.row(format!("{name}, requests a CPU second"), speeds, Target::AtLeastTimesValkey(2.0));
    }
    Ok(table.charted("pipelined"))
}

pub fn policies(run: &Run, epsilon: &Contender) -> Result<Table> {
    let manifests: String = (0..PREFIXES).map(policy).collect();
    let with_policies = Setup { policies: Some(&manifests), ..Setup::default() };
    let servers = [run.start(epsilon, with_policies)?, run.start(epsilon, Setup::default())?];
    for server in &servers {
        SET.sweep(server, 0..run.keys)?;
    }
    let ttl_seconds: i64 = redis::cmd("TTL").arg(&key(0)).query(&mut servers[0].client()?)?;
    ensure!(ttl_seconds > 0, "the policies are not in force: a key's TTL is {ttl_seconds}, and should be about a day");

    let mut table = Table::new("100 policies, pipeline of 32", [Product::Epsilon.name(), NO_POLICIES]);
    for (name, load) in GET_AND_SET {
        let speeds = run.speeds(load, &each_alone(&servers), run.keys)?;
        table.row(format!("{name}, requests a CPU second"), speeds, Target::AtLeastTimes(0.9, NO_POLICIES));
    }
    Ok(table.charted("policies"))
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
        let [speeds, latencies] =
            run.compare(Load { pipeline: 1, ..load }, &each_alone(&servers), run.keys, |outcome| {
                [outcome.requests_per_cpu_second(), milliseconds(outcome.latency(0.99))]
            })?;
        table.row(format!("{name}, requests a CPU second"), speeds, Target::AtLeastTimesValkey(1.1));
        table.row(format!("{name}, p99 in ms"), latencies, Target::AtMostTimesValkey(1.0));
    }
    Ok(table.charted("unpipelined"))
}

pub fn large(run: &Run) -> Result<Table> {
    let mut table = run.table("Large requests, no pipeline");
    let target = Target::AtLeastTimesValkey(1.0);
    for value_bytes in [4_000, 100_000] {
        // About as much memory as the small values take.
        let keys = run.keys * 200 / value_bytes as u64;
        let servers = run.start_filled(Setup::default(), keys, value_bytes)?;
        for (name, load) in GET_AND_SET {
            let speeds = run.speeds(Load { value_bytes, pipeline: 1, ..load }, &each_alone(&servers), keys)?;
            table.row(format!("{name} of {} kB, requests a CPU second", value_bytes / 1000), speeds, target);
        }
    }
    let servers = run.start_filled(Setup::default(), run.keys, VALUE_BYTES)?;
    let load = Load { operation: Operation::Get { keys: 100 }, pipeline: 1, ..GET };
    table.row("MGET of 100 keys, requests a CPU second", run.speeds(load, &each_alone(&servers), run.keys)?, target);
    Ok(table.charted("large"))
}

pub fn evicting(run: &Run) -> Result<Table> {
    // Valkey counts its connections' buffers too, and in less than this they would leave no room for keys.
    const MIN_BUDGET_BYTES: u64 = 16 << 20;
    let budget_bytes = (run.keys * VALUE_BYTES as u64).max(MIN_BUDGET_BYTES);
    // Their values alone would fill it.
    let keys = budget_bytes / VALUE_BYTES as u64;
    let setup = Setup { budget_bytes, maxmemory_policy: "allkeys-lfu", ..Setup::default() };
    let servers = run.start_filled(setup, keys, VALUE_BYTES)?;
    let speeds = run.speeds(SET, &each_alone(&servers), KEY_SPACE)?;
    for server in servers.iter().filter(|server| server.product.protocol() == Protocol::Resp) {
        let Some(held) = server.attempt(|| entries(&mut server.client()?))? else { continue };
        let name = server.product.name();
        ensure!(
            (keys / 4..keys).contains(&held),
            "{name} holds {held} keys, which is not {budget_bytes} bytes of them"
        );
    }
    let mut table = run.table("A full cache, pipeline of 32");
    let label = format!("SET into {} MB, requests a CPU second", budget_bytes / 1_000_000);
    table.row(label, speeds, Target::AtLeastTimesValkey(2.0));
    Ok(table.charted("evicting"))
}

/// A node with two threads has to share one of its cores with the load.
pub fn threads(run: &Run, epsilon: &Contender) -> Result<Table> {
    let setup = Setup { flags: &["--threads", "2"], ..Setup::default() };
    let servers = [Server::start(epsilon, setup, &run.cores.both())?, run.start(epsilon, Setup::default())?];
    for server in &servers {
        SET.sweep(server, 0..run.keys)?;
    }
    let mut table = Table::new("Data threads, pipeline of 32", ["Epsilon, two threads", "with one"]);
    for (name, load) in GET_AND_SET {
        let [on_the_clock, by_cpu] = run.compare(load, &each_alone(&servers), run.keys, |outcome| {
            [outcome.requests_per_second(), outcome.requests_per_cpu_second()]
        })?;
        table.row(format!("{name}, requests a second"), on_the_clock, Target::None);
        table.row(format!("{name}, requests a CPU second"), by_cpu, Target::None);
    }
    Ok(table.charted("threads"))
}
