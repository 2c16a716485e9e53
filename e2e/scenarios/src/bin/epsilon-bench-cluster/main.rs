//! Measures failover, rebalancing, L1 and the operator on the local Kubernetes. `make bench-cluster` runs it.
//!
//! - [`probe`] is a client that records when each of its requests was answered.
//! - [`failover`], [`rebalance`], [`hot_key`] and [`operator`] each run one round in a new namespace.

mod failover;
mod hot_key;
mod operator;
mod probe;
mod rebalance;

use anyhow::Result;
use clap::{Parser, ValueEnum};
use epsilon_scenarios::{Namespace, scenario_alone};

use crate::failover::Fault;
use crate::rebalance::{Data, Traffic};

/// Measures failover, rebalancing, L1 and the operator on the local Kubernetes. Prints Markdown.
#[derive(Parser)]
#[command(name = "epsilon-bench-cluster")]
struct Arguments {
    /// The benchmarks to run, separated by commas. Default: all.
    #[arg(long, value_delimiter = ',', value_name = "NAMES")]
    only: Vec<Benchmark>,
    /// How many times each is measured, each time on a new cluster.
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// For the operator's benchmark: how many clusters, each with ten policies.
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u16).range(1..=1000))]
    clusters: u16,
}

#[derive(Clone, Copy, ValueEnum)]
enum Benchmark {
    /// How long writes stop when a node crashes
    Crash,
    /// The same when a node freezes
    Freeze,
    /// The same when the host of a node and of the leading operator is lost
    Host,
    /// Latency while data moves to new nodes, against that at rest
    Rebalance,
    /// The same with 50 clients that do not pause
    BusyRebalance,
    /// The same with one client and next to no data: the floor that this machine sets
    TokenRebalance,
    /// Latency of a hot key on a node that does not own it
    L1,
    /// The operator's memory and reaction time, with many clusters that have no nodes
    Operator,
}

fn main() -> Result<()> {
    let Arguments { only, rounds, clusters } = Arguments::parse();
    println!("| | median | least | most | target |\n|---|--:|--:|--:|---|");
    for benchmark in if only.is_empty() { Benchmark::value_variants() } else { &only } {
        match benchmark {
            Benchmark::Crash => print_outage(rounds, Fault::Crash, "a crash", "1 s")?,
            Benchmark::Freeze => print_outage(rounds, Fault::Freeze, "a freeze", "3 s")?,
            Benchmark::Host => {
                print_outage(rounds, Fault::HostWithLeader, "losing a host with the leading operator", "15 s")?;
            }
            Benchmark::Rebalance => print_rebalance(rounds, Traffic::Light, Data::Full, "p99 at rest")?,
            Benchmark::BusyRebalance => print_rebalance(rounds, Traffic::Heavy, Data::Full, "p99 of 50 busy clients")?,
            Benchmark::TokenRebalance => print_rebalance(rounds, Traffic::Light, Data::Token, "p99 with little data")?,
            Benchmark::Operator => print_operator(rounds, clusters)?,
            Benchmark::L1 => {
                let p99s = repeat(rounds, hot_key::latency)?;
                print_row("p99 of GET from L1", p99s.iter().map(|p99| p99.as_secs_f64() * 1e3), " ms", "1 ms");
            }
        }
    }
    Ok(())
}

fn repeat<T>(rounds: u16, round: impl AsyncFn(&Namespace) -> Result<T>) -> Result<Vec<T>> {
    (0..rounds).map(|_| scenario_alone(&round)).collect()
}

fn print_outage(rounds: u16, fault: Fault, cause: &str, target: &str) -> Result<()> {
    let outages = repeat(rounds, async |namespace| failover::outage(namespace, fault).await)?;
    print_row(&format!("writes resume after {cause}"), outages.iter().map(|outage| outage.as_secs_f64()), " s", target);
    Ok(())
}

fn print_rebalance(rounds: u16, traffic: Traffic, data: Data, quiet: &str) -> Result<()> {
    let p99s = repeat(rounds, async |namespace| rebalance::latencies(namespace, traffic, data).await)?;
    print_row(quiet, p99s.iter().map(|p99| p99.quiet.as_secs_f64() * 1e3), " ms", "");
    print_row("p99 as data moves from 3 nodes to 6", p99s.iter().map(|p99| p99.moving.as_secs_f64() * 1e3), " ms", "");
    print_row("the ratio of the two", p99s.iter().map(|p99| p99.moving.div_duration_f64(p99.quiet)), "", "2");
    Ok(())
}

fn print_operator(rounds: u16, clusters: u16) -> Result<()> {
    let figures = repeat(rounds, async |namespace| operator::measure(namespace, clusters).await)?;
    let policies = clusters * operator::POLICIES_PER_CLUSTER;
    let memory = format!("the operator's peak resident memory with {clusters} clusters and {policies} policies");
    print_row(&memory, figures.iter().map(|round| round.peak_bytes as f64 / 1e6), " MB", "100 MB");
    let reactions = figures.iter().map(|round| round.slowest_reaction.as_secs_f64());
    print_row("the slowest of its reactions to an edit", reactions, " s", "1 s");
    Ok(())
}

fn print_row(description: &str, rounds: impl Iterator<Item = f64>, unit: &str, target: &str) {
    let mut figures: Vec<_> = rounds.collect();
    figures.sort_by(f64::total_cmp);
    let last = figures.len() - 1;
    let median = figures[last / 2].midpoint(figures[figures.len() / 2]);
    let [median, least, most] = [median, figures[0], figures[last]].map(|figure| format!("{figure:.2}{unit}"));
    println!("| {description} | {median} | {least} | {most} | {target} |");
}
