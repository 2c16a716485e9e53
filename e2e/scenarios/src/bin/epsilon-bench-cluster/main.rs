//! Times failover and rebalancing on the local Kubernetes, and prints Markdown tables. `make bench-cluster` runs it.
//!
//! - [`probe`] is a client that records when each of its requests was answered.
//! - [`failover`] and [`rebalance`] each run one round on a new cluster.

mod failover;
mod probe;
mod rebalance;

use anyhow::Result;
use epsilon_scenarios::scenario_alone;

use crate::failover::Fault;

const ROUNDS: usize = 3;

fn main() -> Result<()> {
    println!("| writes resume after | median | least | most | target |\n|---|---|---|---|---|");
    for (fault, description, target) in [
        (Fault::Crash, "a crash", "1 s"),
        (Fault::Freeze, "a freeze", "3 s"),
        (Fault::HostWithLeader, "losing a host with the leading operator", "15 s"),
    ] {
        let rounds = (0..ROUNDS).map(|_| scenario_alone(async |namespace| failover::outage(namespace, fault).await));
        let outages = rounds.collect::<Result<Vec<_>>>()?;
        print_row(description, outages.iter().map(|outage| outage.as_secs_f64()), " s", target);
    }

    println!("\n| p99 latency | median | least | most | target |\n|---|---|---|---|---|");
    let rounds = (0..ROUNDS).map(|_| scenario_alone(rebalance::latencies)).collect::<Result<Vec<_>>>()?;
    print_row("quiet", rounds.iter().map(|p99| p99.quiet.as_secs_f64() * 1e3), " ms", "");
    print_row("rebalancing from 3 nodes to 6", rounds.iter().map(|p99| p99.moving.as_secs_f64() * 1e3), " ms", "");
    print_row("ratio", rounds.iter().map(|p99| p99.moving.div_duration_f64(p99.quiet)), "", "2");
    Ok(())
}

fn print_row(description: &str, rounds: impl Iterator<Item = f64>, unit: &str, target: &str) {
    let mut figures: Vec<_> = rounds.collect();
    figures.sort_by(f64::total_cmp);
    let [median, least, most] = [ROUNDS / 2, 0, ROUNDS - 1].map(|rank| format!("{:.2}{unit}", figures[rank]));
    println!("| {description} | {median} | {least} | {most} | {target} |");
}
