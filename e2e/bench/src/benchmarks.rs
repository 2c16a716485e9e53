//! The benchmarks, and the sizes and steps that they have in common.

mod clustered;
mod footprint;
mod growth;
mod invalidation;
mod misses;
mod moving;
mod planning;
mod shop;
mod speed;
mod tiers;

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use clap::ValueEnum;

use crate::contender::{Contender, Product};
use crate::fleet::Fleet;
use crate::load::{CONNECTIONS, Load, Operation, Outcome};
use crate::machine::Cores;
use crate::rounds::{FAILED, Samples, interleave};
use crate::server::{Server, Setup};
use crate::table::Table;

pub const VALUE_BYTES: usize = 100;
const GET: Load =
    Load { operation: Operation::Get { keys: 1 }, value_bytes: VALUE_BYTES, pipeline: 32, connections: CONNECTIONS };
const SET: Load = Load { operation: Operation::Set { expiry_unix_seconds: None }, ..GET };

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Benchmark {
    /// GET and SET in pipelines of 32
    Pipelined,
    /// The same with 100 policies, against none
    Policies,
    /// GET and SET one at a time, with their p99 latency
    Unpipelined,
    /// Values of 4 kB and 100 kB, and MGET of 100 keys
    Large,
    /// SET of new keys into a full cache
    Evicting,
    /// GET and SET with two data threads, against one
    Threads,
    /// SET with two copies, against a primary and its replica
    Copies,
    /// GET through any of three nodes, against GET from the owner
    Forwarding,
    /// Moving 1 GB to a new node
    Moving,
    /// Latency of reads from memory and from disk, and of evicting a group
    Tiers,
    /// Time until keys are gone after an event, and after the invalidation of their prefix
    Invalidation,
    /// Hit ratio and origin calls of the example shop, with and without warm-up
    Shop,
    /// Resident memory for an entry with a TTL
    Memory,
    /// Memory and CPU of an empty server
    Idle,
    /// Memory, speed and pauses with ten times the keys
    Growth,
    /// Miss ratios on recorded traffic
    Traces,
    /// Placing 4,096 partitions on 500 nodes
    Planning,
}

impl Benchmark {
    /// As on the command line.
    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    pub fn needs_servers(self) -> bool {
        self != Self::Planning
    }

    /// No tables if the benchmark is skipped, for which it gives the reason on standard error.
    pub fn measure(self, run: &Run) -> Result<Vec<Table>> {
        Ok(match self {
            Self::Pipelined => vec![speed::pipelined(run)?],
            Self::Policies => run.with_epsilon(speed::policies)?,
            Self::Unpipelined => vec![speed::unpipelined(run)?],
            Self::Large => vec![speed::large(run)?],
            Self::Evicting => vec![speed::evicting(run)?],
            Self::Threads => run.with_epsilon(speed::threads)?,
            Self::Copies => run.with_epsilon(clustered::two_copies)?,
            Self::Forwarding => run.with_epsilon(clustered::forwarding)?,
            Self::Moving => run.with_epsilon(moving::to_new_node)?,
            Self::Tiers => run.with_epsilon(tiers::latencies)?,
            Self::Invalidation => run.with_epsilon(invalidation::delays)?,
            Self::Shop => run.with_epsilon(shop::opening)?,
            Self::Memory => vec![footprint::entry(run)?],
            Self::Idle => vec![footprint::idle(run)?],
            Self::Growth => vec![growth::tenfold(run)?],
            Self::Traces => misses::on_traces(run)?,
            Self::Planning => vec![planning::largest_cluster(run)?],
        })
    }
}

pub struct Run {
    pub contenders: Vec<Contender>,
    pub cores: Cores,
    pub keys: u64,
    pub rounds: usize,
    pub round_time: Duration,
    pub traces: Vec<PathBuf>,
    pub max_trace_requests: usize,
}

impl Run {
    fn contender(&self, product: Product) -> Option<&Contender> {
        self.contenders.iter().find(|contender| contender.product == product)
    }

    fn valkey(&self) -> Result<&Contender> {
        self.contender(Product::Valkey).context("Valkey is missing")
    }

    fn with_epsilon(&self, measure: fn(&Self, &Contender) -> Result<Table>) -> Result<Vec<Table>> {
        let epsilon = self.contender(Product::Epsilon);
        if epsilon.is_none() {
            eprintln!("Skipped: it is about Epsilon, and --node is not given");
        }
        epsilon.map(|epsilon| measure(self, epsilon)).into_iter().collect()
    }

    /// With a column for each contender.
    fn table(&self, title: &str) -> Table {
        Table::new(title, self.contenders.iter().map(|contender| contender.product.name()))
    }

    fn start(&self, contender: &Contender, setup: Setup) -> Result<Server> {
        Server::start(contender, setup, &[self.cores.server])
    }

    /// A server of each contender, to which `keys` keys have been written.
    fn start_filled(&self, setup: Setup, keys: u64, value_bytes: usize) -> Result<Vec<Server>> {
        let start = |contender| {
            let server = self.start(contender, setup)?;
            server.attempt(|| Load { value_bytes, connections: 4, ..SET }.sweep(&server, 0..keys))?;
            Ok(server)
        };
        self.contenders.iter().map(start).collect()
    }

    /// By fleet, the figures that `read` takes from a load on the first `keys` keys. A peer that
    /// [may fail](Server::attempt) does so in its own cells only.
    fn compare<const N: usize>(
        &self,
        load: Load,
        fleets: &[Fleet],
        keys: u64,
        read: impl Fn(&Outcome) -> [f64; N],
    ) -> Result<[Vec<Samples>; N]> {
        interleave(self.rounds, fleets, |&fleet| {
            let outcome = fleet.servers[0].attempt(|| load.sustain(fleet, 0..keys, self.turn_time()))?;
            Ok(outcome.as_ref().map_or([FAILED; N], &read))
        })
    }

    /// Requests for each second of the servers' CPU time.
    fn speeds(&self, load: Load, fleets: &[Fleet], keys: u64) -> Result<Vec<Samples>> {
        let [speeds] = self.compare(load, fleets, keys, |outcome| [outcome.requests_per_cpu_second()])?;
        Ok(speeds)
    }

    fn turn_time(&self) -> Duration {
        self.round_time / 4
    }

    /// The memory that a server has taken for itself, after time to finish growing a table and to free the buffers of
    /// closed connections.
    fn settled_bytes(&self, server: &Server) -> Result<f64> {
        std::thread::sleep(self.round_time);
        Ok(server.anonymous_bytes()? as f64)
    }
}

fn each_alone(servers: &[Server]) -> Vec<Fleet<'_>> {
    servers.iter().map(Fleet::from).collect()
}

/// Pipelined SET of keys that all expire at `moment`, rounded down to a second.
fn set_expiring_at(moment: SystemTime) -> Result<Load> {
    let expiry_unix_seconds = Some(moment.duration_since(SystemTime::UNIX_EPOCH)?.as_secs());
    Ok(Load { operation: Operation::Set { expiry_unix_seconds }, ..SET })
}

fn milliseconds(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1000.0
}
